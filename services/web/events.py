"""Server-sent events that resume. They are kept in Redis, so any server can carry on a stream."""

import asyncio
import time
from contextlib import suppress

from aiohttp import web

from hushmeter.errors import ServerError
from services.view.results import ViewEvent
from services.web.api import Api
from services.web.replies import HttpRefusal

MAX_STREAMS = 200
# Buffers hide for hours that a client never reads. So with no slot free, a stream that is this old
# makes way: a client that does read comes back, and misses nothing.
SAFE_FOR_S = 3
# A blocking read would tie up a thread and a Redis connection for each client.
_POLL_S = 0.2
_POLLS_PER_KEEPALIVE = 25


class EventStreams:
    """The open streams of one server."""

    def __init__(self, api: Api) -> None:
        self._api = api
        # Each open stream's connection and when it began, oldest first.
        self._open: dict[asyncio.Transport, float] = {}
        self._closing = False

    async def close(self, _: web.Application) -> None:
        """End every stream, so that the server can stop."""
        self._closing = True

    async def serve(self, request: web.Request) -> web.StreamResponse:
        """Stream the events after `Last-Event-ID`, or from now, until either side leaves."""
        await asyncio.to_thread(self._api.deployment)
        resumed = request.headers.get("Last-Event-ID")
        after = resumed or await asyncio.to_thread(self._api.view.last_event_id)
        if len(self._open) >= MAX_STREAMS:
            oldest, began_s = next(iter(self._open.items()))
            if time.monotonic() - began_s < SAFE_FOR_S:
                raise HttpRefusal(
                    503, "too_many_streams", f"{MAX_STREAMS} event streams have only just opened"
                )
            del self._open[oldest]
            oldest.abort()
        response = web.StreamResponse(
            headers={"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"}
        )
        if (transport := request.transport) is None:
            return response
        self._open[transport] = time.monotonic()
        try:
            with suppress(ConnectionError):
                await response.prepare(request)
                # With an id from the start, even a client that hears nothing can resume.
                place = "" if resumed else f"id: {after}\n"
                await response.write(f"retry: 1000\n{place}\n".encode())
                await self._follow(request, response, after)
        finally:
            self._open.pop(transport, None)
        return response

    async def _follow(self, request: web.Request, response: web.StreamResponse, after: str) -> None:
        idle_polls = 0
        while not self._closing and request.transport:
            if events := await self._read(after):
                text = "".join(f"id: {e.id}\nevent: {e.kind}\ndata: {e.data}\n\n" for e in events)
                await response.write(text.encode())
                after, idle_polls = events[-1].id, 0
            else:
                idle_polls += 1
                if idle_polls % _POLLS_PER_KEEPALIVE == 0:
                    await response.write(b":\n\n")
                await asyncio.sleep(_POLL_S)

    async def _read(self, after: str) -> list[ViewEvent]:
        try:
            return await asyncio.to_thread(self._api.view.events, after)
        except ServerError:
            # Stay open: a browser's EventSource gives up for good if it comes back to a 503.
            return []

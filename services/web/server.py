"""The HTTP server: a thin shell around `Api`, with the dashboard's files."""

import asyncio
import logging
import signal
from dataclasses import replace
from pathlib import Path

from aiohttp import hdrs, web
from aiohttp.typedefs import Handler

from hushmeter.errors import ServerError
from services.view.reader import View
from services.web import STATIC, metrics
from services.web.address import Address
from services.web.api import PREFIX, Api
from services.web.events import EventStreams
from services.web.guard import add_headers, guard
from services.web.openapi import describe
from services.web.replies import HttpRefusal, json_reply
from services.web.routes import ROUTES, Route
from services.web.shapes import Check

# Not from `mimetypes`: some systems have these wrong, and browsers are told not to guess.
_FILE_TYPES = {
    ".html": "text/html",
    ".js": "text/javascript",
    ".css": "text/css",
    ".txt": "text/plain",
}

log = logging.getLogger(__name__)


def make_app(api: Api, address: Address) -> web.Application:
    """Every route. All but the probes, the description and the page's files need the token."""
    open_routes: set[web.AbstractResource] = set()
    app = web.Application(middlewares=[guard(address, open_routes)])
    streams, description = EventStreams(api), describe()

    async def scrape(_: web.Request) -> web.Response:
        body = await asyncio.to_thread(metrics.Metrics(api).render)
        return web.Response(body=body, headers={hdrs.CONTENT_TYPE: metrics.CONTENT_TYPE})

    async def openapi(_: web.Request) -> web.Response:
        return json_reply(description)

    async def healthz(_: web.Request) -> web.Response:
        return json_reply(Check("ok"))

    async def readyz(_: web.Request) -> web.Response:
        try:
            await asyncio.to_thread(api.deployment)
        except ServerError:
            # Anyone may ask, so this does not say where Redis is.
            raise HttpRefusal(503, "unavailable", "cannot use Redis") from None
        return json_reply(Check("ok"))

    for route in ROUTES:
        # aiohttp's own pattern would refuse an id with braces.
        app.router.add_get(route.path.replace("{id}", "{id:[^/]+}"), _json_handler(api, route))
    app.router.add_get(f"{PREFIX}/events", streams.serve, allow_head=False)
    app.router.add_get("/metrics", scrape)
    unguarded: dict[str, Handler] = {
        f"{PREFIX}/openapi.json": openapi,
        "/healthz": healthz,
        "/readyz": readyz,
        "/": _file_handler(STATIC / "index.html"),
    }
    for path in STATIC.rglob("*"):
        if path.suffix in _FILE_TYPES and path.suffix != ".html":
            unguarded[f"/static/{path.relative_to(STATIC).as_posix()}"] = _file_handler(path)
    for url, handler in unguarded.items():
        resource = app.router.add_get(url, handler).resource
        assert resource is not None
        open_routes.add(resource)
    app.on_response_prepare.append(add_headers)
    app.on_shutdown.append(streams.close)
    return app


async def serve(view: View, address: Address) -> None:
    """Serve until SIGINT or SIGTERM."""
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    runner = web.AppRunner(make_app(Api(view), address), access_log=None, shutdown_timeout=2)
    with address.listen() as listener:
        await runner.setup()
        try:
            await web.SockSite(runner, listener).start()
            url = replace(address, port=listener.getsockname()[1]).url
            log.info("the dashboard is at %s/", url)
            await stop.wait()
        finally:
            await runner.cleanup()


def _json_handler(api: Api, route: Route) -> Handler:
    async def handle(request: web.Request) -> web.Response:
        query = route.read_query({**request.match_info, **request.query})
        return json_reply(await asyncio.to_thread(route.answer, api, query))

    return handle


def _file_handler(path: Path) -> Handler:
    headers = {
        hdrs.CONTENT_TYPE: f"{_FILE_TYPES[path.suffix]}; charset=utf-8",
        hdrs.CACHE_CONTROL: "no-cache",
    }

    async def handle(_: web.Request) -> web.FileResponse:
        return web.FileResponse(path, headers=headers)

    return handle

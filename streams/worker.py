"""A worker: the two Faust agents, their tables, and the tasks that keep them exact and saved."""

import asyncio
import contextlib
import logging
import signal
import time
from collections.abc import Callable, Coroutine
from typing import Any

from faust.types import TP

from hushmeter.deployment import Deployment
from hushmeter.errors import HushmeterError
from hushmeter.kafka import topics
from hushmeter.kafka.connection import Connection
from streams.gateway.service import Gateway
from streams.runtime.faust_patches import App
from streams.runtime.output_queue import OutputQueue
from streams.runtime.partition_task import PartitionTask, ShardTask, TaskContext, WindowTask
from streams.runtime.rereader import InputLost, Rereader
from streams.state.snapshots import partition_of_key

_log = logging.getLogger(__name__)

_HEARTBEAT_S = 1.0
# Outputs are gathered this long, so that a busy worker sends few, large records.
_LINGER_S = 0.01
# Outputs that the outbox has yet to take, past which the shard agent waits for it.
_UNSENT_BYTES = 4 << 20
# Checkpoints are spaced to take about this share of the time.
_CHECKPOINT_SHARE = 0.02
_CHECKPOINT_GAP_S = (1.0, 30.0)
_BUSY_LOOKS = 5
_STUCK_REBALANCE_S = 40
_STOP_TIMEOUT_S = 8


class Worker:
    """Create it inside a running event loop, then await `run`."""

    def __init__(
        self, connection: Connection, deployment: Deployment, accept_lost_input: bool = False
    ) -> None:
        self._accept_lost_input = accept_lost_input
        self._lanes: dict[TP, PartitionTask] = {}
        self._app = App(connection, lambda: {tp: x.state.offset for tp, x in self._lanes.items()})
        self._context = TaskContext(
            connection, deployment, OutputQueue(self._app.producer, connection)
        )
        self._rereader = Rereader(connection)
        self._gateway = Gateway(self._context, accept_lost_input)
        self._folded: set[PartitionTask] = set()
        self._has_output, self._has_room = asyncio.Event(), asyncio.Event()
        self._saving = asyncio.Lock()
        self._ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._declare(ShardTask, "shards", deployment.partitions)
        self._declare(WindowTask, "windows", 1)

    async def run(self) -> None:
        """Work until SIGINT or SIGTERM. Any unexpected error is raised, with nothing committed."""
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, self._end)
        await self._rereader.start()
        jobs = (self._start_then_forward, self._send, self._watch, self._save, self._supervise)
        tasks = [asyncio.create_task(self._or_end(job)) for job in jobs]
        await self._ended
        tasks[0].cancel()
        # Saving and leaving the groups only spare the next owner some time.
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_STOP_TIMEOUT_S):
                await self._checkpoint()
                await self._gateway.stop()
                await self._app.stop()

    async def deliver(self, tp: TP, offset: int, timestamp_ms: int, value: bytes) -> None:
        """Fold a record from an agent, after whatever the agent was not given before it."""
        if (lane := self._lanes.get(tp)) is None:
            return
        if offset > lane.state.offset:
            await self._reread(lane, offset)
        await self._fold(lane, offset, timestamp_ms, value)

    async def _start_then_forward(self) -> None:
        await self._app.start()
        await self._gateway.run()

    def _declare(self, kind: type[PartitionTask], name: str, partitions: int) -> None:
        app, connection = self._app, self._context.connection
        raw = {"key_type": bytes, "value_type": bytes, "partitions": partitions}
        # No acks: offsets are committed by checkpoints, and the table says where to resume.
        source = app.topic(connection.topic(kind.input), acks=False, allow_empty=True, **raw)
        changelog = app.topic(connection.topic(kind.changelog), acks=False, allow_empty=True, **raw)
        table = app.Table(name, changelog_topic=changelog, recovery_buffer_size=16, **raw)

        async def agent(stream: Any) -> None:
            async for event in stream.noack().events():
                m = event.message
                try:
                    await self.deliver(m.tp, m.offset, round(m.timestamp * 1000), m.value or b"")
                except Exception as error:
                    # Faust would restart the agent, on a state that is half changed.
                    self._end(error)

        async def on_recover() -> None:
            try:
                self._adopt(kind, table.data.data)
            except Exception as error:
                self._end(error)

        app.agent(source, name=name)(agent)
        table.on_recover(on_recover)

    def _adopt(self, kind: type[PartitionTask], table: dict[bytes, bytes]) -> None:
        """Match the lanes to the assignment, once Faust has restored the table."""
        topic = self._context.connection.topic(kind.input)
        owned = {tp.partition for tp in self._app.assignor.assigned_actives() if tp.topic == topic}
        for tp in [tp for tp in self._lanes if tp.topic == topic and tp.partition not in owned]:
            self._folded.discard(self._lanes.pop(tp))
        for key in [key for key in table if partition_of_key(key) not in owned]:
            del table[key]
        for partition in owned:
            if lane := self._lanes.get(TP(topic, partition)):
                lane.refresh()
            else:
                self._lanes[TP(topic, partition)] = kind(self._context, table, partition)
        _log.info("owns partitions %s of %s", sorted(owned), topic)

    async def _fold(
        self, lane: PartitionTask, offset: int, timestamp_ms: int, value: bytes
    ) -> None:
        if self._ended.done():
            return
        lane.fold(offset, timestamp_ms, value)
        self._folded.add(lane)
        self._has_output.set()
        shards = (folded.state for folded in self._folded if isinstance(folded, ShardTask))
        if isinstance(lane, ShardTask) and sum(s.output_bytes for s in shards) > _UNSENT_BYTES:
            self._has_room.clear()
            await self._has_room.wait()

    async def _reread(self, lane: PartitionTask, end: int) -> None:
        """Make the lane complete up to `end`, with no trust in Faust's delivery."""
        while (start := lane.state.offset) < end and not self._ended.done():
            _log.info("rereading %s[%d] from %d to %d", lane.topic, lane.partition, start, end)
            reached = end
            try:
                async for record in self._rereader.read(
                    lane.topic, lane.partition, range(start, end)
                ):
                    await self._fold(lane, *record)
            except InputLost as lost:
                reached = lost.first_offset
                self._lose_input(lane, reached)
            if lane.state.offset < reached and not self._ended.done():
                lane.state.pass_to(reached)

    def _lose_input(self, lane: PartitionTask, first_offset: int) -> None:
        loss = (
            f"offsets {lane.state.offset} to {first_offset - 1} of {lane.topic}[{lane.partition}] "
            "were deleted before they were counted"
        )
        if not self._accept_lost_input:
            raise HushmeterError(f"{loss}; to go on without them, add --accept-lost-input")
        _log.error("%s; going on without them", loss)

    async def _send(self) -> None:
        while True:
            await self._has_output.wait()
            self._has_output.clear()
            while self._folded:
                self._folded.pop().report()
            self._has_room.set()
            await self._context.outbox.flush()
            await asyncio.sleep(_LINGER_S)

    async def _watch(self) -> None:
        """Compare each lane with its partition's end, which shows a withheld last record."""
        # Each lane's offset at the last look, and how many looks it has stood there.
        stood: dict[PartitionTask, tuple[int, int]] = {}
        while True:
            await asyncio.sleep(_HEARTBEAT_S)
            lanes, asked_ms = dict(self._lanes), time.time_ns() // 1_000_000
            if not lanes or self._app.rebalancing or not (ends := await self._rereader.ends(lanes)):
                continue
            stood = {
                lane: (at, looks + 1) if at == lane.state.offset else (lane.state.offset, 0)
                for lane in lanes.values()
                for at, looks in [stood.get(lane, (-1, 0))]
            }
            # While other shards move, a standstill is mostly a turn not yet come.
            busy = any(isinstance(lane, ShardTask) and not stood[lane][1] for lane in stood)
            for tp, lane in lanes.items():
                old_end, lane.end_offset = lane.end_offset, ends[tp]
                if stood[lane][1] >= (_BUSY_LOOKS if busy else 1):
                    await self._check_standstill(lane, stood[lane][0], old_end)
                # With a gateway still starting, a silent feed may only be an unread one.
                if lane.state.offset >= lane.end_offset and self._gateway.joined:
                    lane.at_end_ms = asked_ms
                lane.heartbeat()
            self._has_output.set()

    async def _check_standstill(self, lane: PartitionTask, stood_at: int, old_end: int) -> None:
        if stood_at > max(old_end, lane.end_offset):
            raise HushmeterError(
                f"{lane.topic}[{lane.partition}] ends at offset {lane.end_offset}, but its table "
                f"has counted up to {lane.state.offset}: Kafka has lost confirmed records"
            )
        # A little at a time, since heartbeats wait for this.
        await self._reread(lane, min(old_end, lane.state.offset + 64))

    async def _save(self) -> None:
        due_s = 0.0
        while True:
            await asyncio.sleep(0.1)
            ended = any(
                isinstance(x, ShardTask) and x.state.flushed and x.unsaved
                for x in self._lanes.values()
            )
            if ended or time.monotonic() >= due_s:
                low_s, high_s = _CHECKPOINT_GAP_S
                gap_s = await self._checkpoint() / _CHECKPOINT_SHARE
                due_s = time.monotonic() + min(max(gap_s, low_s), high_s)

    async def _checkpoint(self) -> float:
        """Save every lane that has changed, and return the seconds of packing that it took."""
        async with self._saving:
            spent_s, saved = 0.0, {}
            for tp, lane in list(self._lanes.items()):
                if lane.unsaved and self._lanes.get(tp) is lane:
                    spent_s += await lane.checkpoint()
                    saved[tp] = lane.saved_offset
                    self._folded.add(lane)
            self._has_output.set()
            if saved and not self._app.rebalancing:
                await self._app.consumer._commit(saved)
            return spent_s

    async def _supervise(self) -> None:
        """End the worker if Faust has crashed, or hangs in a rebalance while Kafka answers."""
        app, partials = self._app, (self._context.connection.topic(topics.PARTIALS), 0)
        stuck_s = 0
        restored: dict[TP, int] = {}
        while True:
            await asyncio.sleep(1)
            if app.crashed:
                raise HushmeterError(f"Faust stopped: {app.crash_reason!r}")
            before, restored = restored, dict(app.tables.recovery.active_offsets)
            stuck = app.rebalancing and before == restored and await self._rereader.ends([partials])
            stuck_s = stuck_s + 1 if stuck else 0
            if stuck_s > _STUCK_REBALANCE_S:
                raise HushmeterError(f"a rebalance made no progress for {_STUCK_REBALANCE_S} s")

    async def _or_end(self, job: Callable[[], Coroutine[Any, Any, None]]) -> None:
        try:
            await job()
        except Exception as error:
            self._end(error)

    def _end(self, error: Exception | None = None) -> None:
        if error is not None:
            # Nothing may be sent or saved from a state that the error may have left half changed.
            self._lanes.clear()
            self._folded.clear()
        if self._ended.done():
            return
        if error is None:
            self._ended.set_result(None)
        else:
            self._ended.set_exception(error)

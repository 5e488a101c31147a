"""A worker's partition tasks: feeding them in offset order, sending their outputs, saving them."""

import asyncio
import logging
import time
from collections.abc import Callable
from typing import Any

from faust.types import TP, Message

from hushmeter.errors import HushmeterError
from streams.runtime.faust_patches import App
from streams.runtime.lost_input import stop_or_accept_loss
from streams.runtime.partition_task import PartitionTask, ShardTask, TaskContext
from streams.runtime.rereader import InputLost, Rereader
from streams.runtime.schedule import Save, SaveSchedule

_log = logging.getLogger(__name__)

_HEARTBEAT_S = 1.0
# Outputs are gathered this long, so that a busy worker sends few, large records.
_LINGER_S = 0.01
# Once the shards hold this much unsent output, their agent waits for it to be sent.
_UNSENT_BYTES = 4 << 20
# A rebalance waits this long for a checkpoint, so that the next owner has less to read again.
_HANDOVER_S = 3
# On a busy worker a partition may wait this many heartbeats for its turn before it is read again.
_BUSY_HEARTBEATS = 5
# Heartbeats wait while a stalled partition is read again, so it is read this much at a time.
_REREAD_RECORDS = 64


class TaskManager:
    """The tasks of the partitions that this worker owns.

    `on_error` is called with an error in an agent or a table's callback, which Faust would only
    log. The loops `send_outputs`, `watch_inputs` and `save_states` raise theirs.
    """

    def __init__(
        self,
        app: App,
        context: TaskContext,
        rereader: Rereader,
        on_error: Callable[[Exception], None],
        accept_lost_input: bool,
    ) -> None:
        self._app, self._context, self._rereader = app, context, rereader
        self._on_error, self._accept_lost_input = on_error, accept_lost_input
        self._tasks: dict[TP, PartitionTask] = {}
        # The tasks that have something to report.
        self._unreported: set[PartitionTask] = set()
        self._has_output, self._has_room = asyncio.Event(), asyncio.Event()
        self._schedule, self._saving = SaveSchedule(time.monotonic()), asyncio.Lock()
        self._stopped = False
        app.resume_offsets = lambda: {tp: task.state.offset for tp, task in self._tasks.items()}
        app.on_partitions_revoked.connect(self._hand_over)

    def restore_from(self, table: Any, kind: type[PartitionTask]) -> None:
        """Whenever Faust has restored `table`, have a task of `kind` for each owned partition."""

        async def on_recover() -> None:
            try:
                self._match_assignment(kind, table.data.data)
            except Exception as error:
                self._on_error(error)

        table.on_recover(on_recover)

    async def fold(self, message: Message) -> None:
        """Fold a record from an agent, after any earlier ones that Faust did not deliver."""
        if (task := self._tasks.get(message.tp)) is None:
            return
        try:
            await self._reread(task, message.offset)
            timestamp_ms = round(message.timestamp * 1000)
            await self._fold(task, message.offset, timestamp_ms, message.value or b"")
        except Exception as error:
            # Faust would restart the agent, on a state that is half changed.
            self._on_error(error)

    def stop(self, *, discard: bool) -> None:
        """Fold no more records. With `discard`, send and save nothing more either."""
        self._stopped = True
        if discard:
            self._tasks.clear()
            self._unreported.clear()

    async def send_outputs(self) -> None:
        """Send what the tasks produce, until cancelled."""
        while True:
            await self._has_output.wait()
            self._has_output.clear()
            while self._unreported:
                self._unreported.pop().report()
            self._has_room.set()
            await self._context.output.flush()
            await asyncio.sleep(_LINGER_S)

    async def watch_inputs(self, gateway_has_joined: Callable[[], bool]) -> None:
        """Send heartbeats, and compare each task with its partition's end, until cancelled.

        A record that Faust drops shows as a gap when the next one comes. The last one shows here.
        """
        # Each task's offset at the last heartbeat, and for how many heartbeats it has not moved.
        stood: dict[PartitionTask, tuple[int, int]] = {}
        while True:
            await asyncio.sleep(_HEARTBEAT_S)
            tasks, asked_ms = dict(self._tasks), time.time_ns() // 1_000_000
            if not tasks or self._app.rebalancing or not (ends := await self._rereader.ends(tasks)):
                continue
            stood = {
                task: (at, beats + 1) if at == task.state.offset else (task.state.offset, 0)
                for task in tasks.values()
                for at, beats in [stood.get(task, (-1, 0))]
            }
            busy = any(isinstance(task, ShardTask) and not stood[task][1] for task in stood)
            for tp, task in tasks.items():
                old_end, task.end_offset = task.end_offset, ends[tp]
                if stood[task][1] >= (_BUSY_HEARTBEATS if busy else 1):
                    await self._check_standstill(task, stood[task][0], old_end)
                # Until the gateway has joined, a feed that looks silent may only be unread.
                if task.state.offset >= task.end_offset and gateway_has_joined():
                    task.at_end_ms = asked_ms
                task.heartbeat()
            self._has_output.set()

    async def save_states(self) -> None:
        """Publish energy sums and take checkpoints as they fall due, until cancelled."""
        while True:
            await asyncio.sleep(0.1)
            if due := self._schedule.due(self._tasks.values(), time.monotonic()):
                await self.save(due)

    async def save(self, what: Save) -> None:
        """Save every task that has changed."""
        async with self._saving:
            packing_s, offsets = 0.0, {}
            for tp, task in list(self._tasks.items()):
                if not task.unsaved or self._tasks.get(tp) is not task:
                    continue
                offsets[tp] = task.state.offset
                if what is Save.CHECKPOINT:
                    packing_s += await task.checkpoint()
                else:
                    await task.publish_energy()
                if self._tasks.get(tp) is task:
                    self._unreported.add(task)
            self._schedule.done(what, time.monotonic(), packing_s)
            self._has_output.set()
            if offsets and not self._app.rebalancing:
                await self._app.consumer._commit(offsets)

    async def _hand_over(self, *_: object, **__: object) -> None:
        async def checkpoint() -> None:
            try:
                await self.save(Save.CHECKPOINT)
            except Exception as error:
                self._on_error(error)

        # A save must not be cancelled, so one that takes longer goes on beside the rebalance.
        self._handover = asyncio.create_task(checkpoint())
        await asyncio.wait([self._handover], timeout=_HANDOVER_S)

    def _match_assignment(self, kind: type[PartitionTask], pages: dict[bytes, bytes]) -> None:
        app, tasks, recovery = self._app, self._tasks, self._app.tables.recovery
        topic, changelog = map(self._context.connection.topic, (kind.input, kind.changelog))
        owned = {tp.partition for tp in app.assignor.assigned_actives() if tp.topic == topic}
        for tp in [tp for tp in tasks if tp.topic == topic and tp.partition not in owned]:
            self._unreported.discard(tasks.pop(tp))
            recovery.in_memory.discard(TP(changelog, tp.partition))
        # If another rebalance has cut the restore short, that one starts the missing tasks.
        for partition in owned:
            tp, table_tp = TP(topic, partition), TP(changelog, partition)
            if tp not in tasks and recovery.has_restored(table_tp):
                tasks[tp] = kind(self._context, pages, partition)
                recovery.in_memory.add(table_tp)
        pages.clear()
        _log.info("owns partitions %s of %s", sorted(owned), topic)

    async def _fold(
        self, task: PartitionTask, offset: int, timestamp_ms: int, value: bytes
    ) -> None:
        if self._stopped:
            return
        task.fold(offset, timestamp_ms, value)
        self._unreported.add(task)
        self._has_output.set()
        shards = (other.state for other in self._unreported if isinstance(other, ShardTask))
        if isinstance(task, ShardTask) and sum(s.output_bytes for s in shards) > _UNSENT_BYTES:
            self._has_room.clear()
            await self._has_room.wait()

    async def _reread(self, task: PartitionTask, end: int) -> None:
        """Fold every record before `end` that the task lacks, read outside Faust."""
        while (start := task.state.offset) < end and not self._stopped:
            _log.info("rereading %s[%d] from %d to %d", task.topic, task.partition, start, end)
            reached = end
            try:
                async for record in self._rereader.read(
                    task.topic, task.partition, range(start, end)
                ):
                    await self._fold(task, *record)
            except InputLost as lost:
                reached = lost.first_offset
                offsets = range(task.state.offset, reached)
                stop_or_accept_loss(task.topic, task.partition, offsets, self._accept_lost_input)
            if task.state.offset < reached and not self._stopped:
                task.state.pass_to(reached)

    async def _check_standstill(self, task: PartitionTask, stood_at: int, old_end: int) -> None:
        """Read on for a task that has not moved, up to the last heartbeat's end offset."""
        if stood_at > max(old_end, task.end_offset):
            raise HushmeterError(
                f"{task.topic}[{task.partition}] ends at offset {task.end_offset}, but its table "
                f"has counted up to {task.state.offset}: Kafka has lost confirmed records"
            )
        await self._reread(task, min(old_end, task.state.offset + _REREAD_RECORDS))

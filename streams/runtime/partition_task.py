"""A task is one input partition that this worker owns: its state, outputs and checkpoints."""

import time
from abc import ABC, abstractmethod
from collections.abc import MutableMapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import msgspec
import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.kafka import topics
from hushmeter.kafka.connection import Connection
from hushmeter.wire.controls import FleetTime, encode_control
from hushmeter.wire.energy_page import EnergyPage
from hushmeter.wire.messages import Windows
from streams.runtime.energy_topic import KeyedRecords, energy_records
from streams.runtime.output_queue import OutputQueue
from streams.shard.state import Shard
from streams.state.snapshots import Snapshot, SnapshotStore
from streams.windows.state import WindowState

# Reports of progress alone change no window, so they are saved only this many records apart.
_IDLE_RECORDS = 600


@dataclass(frozen=True)
class TaskContext:
    """What all of a worker's tasks share."""

    connection: Connection
    deployment: Deployment
    output: OutputQueue

    @property
    def outbox(self) -> OutputQueue:
        """The gateway's name for `output`."""
        return self.output


class PartitionTask(ABC):
    """One input partition's state, restored from a table and saved to it by checkpoints."""

    input: ClassVar[str]
    changelog: ClassVar[str]
    state: Shard | WindowState
    saved_offset: int

    def __init__(
        self, context: TaskContext, table: MutableMapping[bytes, bytes], partition: int
    ) -> None:
        self.context, self.partition, self._table = context, partition, table
        self.topic = context.connection.topic(self.input)
        self._store = SnapshotStore(partition)
        self.end_offset = 0
        # When the task was last found to have nothing left to read.
        self.at_end_ms: int | None = None
        self._restore(self._store.newest(table) or Snapshot(0, {}, {}))

    def refresh(self) -> None:
        """After a rebalance: skip ahead if another worker has taken this partition further."""
        if (snapshot := self._store.newest(self._table, after=self.state.offset)) is not None:
            self._restore(snapshot)

    def fold(self, offset: int, timestamp_ms: int, value: bytes) -> None:
        """Take a record, unless the state has it. The caller has left none out before it."""
        if offset >= self.state.offset:
            self.state.fold(offset, timestamp_ms, value)

    @property
    def unsaved(self) -> bool:
        """Whether a checkpoint would save anything."""
        return self.state.offset > self.saved_offset

    async def checkpoint(self) -> float:
        """Make the state durable. A crash after any step loses nothing and repeats harmlessly.

        1. Take the snapshot, with no await, so that it is of one offset.
        2. Have every output up to that offset confirmed, since a restore will not send it again.
        3. Write the snapshot's new pages.
        4. Only then delete the pages that it outdates.

        Returns the seconds that step 1 took.
        """
        output, store = self.context.output, self._store
        started_s = time.thread_time()
        self.report()
        energy = self._changed_energy()
        snapshot = Snapshot(self.state.offset, self.state.parts(), self._notes)
        spent_s = time.thread_time() - started_s

        await output.flush()
        for records in energy:
            await output.write(topics.ENERGY, self.partition, records)

        pages = store.pages_to_write(snapshot)
        await output.write(self.changelog, self.partition, pages)
        self._table.update(pages)
        self.saved_offset = max(self.saved_offset, snapshot.offset)

        outdated = store.confirm()
        await output.write(self.changelog, self.partition, dict.fromkeys(outdated))
        for key in outdated:
            self._table.pop(key, None)
        return spent_s

    @abstractmethod
    def report(self) -> None:
        """Hand the outputs so far to the output queue."""

    @abstractmethod
    def heartbeat(self) -> None:
        """Say, about once a second, where this task stands."""

    def _changed_energy(self) -> list[KeyedRecords]:
        """Records for the energy topic, in groups that are each confirmed before the next."""
        return []

    def _restore(self, snapshot: Snapshot) -> None:
        self.saved_offset = snapshot.offset
        self._notes: dict[str, Any] = snapshot.notes


class ShardTask(PartitionTask):
    """The task of a shard, which is one partition of the readings."""

    input = topics.READINGS
    changelog = topics.SHARD_TABLE
    state: Shard
    _final_pages: list[EnergyPage]

    def report(self) -> None:
        outputs, output = self.state.take_outputs(), self.context.output
        output.put(topics.REJECTED, outputs.rejections)
        self._final_pages += outputs.final_pages
        progress = self.state.progress(self.at_end_ms)
        progress.status.saved_offset = self.saved_offset
        progress.status.lag_records = max(self.end_offset - self.state.offset, 0)
        output.put_partials(outputs.partials, progress)

    def heartbeat(self) -> None:
        self.report()

    def _changed_energy(self) -> list[KeyedRecords]:
        pages, self._final_pages = self._final_pages + self.state.pages(), []
        return list(energy_records(pages, self._notes.setdefault("published", {})))

    def _restore(self, snapshot: Snapshot) -> None:
        super()._restore(snapshot)
        self.state = Shard(self.context.deployment, self.topic, self.partition, snapshot.parts)
        self._final_pages = []


class WindowTask(PartitionTask):
    """The task that adds the partials of every shard into windows."""

    input = topics.PARTIALS
    changelog = topics.WINDOW_TABLE
    state: WindowState

    @property
    def unsaved(self) -> bool:
        idle_records = self.state.offset - self.saved_offset
        return self.state.changed_offset > self.saved_offset or idle_records >= _IDLE_RECORDS

    def report(self) -> None:
        if batches := self.state.take_outputs():
            numbers = (
                np.concatenate([getattr(batch, field.name) for batch in batches])
                for field in fields(Windows)[1:]
            )
            windows = Windows([name for batch in batches for name in batch.feeder], *numbers)
            self.context.output.put(topics.AGGREGATES, windows.encode())

    def heartbeat(self) -> None:
        self.report()
        output, clock = self.context.output, self.state.clock
        status = self.state.status(time.time_ns() // 1_000_000)
        output.put(topics.STATUS, [msgspec.json.encode(status)])
        for partition in clock.lagging_horizons(self.context.deployment):
            output.put(topics.READINGS, [encode_control(FleetTime(clock.step))], partition)

    def _restore(self, snapshot: Snapshot) -> None:
        super()._restore(snapshot)
        self.state = WindowState(self.context.deployment, snapshot.parts)

"""A lane is one input partition that this worker owns: its state, outputs and checkpoints."""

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
from streams.runtime.output_queue import OutputQueue
from streams.shard.state import Shard
from streams.state.snapshots import Snapshot, SnapshotStore
from streams.windows.state import WindowState

# Reports of progress alone change no window, so they are saved only this many records apart.
_IDLE_RECORDS = 600


@dataclass(frozen=True)
class TaskContext:
    """What all of a worker's lanes share."""

    connection: Connection
    deployment: Deployment
    outbox: OutputQueue


class PartitionTask(ABC):
    """What a shard's lane and the windows' lane have in common."""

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
        # When the lane was last found to have nothing left to read.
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
        outbox, store = self.context.outbox, self._store
        started_s = time.thread_time()
        self.report()
        energy = self._changed_energy()
        snapshot = Snapshot(self.state.offset, self.state.parts(), self._notes)
        spent_s = time.thread_time() - started_s

        await outbox.flush()
        for records in energy:
            await outbox.write(topics.ENERGY, self.partition, records)

        pages = store.pages_to_write(snapshot)
        await outbox.write(self.changelog, self.partition, pages)
        self._table.update(pages)
        self.saved_offset = max(self.saved_offset, snapshot.offset)

        outdated = store.confirm()
        await outbox.write(self.changelog, self.partition, dict.fromkeys(outdated))
        for key in outdated:
            self._table.pop(key, None)
        return spent_s

    @abstractmethod
    def report(self) -> None:
        """Hand the outputs so far to the outbox."""

    @abstractmethod
    def heartbeat(self) -> None:
        """Say, about once a second, where this lane stands."""

    def _changed_energy(self) -> list[dict[bytes, bytes | None]]:
        """Records for the energy topic, in groups that are each confirmed before the next."""
        return []

    def _restore(self, snapshot: Snapshot) -> None:
        self.saved_offset = snapshot.offset
        self._notes: dict[str, Any] = snapshot.notes


class ShardTask(PartitionTask):
    """A partition of the readings."""

    input = topics.READINGS
    changelog = topics.SHARD_TABLE
    state: Shard
    _final_pages: list[EnergyPage]

    def report(self) -> None:
        outputs, outbox = self.state.take_outputs(), self.context.outbox
        outbox.put(topics.REJECTED, outputs.rejections)
        self._final_pages += outputs.final_pages
        progress = self.state.progress(self.at_end_ms)
        progress.status.saved_offset = self.saved_offset
        progress.status.lag_records = max(self.end_offset - self.state.offset, 0)
        outbox.put_partials(outputs.partials, progress)

    def heartbeat(self) -> None:
        self.report()

    def _changed_energy(self) -> list[dict[bytes, bytes | None]]:
        """The pages that have changed, then the removal of their earlier versions.

        The version is in the key, so a stale write cannot replace a newer page at compaction.
        """
        pages, self._final_pages = self._final_pages + self.state.pages(), []
        published = self._notes.setdefault("published", {})
        fresh: dict[bytes, bytes | None] = {}
        outdated: dict[bytes, bytes | None] = {}
        for page in pages:
            name, contents = f"{self.partition}|{page.period}|{page.page}", _contents(page)
            version, *published_contents = published.get(name, [0])
            if contents != published_contents:
                fresh[f"{name}|{page.version}".encode()] = page.encode()
                if 0 < version < page.version:
                    outdated[f"{name}|{version}".encode()] = None
                published[name] = [page.version, *contents]
            if page.final:
                del published[name]
        return [fresh, outdated]

    def _restore(self, snapshot: Snapshot) -> None:
        super()._restore(snapshot)
        self.state = Shard(self.context.deployment, self.topic, self.partition, snapshot.parts)
        self._final_pages = []


def _contents(page: EnergyPage) -> list[int]:
    """Enough to tell that a page has changed, since its counts only grow."""
    return [len(page.meters), int(page.readings.sum()), page.final]


class WindowTask(PartitionTask):
    """The partials of every shard."""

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
            self.context.outbox.put(topics.AGGREGATES, windows.encode())

    def heartbeat(self) -> None:
        self.report()
        outbox, clock = self.context.outbox, self.state.clock
        status = self.state.status(time.time_ns() // 1_000_000)
        outbox.put(topics.STATUS, [msgspec.json.encode(status)])
        for partition in clock.lagging_horizons(self.context.deployment):
            outbox.put(topics.READINGS, [encode_control(FleetTime(clock.step))], partition)

    def _restore(self, snapshot: Snapshot) -> None:
        super()._restore(snapshot)
        self.state = WindowState(self.context.deployment, snapshot.parts)

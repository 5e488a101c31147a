"""A task is one input partition that this worker owns: its state, outputs and checkpoints."""

import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Mapping, MutableMapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import msgspec

from hushmeter.deployment import Deployment
from hushmeter.kafka import topics
from hushmeter.kafka.connection import Connection
from hushmeter.wire.controls import FleetTime, encode_control
from hushmeter.wire.energy_page import EnergyPage
from hushmeter.wire.messages import ShardStatus
from streams.runtime.energy_topic import energy_records
from streams.runtime.output_queue import OutputQueue
from streams.shard.state import Shard
from streams.state.blocks import Part
from streams.state.snapshots import SnapshotStore
from streams.windows.state import WindowState


@dataclass(frozen=True)
class TaskContext:
    """What all of a worker's tasks share."""

    connection: Connection
    deployment: Deployment
    output: OutputQueue
    # Those of `Limits` that this worker was given.
    limits: Mapping[str, int] = field(default_factory=dict)


class PartitionTask(ABC):
    """One input partition's state, restored from a table's pages and saved by checkpoints."""

    input: ClassVar[str]
    changelog: ClassVar[str]
    state: Shard | WindowState

    def __init__(
        self, context: TaskContext, table: MutableMapping[bytes, bytes], partition: int
    ) -> None:
        self.context, self.partition = context, partition
        self.topic = context.connection.topic(self.input)
        self.end_offset = 0
        # When the task was last found to have nothing left to read.
        self.at_end_ms: int | None = None
        self._store = SnapshotStore(partition)
        self._checkpoint_offset, parts, self._notes = self._store.take_newest(table)
        self._restore(parts)
        self._checkpoint_readings, _ = self._readings_and_meters()

    def fold(self, offset: int, timestamp_ms: int, value: bytes) -> None:
        """Take a record, unless the state has it. The caller has left none out before it."""
        if offset >= self.state.offset:
            self.state.fold(offset, timestamp_ms, value)

    @property
    def unsaved(self) -> bool:
        """Whether a checkpoint would save anything."""
        return self.state.offset > self._checkpoint_offset

    @property
    def has_a_step_unsaved(self) -> bool:
        """Whether a reading for each meter has come since the last checkpoint."""
        readings, meters = self._readings_and_meters()
        return readings - self._checkpoint_readings >= max(meters, 1)

    @property
    def feed_has_ended(self) -> bool:
        """Whether the input's last word is that no more readings are coming."""
        return False

    @property
    def unpublished_records(self) -> int:
        """How many input records the energy topic has yet to show."""
        return 0

    async def publish_energy(self) -> None:  # noqa: B027
        """Bring the energy topic up to date, if the task has energy sums."""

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
        offset, (readings, _) = self.state.offset, self._readings_and_meters()
        confirm_outputs = self._take_outputs()
        pages = store.pages_to_write(offset, self.state.parts(), self._notes)
        packing_s = time.thread_time() - started_s

        await confirm_outputs()

        await output.write(self.changelog, self.partition, pages)
        self._checkpoint_offset, self._checkpoint_readings = offset, readings

        await output.write(self.changelog, self.partition, dict.fromkeys(store.confirm()))
        return packing_s

    @abstractmethod
    def report(self) -> None:
        """Hand the outputs so far to the output queue."""

    def heartbeat(self) -> None:
        """Say, about once a second, where this task stands."""
        self.report()

    def _take_outputs(self) -> Callable[[], Awaitable[None]]:
        """Take every output as of now. The result sends them, and waits until all are confirmed."""
        self.report()
        return self.context.output.flush

    def _readings_and_meters(self) -> tuple[int, int]:
        shards = self._shard_statuses()
        readings = sum(shard.readings + shard.duplicates + shard.rejected for shard in shards)
        return readings, sum(shard.meters for shard in shards)

    @abstractmethod
    def _shard_statuses(self) -> list[ShardStatus]:
        """The counts of the shards whose readings this task takes."""

    @abstractmethod
    def _restore(self, parts: dict[str, Part]) -> None:
        """Set `state` from a snapshot's parts, of which there are none at first."""


class ShardTask(PartitionTask):
    """The task of a shard, which is one partition of the readings."""

    input = topics.READINGS
    changelog = topics.SHARD_TABLE
    state: Shard
    _final_pages: list[EnergyPage]

    @property
    def feed_has_ended(self) -> bool:
        return self.state.flushed

    @property
    def unpublished_records(self) -> int:
        return self.state.offset - self._published_offset

    async def publish_energy(self) -> None:
        if self.unpublished_records:
            await self._take_outputs()()

    def report(self) -> None:
        outputs, output = self.state.take_outputs(), self.context.output
        output.put(topics.REJECTED, outputs.rejections)
        self._final_pages += outputs.final_pages
        progress = self.state.progress(self.at_end_ms)
        progress.status.saved_offset = self._published_offset
        progress.status.lag_records = max(self.end_offset - self.state.offset, 0)
        output.put_partials(outputs.partials, progress)

    def _take_outputs(self) -> Callable[[], Awaitable[None]]:
        flush, offset = super()._take_outputs(), self.state.offset
        pages, self._final_pages = self._final_pages + self.state.pages(), []
        fresh, outdated = energy_records(pages, self._notes["published"], self.state.retire_records)

        async def send() -> None:
            await flush()
            for records in (fresh, outdated):
                await self.context.output.write(topics.ENERGY, self.partition, records)
            self._published_offset = offset

        return send

    def _shard_statuses(self) -> list[ShardStatus]:
        return [self.state.progress(None).status]

    def _restore(self, parts: dict[str, Part]) -> None:
        self.state = Shard(self.context.deployment, self.topic, self.partition, parts)
        # A shard's state may depend only on its records, so new limits go round by its partition.
        if (
            limits := msgspec.structs.replace(self.state.limits, **self.context.limits)
        ) != self.state.limits:
            self.context.output.put(topics.READINGS, [encode_control(limits)], self.partition)
        self._final_pages = []
        self._published_offset = self.state.offset
        # The last owner may have published after its checkpoint, so no page counts as unchanged.
        published: dict[str, list[Any]] = self._notes.get("published", {})
        self._notes["published"] = {name: entry[:1] for name, entry in published.items()}


class WindowTask(PartitionTask):
    """The task that adds the partials of every shard into windows."""

    input = topics.PARTIALS
    changelog = topics.WINDOW_TABLE
    state: WindowState

    def report(self) -> None:
        # Revisions wait for the next window to close, or for the next heartbeat or checkpoint.
        if self.state.has_outputs_due:
            self._put_windows()

    def heartbeat(self) -> None:
        self._put_windows()
        output, clock = self.context.output, self.state.clock
        status = self.state.status(time.time_ns() // 1_000_000)
        output.put(topics.STATUS, [msgspec.json.encode(status)])
        for partition in clock.lagging_horizons(self.context.deployment):
            output.put(topics.READINGS, [encode_control(FleetTime(clock.step))], partition)

    def _take_outputs(self) -> Callable[[], Awaitable[None]]:
        self._put_windows()
        return self.context.output.flush

    def _put_windows(self) -> None:
        self.context.output.put(topics.AGGREGATES, self.state.take_outputs())

    def _shard_statuses(self) -> list[ShardStatus]:
        return [shard.status for shard in self.state.clock.shards]

    def _restore(self, parts: dict[str, Part]) -> None:
        self.state = WindowState(self.context.deployment, parts)

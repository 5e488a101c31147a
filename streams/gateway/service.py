"""The JSON gateway: repacks one-reading records as frames, in batches.

It has its own consumer, since a Faust agent costs a hundred times more for each record. Offsets
are saved only once the frames are confirmed, so a crash repeats readings, which shards count once.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from typing import NamedTuple

from aiokafka import ConsumerRebalanceListener, TopicPartition
from aiokafka.errors import KafkaError, NoOffsetForPartitionError, OffsetOutOfRangeError

from hushmeter.kafka import topics
from streams.gateway.batch_consumer import Batch, batch_consumer, chunks, lags, positions
from streams.gateway.columnar import CHUNK_RECORDS
from streams.gateway.holds import Holds
from streams.gateway.intake import Intake
from streams.gateway.offsets import InputOffsets
from streams.gateway.pacer import Pacer
from streams.runtime.faust_patches import SESSION_TIMEOUT_S
from streams.runtime.output_queue import RecordBatch, raise_if_hopeless
from streams.runtime.partition_task import TaskContext

_log = logging.getLogger(__name__)

# With no backlog, fetches are this far apart, so that each brings several records.
_PAUSE_S = 0.05
_RETRY_S = 1.0
# With a backlog, this many records are sent on together, since large frames cost less a reading.
_BACKLOG_RECORDS = 150_000


class _Place(NamedTuple):
    """The consumer's place just after a fetch."""

    offsets: dict[TopicPartition, int]
    # The records left in each assigned partition.
    lags: dict[int, int]
    is_assigned: bool


class _OnAssign(ConsumerRebalanceListener):  # type: ignore[misc]
    """A listener that notes whether the group is between rebalances."""

    def __init__(self) -> None:
        self.is_assigned = False

    def on_partitions_revoked(self, revoked: object) -> None:
        self.is_assigned = False

    def on_partitions_assigned(self, assigned: object) -> None:
        self.is_assigned = True


class Gateway:
    """One worker's reader of `readings-json`. Create it inside an event loop, then await `run`."""

    def __init__(
        self,
        context: TaskContext,
        accept_lost_input: bool = False,
        on_joined: Callable[[bool], None] = lambda _: None,
    ) -> None:
        self._deployment, self._output = context.deployment, context.output
        self._topic = context.connection.topic(topics.READINGS_JSON)
        self._consumer = batch_consumer(
            **context.connection.aiokafka_options(),
            client_id="hushmeter-gateway",
            group_id=context.connection.topic("gateways"),
            auto_offset_reset="none",
            enable_auto_commit=False,
            isolation_level="read_committed",
            session_timeout_ms=SESSION_TIMEOUT_S * 1000,
            heartbeat_interval_ms=500,
            request_timeout_ms=25_000,
            # This is how soon an added partition is noticed.
            metadata_max_age_ms=5000,
            fetch_max_wait_ms=100,
            # Larger fetches are slower: their buffers come fresh from the system each time.
            fetch_max_bytes=8 << 20,
            max_partition_fetch_bytes=2 << 20,
        )
        self._offsets = InputOffsets(self._consumer, context, accept_lost_input)
        self._group = _OnAssign()
        self._holds, self._pacer = Holds(self._deployment), Pacer(self._deployment)
        # True once the shards know of any backlog in this gateway's partitions.
        self.joined, self._on_joined = False, on_joined

    async def run(self) -> None:
        """Forward readings until cancelled."""
        self._consumer.subscribe([self._topic], listener=self._group)
        await self._consumer.start()
        read = await self._read()
        while True:
            # The next records are read while Kafka confirms the last.
            _, read = await asyncio.gather(self._forward(*read), self._read())

    async def stop(self) -> None:
        """Leave the group, once `run` is cancelled."""
        await self._offsets.store()
        await self._consumer.stop()

    async def _read(self) -> tuple[Intake, _Place]:
        """Fetch and decode until there is enough to send, or it has waited long enough."""
        intake, started_s = Intake(self._deployment, self._topic), time.monotonic()
        while True:
            fetched = await self._fetch()
            place = _Place(positions(self._consumer), lags(self._consumer), self._group.is_assigned)
            for tp, batches in fetched.items():
                for values, ranges in chunks(tp, batches, CHUNK_RECORDS):
                    await intake.add(tp.partition, values, ranges)
                    # The group's heartbeats share this thread.
                    await asyncio.sleep(0)
            # The shards must hear of a backlog as soon as the gateway has joined its group.
            if not intake.records or not self.joined:
                return intake, place
            if fetched and any(place.lags.values()) and intake.records < _BACKLOG_RECORDS:
                continue
            if self._pacer.admits(intake.records, time.monotonic() - started_s):
                return intake, place

    async def _fetch(self) -> dict[TopicPartition, list[Batch]]:
        """The batches that have come, or none if an error had to be dealt with first."""
        if not any(lags(self._consumer).values()):
            await asyncio.sleep(_PAUSE_S)
        try:
            try:
                return dict(await self._consumer.getmany(timeout_ms=200))
            except NoOffsetForPartitionError:
                await self._offsets.resume_uncommitted()
            except OffsetOutOfRangeError as error:
                for tp, offset in error.args[0].items():
                    await self._offsets.leave_missing_offset(tp, offset)
        except KafkaError as error:
            raise_if_hopeless(error, f"to read {self._topic}")
            _log.warning("cannot read %s yet: %r", self._topic, error)
            await asyncio.sleep(_RETRY_S)
        return {}

    async def _forward(self, intake: Intake, place: _Place) -> None:
        """Send what was read to the shards, and once that is confirmed, save the offsets."""
        is_alone = place.lags.keys() == self._consumer.partitions_for_topic(self._topic)
        before, after = self._holds.around(place.lags, intake.spans, is_alone, time.monotonic())
        records = intake.shard_records()
        await asyncio.gather(
            self._keep(intake.rejections),
            *(
                self._output.append(topics.READINGS, shard, [*before, *records[shard], *after])
                for shard in range(self._deployment.partitions)
            ),
        )
        if self.joined != place.is_assigned:
            self.joined = place.is_assigned
            self._on_joined(self.joined)
        await self._offsets.save(place.offsets)

    async def _keep(self, rejections: list[RecordBatch]) -> None:
        for batch in rejections:
            await self._output.append_batch(topics.REJECTED, 0, batch)

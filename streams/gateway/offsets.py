"""The gateway's place in `readings-json`: saving it, and finding it again when Kafka cannot.

The consumer group's offsets are used while they exist, so Kafka's own tools show and reset them.
When they have expired, the copy in `gateway-offsets` stands in.
"""

import asyncio
import logging
import time
from collections.abc import Mapping
from contextlib import suppress

import msgspec
from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import KafkaError

from hushmeter.errors import DecodeError
from hushmeter.kafka import topics
from hushmeter.kafka.clients import despite_a_lost_broker
from hushmeter.kafka.gateway_offsets import encode_gateway_offsets, read_gateway_offsets
from hushmeter.wire.messages import Rejection
from streams.gateway.batch_consumer import positions
from streams.runtime.lost_input import stop_or_accept_loss
from streams.runtime.partition_task import TaskContext

_log = logging.getLogger(__name__)
# The copy is written this seldom, so that its topic stays quick to read.
_STORE_EVERY_S = 1.0


class InputOffsets:
    """The offsets of one gateway's consumer, which has `auto_offset_reset="none"`."""

    def __init__(
        self, consumer: AIOKafkaConsumer, context: TaskContext, accept_lost_input: bool
    ) -> None:
        self._consumer, self._context = consumer, context
        self._accept_lost_input = accept_lost_input
        self._committed: dict[TopicPartition, int] = {}
        self._unstored: dict[TopicPartition, int] = {}
        self._stored_s = 0.0

    async def save(self, offsets: Mapping[TopicPartition, int]) -> None:
        """Record that everything before `offsets` is forwarded and confirmed."""
        owned = self._consumer.assignment()
        moved = {
            tp: at for tp, at in offsets.items() if tp in owned and at != self._committed.get(tp)
        }
        self._unstored |= moved
        if time.monotonic() - self._stored_s >= _STORE_EVERY_S:
            await self.store()
        if moved:
            # If a rebalance refuses this, the next owner repeats some readings, which count once.
            with suppress(KafkaError):
                await self._consumer.commit(moved)
                self._committed |= moved

    async def store(self) -> None:
        """Bring the lasting copy up to date with what was saved."""
        if self._unstored:
            records = encode_gateway_offsets(
                {tp.partition: at for tp, at in self._unstored.items()}
            )
            await self._context.output.write(topics.GATEWAY_OFFSETS, 0, records)
            self._unstored, self._stored_s = {}, time.monotonic()

    async def resume_uncommitted(self) -> None:
        """Give a position to each partition whose group offset has expired, or never existed."""
        unplaced = self._consumer.assignment() - positions(self._consumer).keys()
        await self._resume([tp for tp in unplaced if await self._consumer.committed(tp) is None])

    async def leave_missing_offset(self, tp: TopicPartition, offset: int) -> None:
        """Move on from an offset that the partition does not hold, unless that hides a loss."""
        first_offset = (await self._consumer.beginning_offsets([tp]))[tp]
        if offset >= first_offset:
            _log.warning("%s[%d] now ends before offset %d", tp.topic, tp.partition, offset)
            await self._resume([tp])
            return
        lost = range(offset, first_offset)
        loss = stop_or_accept_loss(tp.topic, tp.partition, lost, self._accept_lost_input)
        # The rejection outlasts the log, and is how an audit learns of the loss.
        error = DecodeError("lost_input", loss)
        rejection = Rejection.of_record(error, tp.topic, tp.partition, offset, b"")
        await self._context.output.append(topics.REJECTED, 0, [msgspec.json.encode(rejection)])
        self._consumer.seek(tp, first_offset)

    async def _resume(self, partitions: list[TopicPartition]) -> None:
        """Seek to the stored offsets, or to 0 where there is none."""
        stored = await asyncio.to_thread(
            despite_a_lost_broker, lambda: read_gateway_offsets(self._context.connection)
        )
        for tp in partitions:
            offset = 0
            if known := stored.get(tp.partition):
                # If the topic was made anew, the offset means nothing. But a record that came
                # after the offset was stored is unread wherever it stands.
                end = (await self._consumer.end_offsets([tp]))[tp]
                newer = (await self._consumer.offsets_for_times({tp: known.stored_ms + 1}))[tp]
                offset = min(known.offset, newer.offset if newer else end)
            self._consumer.seek(tp, offset)

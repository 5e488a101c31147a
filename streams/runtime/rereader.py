"""A second way to a worker's input, for what Faust did not deliver."""

import asyncio
from collections.abc import AsyncIterator, Iterable

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition
from aiokafka.errors import KafkaError, OffsetOutOfRangeError

from hushmeter.kafka.connection import Connection

_RETRY_S = 0.25


class InputLost(Exception):
    """The error that Kafka no longer holds the offsets before `first_offset`."""

    def __init__(self, first_offset: int) -> None:
        self.first_offset = first_offset


class Rereader:
    """A consumer outside the group, which reads any range of any partition."""

    def __init__(self, connection: Connection) -> None:
        self._consumer = AIOKafkaConsumer(
            **connection.aiokafka_options(),
            client_id="hushmeter-rereader",
            auto_offset_reset="none",
            enable_auto_commit=False,
            isolation_level="read_committed",
            fetch_max_wait_ms=50,
            request_timeout_ms=5000,
        )
        self._in_use = asyncio.Lock()

    async def start(self) -> None:
        """Connect."""
        await self._consumer.start()

    async def ends(
        self, partitions: Iterable[tuple[str, int]]
    ) -> dict[tuple[str, int], int] | None:
        """Each partition's end offset now, or None while Kafka does not answer."""
        try:
            return dict(await self._consumer.end_offsets([TopicPartition(*p) for p in partitions]))
        except (KafkaError, TimeoutError):
            return None

    async def read(
        self, topic: str, partition: int, offsets: range
    ) -> AsyncIterator[tuple[int, int, bytes]]:
        """Offset, timestamp and value of every record in `offsets`; transactions leave holes."""
        tp = TopicPartition(topic, partition)
        async with self._in_use:
            self._consumer.assign([tp])
            self._consumer.seek(tp, offsets.start)
            try:
                while await self._consumer.position(tp) < offsets.stop:
                    for record in await self._fetch(tp):
                        if record.offset in offsets:
                            yield record.offset, record.timestamp, record.value or b""
            finally:
                self._consumer.pause(tp)

    async def _fetch(self, tp: TopicPartition) -> list[ConsumerRecord]:
        try:
            return list((await self._consumer.getmany(tp, timeout_ms=200)).get(tp, []))
        except OffsetOutOfRangeError:
            first_offset = (await self._consumer.beginning_offsets([tp]))[tp]
            if first_offset > await self._consumer.position(tp):
                raise InputLost(first_offset) from None
        except KafkaError:
            pass
        await asyncio.sleep(_RETRY_S)
        return []

"""An aiokafka consumer that hands over whole record batches.

aiokafka builds a Python object for each record, which costs more than all the rest of a JSON
reading's way. Here each batch passes through its checks as if it were one record, and is opened
only by whoever reads it. This reaches into aiokafka 0.14, which is why that is pinned.
"""

from collections.abc import Iterator
from itertools import chain
from operator import attrgetter
from typing import Any

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.consumer import fetcher
from aiokafka.record.memory_records import MemoryRecords
from crc32c import crc32c

from hushmeter.errors import ServerError
from streams.gateway.values import Values

# Places in the header of a record batch, as Kafka's documentation of the format gives them.
_LENGTH, _FORMAT, _CHECKSUM, _CODEC, _HEADER_BYTES = slice(8, 12), 16, slice(17, 21), 22, 61


class Batch:
    """Records that were produced together: aiokafka's view of them, and their bytes."""

    def __init__(self, batch: Any, raw: memoryview) -> None:
        self._batch, self._raw = batch, raw
        # aiokafka takes this for the offset of the one record.
        self.offset: int = batch.next_offset - 1
        self.first_unread = 0
        # The records' bytes, unless they are compressed or in a format from before Kafka 0.11.
        is_plain = raw[_FORMAT] == 2 and not raw[_CODEC] & 0b111
        self.body = raw[_HEADER_BYTES:] if is_plain else None

    @property
    def offsets(self) -> range:
        """Its records' offsets. Only compaction leaves gaps, and the topic may not be compacted."""
        return range(int.from_bytes(self._raw[:8]), self.offset + 1)

    def is_intact(self) -> bool:
        """Whether its checksum holds. aiokafka's own check does not use the processor's help."""
        if self._raw[_FORMAT] != 2:
            return bool(self._batch.validate_crc())
        return crc32c(self._raw[_CHECKSUM.stop :]) == int.from_bytes(self._raw[_CHECKSUM])

    def values(self) -> list[bytes]:
        """Its records' values, as aiokafka reads them."""
        # No record is kept, or the garbage collector would cost more than the reading.
        values = list(map(attrgetter("value"), self._batch))
        return values if all(values) else [value or b"" for value in values]

    def __iter__(self) -> Iterator["Batch"]:
        yield self

    def __getattr__(self, name: str) -> Any:
        return getattr(self._batch, name)


class _Fetched:
    """One partition's part of a fetch. It is aiokafka's `MemoryRecords`, with the bytes at hand."""

    def __init__(self, data: bytes) -> None:
        self._records, self._unread = MemoryRecords(data), memoryview(data)
        self.has_next, self.size_in_bytes = self._records.has_next, self._records.size_in_bytes
        self.as_batches = False

    def next_batch(self) -> Any:
        batch = self._records.next_batch()
        if not self.as_batches:
            return batch
        end = _LENGTH.stop + int.from_bytes(self._unread[_LENGTH])
        raw, self._unread = self._unread[:end], self._unread[end:]
        return batch if batch.is_control_batch else Batch(batch, raw)


class _PartitionRecords(fetcher.PartitionRecords):  # type: ignore[misc]
    """aiokafka's iterator over one fetch, which yields batches if its consumer asks."""

    def _unpack_records(self) -> Any:
        if self._value_deserializer is Batch:
            self._records.as_batches = True
        return super()._unpack_records()

    def _consumer_record(self, tp: Any, record: Any) -> Any:
        if not isinstance(record, Batch):
            return super()._consumer_record(tp, record)
        record.first_unread = self.next_fetch_offset
        return record


def batch_consumer(**options: Any) -> AIOKafkaConsumer:
    """A consumer whose `getmany` gives a `Batch` wherever it would give a record."""
    # aiokafka has no setting for these classes. They act as before for every other consumer.
    fetcher.MemoryRecords, fetcher.PartitionRecords = _Fetched, _PartitionRecords
    # `chunks` checks the checksums. A failure in `getmany` would drop other partitions' batches.
    return AIOKafkaConsumer(value_deserializer=Batch, check_crcs=False, **options)


def chunks(
    tp: TopicPartition, batches: list[Batch], records: int
) -> Iterator[tuple[Values, list[range]]]:
    """The unread values in a partition's batches and their offsets, at least `records` at a time.

    Batches are opened only as they are needed, so that their records are still in the cache.
    """
    group: list[Batch] = []
    for batch in batches:
        if not batch.is_intact():
            raise ServerError(
                f"the records before offset {batch.offset + 1} of {tp.topic}[{tp.partition}] "
                "fail their checksum"
            )
        group.append(batch)
        if batch.offset + 1 - group[0].offsets.start >= records or batch is batches[-1]:
            yield _open(group)
            group = []


def _open(batches: list[Batch]) -> tuple[Values, list[range]]:
    ranges = [batch.offsets for batch in batches]
    bodies = [batch.body for batch in batches if batch.body is not None]
    values = (
        Values.in_records(bodies, sum(map(len, ranges))) if len(bodies) == len(batches) else None
    )
    if values is None:
        lists = [batch.values() for batch in batches]
        ranges = [
            range(r.stop - len(found), r.stop) for r, found in zip(ranges, lists, strict=True)
        ]
        values = Values.of(list(chain.from_iterable(lists)))
    # A fetch starts with the whole batch that holds its offset.
    read = max(batches[0].first_unread - ranges[0].start, 0)
    return values.take(slice(read, None)), [ranges[0][read:], *ranges[1:]]


def positions(consumer: AIOKafkaConsumer) -> dict[TopicPartition, int]:
    """The next offset to read in each assigned partition that has one yet, without waiting."""
    return {tp: state.position for tp, state in _states(consumer) if state.has_valid_position}


def lags(consumer: AIOKafkaConsumer) -> dict[int, int]:
    """The records left in each assigned partition as of its last fetch; 1 if that is not known."""
    left = {}
    for tp, state in _states(consumer):
        end = state.highwater if state.lso is None or state.lso < 0 else state.lso
        is_known = end is not None and state.has_valid_position
        left[tp.partition] = max(end - state.position, 0) if is_known else 1
    return left


def _states(consumer: AIOKafkaConsumer) -> Iterator[tuple[TopicPartition, Any]]:
    for tp in consumer.assignment():
        yield tp, consumer._subscription.subscription.assignment.state_value(tp)

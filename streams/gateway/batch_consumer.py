"""An aiokafka consumer that hands over whole record batches.

aiokafka builds a Python object for each record, which costs more than all the rest of a JSON
reading's way. Here each batch passes through its checks as if it were one record, and is opened
only by whoever reads it. This reaches into aiokafka 0.14, which is why that is pinned.
"""

from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import Any

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.consumer import fetcher

from hushmeter.errors import ServerError


class Batch:
    """Records that were produced together."""

    def __init__(self, batch: Any) -> None:
        self._batch = batch
        # aiokafka takes this for the offset of the one record.
        self.offset: int = batch.next_offset - 1
        self.first_unread = 0

    def open(self) -> tuple[list[bytes], range]:
        """The values and offsets of the records that have not been read before."""
        # No record is kept, or the garbage collector would cost more than the reading.
        values = list(map(attrgetter("value"), self._batch))
        # Only compaction leaves gaps within a batch, and the topic may not be compacted.
        offsets = range(self.offset + 1 - len(values), self.offset + 1)
        if (read := self.first_unread - offsets.start) > 0:
            values, offsets = values[read:], offsets[read:]
        return values if all(values) else [value or b"" for value in values], offsets

    def __iter__(self) -> Iterator["Batch"]:
        yield self

    def __getattr__(self, name: str) -> Any:
        return getattr(self._batch, name)


class _Batches:
    def __init__(self, records: Any) -> None:
        self._records, self.has_next = records, records.has_next

    def next_batch(self) -> Any:
        batch = self._records.next_batch()
        return batch if batch.is_control_batch else Batch(batch)


class _PartitionRecords(fetcher.PartitionRecords):  # type: ignore[misc]
    def _unpack_records(self) -> Any:
        if self._value_deserializer is Batch:
            self._records: Any = _Batches(self._records)
        return super()._unpack_records()

    def _consumer_record(self, tp: Any, record: Any) -> Any:
        if not isinstance(record, Batch):
            return super()._consumer_record(tp, record)
        record.first_unread = self.next_fetch_offset
        return record


def batch_consumer(**options: Any) -> AIOKafkaConsumer:
    """A consumer whose `getmany` gives a `Batch` wherever it would give a record."""
    # aiokafka has no setting for this class. It acts as before for every other consumer.
    fetcher.PartitionRecords = _PartitionRecords
    # `chunks` checks the checksums. A failure in `getmany` would drop other partitions' batches.
    return AIOKafkaConsumer(value_deserializer=Batch, check_crcs=False, **options)


def chunks(
    tp: TopicPartition, batches: list[Batch], records: int
) -> Iterator[tuple[list[bytes], Sequence[int]]]:
    """The values and offsets in a partition's batches, at least `records` at a time.

    Batches are opened only as they are needed, so that their records are still in the cache.
    """
    values: list[bytes] = []
    offsets: list[int] = []
    for batch in batches:
        if not batch.validate_crc():
            raise ServerError(
                f"the records before offset {batch.offset + 1} of {tp.topic}[{tp.partition}] "
                "fail their checksum"
            )
        more_values, more_offsets = batch.open()
        values += more_values
        offsets += more_offsets
        if len(values) >= records or batch is batches[-1]:
            yield values, offsets
            values, offsets = [], []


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

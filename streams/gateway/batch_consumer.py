"""An aiokafka consumer that hands over whole record batches.

aiokafka builds a Python object for each record, which costs more than all the rest of a JSON
reading's way. Here each batch passes through its checks as if it were one record, and is opened
only by whoever reads it. This reaches into aiokafka 0.14, which is why that is pinned.
"""

from collections.abc import Iterator
from operator import attrgetter
from typing import Any

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.consumer import fetcher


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
    return AIOKafkaConsumer(value_deserializer=Batch, **options)


def records_left(consumer: AIOKafkaConsumer, tp: TopicPartition) -> int:
    """An assigned partition's lag as of its last fetch, without waiting; 1 if that is not known."""
    state = consumer._subscription.subscription.assignment.state_value(tp)
    end = state.highwater if state.lso is None or state.lso < 0 else state.lso
    return 1 if end is None or not state.has_valid_position else max(end - state.position, 0)

"""Bad records as batches for the `rejected` topic, with no Python object for each.

A flood must not hold up the good readings behind it, and a Kafka client's `append` alone costs
more than counting a reading does. So the batch is put together here, in columns, as Kafka's
documentation of the format gives it. `Values.in_records` goes the other way.
"""

import struct
import time
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import msgspec
import numpy as np
from crc32c import crc32c
from isal import igzip

from hushmeter.errors import DecodeError
from hushmeter.sorting import starts_run
from hushmeter.wire.json_reading import Errors
from hushmeter.wire.messages import Int64s, Rejection
from streams.gateway.values import Places, Values, joined, total_bytes
from streams.runtime.output_queue import RecordBatch, batch_spans

# Longer records are rare, and are encoded one by one.
_SHORT_BYTES = 1024
# JSON writes this byte as it is, and hardly any record holds it.
_SEPARATOR = b"\x7f"
# Rejections are so alike that they shrink tenfold or more, and every client reads gzip.
_GZIP, _FORMAT = 1, 2


class Refused(NamedTuple):
    """Some bad records of one partition."""

    topic: str
    partition: int
    offsets: Int64s
    values: Values
    errors: Errors

    def batches(self) -> list[RecordBatch]:
        """`Rejection.of_record` for each, in order."""
        return list(_batches(self._in_pieces() or [self._one_by_one()]))

    def _encode(self, error: DecodeError, offset: int = 0, value: bytes = b"") -> bytes:
        rejection = Rejection.of_record(error, self.topic, self.partition, offset, value)
        return msgspec.json.encode(rejection)

    def _one_by_one(self) -> Values:
        records = self.errors, self.offsets.tolist(), self.values.tolist()
        return Values.of(list(map(self._encode, *records)))

    def _in_pieces(self) -> list[Values] | None:
        """The same bytes as `_one_by_one`, in columns, if all the records are short text."""
        count = len(self.values)
        if self.values.lengths.max() > _SHORT_BYTES:
            return None
        try:
            text = str(joined([self.values, Values.repeated(_SEPARATOR, count)]), "utf-8")
        except UnicodeDecodeError:
            return None
        escaped = Values.split(msgspec.json.encode(text)[1:-2], _SEPARATOR)
        if len(escaped) != count:
            return None
        # Records with one error agree in all that comes before the offset.
        head = cache(lambda error: self._encode(error).rpartition(b'0,"part":')[0])
        is_new = starts_run(self.errors)
        # Errors that are worded alike share a head, since one head for all is quickest to copy.
        heads, which = np.unique(list(map(head, self.errors[is_new])), return_inverse=True)
        return [
            Values.of(heads.tolist()).take(which[is_new.cumsum() - 1]),
            Values.split(msgspec.json.encode(self.offsets.tolist())[1:-1], b","),
            Values.repeated(b',"part":0,"value":"', count),
            escaped,
            Values.repeated(b'"}', count),
        ]


def _batches(pieces: list[Values]) -> Iterator[RecordBatch]:
    """Records with no key or headers, each of whose values is a row of `pieces`."""
    count, value_bytes = len(pieces[0]), total_bytes(pieces)
    # A broker may store a batch uncompressed, so that is the size which must fit.
    spans = batch_spans(value_bytes)
    record = [
        # No flags, and the batch's time; the offset within the batch; a key of length -1.
        Values.repeated(b"\0\0", count),
        _varints(np.concatenate([np.arange(len(span)) for span in spans])),
        Values.repeated(b"\x01", count),
        _varints(value_bytes),
        *pieces,
        Values.repeated(b"\0", count),
    ]
    record.insert(0, _varints(total_bytes(record)))
    data, bounds = joined(record), np.append(0, total_bytes(record).cumsum())
    for span in spans:
        yield _batch(len(span), data[bounds[span.start] : bounds[span.stop]])


def _batch(count: int, records: memoryview) -> RecordBatch:
    now_ms = time.time_ns() // 1_000_000
    # Each -1 says that the producer is not idempotent, or leaves the leader's epoch to the broker.
    checked = struct.pack(">hiqqqhii", _GZIP, count - 1, now_ms, now_ms, -1, -1, -1, count)
    checked += igzip.compress(records, 1)
    sized = struct.pack(">ibI", -1, _FORMAT, crc32c(checked)) + checked
    return RecordBatch(count, struct.pack(">qi", 0, len(sized)) + sized)


def _varints(numbers: Places) -> Values:
    """Kafka's signed varints of numbers from 0 to a million: seven bits to a byte, lowest first."""
    doubled = 2 * numbers
    has_second, has_third = doubled >= 1 << 7, doubled >= 1 << 14
    words = doubled & 0x7F | (doubled >> 7 & 0x7F) << 8 | doubled >> 14 << 16
    words |= has_second * 0x80 | has_third * 0x8000
    starts = 4 * np.arange(len(numbers))
    return Values(words.astype("<u4").tobytes(), starts, starts + 1 + has_second + has_third)

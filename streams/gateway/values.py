"""The values of many Kafka records, left where they lie in one buffer."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

Places = NDArray[np.intp]

# Zeros after the last value, so that a reader may run this far past the end of any value.
PADDING_BYTES = 8192
_TOP_BITS = 0x8080808080808080


@dataclass(frozen=True)
class Values:
    """A list of byte strings with no object for each: row k is `data[starts[k] : ends[k]]`."""

    data: bytes
    starts: Places
    ends: Places

    @classmethod
    def of(cls, values: Sequence[bytes]) -> "Values":
        """The same values, copied into one buffer."""
        lengths = np.fromiter(map(len, values), np.intp, len(values))
        ends = np.cumsum(lengths)
        return cls(b"".join([*values, bytes(PADDING_BYTES)]), ends - lengths, ends)

    @classmethod
    def repeated(cls, value: bytes, count: int) -> "Values":
        """One value, so many times, for `joined`. It has no padding."""
        return cls(value, np.zeros(count, np.intp), np.full(count, len(value)))

    @classmethod
    def split(cls, data: bytes, separator: bytes) -> "Values":
        """What lies between the places where the byte `separator` is."""
        ends = np.append(np.flatnonzero(np.frombuffer(data, np.uint8) == separator[0]), len(data))
        return cls(data + bytes(PADDING_BYTES), np.append(0, ends[:-1] + 1), ends)

    @classmethod
    def in_records(cls, bodies: Sequence[memoryview], count: int) -> "Values | None":
        """The values in the bodies of uncompressed record batches, if all are of the usual kind.

        A record is its length, a byte of flags, a timestamp, an offset, the key's length and the
        key, the value's length and the value, and a count of headers. Numbers are varints, so only
        a loop could follow the lengths from record to record. Instead this guesses that each ends
        as the last does, usually with a brace, and has no headers. It then checks every length.
        """
        data = b"".join([*bodies, bytes(PADDING_BYTES)])
        size, octets = len(data) - PADDING_BYTES, np.frombuffer(data, np.uint8)
        ends = np.flatnonzero(octets[:size] == octets[size - 2]) + 1
        ends = ends[octets[ends] == 0]
        if not 0 < len(ends) == count or ends[-1] + 1 != size:
            return None
        lengths, at = _short_varints(data, np.append(0, ends[:-1] + 1))
        fits = at + lengths == ends + 1
        # A varint ends at a byte with no top bit. Pass the flags, and then two varints.
        last_bytes = ~items_at(data, "<u8", at + 1) & _TOP_BITS
        last_bytes &= last_bytes - 1
        fits &= last_bytes != 0
        at += 1 + (np.bitwise_count(last_bytes ^ (last_bytes - 1)) >> 3)
        lengths, at = _short_varints(data, at)
        # A length of -1 stands for no key.
        lengths, starts = _short_varints(data, np.minimum(at + np.maximum(lengths, 0), size))
        fits &= (starts + lengths == ends) & (lengths > 0)
        return cls(data, starts, ends) if fits.all() else None

    @cached_property
    def lengths(self) -> Places:
        """The bytes in each value."""
        return self.ends - self.starts

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, row: int) -> bytes:
        return self.data[self.starts[row] : self.ends[row]]

    def take(self, rows: NDArray[Any] | slice) -> "Values":
        """The chosen rows."""
        return Values(self.data, self.starts[rows], self.ends[rows])

    def tolist(self) -> list[bytes]:
        """Each value as an object of its own."""
        data, spans = self.data, zip(self.starts.tolist(), self.ends.tolist(), strict=True)
        return [data[start:end] for start, end in spans]


def total_bytes(columns: Sequence[Values]) -> Places:
    """The bytes in each row of some columns."""
    return reduce(np.add, (column.lengths for column in columns))


def joined(columns: Sequence[Values]) -> memoryview:
    """The first value of each column, then the second of each, and so on."""
    totals = total_bytes(columns)
    places, data = totals.cumsum() - totals, np.empty(totals.sum(), np.uint8).data
    for column in columns:
        # A column has few different lengths, and all its values of one are copied at once.
        counts = np.bincount(widths := column.lengths)
        for width in (np.flatnonzero(counts[1:]) + 1).tolist():
            rows = slice(None) if counts[width] == len(widths) else np.flatnonzero(widths == width)
            starts = column.starts[rows]
            found = items_at(column.data, f"V{width}", starts if starts.any() else starts[:1])
            _everywhere(data, f"V{width}")[places[rows]] = found
        places += widths
    return data


def items_at(data: bytes, dtype: str, places: Places) -> NDArray[Any]:
    """The item at each of `places`."""
    items: NDArray[Any] = _everywhere(data, dtype)[places]
    return items


def _everywhere(data: bytes | memoryview, dtype: str) -> NDArray[Any]:
    """A view of `data` in which an item starts at every byte."""
    return np.ndarray(len(data) - np.dtype(dtype).itemsize + 1, dtype, data, strides=(1,))


def _short_varints(data: bytes, at: Places) -> tuple[Places, Places]:
    """Kafka's signed varints of one or two bytes, and where each ends.

    A longer one is given as more than any buffer holds, so that it fits nothing.
    """
    pair = items_at(data, "<u2", at).astype(np.intp)
    is_pair = (pair >> 7) & 1
    zigzag = (pair & 0x7F) | ((pair >> 8 << 7) * is_pair)
    numbers = (zigzag >> 1) ^ -(zigzag & 1)
    numbers[zigzag >= 1 << 14] = len(data)
    return numbers, at + 1 + is_pair

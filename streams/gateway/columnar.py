"""Reads JSON readings as columns, with no Python object for each.

A producer writes all its records alike: the same keys, order and spacing. So one valid record gives
a layout, and NumPy walks thousands of records through that layout at once. This only ever accepts.
Whatever it is unsure of goes to the general decoder, which alone rejects, and says why.
"""

import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hushmeter.errors import DecodeError
from hushmeter.ids import DEFAULT_FEEDER, FLEET, Ids
from hushmeter.limits import MAX_ID_BYTES, MAX_JSON_BYTES, MAX_LEAD_S, MAX_SCALE_W, MAX_WATTS
from hushmeter.wire.frames import Readings
from hushmeter.wire.json_reading import decode_readings, json_start, parse_interval_start_s

# Records to read at once: enough to share NumPy's cost per call, few enough to stay in the cache.
CHUNK_RECORDS = 8192
# With fewer records than this, the general decoder is quicker.
_FEWEST_RECORDS = 400
_LAYOUTS_PER_CHUNK = 4

_QUOTE, _BACKSLASH, _MINUS, _ZERO = b'"\\-0'
# One member of a flat object. A whole number may end in ".0", which then counts as punctuation.
_MEMBER = re.compile(
    rb'\s*[{,]\s*"(?P<key>[^"\\]*)"\s*:\s*'
    rb'(?:"(?P<text>[^"\\]*)"|(?P<number>-?\d{1,8})(?:\.0+)?|null|true|false)'
)


def decode_chunk(
    values: Sequence[bytes], interval_s: int
) -> tuple[Readings, dict[int, DecodeError]]:
    """The same result as `decode_readings`, several times sooner."""
    parts: list[Readings] = []
    rows: list[NDArray[np.intp]] = []
    left = np.arange(len(values))
    for _ in range(_LAYOUTS_PER_CHUNK):
        if len(left) < _FEWEST_RECORDS:
            break
        # A different sample each time, in case the last one had no layout.
        sample = values[len(values) * (len(parts) + 1) // (_LAYOUTS_PER_CHUNK + 1)]
        readings, accepted = _read_like(sample, values, interval_s)
        if accepted.all() and not parts:
            return readings, {}
        parts.append(readings)
        rows.append(left[accepted])
        if len(readings):
            values = list(map(values.__getitem__, np.flatnonzero(~accepted).tolist()))
            left = left[~accepted]
    readings, errors = decode_readings(values, interval_s)
    if parts:
        # The first of two readings for one interval stands, so their order must be kept.
        order = np.argsort(np.concatenate([*rows, np.delete(left, list(errors))]), kind="stable")
        readings = Readings.concatenate([*parts, readings]).take(order)
    return readings, {int(left[row]): error for row, error in errors.items()}


@dataclass(frozen=True)
class _Field:
    """A value in a layout, with the keys and punctuation that come before it."""

    before: bytes
    key: bytes
    is_text: bool
    # Its length in the sample, which is a good guess for the others.
    width: int


def _layout(sample: bytes) -> tuple[list[_Field], bytes] | None:
    """A valid reading's fields and its closing bytes, or None if it is not a plain, flat object."""
    fields, value_end, member_end = [], 0, json_start(sample)
    while member := _MEMBER.match(sample, member_end):
        member_end = member.end()
        if member.lastgroup in ("text", "number"):
            start, end = member.span(member.lastgroup)
            is_text = member.lastgroup == "text"
            fields.append(_Field(sample[value_end:start], member["key"], is_text, end - start))
            value_end = end
    is_whole = sample[member_end:].strip() == b"}"
    # Of two members with one key the last stands, even if it is null.
    has_repeats = any(sample.count(b'"%b"' % field.key) > 1 for field in fields)
    return (fields, sample[value_end:]) if is_whole and not has_repeats else None


def _read_like(
    sample: bytes, values: Sequence[bytes], interval_s: int
) -> tuple[Readings, NDArray[np.bool_]]:
    """The usable readings that have the layout of `sample`, and which of `values` those are."""
    _, errors = decode_readings([sample], interval_s)
    if errors or (layout := _layout(sample)) is None:
        return Readings.concatenate([]), np.zeros(len(values), bool)
    fields, closing = layout
    scanner = _Scanner(values, overrun=len(sample) + (len(fields) + 1) * (MAX_ID_BYTES + 1))
    columns: dict[bytes, NDArray[Any]] = {}
    for field in fields:
        scanner.expect(field.before)
        columns[field.key] = scanner.text(field.width) if field.is_text else scanner.number()
    accepted = scanner.finish(closing)

    meters, watts, scale_w = columns[b"meter"], columns[b"watts"], columns[b"noise_scale_w"]
    feeders = columns.get(b"feeder", np.full(len(values), DEFAULT_FEEDER.encode()))
    times_s = _times_s(columns[b"time"], accepted, interval_s)
    accepted &= (times_s > 0) & (times_s <= time.time() + MAX_LEAD_S)
    accepted &= (np.abs(watts) <= MAX_WATTS) & (scale_w >= 1) & (scale_w <= MAX_SCALE_W)
    accepted &= (feeders != FLEET.encode()) & (columns.get(b"interval_s", interval_s) == interval_s)
    readings = Readings(meters, feeders, times_s // interval_s, watts, scale_w)
    return readings if accepted.all() else readings.take(accepted), accepted


def _times_s(texts: Ids, wanted: NDArray[np.bool_], interval_s: int) -> NDArray[np.int64]:
    """The `wanted` times in Unix seconds, with 0 for one that is not usable."""
    # Most of a chunk has one time, even where some readings are late.
    common = max(some := texts[:: len(texts) // 16].tolist(), key=some.count)
    times_s = np.full(len(texts), _time_s(common, interval_s))
    others = np.setdiff1d(_rows_unlike(texts, common), np.flatnonzero(~wanted), assume_unique=True)
    times_s[others] = list(map(_time_s, texts[others].tolist(), repeat(interval_s)))
    return times_s


@lru_cache(maxsize=65_536)
def _time_s(text: bytes, interval_s: int) -> int:
    try:
        return parse_interval_start_s(text.decode(errors="replace"), interval_s)
    except DecodeError:
        return 0


def _rows_unlike(texts: Ids, expected: bytes) -> NDArray[np.intp]:
    # Comparing all the bytes in one run is far quicker than comparing text by text.
    alike = expected.ljust(texts.itemsize, b"\0") * len(texts)
    differs = texts.view(np.uint8) != np.frombuffer(alike, np.uint8)
    if not differs.any():
        return np.empty(0, np.intp)
    return np.flatnonzero(differs.view(texts.dtype) != b"")


class _Scanner:
    """A cursor in each of many records, all moved together.

    A record that does not fit is marked, and its cursor goes on through whatever follows it, by at
    most `overrun` bytes.
    """

    def __init__(self, values: Sequence[bytes], overrun: int) -> None:
        self._data = b"".join([*values, bytes(overrun)])
        lengths = np.fromiter(map(len, values), np.intp, len(values))
        self._ends = np.cumsum(lengths)
        self._cursors = self._ends - lengths
        self._fits = lengths <= MAX_JSON_BYTES

    def expect(self, literal: bytes) -> None:
        """Pass bytes that every record must have."""
        self._fits[_rows_unlike(self._peek(f"S{len(literal)}"), literal)] = False
        self._cursors += len(literal)

    def text(self, likely_width: int) -> Ids:
        """Read up to a quote: 1 to 64 characters of printable ASCII, with no escapes."""
        width = min(max(likely_width, 1), MAX_ID_BYTES)
        texts = self._peek(f"S{width}")
        unprintable = _unprintable(texts)
        if (self._peek("u1", width) == _QUOTE).all() and not unprintable.any():
            self._cursors += width
            return texts
        widths = np.strings.find(self._peek(f"S{MAX_ID_BYTES + 1}"), b'"')
        self._fits &= widths > 0
        widths[~self._fits] = 1
        width = int(widths.max())
        texts = self._peek(f"S{width}")
        inside = np.tri(width + 1, width, -1, bool).take(widths, axis=0).ravel()
        self._fits[np.flatnonzero(_unprintable(texts) & inside) // width] = False
        self._cursors += widths
        texts.view(np.uint8)[:] *= inside
        return texts

    def number(self) -> NDArray[np.int32]:
        """Read a whole number of up to eight digits, which are handled as one 64-bit word."""
        is_negative = self._peek("u1") == _MINUS
        self._cursors += is_negative
        # Each byte that was a digit now holds its value. The first is the word's lowest.
        word = self._peek("<u8") ^ _in_each_byte(_ZERO)
        above_nine = ((word + _in_each_byte(0x80 - 10)) | word) & _in_each_byte(0x80)
        digits = np.bitwise_count(~above_nine & (above_nine - 1)) >> 3
        has_leading_zero = ((word & 0xFF) == 0) & (digits > 1)
        self._fits &= (digits > 0) & ~has_leading_zero
        self._cursors += digits
        # Drop what follows the digits, then join neighbours: into pairs, fours and all eight.
        word <<= 64 - 8 * digits
        word = (word * 10 + (word >> 8)) & 0x00FF00FF00FF00FF
        word = (word * 100 + (word >> 16)) & 0x0000FFFF0000FFFF
        size: NDArray[np.int32] = (word * 10_000 + (word >> 32)).astype(np.int32)
        size *= 1 - 2 * is_negative.astype(np.int32)
        return size

    def finish(self, closing: bytes) -> NDArray[np.bool_]:
        """Which records have fitted all the way, and end with `closing`."""
        self.expect(closing)
        fits: NDArray[np.bool_] = self._fits & (self._cursors == self._ends)
        return fits

    def _peek(self, dtype: str, ahead: int = 0) -> NDArray[Any]:
        """One item at each cursor, through a view in which an item starts at every byte."""
        count = len(self._data) - ahead - np.dtype(dtype).itemsize + 1
        everywhere = np.ndarray(count, dtype, self._data, ahead, strides=(1,))
        items: NDArray[Any] = everywhere[self._cursors]
        return items


def _unprintable(texts: Ids) -> NDArray[np.bool_]:
    """For each byte, whether it cannot stand for itself in a JSON string and in an id."""
    data = texts.view(np.uint8)
    found: NDArray[np.bool_] = (data < 0x20) | (data > 0x7E) | (data == _QUOTE)
    found |= data == _BACKSLASH
    return found


def _in_each_byte(value: int) -> int:
    return value * 0x0101010101010101

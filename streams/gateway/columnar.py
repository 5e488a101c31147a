"""Reads JSON readings as columns, with no Python object for each.

A producer writes all its records alike: the same keys, order and spacing. So one record gives
a layout, and NumPy walks thousands of records through that layout at once. Whatever it is unsure of
goes to the general decoder, which alone says why a record is bad. A producer makes its mistakes
alike too, so of the bad records that fit a layout, that sees only one of each sort.
"""

import re
import time
from dataclasses import dataclass
from functools import lru_cache
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hushmeter.errors import DecodeError
from hushmeter.ids import DEFAULT_FEEDER, FLEET, Ids, last_rows
from hushmeter.limits import MAX_ID_BYTES, MAX_JSON_BYTES, MAX_LEAD_S, MAX_SCALE_W, MAX_WATTS
from hushmeter.sorting import distinct
from hushmeter.wire.frames import Readings
from hushmeter.wire.json_reading import (
    Errors,
    decode_reading,
    decode_readings,
    json_start,
    time_or_error,
)
from hushmeter.wire.messages import Reading, decode_json
from streams.gateway.values import PADDING_BYTES, Places, Values, items_at

# Records to read at once: enough to share NumPy's cost per call, few enough to stay in the cache.
CHUNK_RECORDS = 8192
# With fewer records than this, the general decoder is quicker.
_FEWEST_RECORDS = 400
_LAYOUTS_PER_CHUNK = 4
# With no more fields than this, no cursor can run past the padding.
_MOST_FIELDS = (PADDING_BYTES - MAX_JSON_BYTES) // (MAX_ID_BYTES + 1)

_QUOTE, _BACKSLASH, _MINUS, _ZERO = b'"\\-0'
# One member of a flat object. A whole number may end in ".0", which then counts as punctuation.
# So does all of a value that is neither short, plain text nor a short whole number.
_MEMBER = re.compile(
    rb'\s*[{,]\s*"(?P<key>[^"\\]*)"\s*:\s*(?:'
    rb'"(?P<text>[ !#-\[\]-~]{1,64})"|(?P<number>-?\d{1,8})(?:\.0+)?(?![.\w])'
    rb'|null|(?P<other>"(?:[^"\\]|\\.)*"|[-+.\w]+))'
)
_READING_KEYS = {name.encode() for name in Reading.__struct_fields__}

_Columns = dict[bytes, NDArray[Any]]


def decode_chunk(values: Values, interval_s: int) -> tuple[Readings, Errors]:
    """The same result as `decode_readings`, several times sooner."""
    parts: list[Readings] = []
    rows: list[Places] = []
    left, errors = np.arange(len(values)), np.full(len(values), None)
    for attempt in range(_LAYOUTS_PER_CHUNK):
        if len(left) < _FEWEST_RECORDS:
            break
        # A different sample each time, in case the last one had no layout.
        sample = values[len(left) * attempt // _LAYOUTS_PER_CHUNK]
        if (layout := _Layout.of(sample, interval_s)) is None:
            continue
        columns, fits = layout.scan(values)
        times_s, faults = _check(columns, fits, interval_s)
        is_done = fits & (faults == 0) & layout.is_whole
        if is_done.any():
            readings = _readings(columns, times_s // interval_s)
            if is_done.all() and not parts and len(left) == len(errors):
                return readings, errors
            parts.append(readings.take(is_done))
            rows.append(left[is_done])
        if len(bad := np.flatnonzero(fits & ~is_done)):
            errors[left[bad]] = found = _errors_by_sort(values, bad, columns, faults, interval_s)
            is_done[bad] = found.astype(bool)
        values, left = values.take(~is_done), left[~is_done]
        # The records have little in common, and would only fail the same way again.
        if np.count_nonzero(is_done) < _FEWEST_RECORDS:
            break
    readings, errors[left] = decode_readings(values.tolist(), interval_s)
    if parts:
        # The first of two readings for one interval stands, so their order must be kept.
        rows.append(left[~errors[left].astype(bool)])
        order = np.argsort(np.concatenate(rows), kind="stable")
        readings = Readings.concatenate([*parts, readings]).take(order)
    return readings, errors


@dataclass(frozen=True)
class _Field:
    """A value in a layout, with the keys and punctuation that come before it."""

    before: bytes
    key: bytes
    is_text: bool
    # Its length in the sample, which is a good guess for the others.
    width: int


@dataclass(frozen=True)
class _Layout:
    """The way that one producer writes a reading."""

    fields: list[_Field]
    closing: bytes
    # It is a flat object, and `fields` holds all of a reading's values, each of the right type.
    is_whole: bool

    @classmethod
    def of(cls, sample: bytes, interval_s: int) -> "_Layout | None":
        """A record's layout, if its like can be read by it, or else refused by it."""
        if len(sample) > MAX_JSON_BYTES:
            return None
        fields, value_end, member_end, is_whole = [], 0, json_start(sample), True
        while member := _MEMBER.match(sample, member_end):
            member_end = member.end()
            if member.lastgroup in ("text", "number"):
                start, end = member.span(member.lastgroup)
                is_text = member.lastgroup == "text"
                fields.append(_Field(sample[value_end:start], member["key"], is_text, end - start))
                value_end = end
            elif member.lastgroup == "other" and member["key"] in _READING_KEYS:
                is_whole = False
        if not 0 < len(fields) <= _MOST_FIELDS:
            return None
        # Of two members with one key the last stands, even if it is null.
        if any(sample.count(b'"%b"' % field.key) > 1 for field in fields):
            return None
        try:
            # An error gives the byte at which JSON goes bad. Records of one length agree in that
            # only if it is after all the fields.
            decode_json(sample[json_start(sample) : member_end] + b"}", dict)
        except DecodeError:
            return None
        try:
            decode_reading(sample)
        except DecodeError:
            return cls(fields, sample[value_end:], is_whole=False)
        is_whole &= sample[member_end:].strip() == b"}"
        # A good record that is not whole is for the general decoder.
        if not is_whole and len(decode_readings([sample], interval_s)[0]):
            return None
        return cls(fields, sample[value_end:], is_whole)

    def scan(self, values: Values) -> tuple[_Columns, NDArray[np.bool_]]:
        """Each field's values by its key, and which records have this layout."""
        scanner, columns = _Scanner(values), {}
        for field in self.fields:
            scanner.expect(field.before)
            columns[field.key] = scanner.text(field.width) if field.is_text else scanner.number()
        return columns, scanner.finish(self.closing)


def _check(
    columns: _Columns, fits: NDArray[np.bool_], interval_s: int
) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
    """The records' times, and their faults: a bit for each value that is past its limit."""

    def column(key: bytes, stand_in: int | bytes) -> NDArray[Any]:
        """A layout that is not whole may lack a column, or have text in place of numbers."""
        is_right = key in columns and (columns[key].dtype.kind == "S") == isinstance(
            stand_in, bytes
        )
        return columns[key] if is_right else np.full(len(fits), stand_in)

    times, scale_w = column(b"time", b""), column(b"noise_scale_w", 1)
    # Whatever stands there in a record that does not fit is not worth reading as a time.
    times[~fits] = b""
    times_s = _times_s(times, interval_s)
    faults: NDArray[Any] = np.zeros(len(fits), np.uint8)
    for is_past in (
        (times_s <= 0) | (times_s > time.time() + MAX_LEAD_S),
        np.abs(column(b"watts", 0)) > MAX_WATTS,
        (scale_w < 1) | (scale_w > MAX_SCALE_W),
        column(b"feeder", b"") == FLEET.encode(),
        column(b"interval_s", interval_s) != interval_s,
    ):
        faults = faults << 1 | is_past
    return times_s, faults


def _readings(columns: _Columns, steps: NDArray[np.int64]) -> Readings:
    feeders = columns.get(b"feeder", np.full(len(steps), DEFAULT_FEEDER.encode()))
    return Readings(columns[b"meter"], feeders, steps, columns[b"watts"], columns[b"noise_scale_w"])


def _errors_by_sort(
    values: Values, rows: Places, columns: _Columns, faults: NDArray[np.uint8], interval_s: int
) -> Errors:
    """Why these records of one layout are refused, from one record of each sort.

    Records of a sort have the same faults, and agree in all that an error can quote: the time, the
    interval and the length.
    """
    sorts = (values.lengths << 8 | faults)[rows]
    for key in columns.keys() & {b"time", b"interval_s"}:
        texts = columns[key][rows].view(f"S{columns[key].itemsize}")
        if len(_differing_rows(texts[1:], texts[:-1])):
            sorts = sorts * len(rows) + last_rows(texts)
    firsts, which = distinct(sorts)
    return decode_readings(values.take(rows[firsts]).tolist(), interval_s)[1][which]


def _times_s(texts: Ids, interval_s: int) -> NDArray[np.int64]:
    """Each time in Unix seconds, or 0 if it is not usable. A run of one time is read once."""
    starts = np.append(0, _differing_rows(texts[1:], texts[:-1]) + 1)
    times_s = np.array(list(map(_time_s, texts[starts].tolist(), repeat(interval_s))))
    return np.repeat(times_s, np.diff(starts, append=len(texts)))


@lru_cache(maxsize=65_536)
def _time_s(text: bytes, interval_s: int) -> int:
    found = time_or_error(text.decode(errors="replace"), interval_s)
    return found if isinstance(found, int) else 0


def _differing_rows(texts: Ids, others: Ids) -> NDArray[np.intp]:
    # Comparing all the bytes in one run is far quicker than comparing text by text.
    differs = texts.view(np.uint8) != others.view(np.uint8)
    if not differs.any():
        return np.empty(0, np.intp)
    return np.flatnonzero(differs.view(texts.dtype) != b"")


class _Scanner:
    """A cursor in each of many records, all moved together.

    A record that does not fit is marked, and its cursor goes on through whatever follows it.
    """

    def __init__(self, values: Values) -> None:
        self._data, self._cursors, self._ends = values.data, values.starts.copy(), values.ends
        self._fits = values.lengths <= MAX_JSON_BYTES

    def expect(self, literal: bytes) -> None:
        """Pass bytes that every record must have."""
        found = self._peek(f"S{len(literal)}")
        self._fits[_differing_rows(found, np.frombuffer(literal * len(found), found.dtype))] = False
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
        if closing:
            self.expect(closing)
        fits: NDArray[np.bool_] = self._fits & (self._cursors == self._ends)
        return fits

    def _peek(self, dtype: str, ahead: int = 0) -> NDArray[Any]:
        return items_at(self._data, dtype, self._cursors + ahead if ahead else self._cursors)


def _unprintable(texts: Ids) -> NDArray[np.bool_]:
    """For each byte, whether it cannot stand for itself in a JSON string and in an id."""
    data = texts.view(np.uint8)
    found: NDArray[np.bool_] = (data < 0x20) | (data > 0x7E) | (data == _QUOTE)
    found |= data == _BACKSLASH
    return found


def _in_each_byte(value: int) -> int:
    return value * 0x0101010101010101

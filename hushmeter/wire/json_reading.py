"""The `readings-json` topic: one noisy reading a record, checked and decoded in batches."""

import time
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from functools import lru_cache
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from hushmeter.errors import DecodeError
from hushmeter.ids import DEFAULT_FEEDER, Ids, encode_ids
from hushmeter.limits import (
    MAX_ID_BYTES,
    MAX_JSON_BYTES,
    MAX_LEAD_S,
    MAX_SCALE_W,
    MAX_TIME_S,
    MAX_WATTS,
    MIN_TIME_S,
)
from hushmeter.wire.frames import Readings
from hushmeter.wire.messages import Reading, decode_json

# For each record, the `DecodeError` that refuses it, or None.
Errors = NDArray[np.object_]

# Records decoded at once: few enough that their Python objects stay in the processor's cache.
_CHUNK_RECORDS = 2048

_decode_record = msgspec.json.Decoder(Reading).decode
_STAND_IN = Reading("?", "", 0, 1)
# Schema Registry's serialisers put a zero and a four-byte schema id before the JSON.
_REGISTRY_PREFIX_BYTES = 5


def json_start(value: bytes) -> int:
    """Where a record's JSON starts: after Schema Registry's prefix, if it has one."""
    return _REGISTRY_PREFIX_BYTES if value.startswith(b"\0") else 0


@lru_cache(maxsize=65_536)
def parse_interval_start_s(text: str, interval_s: int) -> int:
    """Unix seconds of an ISO 8601 time that has an offset and starts an interval."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise DecodeError("bad_time", f"the time {text[:40]!r} is not ISO 8601") from None
    if moment.tzinfo is None:
        raise DecodeError(
            "bad_time", f"the time {text[:40]!r} has no offset; end it with Z for UTC"
        )
    time_s = moment.timestamp()
    if not MIN_TIME_S <= time_s < MAX_TIME_S:
        raise DecodeError("bad_time", f"the time {text[:40]!r} is not in the years 2000 to 2099")
    if time_s % interval_s:
        raise DecodeError("off_grid", f"{text[:40]!r} does not start a {interval_s} s interval")
    return int(time_s)


@lru_cache(maxsize=65_536)
def time_or_error(text: str, interval_s: int) -> int | DecodeError:
    """`parse_interval_start_s`, with a failure remembered too."""
    try:
        return parse_interval_start_s(text, interval_s)
    except DecodeError as error:
        return error.with_traceback(None)


def decode_reading(value: bytes) -> Reading:
    """One record, with its fields' types checked but not yet their values."""
    if len(value) > MAX_JSON_BYTES:
        raise DecodeError("too_large", f"a JSON reading is at most {MAX_JSON_BYTES} bytes")
    start = json_start(value)
    if start and not value[start:].lstrip().startswith(b"{"):
        raise DecodeError(
            "bad_json",
            "the record has Schema Registry's prefix, but no JSON object follows it; "
            "use the JSON Schema serialiser, not Avro or Protobuf",
        )
    return decode_json(value[start:], Reading)


def decode_readings(values: Sequence[bytes], interval_s: int) -> tuple[Readings, Errors]:
    """The usable readings among `values`, in order, and why each of the others is not.

    An error quotes no value but the time and the interval. The gateway's columns rely on that.
    """
    latest_s = time.time() + MAX_LEAD_S
    errors: Errors = np.full(len(values), None)
    chunks = (slice(row, row + _CHUNK_RECORDS) for row in range(0, len(values), _CHUNK_RECORDS))
    decoded = [_decode_chunk(values[rows], errors[rows], interval_s, latest_s) for rows in chunks]
    return Readings.concatenate(decoded), errors


def _decode_chunk(
    values: Sequence[bytes], errors: Errors, interval_s: int, latest_s: float
) -> Readings:
    """Each check runs on whole columns, and looks at single records only once it has failed."""

    def refuse(rows: NDArray[np.bool_], why: DecodeError | Errors) -> None:
        if rows.any():
            # A record's first fault stands.
            np.copyto(errors, np.asarray(why), where=rows & ~errors.astype(bool))

    records = _records(values, errors)
    watts = np.fromiter([record.watts for record in records], np.float64, len(records))
    scale_w = np.fromiter([record.noise_scale_w for record in records], np.float64, len(records))
    bad_scale = DecodeError("bad_field", f"noise_scale_w is outside 1 to {MAX_SCALE_W:,}")
    refuse((scale_w < 1) | (scale_w > MAX_SCALE_W), bad_scale)
    refuse(np.abs(watts) > MAX_WATTS, DecodeError("bad_watts", f"watts is beyond ±{MAX_WATTS:,}"))
    fractional = (watts != np.rint(watts)) | (scale_w != np.rint(scale_w))
    refuse(fractional, DecodeError("bad_field", "watts and noise_scale_w must be whole numbers"))

    intervals_s, which = _distinct([record.interval_s for record in records])
    for index, stated_s in enumerate(intervals_s):
        if stated_s not in (None, interval_s):
            detail = (
                f"the reading's interval is {stated_s:g} s, and the deployment's {interval_s} s"
            )
            refuse(which == index, DecodeError("wrong_interval", detail))

    times, which = _distinct([record.time for record in records])
    found = [time_or_error(text, interval_s) for text in times]
    times_s = np.array([one if isinstance(one, int) else 0 for one in found])
    refuse(times_s[which] == 0, np.array(found, object)[which])
    refuse(times_s[which] > latest_s, DecodeError("future", "the time is more than a day ahead"))
    steps = (times_s // interval_s)[which]

    names, which = _distinct([record.feeder for record in records])
    feeders, bad = _ids([DEFAULT_FEEDER if name is None else name for name in names], "feeder")
    refuse(bad.astype(bool)[which], bad[which])
    meters, bad = _ids([record.meter for record in records], "meter")
    refuse(bad.astype(bool), bad)

    refused = errors.astype(bool)
    watts[refused] = scale_w[refused] = 0
    columns = (watts.astype(np.int32), scale_w.astype(np.int32))
    readings = Readings(meters, feeders[which], steps, *columns)
    return readings.take(~refused) if refused.any() else readings


def _records(values: Sequence[bytes], errors: Errors) -> list[Reading]:
    """A record for each value: a stand-in, and an entry in `errors`, where it cannot be read."""
    if max(map(len, values)) <= MAX_JSON_BYTES:
        with suppress(msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            return list(map(_decode_record, values))
    records = [_STAND_IN] * len(values)
    # A flood's records fail alike, and an error costs more to make than to look up.
    known: dict[str, DecodeError] = {}
    for row, value in enumerate(values):
        fault = ""
        try:
            if len(value) <= MAX_JSON_BYTES and value[:1] != b"\0":
                records[row] = _decode_record(value)
                continue
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as failure:
            if (fault := str(failure)) in known:
                errors[row] = known[fault]
                continue
        try:
            records[row] = decode_reading(value)
        except DecodeError as error:
            errors[row] = known[fault] = error.with_traceback(None)
    return records


def _distinct(column: list[Any]) -> tuple[list[Any], NDArray[np.intp]]:
    """A column's distinct values, and which of them each row has."""
    # Comparing is quicker than hashing, and a chunk's times are mostly one.
    if column[0] == column[-1] and column.count(column[0]) == len(column):
        return column[:1], np.zeros(len(column), np.intp)
    index_of = {value: index for index, value in enumerate(set(column))}
    return list(index_of), np.fromiter(map(index_of.__getitem__, column), np.intp, len(column))


def _ids(texts: list[str], what: str) -> tuple[Ids, Errors]:
    """`texts` as ids, with a stand-in and an error for each that cannot be one."""
    errors: Errors = np.full(len(texts), None)
    with suppress(DecodeError):
        return encode_ids(texts, what), errors
    for index, text in enumerate(texts):
        # Short, printable ASCII needs no second look.
        if not (1 < len(text) <= MAX_ID_BYTES and text.isascii() and text.isprintable()):
            try:
                encode_ids([text], what)
            except DecodeError as error:
                errors[index], texts[index] = error, _STAND_IN.meter
    return encode_ids(texts, what), errors

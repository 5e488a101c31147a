"""The `readings-json` topic: one noisy reading a record, checked and decoded in batches."""

import time
from collections.abc import Sequence
from datetime import datetime
from functools import lru_cache
from operator import attrgetter
from typing import Annotated

import msgspec
import numpy as np

from hushmeter.errors import DecodeError
from hushmeter.frames import Readings
from hushmeter.ids import DEFAULT_FEEDER, encode_ids
from hushmeter.limits import (
    MAX_JSON_BYTES,
    MAX_LEAD_S,
    MAX_SCALE_W,
    MAX_TIME_S,
    MAX_WATTS,
    MIN_TIME_S,
)


class _Record(msgspec.Struct, gc=False):
    # Numbers are read as floats so that `-312.0` passes; they must still be whole.
    meter: str
    time: str
    watts: float
    noise_scale_w: Annotated[float, msgspec.Meta(ge=1, le=MAX_SCALE_W)]
    feeder: str | None = None


_decode_record = msgspec.json.Decoder(_Record).decode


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


def decode_readings(
    values: Sequence[bytes], interval_s: int, now_s: float | None = None
) -> tuple[Readings, dict[int, DecodeError]]:
    """The usable readings among `values`, in order, and why each other index is not."""
    latest_s = (time.time() if now_s is None else now_s) + MAX_LEAD_S
    decoded: list[Readings] = []
    errors: dict[int, DecodeError] = {}

    # A batch with a bad record is cut up until that record stands alone.
    def attempt(start: int, end: int) -> None:
        try:
            decoded.append(_decode_all(values[start:end], interval_s, latest_s))
        except DecodeError as error:
            if end - start == 1:
                errors[start] = error
                return
            size = -(-(end - start) // 8)
            for first in range(start, end, size):
                attempt(first, min(first + size, end))

    attempt(0, len(values))
    return Readings.concatenate(decoded), errors


def _decode_all(values: Sequence[bytes], interval_s: int, latest_s: float) -> Readings:
    if max(map(len, values), default=0) > MAX_JSON_BYTES:
        raise DecodeError("too_large", f"a JSON reading is at most {MAX_JSON_BYTES} bytes")
    try:
        records = list(map(_decode_record, values))
    except msgspec.ValidationError as error:
        raise DecodeError("bad_field", str(error)) from None
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise DecodeError("bad_json", str(error)) from None
    count = len(records)

    watts = np.fromiter(map(attrgetter("watts"), records), np.float64, count)
    scale_w = np.fromiter(map(attrgetter("noise_scale_w"), records), np.float64, count)
    if (np.abs(watts) > MAX_WATTS).any():
        raise DecodeError("bad_watts", f"watts is beyond the limit of ±{MAX_WATTS:,}")
    if (watts != np.rint(watts)).any() or (scale_w != np.rint(scale_w)).any():
        raise DecodeError("bad_field", "watts and noise_scale_w must be whole numbers")

    times = list(map(attrgetter("time"), records))
    step_of = {text: parse_interval_start_s(text, interval_s) // interval_s for text in set(times)}
    if max(step_of.values(), default=0) * interval_s > latest_s:
        raise DecodeError("future", "the time is more than a day ahead")

    feeders = list(map(attrgetter("feeder"), records))
    index_of = {name: index for index, name in enumerate(set(feeders))}
    names = encode_ids([DEFAULT_FEEDER if name is None else name for name in index_of], "feeder")
    return Readings(
        meters=encode_ids(list(map(attrgetter("meter"), records))),
        feeders=names[np.fromiter(map(index_of.__getitem__, feeders), np.intp, count)],
        steps=np.fromiter(map(step_of.__getitem__, times), np.int64, count),
        watts=watts.astype(np.int32),
        scale_w=scale_w.astype(np.int32),
    )

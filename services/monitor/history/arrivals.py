"""New windows and references, sorted into chunks and merged into the rows that are there."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hushmeter.errors import DecodeError
from hushmeter.ids import encode_ids
from hushmeter.limits import MAX_LEAD_S, MAX_SCALE_W, MAX_TIME_S, MIN_TIME_S
from hushmeter.wire.messages import Windows
from hushmeter.wire.reference import UNKNOWN, References, Retirement
from services.monitor.analysis.scans import Bools
from services.view.layout import CHUNK_STEPS, Rows, opaque
from services.view.results import Int64s

_WINDOW_FIELDS = ("revision", "meters", "watts", "scale_squares_w2", "max_scale_w", "digest")
_SENT_FIELDS = {"sent_watts": "watts", "sent_meters": "meters", "sent_digest": "digest"}
_MOST = 2**31 - 1


def check_windows(records: Sequence[Windows], interval_s: int) -> None:
    """Refuse windows that no worker could have written."""
    encode_ids(list({name for record in records for name in record.feeder}), "window's feeder")
    for name, low, high in (
        ("time_s", MIN_TIME_S, MAX_TIME_S - 1),
        ("revision", 1, _MOST),
        ("meters", 1, _MOST),
        ("watts", -(2**60), 2**60),
        ("scale_squares_w2", 1, 2**63 - 1),
        ("max_scale_w", 1, MAX_SCALE_W),
    ):
        column = _column(records, name)
        if ((column < low) | (column > high)).any():
            raise DecodeError("bad_field", f"a window's {name} is not from {low} to {high}")
    if (_column(records, "time_s") % interval_s).any():
        raise DecodeError("off_grid", f"a window does not start a {interval_s} s interval")


def check_reference(record: References | Retirement, written_ms: int) -> None:
    """Refuse what `decode_reference` lets through and the monitor cannot keep."""
    meters = record.meters.tolist() if isinstance(record, References) else []
    if meters and not UNKNOWN <= min(meters) <= max(meters) <= _MOST:
        raise DecodeError("bad_field", f"a reference's meters must be from 0 to {_MOST:,}")
    if written_ms > 0 and np.max(record.time_s, initial=0) > written_ms // 1000 + MAX_LEAD_S:
        raise DecodeError("future", "the time is more than a day ahead")


@dataclass(frozen=True)
class Arrivals:
    """New values for some rows of the history, in the order of their steps, no row twice."""

    feeder: Int64s
    step: Int64s
    values: dict[str, NDArray[Any]]

    @property
    def position(self) -> Int64s:
        """Each row's place in its chunk."""
        return self.step % CHUNK_STEPS

    def take(self, wanted: Bools | Int64s | slice) -> "Arrivals":
        """Some of the rows."""
        values = {name: column[wanted] for name, column in self.values.items()}
        return Arrivals(self.feeder[wanted], self.step[wanted], values)

    def by_chunk(self) -> dict[int, "Arrivals"]:
        """The rows of each chunk."""
        chunks, starts = np.unique(self.step // CHUNK_STEPS, return_index=True)
        bounds = pairwise([*starts.tolist(), len(self.step)])
        return {c: self.take(slice(*b)) for c, b in zip(chunks.tolist(), bounds, strict=True)}

    def put(self, rows: Rows) -> Bools:
        """Merge these into one chunk's `rows`, as [feeder, position]. Return which were news."""
        at = self.feeder, self.position
        # The rows lie far apart, so each is fetched once and not once for each field.
        held, values = opaque(rows)[at].view(rows.dtype), self.values
        if "revision" in values:
            newer = values["revision"] > held["revision"]
            closing = np.where(held["revision"] > 0, held["closing_meters"], _MOST)
            values = {name: np.where(newer, values[name], held[name]) for name in values}
            values["closing_meters"] = np.minimum(self.values["closing_meters"], closing)
        elif "retired" in values:
            values = {"retired": np.minimum(values["retired"] + held["retired"], _MOST)}
        differs: Bools = np.logical_or.reduce([values[name] != held[name] for name in values])
        for name, column in values.items():
            held[name] = column
        opaque(rows)[at] = opaque(held)
        return differs


def window_arrivals(records: Sequence[Windows], feeders: Int64s, interval_s: int) -> Arrivals:
    """The highest revision of each window. `feeders` has the number of each row's feeder."""
    values = {name: _column(records, name) for name in _WINDOW_FIELDS}
    arrived = Arrivals(feeders, _column(records, "time_s") // interval_s, values)
    highest, index = _last_of_each(arrived, values["revision"])
    # A revision only ever adds meters.
    highest.values["closing_meters"] = highest.values["meters"].copy()
    np.minimum.at(highest.values["closing_meters"], index, values["meters"])
    return highest


def reference_arrivals(
    records: Sequence[References], feeders: Int64s, interval_s: int, facts: Rows
) -> Arrivals:
    """The last reference sent for each window: a later one corrects an earlier."""
    values = {name: _column(records, source) for name, source in _SENT_FIELDS.items()}
    values |= corrected_reference(values["sent_watts"], facts[feeders])
    flags = {"has_reference": np.ones(len(feeders), bool), "summed": np.zeros(len(feeders), bool)}
    arrived = Arrivals(feeders, _column(records, "time_s") // interval_s, values | flags)
    return _last_of_each(arrived, np.zeros_like(feeders))[0]


def retirement_arrivals(
    notices: Sequence[Retirement], feeders: Int64s, interval_s: int
) -> Arrivals:
    """The meters that leave each feeder at each step."""
    steps = np.array([notice.time_s for notice in notices], np.int64) // interval_s
    summed, index = _last_of_each(Arrivals(feeders, steps, {}), np.zeros_like(feeders))
    summed.values["retired"] = np.zeros_like(summed.step)
    np.add.at(summed.values["retired"], index, np.array([n.retired for n in notices], np.int64))
    return summed


def corrected_reference(sent_w: Int64s, facts: Rows) -> dict[str, NDArray[Any]]:
    """The fields of a row that hold its reference less the feeder's losses."""
    reference_w = np.rint(sent_w / (1 + facts["loss_factor"])).astype(np.int64)
    sensor_w = np.ceil(np.abs(reference_w) * facts["sensor_error"]).astype(np.float32)
    return {"reference_w": reference_w, "sensor_w": sensor_w}


def _column(records: Sequence[Windows | References], name: str) -> Int64s:
    return np.concatenate([np.empty(0, np.int64), *(getattr(record, name) for record in records)])


def _last_of_each(arrived: Arrivals, rank: Int64s) -> tuple[Arrivals, Int64s]:
    """For each step and feeder, the last arrival of the highest rank; and where each one went."""
    keys = arrived.step << 30 | arrived.feeder
    order = np.lexsort((rank, keys))
    last = np.diff(keys[order], append=-1) != 0
    index = np.empty_like(order)
    index[order] = np.cumsum(last) - last
    return arrived.take(order[last]), index

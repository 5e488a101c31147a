"""New windows and references, sorted into chunks and merged into the rows that are there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from hushmeter.errors import DecodeError
from hushmeter.ids import encode_ids
from hushmeter.limits import MAX_LEAD_S, MAX_SCALE_W, MAX_TIME_S, MIN_TIME_S
from hushmeter.wire.messages import Windows
from hushmeter.wire.reference import UNKNOWN, References
from services.monitor.analysis.scans import Bools
from services.view.layout import CHUNK_STEPS, Rows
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


def check_references(references: References, written_ms: int) -> None:
    """Refuse what `References.decode` lets through and the monitor cannot keep."""
    meters = references.meters.tolist()
    if meters and not UNKNOWN <= min(meters) <= max(meters) <= _MOST:
        raise DecodeError("bad_field", f"a reference's meters must be from 0 to {_MOST:,}")
    if written_ms > 0 and references.time_s.max(initial=0) > written_ms // 1000 + MAX_LEAD_S:
        raise DecodeError("future", "the time is more than a day ahead")


@dataclass(frozen=True)
class Arrivals:
    """Values for some of one chunk's rows, no row twice."""

    feeder: Int64s
    position: Int64s
    values: dict[str, Int64s]

    def take(self, wanted: Bools | slice) -> "Arrivals":
        """Some of the cells."""
        values = {name: column[wanted] for name, column in self.values.items()}
        return Arrivals(self.feeder[wanted], self.position[wanted], values)

    def put(self, rows: Rows) -> "Arrivals":
        """Write what is news into `rows`, as [feeder, position], and return those cells."""
        at = self.feeder, self.position
        if "revision" in self.values:
            news = self.take(self.values["revision"] > rows["revision"][at])
        else:
            differs = [rows[name][at] != column for name, column in self.values.items()]
            news = self.take(np.logical_or.reduce(differs))
        for name, column in news.values.items():
            rows[name][news.feeder, news.position] = column
        return news


Numbering = Callable[[list[str]], Int64s]


def window_cells(
    records: Sequence[Windows], number: Numbering, interval_s: int
) -> dict[int, Arrivals]:
    """By chunk, the highest revision of each window."""
    values = {name: _column(records, name) for name in _WINDOW_FIELDS}
    return _by_chunk(records, number, interval_s, values, values["revision"])


def reference_cells(
    records: Sequence[References], number: Numbering, interval_s: int
) -> dict[int, Arrivals]:
    """By chunk, the last reference sent for each window: a later one corrects an earlier."""
    values = {name: _column(records, source) for name, source in _SENT_FIELDS.items()}
    values["has_reference"] = np.ones_like(values["sent_watts"])
    return _by_chunk(records, number, interval_s, values, values["has_reference"])


def _column(records: Sequence[Windows | References], name: str) -> Int64s:
    return np.concatenate([np.empty(0, np.int64), *(getattr(record, name) for record in records)])


def _by_chunk(
    records: Sequence[Windows | References],
    number: Numbering,
    interval_s: int,
    values: dict[str, Int64s],
    rank: Int64s,
) -> dict[int, Arrivals]:
    if not len(rank):
        return {}
    feeders = number(list(chain.from_iterable(record.feeder for record in records)))
    steps = _column(records, "time_s") // interval_s
    cell = steps << 30 | feeders
    order = np.lexsort((rank, cell))
    order = order[np.append(np.diff(cell[order]) != 0, True)]
    chunks, positions = np.divmod(steps[order], CHUNK_STEPS)
    cells = Arrivals(feeders[order], positions, {name: v[order] for name, v in values.items()})
    starts = [0, *(np.flatnonzero(np.diff(chunks)) + 1).tolist()]
    return {
        int(chunks[start]): cells.take(slice(start, end))
        for start, end in zip(starts, [*starts[1:], None], strict=True)
    }

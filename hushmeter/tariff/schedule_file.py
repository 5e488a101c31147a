"""A dated schedule of bands, as `schedule_file` names it, and spans of bands as changes."""

from collections import Counter
from collections.abc import Callable, Sequence
from datetime import datetime
from itertools import pairwise
from pathlib import Path

from hushmeter.errors import InputError
from hushmeter.tariff.dated_csv import DatedRow, Span, ValueColumn, read_spans, unix_s
from hushmeter.units import DAY_S


def read_schedule(path: Path, bands: Sequence[str], zone: str | None) -> list[Span]:
    """The spans in a CSV file of `time,band` at even steps, or of `start,end,band`."""
    try:
        return read_spans(path, _BandColumn(bands), zone)
    except InputError as error:
        raise InputError(f"schedule {path}: {error}") from None


def band_index(name: str, bands: Sequence[str]) -> int:
    """Where `name` stands in `bands`, whatever its case."""
    for index, band in enumerate(bands):
        if band.strip().casefold() == name.strip().casefold():
            return index
    raise InputError(f"the band {name[:64]!r} has no price; prices_per_kwh has {', '.join(bands)}")


def band_changes(spans: list[Span], rest: int, show_time: Callable[[int], str]) -> dict[int, int]:
    """Each time at which the band changes, in order. Between spans the band is `rest`."""
    merged: list[Span] = []
    for span in sorted(spans):
        if merged and span.start_s <= merged[-1].end_s and span.value == merged[-1].value:
            merged[-1] = merged[-1]._replace(end_s=max(span.end_s, merged[-1].end_s))
        elif merged and span.start_s < merged[-1].end_s:
            raise InputError(f"two bands cover {show_time(span.start_s)}")
        else:
            merged.append(span)
    edges: dict[int, int] = {}
    for span in merged:
        edges |= {span.start_s: span.value, span.end_s: rest}
    before = [rest, *edges.values()]
    return {
        start: band
        for (start, band), previous in zip(edges.items(), before, strict=False)
        if band != previous
    }


class _BandColumn(ValueColumn):
    """A column of bands' names."""

    name = "band"

    def __init__(self, bands: Sequence[str]) -> None:
        self._bands, self._folded = bands, {band.strip().casefold() for band in bands}
        self.holds = f"one of the bands {', '.join(bands)}"

    def matches(self, cell: str) -> bool:
        return cell.casefold() in self._folded

    def parse(self, cell: str) -> int:
        return band_index(cell, self._bands)

    def ends_s(
        self, rows: list[DatedRow], moments: list[datetime], starts_s: list[int], zone: str | None
    ) -> dict[int, int]:
        """Each row lasts until the next. A hole is refused, or it would take a neighbour's band."""
        at = dict(zip(starts_s, zip(rows, moments, strict=True), strict=True))
        steps_s = Counter(later - earlier for earlier, later in pairwise(sorted(at)))
        step_s = steps_s.most_common(1)[0][0]
        ends_s = {}
        for start_s, end_s in pairwise(sorted(at)):
            (before, earlier), (row, later) = at[start_s], at[end_s]
            # A day is one step on the clock, even when it has 23 or 25 hours.
            on_clock = later.replace(tzinfo=None) - earlier.replace(tzinfo=None)
            if step_s not in (end_s - start_s, on_clock.total_seconds()):
                raise InputError(
                    f"line {row.line}: the rows are not evenly spaced between {before.times[0]} "
                    f"and {row.times[0]}; add what is missing, or use start,end,band"
                )
            ends_s[start_s] = end_s
        ends_s[end_s] = unix_s(later + on_clock, zone) if step_s >= DAY_S else end_s + step_s
        return ends_s

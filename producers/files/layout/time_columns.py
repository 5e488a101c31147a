"""Which columns say when: a stamp in each row, or a run of columns that are themselves times."""

import re
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np
import polars as pl

from hushmeter.errors import InputError
from hushmeter.units import DAY_S
from producers.files import words
from producers.files.text.table import Column, Table, listed
from producers.files.text.times import ABSENT, Times, are_ranges, parse_times, time_kind
from producers.files.text.zones import zone_in


@dataclass(frozen=True)
class Stamp:
    """A row's time: one column, or a date and a clock time in two."""

    columns: tuple[Column, ...]

    @property
    def words(self) -> frozenset[str]:
        """The words of its columns' names."""
        return frozenset().union(*(column.words for column in self.columns))

    @cached_property
    def zone(self) -> str:
        """The zone that its columns' names state, if any."""
        return zone_in(" ".join(column.name for column in self.columns))

    @cached_property
    def sampled(self) -> Times:
        """The time of each row in the sample, with the day first unless that reads fewer."""
        cells = {c.index: pl.Series(c.cells, dtype=pl.String) for c in self.columns}
        either = [self.parse(cells, day_first) for day_first in (True, False)]
        return max(either, key=lambda times: int((times.date_s > 0).sum()))

    @cached_property
    def ranges(self) -> bool:
        """Whether its cells are like `00:00-00:30`."""
        return are_ranges(self.columns[-1].filled)

    @property
    def dates_only(self) -> bool:
        """Whether it names days and no time of day."""
        return len(self.columns) == 1 and _is_date(self.columns[0])

    def parse(self, cells: dict[int, pl.Series], day_first: bool) -> Times:
        """The time of each row in a block."""
        texts = [cells[column.index] for column in self.columns]
        if self.columns[-1].kind == "clock" and self.columns[-1].words & words.HOUR:
            texts[-1] = texts[-1].str.replace(r"^\s*(\d\d?)\s*$", "$1:00")
        if self.columns[-1].kind == "clock":
            texts[-1] = texts[-1].str.replace(r"^\s*(\d\d)(\d\d)\s*$", "$1:$2")
        first, *clock = (parse_times(text, day_first, self.ranges) for text in texts)
        times = first
        if clock:
            # Some files have the whole time in the first column of some rows.
            whole = (clock[0].clock_s == ABSENT) & (first.clock_s >= 0) & (first.clock_s > 0).any()
            clock_s = np.where(whole, first.clock_s, clock[0].clock_s)
            offset_s = np.where(whole, first.offset_s, clock[0].offset_s)
            times = Times(np.where(clock_s == ABSENT, ABSENT, first.date_s), clock_s, offset_s)
        if self.zone == "UTC":
            times.offset_s[times.offset_s == ABSENT] = 0
        return times


def _is_date(column: Column) -> bool:
    return column.kind != "clock" and not (Stamp((column,)).sampled.clock_s > 0).any()


def _holds_times(column: Column, named: bool) -> bool:
    if column.kind != "number":
        return column.kind in ("date", "clock", "datetime")
    # A bare number could be anything, so its name must agree.
    named &= not column.words & (words.READING - {"reading"}) and not words.units_in(column.name)
    return named and 2 * (Stamp((column,)).sampled.date_s > 0).sum() > len(column.filled)


def find_stamps(table: Table, chosen: str | None) -> tuple[Stamp | None, Stamp | None]:
    """Each row's time, and the end of its interval if the file gives that too."""
    found = [
        column
        for column in table.columns
        if _holds_times(column, bool(column.words & words.TIME) or column.name in ("t", "column 1"))
    ]
    clocks = [column for column in found if column.kind == "clock"]
    if chosen:
        whole = any(column.name == chosen for column in table.columns)
        names = [chosen] if whole else chosen.split(",", 1)
        columns = [table.named(name.strip(), "--time-column") for name in names]
        if len(columns) == 1 and columns[0].kind == "clock":
            columns += [c for c in found if _is_date(c)][:1]
        elif len(columns) == 1 and clocks and _is_date(columns[0]):
            columns.append(min(clocks, key=lambda clock: abs(clock.index - columns[0].index - 0.9)))
        return Stamp(tuple(sorted(columns, key=lambda column: column.kind == "clock"))), None

    ends = [column for column in found if column.words & words.END] or _unnamed_end(found)
    starts = [column for column in found if column not in ends]
    if not starts:
        return _one_stamp(ends), None
    if ends and all(column.kind == "clock" for column in starts):
        raise _several(found)
    end = _one_stamp(ends) if any(c.kind != "clock" for c in ends) else None
    start = _one_stamp(starts)
    if start and start.dates_only and ends and not (end and end.dates_only):
        # A date, and only the time at which each interval ends.
        return end or Stamp((*start.columns, ends[0])), None
    if end and (end.dates_only or len(end.columns[-1].labels) == 1 < len(ends[0].filled)):
        return start, None
    return start, end or (Stamp((ends[0],)) if ends else None)


def _unnamed_end(columns: list[Column]) -> list[Column]:
    """The second of two columns of times, if each of its times is the next row's in the first."""
    if len(columns) != 2 or any(column.kind != "datetime" for column in columns):
        return []
    pairs = list(zip(columns[0].cells[1:], columns[1].cells, strict=False))
    follows = sum(start == end for start, end in pairs) > max(1, 0.9 * len(pairs))
    return columns[1:] if follows and columns[0].cells[0] != columns[1].cells[0] else []


def _several(columns: list[Column]) -> InputError:
    return InputError(
        f"several columns hold times ({listed(columns)}); choose with --time-column NAME, or "
        "--time-column DATE,TIME for two"
    )


def _one_stamp(columns: list[Column]) -> Stamp | None:
    clocks = [column for column in columns if column.kind == "clock"]
    dates = [column for column in columns if _is_date(column)]
    full = [column for column in columns if column not in clocks + dates]
    stamps = [Stamp((column, *_completing(column, clocks))) for column in full]
    stamps += [Stamp((date, clock)) for date in dates for clock in clocks]
    stamps = stamps or [Stamp((date,)) for date in dates]
    if clocks and not stamps:
        raise InputError(f"{listed(clocks)} holds times of day, and no column holds dates")
    # A time that never changes is that of the export. Of two that do, one with a zone is surer.
    for is_better in (_varies, lambda stamp: bool(stamp.words & words.START)):
        stamps = [stamp for stamp in stamps if is_better(stamp)] or stamps
    if len(stamps) > 1 and _same_moments(stamps):
        return max(stamps, key=lambda stamp: bool((stamp.sampled.offset_s != ABSENT).any()))
    if len(stamps) > 1:
        raise _several(columns)
    return stamps[0] if stamps else None


def _varies(stamp: Stamp) -> bool:
    return any(len(column.labels) > 1 for column in stamp.columns)


def _completing(column: Column, clocks: list[Column]) -> list[Column]:
    """The column, if any, with a time of day in just the rows where `column` has only a date."""
    undone = [time_kind(cell) == "date" for cell in column.cells] if clocks else []
    return [c for c in clocks if any(undone) and undone == list(map(bool, c.cells))][:1]


def _same_moments(stamps: list[Stamp]) -> bool:
    """Whether these are one time written in several ways, such as UTC beside local time."""
    times = [stamp.sampled for stamp in stamps]
    utc = [t.wall_s - t.offset_s for t in times if (t.offset_s != ABSENT).all()]
    if any("local" in s.words for s in stamps) and len(utc) == 1:
        return True
    compared = utc if len(utc) == len(times) else [t.wall_s for t in times]
    return all(np.array_equal(compared[0], other) for other in compared)


def timed_columns(table: Table) -> list[Column]:
    """The columns whose names are times, like `00:30` or `2024-01-01 00:30`."""
    found = [c for c in table.columns if time_kind(words.without_unit(c.name)) and c.kind != "text"]
    return found if len(found) > 1 else []


def numbered_columns(table: Table) -> tuple[str, list[Column]]:
    """The largest set of columns named like V1, V2, …, in order, after their shared text."""
    parts = [
        (f"{match[1]} {match[3]}".lower(), int(match[2]), column)
        for column in table.columns
        if (match := re.fullmatch(r"(\D*)(\d{1,9})(\D*)", column.name))
        and not column.name.startswith("column ")
    ]
    parts.sort(key=lambda part: part[:2])
    runs = [list(run) for _, run in groupby(parts, key=lambda part: part[0])]
    best = max(runs, key=len, default=[])
    numbers = [number for _, number, _ in best]
    if len(best) < 2 or numbers != list(range(numbers[0], numbers[0] + len(best))):
        return "", []
    if sum(len(run) == len(best) for run in runs if run[0][2].kind == "number") > 1:
        return "", []
    return best[0][0], [column for _, _, column in best]


def day_interval_s(count: int) -> int | None:
    """The interval at which `count` columns fill a day, or the 25 hours of an autumn one."""
    for day_s in (DAY_S, DAY_S + 3600):
        if day_s % count == 0 and day_s // count in (60, 120, 300, 600, 900, 1200, 1800, 3600):
            return day_s // count
    return None

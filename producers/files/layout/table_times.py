"""The time of every value in a file, from its row, its column, or both."""

import re
from collections.abc import Callable
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from hushmeter.errors import InputError
from hushmeter.limits import MAX_TIME_S, MIN_TIME_S
from hushmeter.units import DAY_S, parse_time_s
from producers.files import words
from producers.files.layout.columns import ROW_PER_DAY, ROW_PER_METER, Layout
from producers.files.layout.time_columns import day_interval_s
from producers.files.options import ReadOptions
from producers.files.text.cells import Ints, Mask, factorise, unwrap
from producers.files.text.table import TextBlock
from producers.files.text.times import (
    ABSENT,
    Times,
    are_ranges,
    day_orders,
    offset_s,
    parse_times,
)
from producers.files.text.zones import choose_zone, is_zone, utc_candidates, zone_in


def shown_day_order(layout: Layout, search: bool) -> str | None:
    """Whether dates put the "day" or "month" first, or could be "either". None if no matter.

    With `search`, the file is read on from the sample until a date shows which.
    """
    table = layout.table
    if layout.stamp is None:
        found = day_orders(pl.Series([words.without_unit(column.name) for column in layout.values]))
    else:
        column = layout.stamp.columns[0]
        found = day_orders(pl.Series(column.filled, dtype=pl.String))
        year_last = any(re.match(r"\D*\d\d?[-/.] ?\d", cell) for cell in column.filled[:9])
        if search and year_last and not table.complete and not found & {"day", "month"}:
            for cells in table.blocks([column.index]):
                found |= day_orders(cells.columns[column.index])
                if found & {"day", "month"}:
                    break
        name = column.name.lower()
        if not found & {"day", "month"} and "dd" in name and "mm" in name and found:
            return "day" if name.index("dd") < name.index("mm") else "month"
    if {"day", "month"} <= found:
        raise InputError(
            "has dates with the day first and dates with the month first; write them one way"
        )
    # No country writes the month first with dots.
    found |= {"day"} if found == {"dotted"} else set()
    return next((order for order in ("day", "month", "either") if order in found), None)


class TableTimes:
    """The times of one table's values, and what they have shown so far."""

    def __init__(
        self,
        layout: Layout,
        options: ReadOptions,
        day_first: bool,
        index: int,
        note: Callable[[str], None],
    ) -> None:
        """`index` counts the earlier tables of numbered columns."""
        self.columns = [c for stamp in (layout.stamp, layout.end) if stamp for c in stamp.columns]
        self.columns += [layout.zone] if layout.zone else []
        # "start" or "end", where the table says which its times are.
        self.stamp: str | None = None
        self.column_interval_s = 0
        self.day_first = day_first
        # A zone's name or a fixed offset in seconds, once a time has needed one.
        self.zone: str | int | None = None
        self._layout, self._options, self._note = layout, options, note
        self._all_utc = True
        self._headings: Times | None = None
        self._first_s, self._last_s, self._step_s = MAX_TIME_S, 0, DAY_S
        self._start_s = 0
        if layout.numbered:
            self._number_columns(options, index)
        elif layout.shape in (ROW_PER_DAY, ROW_PER_METER):
            self._read_headings()
        elif layout.stamp:
            found = layout.stamp.words
            if layout.end or layout.stamp.ranges or found & words.START:
                self.stamp = "start"
            elif found & words.END or layout.table.preamble.stamp:
                self.stamp = "end"

    def _number_columns(self, options: ReadOptions, index: int) -> None:
        count, self.stamp = len(self._layout.values), "start"
        if self._layout.shape == ROW_PER_DAY:
            self.column_interval_s = day_interval_s(count) or 0
            return
        if not options.start or not options.column_interval_s:
            raise InputError(
                f"has {count:,} numbered columns and no times; say when the first begins and how "
                "long each lasts, as in --start 2024-01-01 --interval 15m"
            )
        starts = options.start.split(",")
        if index >= len(starts) > 1:
            raise InputError("--start needs one time, or one for each file of numbered columns")
        self.column_interval_s = options.column_interval_s
        self._start_s = parse_time_s(starts[index if len(starts) > 1 else 0], options.zone or "UTC")
        self._start_s -= self.column_interval_s * (options.stamp == "end")
        if not MIN_TIME_S <= self._start_s < MAX_TIME_S - count * self.column_interval_s - DAY_S:
            raise InputError("--start must keep its readings in the years 2000 to 2099")

    def _read_headings(self) -> None:
        texts = [words.without_unit(column.name) for column in self._layout.values]
        ranges = are_ranges(texts)
        times = self._headings = parse_times(pl.Series(texts), self.day_first, ranges)
        if self._layout.shape == ROW_PER_METER:
            if (times.date_s < MIN_TIME_S).any():
                raise InputError("its columns are times with no date in the years 2000 to 2099")
            return
        clock_s = times.clock_s
        if (clock_s < 0).any():
            raise InputError("has dates both in its rows and as the names of its columns")
        # A day's columns that run from 00:30 round to 00:00 end at the next midnight.
        if clock_s[-1] == 0 and clock_s[0] < clock_s[-2]:
            clock_s[-1] = DAY_S
        if clock_s.max() == DAY_S or ranges or clock_s.min() == 0:
            self.stamp = "end" if clock_s.max() == DAY_S else "start"
        if np.count_nonzero(np.diff(clock_s) < -3600) and not (np.diff(clock_s) < 0).all():
            raise InputError("its columns run past midnight, so their dates are unclear")

    def read(self, cells: TextBlock) -> tuple[Ints, Mask, Ints]:
        """Each value's time, whether that still needs its zone, and its duration or 0.

        Each array has a row for each row or a single one, and likewise for the value columns.
        """
        layout, height = self._layout, len(cells.lines)
        elapsed_s = np.arange(len(layout.values))[None, :] * self.column_interval_s
        duration_s, never = np.array([[self.column_interval_s]]), np.array([[False]])
        if layout.stamp is None and self._headings is None:
            return np.full((height, 1), self._start_s) + elapsed_s, never, duration_s
        own = layout.stamp.parse(cells.columns, self.day_first) if layout.stamp else None
        if own is None:
            assert self._headings is not None
            time_s, local = self._resolve(self._headings)
            return np.broadcast_to(time_s, (height, len(time_s))), local[None, :], duration_s
        if layout.zone and not self._options.file_timezone:
            codes, zones = factorise(cells.columns[layout.zone.index])
            stated_s = np.array([offset_s(unwrap(zone)) for zone in zones])[codes]
            own = Times(
                own.date_s, own.clock_s, np.where(own.offset_s == ABSENT, stated_s, own.offset_s)
            )
        time_s, local = self._resolve(own)
        if layout.numbered:
            dated = local & (time_s >= MIN_TIME_S) & (time_s < MAX_TIME_S)
            midnight_s = utc_candidates(time_s[dated], str(self.zone))[0]
            # Where the clocks skip midnight, the day begins at one.
            late_s = utc_candidates(time_s[dated] + 3600, str(self.zone))[0]
            time_s[dated] = np.where(midnight_s < 0, late_s, midnight_s)
            return time_s[:, None] + elapsed_s, never, duration_s
        if self._headings is not None:
            return time_s[:, None] + self._headings.clock_s, local[:, None], duration_s
        if layout.end:
            duration_s = _durations(own, layout.end.parse(cells.columns, self.day_first))[:, None]
        return (
            time_s[:, None],
            local[:, None] if local.any() != local.all() else local[:1, None],
            duration_s,
        )

    def _resolve(self, times: Times) -> tuple[Ints, Mask]:
        wall_s, local = times.wall_s, times.offset_s == ABSENT
        dated = wall_s >= MIN_TIME_S
        if self.zone is None and (local & dated).any():
            self.zone = self._choose_zone()
        self._all_utc &= not times.offset_s[dated].any()
        if self.stamp is None and dated.any():
            seen_s = wall_s[dated]
            self._first_s = min(self._first_s, int(seen_s.min()))
            self._last_s = max(self._last_s, int(seen_s.max()))
            self._step_s = int(np.gcd.reduce(seen_s, initial=self._step_s))
            if (times.clock_s == DAY_S).any():
                self.stamp = "end"
        if isinstance(self.zone, int):
            return wall_s - np.where(local, self.zone, times.offset_s), np.zeros_like(local)
        return np.where(local, wall_s, wall_s - times.offset_s), local

    def _choose_zone(self) -> str | int:
        layout = self._layout
        stated = (layout.stamp and layout.stamp.zone) or layout.table.preamble.zone
        if column := layout.zone:
            zones = {zone_in(label) if is_zone(label) else column.shown for label in column.labels}
            stated = " and ".join(sorted(zones)[:3])
        zone = choose_zone(stated, self._options)
        if stated and stated != zone:
            used = "that fixed offset all year" if isinstance(zone, int) else zone
            self._note(f"gives its zone as {stated}, and is read in {used} (--file-timezone)")
        elif stated and self._options.timezone not in (None, zone):
            self._note(f"is read in its own zone, {zone}, and not in --timezone (--file-timezone)")
        elif not (stated or self._options.zone):
            self._note("gives no zone, and is read as UTC (--timezone)")
        return zone

    @property
    def has_lengths(self) -> bool:
        """Whether the table says how long each reading lasts."""
        return bool(self._layout.end or self.column_interval_s)

    def _first_and_last_clock_s(self) -> list[tuple[int, ...]]:
        """The first and last times of day: as written, and if that is UTC, in the user's zone."""
        if self.stamp is not None or self._step_s > 3600:
            return []
        ends_s = (self._first_s, self._last_s)
        found = [tuple(end_s % DAY_S for end_s in ends_s)]
        if self._all_utc and self._options.zone:
            moments = (datetime.fromtimestamp(s, ZoneInfo(self._options.zone)) for s in ends_s)
            found.append(tuple(m.hour * 3600 + m.minute * 60 + m.second for m in moments))
        return found

    def whole_day_stamps(self) -> set[str]:
        """Which of "start" and "end" the times must mark for them to fill whole days."""
        fills = {(0, DAY_S - self._step_s): "start", (self._step_s, 0): "end"}
        return {fills[clocks] for clocks in self._first_and_last_clock_s() if clocks in fills}

    def step_from_midnight_s(self) -> int:
        """The time between rows, if they begin at midnight and may be starts or ends; else 0."""
        from_midnight = any(first_s == 0 for first_s, _ in self._first_and_last_clock_s())
        return self._step_s if from_midnight else 0

    def span_s(self) -> tuple[int, int]:
        """When the numbered columns of a row per meter begin and end."""
        return self._start_s, self._start_s + len(self._layout.values) * self.column_interval_s


def _durations(start: Times, end: Times) -> Ints:
    """Seconds from each start to its end; 0 where the end cannot be used."""
    seconds = np.where(
        end.date_s > 0, end.wall_s - start.wall_s, (end.clock_s - start.clock_s) % DAY_S
    )
    zoned = (start.offset_s != ABSENT) & (end.offset_s != ABSENT)
    seconds -= np.where(zoned, end.offset_s - start.offset_s, 0)
    # Some files name an interval's last second or minute: 00:00 to 00:14.
    seconds += np.where(seconds % 60 == 59, 1, np.where(seconds % 300 == 240, 60, 0))
    # A clock time alone that wraps almost a whole day is the hour that autumn repeats.
    limit_s = np.where(end.date_s > 0, 400 * DAY_S, DAY_S - 3600)
    usable = (seconds > 0) & (seconds < limit_s) & ((end.date_s > 0) | (end.clock_s >= 0))
    return np.where(usable, seconds, 0)

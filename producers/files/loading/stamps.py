"""Placing tables in time: which end of an interval their times mark, and in which zone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from hushmeter.units import DAY_S, format_duration, format_time
from producers.files.layout.meters import Meters
from producers.files.layout.table_times import TableTimes
from producers.files.options import ReadOptions
from producers.files.report import Report
from producers.files.series.local_times import localise
from producers.files.series.rows import REGISTER, LoadedTable, Rows


@dataclass
class TimedTable:
    """A loaded table, with its header, what its times showed, and its entry in the report."""

    loaded: LoadedTable
    header: tuple[str, ...]
    times: TableTimes
    described: dict[str, object]


def follow_on(
    table: TimedTable, earlier: Sequence[TimedTable], options: ReadOptions, report: Report
) -> None:
    """Move numbered columns to after those of earlier files that have the same meters."""
    start_s, end_s = table.times.span_s()
    interval_s, shift_s = table.times.column_interval_s, 0
    if "," not in (options.start or ""):
        for other in earlier:
            shared = other.loaded.extents().join(table.loaded.extents(), on="meter")
            if shared.height:
                shift_s = max(shift_s, int(shared["last"].to_numpy().max()) + interval_s - start_s)
    for part in table.loaded.parts:
        part.time_s = part.time_s + np.uint32(shift_s)
    report.note(
        f"{table.loaded.name}: columns of {format_duration(interval_s)} from "
        f"{format_time(start_s + shift_s)} to {format_time(end_s + shift_s)}"
    )


def settle_stamps(
    tables: Sequence[TimedTable], options: ReadOptions, meters: Meters, report: Report
) -> None:
    """Decide which end of its interval each table's times mark. Tables with one header agree."""
    stated = {table.header for table in tables if table.times.stamp == "end"}
    suggested = {table.header for table in tables if table.times.whole_day_stamps() == {"end"}}
    for table in tables:
        loaded, times = table.loaded, table.times
        stamp = "start" if times.has_lengths else options.stamp or times.stamp
        if any(channel.kind == REGISTER for channel in loaded.channels):
            stamp = "start"
        if stamp is None and table.header in suggested - stated:
            report.note(
                f"{loaded.name} runs from one interval after midnight to midnight, so its times "
                "are read as the ends of intervals (--stamp)"
            )
        ends = stamp == "end" or (stamp is None and table.header in stated | suggested)
        if stamp is None and not ends:
            _note_shifted_meters(table, meters, report)
            if "end" in times.whole_day_stamps():
                report.note(
                    f"{loaded.name}: its times are read as starts, which fill days of UTC, but as "
                    "ends they would fill days of --timezone (--stamp)"
                )
            elif not times.step_from_midnight_s():
                report.note(f"{loaded.name}: its times are read as starts of intervals (--stamp)")
        table.described["stamp"] = "end" if ends else "start"
        loaded.channels = [channel._replace(stamps_end=ends) for channel in loaded.channels]
        if isinstance(times.zone, str) and times.zone != (options.zone or "UTC"):
            _move_to_utc(loaded, times.zone, options, report)


def _note_shifted_meters(table: TimedTable, meters: Meters, report: Report) -> None:
    """Name the meters whose times look like ends of intervals, where the others' are starts."""
    if not (step_s := table.times.step_from_midnight_s()) or len(meters) < 2:
        return
    first, last = pl.col("first").cast(pl.Int64), pl.col("last").cast(pl.Int64)
    is_shifted = ((first - first.min()) % DAY_S == step_s) & ((last - first.min()) % DAY_S == 0)
    if shifted := table.loaded.extents().filter(is_shifted)["meter"].sort().to_list():
        more = f" and {len(shifted) - 5:,} more" if len(shifted) > 5 else ""
        report.note(
            f"{table.loaded.name}: the times of {', '.join(meters.names(shifted[:5]))}{more} run "
            "from one interval after midnight to midnight, but are read as starts like the rest; "
            "if they are ends, read those meters from a file of their own with --stamp end"
        )


def _move_to_utc(table: LoadedTable, zone: str, options: ReadOptions, report: Report) -> None:
    """Apply a table's own zone now. That of the flags is applied later, to all tables at once."""
    if table.parts:
        stamps_end = np.array([channel.stamps_end for channel in table.channels])
        rows = localise(Rows.concatenate(table.parts), zone, stamps_end, options, report)
        rows.local[:] = False
        table.parts = Rows.by_meter([rows])

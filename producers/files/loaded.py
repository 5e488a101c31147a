"""Load several files, settling what only a whole file, or the files together, can show."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import polars as pl

from hushmeter.errors import InputError
from hushmeter.units import format_duration, format_time
from producers.files.layout import words
from producers.files.layout.columns import COLUMN_PER_METER, ROW_PER_METER, Layout, find_layout
from producers.files.layout.meters import Meters
from producers.files.load import Loader
from producers.files.options import ReadOptions
from producers.files.report import Report
from producers.files.series.register import is_register
from producers.files.series.rows import ENERGY, POWER, REGISTER, Channel, Rows
from producers.files.text.source import Source
from producers.files.text.table import SEPARATORS, Column, Table, listed, open_table
from producers.files.time.timeline import Timeline, shown_day_order

_JUDGED_ROWS = 100_000


@dataclass
class LoadedFile:
    """One file's rows, in parts that are each in order of meter, and what its channels are."""

    name: str
    header: tuple[str, ...]
    parts: list[Rows]
    channels: list[Channel]
    timeline: Timeline


@contextmanager
def _about(source: Source) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{source.name}: {error}") from None


def load_files(
    sources: Sequence[Source],
    options: ReadOptions,
    meters: Meters,
    report: Report,
    advance: Callable[[int], None],
) -> list[LoadedFile]:
    """Every file's rows. All are looked at before any is read, so that most errors come at once."""
    plans = []
    for source in sources:
        with _about(source):
            table = open_table(source)
            layout = find_layout(table, options)
            order = shown_day_order(table, layout, search=options.day_first is None)
            plans.append((Loader(table, layout, options, meters, report), order))
    files: list[LoadedFile] = []
    numbered: list[LoadedFile] = []
    base = 0
    for loader, order in plans:
        table, layout = loader.table, loader.layout
        report.files.append({"file": table.source.name})
        report.bases.append(base)
        with _about(table.source):
            alike = {shown for other, shown in plans if _header(other.table) == _header(table)}
            day_first = _day_first(order, alike, options)
            timeline = Timeline(layout, options, day_first, len(numbered))
            loader.load(timeline, advance)
            kind = _kind(loader, options)
        base += loader.lines + 1
        channels = [channel._replace(kind=kind) for channel in loader.channels]
        files.append(
            LoadedFile(table.source.name, _header(table), loader.parts, channels, timeline)
        )
        report.files[-1] |= _describe(loader, timeline, kind, day_first if order else None, options)
        if layout.numbered and layout.shape == ROW_PER_METER:
            _follow_on(files[-1], numbered, options, report)
            numbered.append(files[-1])
        guessed = layout.meter if layout.stamp and not options.meter_column else None
        if guessed and words.meter_rank(guessed.name) is None:
            report.note(
                f"{table.source.name}: {listed([guessed])} tells apart rows that share a time, so "
                "it is read as the meter (--meter-column, --export-label)"
            )
        if table.source.guessed_encoding:
            report.note(
                f"{table.source.name} is not UTF-8 and is read as Windows-1252 (--encoding)"
            )
    if sum(_is_nameless(loader.layout) for loader, _ in plans) > 1 and not options.meter_id:
        report.note("each file that names no meter is one meter; pass --meter-id if they are one")
    _settle_stamps(files, options, report)
    _refuse_unlike_overlaps(files)
    return files


def _header(table: Table) -> tuple[str, ...]:
    return tuple(column.name for column in table.columns[:50])


def _is_nameless(layout: Layout) -> bool:
    return layout.meter is None and layout.shape != COLUMN_PER_METER


def _day_first(order: str | None, alike: set[str | None], options: ReadOptions) -> bool:
    if options.day_first is not None:
        return options.day_first
    if order == "either":
        shown = alike & {"day", "month"}
        if len(shown) != 1:
            raise InputError(
                "its dates could have the day or the month first; pass --day-first or --month-first"
            )
        return "day" in shown
    return order != "month"


def _kind(loader: Loader, options: ReadOptions) -> str:
    if any(unit.is_power for unit in loader.units):
        if options.cumulative:
            raise InputError("--cumulative needs a unit of energy, such as kWh, not one of power")
        return POWER
    if options.cumulative is not None or not loader.parts:
        return REGISTER if options.cumulative else ENERGY
    # The first few meters, with enough of each to judge by however the file is ordered.
    limit = int(loader.parts[0].meter[0]) + 50
    each = max(_JUDGED_ROWS // len(loader.parts), 1000)
    parts = [part[: min(each, int(np.searchsorted(part.meter, limit)))] for part in loader.parts]
    names = frozenset().union(*(column.words for column in loader.layout.values))
    if loader.layout.direction:
        names = names.union(*(words.words(channel.label) for channel in loader.channels))
    return REGISTER if is_register(Rows.concatenate(parts).sorted(), names) else ENERGY


def _follow_on(
    file: LoadedFile, earlier: Sequence[LoadedFile], options: ReadOptions, report: Report
) -> None:
    """Move numbered columns to after those of earlier files that have the same meters."""
    start_s, end_s = file.timeline.span_s()
    shift_s = 0
    if earlier and "," not in (options.start or ""):
        mine = _extents(file, lambda _: True)
        for other in earlier:
            shared = _extents(other, lambda _: True).join(mine, on="meter")
            if shared.height:
                last_s = int(shared["last"].to_numpy().max())
                shift_s = max(shift_s, last_s + file.timeline.column_interval_s - start_s)
    for part in file.parts:
        part.time_s = part.time_s + np.uint32(shift_s)
    report.note(
        f"{file.name}: columns of {format_duration(file.timeline.column_interval_s)} from "
        f"{format_time(start_s + shift_s)} to {format_time(end_s + shift_s)}"
    )


def _extents(file: LoadedFile, wanted: Callable[[Channel], bool]) -> pl.DataFrame:
    """Each meter's first and last time in the wanted channels."""
    chosen = np.array([wanted(channel) for channel in file.channels], np.bool_)
    schema = pl.Schema({"meter": pl.Int32, "time": pl.UInt32})
    frames = [pl.DataFrame(schema=schema)] + [
        pl.DataFrame({"meter": part.meter, "time": part.time_s}, schema).filter(
            chosen[part.channel]
        )
        for part in file.parts
    ]
    time = pl.col("time")
    return pl.concat(frames).group_by("meter").agg(first=time.min(), last=time.max())


def _settle_stamps(files: Sequence[LoadedFile], options: ReadOptions, report: Report) -> None:
    """Decide which end of its interval each file's times mark. Files with one header agree."""
    stated = {file.header for file in files if file.timeline.stamp == "end"}
    suggested = {file.header for file in files if file.timeline.suggests_end()}
    for file, described in zip(files, report.files, strict=True):
        stamp = options.stamp or file.timeline.stamp
        if described["end_column"] or file.timeline.column_interval_s:
            stamp = "start"
        if stamp is None and file.header in suggested - stated:
            report.note(
                f"{file.name} runs from one interval after midnight to midnight, so its times are "
                "read as the ends of intervals (--stamp)"
            )
        ends = stamp == "end" or (stamp is None and file.header in stated | suggested)
        ends &= not described["cumulative"]
        described["stamp"] = "end" if ends else "start"
        file.channels = [channel._replace(stamps_end=ends) for channel in file.channels]


def _refuse_unlike_overlaps(files: Sequence[LoadedFile]) -> None:
    """Repeats are found within a channel, so one load written in two ways would count twice."""
    for export in (False, True):
        forms = [{c for c in file.channels if c.export == export} for file in files]
        if all(a & b for a, b in combinations({frozenset(form) for form in forms if form}, 2)):
            continue
        extents = [
            _extents(file, form.__contains__) for file, form in zip(files, forms, strict=True)
        ]
        for a, b in combinations(range(len(files)), 2):
            if forms[a] & forms[b]:
                continue
            both = extents[a].join(extents[b], on="meter")
            if ((both["first"] < both["last_right"]) & (both["first_right"] < both["last"])).any():
                raise InputError(
                    f"{files[a].name} and {files[b].name} cover the same meter and time in "
                    "different forms; give only one of them"
                )


def _describe(
    loader: Loader, timeline: Timeline, kind: str, day_first: bool | None, options: ReadOptions
) -> dict[str, Any]:
    table, layout = loader.table, loader.layout

    def name(column: Column | None) -> str | None:
        return column.name if column else None

    return {
        "encoding": table.source.encoding
        or ("windows-1252" if table.source.guessed_encoding else "utf-8"),
        "separator": SEPARATORS[table.separator],
        "decimal": loader.numbers.decimal,
        "first_data_line": table.head_lines + 1,
        "layout": layout.shape,
        "meter_column": name(layout.meter),
        "feeder_column": name(layout.feeder),
        "time_column": [c.name for c in layout.stamp.columns] if layout.stamp else [],
        "end_column": [c.name for c in layout.end.columns] if layout.end else [],
        "day_first": day_first,
        "timezone": (options.timezone or "UTC") if timeline.used_zone else None,
        "value_column": [c.name for c in layout.values if c not in layout.exports],
        "export_column": [c.name for c in layout.exports],
        "direction_column": name(layout.direction),
        "unit": sorted(unit.name for unit in loader.units),
        "cumulative": kind == REGISTER,
    }

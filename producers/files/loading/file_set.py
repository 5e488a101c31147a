"""Loading all the files, and settling what only a whole file, or the files together, can show."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

from hushmeter.errors import InputError
from producers.files.formats import green_button, nem12
from producers.files.layout import words
from producers.files.layout.columns import ROW_PER_METER
from producers.files.layout.meters import Meters
from producers.files.loading.stamps import TimedTable, follow_on, settle_stamps
from producers.files.loading.table_loader import TableLoader
from producers.files.options import ReadOptions
from producers.files.report import Report, about, shown
from producers.files.series.rows import LoadedTable
from producers.files.text.source import Advance, NoReadingsError, Source
from producers.files.text.table import Table, open_tables
from producers.files.time.table_times import TableTimes

# Formats whose specification says what every field means, so that no layout is looked for.
_STANDARDS = {nem12.FORMAT: nem12.load, green_button.FORMAT: green_button.load}


def load_files(
    sources: Sequence[Source],
    options: ReadOptions,
    meters: Meters,
    report: Report,
    advance: Advance,
) -> list[LoadedTable]:
    """Every table's rows. All are looked at before any is read, so that most errors come early."""
    loaders = _plan([s for s in sources if s.format not in _STANDARDS], options, meters, report)
    loaded: list[LoadedTable] = []
    timed: list[TimedTable] = []
    numbered: list[TimedTable] = []
    for source in sources:
        report.begin(source.name)
        if load_standard := _STANDARDS.get(source.format):
            with about(source.name):
                loaded.append(load_standard(source, options, meters, report, advance))
        for loader in (each for each in loaders if each.table.source is source):
            with about(loader.table.name):
                day_first = _day_first(loader, loaders, options)
                times = TableTimes(loader.layout, options, day_first, len(numbered), loader.note)
                loaded.append(loader.load(times, advance))
            report.files.append(loader.described(times))
            timed.append(TimedTable(loaded[-1], loader.table.header, times, report.files[-1]))
            if loader.layout.numbered and loader.layout.shape == ROW_PER_METER:
                follow_on(timed[-1], numbered, options, report)
                numbered.append(timed[-1])
        if source.guessed_encoding:
            report.note(f"{source.name} is not UTF-8 and is read as Windows-1252 (--encoding)")
    if options.skip_labels and "skip_label" not in report.skipped:
        raise InputError("--skip-label is in no row; write a number as COLUMN=LABEL")
    if sum(table.nameless for table in loaded) > 1 and len(meters) > 1 and not options.meter_id:
        report.note("each file that names no meter is one meter; pass --meter-id if they are one")
    settle_stamps(timed, options, meters, report)
    if options.add_up:
        for number, table in enumerate(loaded):
            table.channels = [c._replace(label=f"{c.label} {number}") for c in table.channels]
    else:
        _refuse_unlike_overlaps(loaded)
    return loaded


def _plan(
    sources: Sequence[Source], options: ReadOptions, meters: Meters, report: Report
) -> list[TableLoader]:
    """A loader for each table. A sheet or section with no readings is left out, with a note."""
    tables: list[Table] = []
    loaders: list[TableLoader] = []
    empty: list[tuple[Source, NoReadingsError]] = []
    for source in sources:
        try:
            with about(source.name):
                tables += open_tables(source)
        except NoReadingsError as error:
            empty.append((source, error))
    for table in tables:
        siblings = [other for other in tables if _same_file(other.source, table.source)]
        try:
            with about(table.name):
                own = _options_for(table, siblings, tables, options)
                loaders.append(TableLoader(table, own, meters, report))
        except NoReadingsError as error:
            empty.append((table.source, error))
    for source, cause in empty:
        if not any(_same_file(loader.table.source, source) for loader in loaders):
            raise cause
        report.note(f"left out {cause}")
    for loader in loaders:
        siblings = [
            each.table for each in loaders if _same_file(each.table.source, loader.table.source)
        ]
        _read_title(loader, siblings, options)
    return loaders


def _same_file(a: Source, b: Source) -> bool:
    return (a.path, a.member) == (b.path, b.member)


def _options_for(
    table: Table, siblings: Sequence[Table], tables: Sequence[Table], options: ReadOptions
) -> ReadOptions:
    """`options` without the names of columns that only other tables have."""

    def own(names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(n for n in names if table.find(n) or not any(t.find(n) for t in tables))

    values, exports = own(options.value_columns), own(options.export_columns)
    if options.value_columns and not values and not exports:
        if any(other.find(name) for other in siblings for name in options.value_columns):
            raise NoReadingsError("has no column that --value-column names")
        values = options.value_columns
    ignored = own(options.ignore_columns)
    return replace(options, value_columns=values, export_columns=exports, ignore_columns=ignored)


def _read_title(loader: TableLoader, siblings: Sequence[Table], options: ReadOptions) -> None:
    """Apply a title or a sheet's name, which tells most where it sets one table off from others."""
    table, preamble = loader.table, loader.table.preamble
    if len({other.preamble.meter for other in siblings}) > 1 and preamble.meter:
        loader.meter_id = preamble.meter
    elif len({other.source.sheet for other in siblings}) > 1:
        sheet = table.source.sheet or ""
        loader.meter_id = loader.meter_id if words.direction_of(sheet) else sheet
    if len(siblings) > 1 and table is siblings[1]:
        loader.note(f"has its own heading, so the file is read as {len(siblings):,} tables")
    if preamble.export and not loader.layout.says_direction:
        # At the top of a file, "Export" may only say that the file was exported.
        is_vague = table is siblings[0] and (
            "export" in words.words(preamble.export) or options.value_columns
        )
        loader.all_export = not is_vague
        loader.note(
            f"is headed {shown(preamble.export)!r}, and is read as "
            + ("import (--export-column)" if is_vague else "export (--value-column)"),
            warn=bool(is_vague and len(siblings) > 1),
        )


def _day_first(loader: TableLoader, loaders: Sequence[TableLoader], options: ReadOptions) -> bool:
    if options.day_first is not None:
        return options.day_first
    if loader.day_order != "either":
        return loader.day_order != "month"
    table = loader.table
    orders = {"day", "month"} & {
        other.day_order
        for other in loaders
        if other.table.header == table.header or _same_file(other.table.source, table.source)
    }
    if len(orders) != 1:
        raise InputError(
            "its dates could have the day or the month first; pass --day-first or --month-first"
        )
    return "day" in orders


def _refuse_unlike_overlaps(tables: Sequence[LoadedTable]) -> None:
    """Repeats are found within a channel, so one load written in two ways would count twice."""
    for export in (False, True):
        forms = [{c for c in table.channels if c.export == export} for table in tables]
        if all(a & b for a, b in combinations({frozenset(form) for form in forms if form}, 2)):
            continue
        extents = [table.extents(form) for table, form in zip(tables, forms, strict=True)]
        for a, b in combinations(range(len(tables)), 2):
            if forms[a] & forms[b]:
                continue
            both = extents[a].join(extents[b], on="meter")
            if ((both["first"] < both["last_right"]) & (both["first_right"] < both["last"])).any():
                raise InputError(
                    f"{tables[a].name} and {tables[b].name} cover the same meter and time in "
                    "different forms; give only one of them, or pass --add-up if they are parts "
                    "of one load"
                )

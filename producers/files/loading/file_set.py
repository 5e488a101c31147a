"""Loading all the files, and settling what only a whole file, or the files together, can show."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

from hushmeter.errors import InputError
from producers.files import words
from producers.files.formats.detect import GREEN_BUTTON, NEM12
from producers.files.formats.source import Advance, NoReadingsError, Source
from producers.files.layout.columns import ROW_PER_METER
from producers.files.layout.meters import Meters
from producers.files.layout.table_times import TableTimes
from producers.files.loading import green_button, nem12
from producers.files.loading.stamps import TimedTable, follow_on, settle_stamps
from producers.files.loading.table_loader import TableLoader
from producers.files.loading.titles import apply_title, warn_of_unknown_titles
from producers.files.options import ReadOptions
from producers.files.report import Report, about
from producers.files.series.rows import LoadedTable
from producers.files.text.table import Table, open_tables

# Formats whose specification says what every field means, so that no layout is looked for.
_STANDARDS = {NEM12: nem12.load, GREEN_BUTTON: green_button.load}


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
    by_file: dict[object, list[tuple[TableLoader, LoadedTable]]] = defaultdict(list)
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
            by_file[source.file].append((loader, loaded[-1]))
            report.files.append(loader.described(times))
            timed.append(TimedTable(loaded[-1], loader.table.header, times, report.files[-1]))
            if loader.layout.numbered and loader.layout.shape == ROW_PER_METER:
                follow_on(timed[-1], numbered, options, report)
                numbered.append(timed[-1])
        if source.guessed_encoding:
            report.note(f"{source.name} is not UTF-8 and is read as Windows-1252 (--encoding)")
    if any(loader.options.skip_labels for loader in loaders) and "skip_label" not in report.skipped:
        raise InputError("--skip-label is in no row or title; write a number as COLUMN=LABEL")
    for tables in by_file.values():
        warn_of_unknown_titles(tables, report)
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
                tables += open_tables(source, (*options.export_labels, *options.skip_labels))
        except NoReadingsError as error:
            empty.append((source, error))
    for table in tables:
        siblings = [other for other in tables if other.source.file == table.source.file]
        try:
            with about(table.name):
                own = _options_for(table, siblings, tables, options)
                loaders.append(TableLoader(table, own, meters, report))
        except NoReadingsError as error:
            empty.append((table.source, error))
    for source, cause in empty:
        if not any(loader.table.source.file == source.file for loader in loaders):
            raise cause
        report.note(f"left out {cause}")
    for loader in loaders:
        file = loader.table.source.file
        siblings = [each.table for each in loaders if each.table.source.file == file]
        apply_title(loader, siblings, options)
    return loaders


def _options_for(
    table: Table, siblings: Sequence[Table], tables: Sequence[Table], options: ReadOptions
) -> ReadOptions:
    """`options` without the columns, titles and unit that are meant for other tables."""
    if table.titled(options.skip_labels):
        raise NoReadingsError("has a title that --skip-label names")

    if (fuel := table.preamble.mentioned_fuel) and not options.value_columns:
        others = (title for other in siblings if other is not table for title in other.titles)
        if any(map(words.names_electricity, others)):
            raise NoReadingsError(f"is headed {fuel!r}; if it is electricity, pass --value-column")

    def of_rows(labels: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(label for label in labels if not any(t.titled([label]) for t in tables))

    def own(names: tuple[str, ...]) -> tuple[str, ...]:
        # A name that a sibling has to the letter is not meant for one that differs in its unit.
        theirs = {name for other in siblings for name in other.header} - {*table.header}
        found = (n for n in names if table.find(n) or not any(t.find(n) for t in tables))
        return tuple(name for name in found if name not in theirs)

    values, exports = own(options.value_columns), own(options.export_columns)
    if options.value_columns and not values and not exports:
        if any(other.find(name) for other in siblings for name in options.value_columns):
            raise NoReadingsError("has no column that --value-column names")
        values = options.value_columns
    is_for_a_sibling = table.names_a_unit and not all(other.names_a_unit for other in siblings)
    return replace(
        options,
        value_columns=values,
        export_columns=exports,
        ignore_columns=own(options.ignore_columns),
        export_labels=of_rows(options.export_labels),
        skip_labels=of_rows(options.skip_labels),
        unit=None if is_for_a_sibling else options.unit,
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
        if other.table.header == table.header or other.table.source.file == table.source.file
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
            _, first_a, last_a, first_b, last_b = extents[a].join(extents[b], on="meter")
            is_within = (first_a < last_b) & (first_b < last_a)
            if (is_within | (first_a == first_b) | (last_a == last_b)).any():
                raise InputError(
                    f"{tables[a].name} and {tables[b].name} cover the same meter and time in "
                    "different forms; give only one, or name its column with --value-column; pass "
                    "--add-up if they are parts of one load"
                )

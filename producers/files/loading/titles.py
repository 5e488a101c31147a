"""What a title or a sheet's name says about its table, above all where a file has several."""

from collections.abc import Sequence
from itertools import combinations

import polars as pl

from producers.files import words
from producers.files.layout import evidence
from producers.files.loading.table_loader import TableLoader
from producers.files.options import ReadOptions
from producers.files.report import Report, quoted, shown
from producers.files.series.rows import LoadedTable
from producers.files.text.cells import is_number
from producers.files.text.table import Table


def apply_title(loader: TableLoader, siblings: Sequence[Table], options: ReadOptions) -> None:
    """Set the table's meter and direction. `siblings` are the tables of its file, itself too."""
    table, preamble = loader.table, loader.table.preamble
    named_exports = [other for other in siblings if other.titled(options.export_labels)]
    if len({other.preamble.meter for other in siblings} - {""}) > 1 and preamble.meter:
        loader.meter_id = preamble.meter
    elif len({other.source.sheet for other in siblings}) > 1 and not named_exports:
        sheet = table.source.sheet or ""
        loader.meter_id = loader.meter_id if words.direction_of(sheet) else sheet
    if len(siblings) > 1 and table is siblings[1]:
        loader.note(f"has its own heading, so the file is read as {len(siblings):,} tables")
    if options.unit and not table.names_a_unit and table.header != siblings[0].header:
        loader.note("has another header than the first, and is read in --unit", warn=True)
    if preamble.mentioned_fuel and not options.value_columns:
        loader.note(
            f"has {shown(preamble.mentioned_fuel)!r} above its header, and is read as electricity "
            "(--skip-label leaves it out, --value-column ends this note)",
            warn=True,
        )
    if table in named_exports:
        loader.all_export = True
    elif preamble.export and not loader.layout.says_direction:
        # At the top of a file, "Export" may only say that the file was exported.
        is_vague = table is siblings[0] and (
            "export" in words.words(preamble.export) or options.value_columns
        )
        loader.all_export = not is_vague
        loader.note(
            f"is headed {shown(preamble.export)!r}, and is read as "
            + ("import (--export-label)" if is_vague else "export (--value-column)"),
            # A file is seldom all export, and one of its several tables often is.
            warn=loader.all_export if len(siblings) == 1 else not loader.all_export,
        )


def warn_of_unknown_titles(
    tables: Sequence[tuple[TableLoader, LoadedTable]], report: Report
) -> None:
    """A file's few tables for the same time may be gas, export or a summary, and not meters."""
    imports = [
        (loader.table, rows)
        for loader, rows in tables
        if not all(channel.export for channel in rows.channels)
    ]
    if not 1 < len(imports) <= evidence.FEW_SERIES:
        return
    for (a, rows_a), (b, rows_b) in combinations(imports, 2):
        names = ({*table.titles, *table.header} for table in (a, b))
        differing = set.symmetric_difference(*names) - {a.preamble.meter, b.preamble.meter}
        unknown = sorted(name for name in differing if not is_number(name))
        if unknown and not evidence.are_ids(unknown) and _overlap(rows_a, rows_b):
            report.note(
                f"{a.name}: tables for the same time are all read as electricity used, whatever "
                f"their headings ({quoted(unknown)}); pass --skip-label TITLE to leave one out, or "
                "--export-label TITLE or --export-column NAME to subtract it",
                warn=True,
            )


def _overlap(a: LoadedTable, b: LoadedTable) -> bool:
    spans = [table.extents().select(pl.min("first"), pl.max("last")) for table in (a, b)]
    return bool(pl.concat(spans).select(pl.max("first") < pl.min("last")).item())

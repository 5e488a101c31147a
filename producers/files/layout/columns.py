"""What each column of a table is for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from hushmeter.errors import InputError
from producers.files.layout import words
from producers.files.layout.words import Unit
from producers.files.options import ReadOptions
from producers.files.text.cells import is_missing, is_number, unit_suffix
from producers.files.text.kinds import counts_up
from producers.files.text.table import Column, Table, listed
from producers.files.time.columns import (
    Stamp,
    day_interval_s,
    find_stamps,
    numbered_columns,
    timed_columns,
)

ROW_PER_READING = "a row per reading"
COLUMN_PER_METER = "a column per meter"
ROW_PER_DAY = "a row per meter and day"
ROW_PER_METER = "a row per meter"
_NUMERIC = ("number", "empty")
_FEW_COLUMNS = 4
# Columns in which a word like Export is part of a name.
_ABOUT_THE_CUSTOMER = frozenset({"name", "address", "plan", "product", "contract", "supplier"})


@dataclass(frozen=True)
class Layout:
    """The roles of a table's columns."""

    shape: str
    stamp: Stamp | None
    end: Stamp | None
    meter: Column | None
    feeder: Column | None
    # Labels that say of each row whether it is import or export, and in what unit.
    direction: Column | None
    unit_column: Column | None
    # Those of `values` that are also in `exports` are subtracted.
    values: list[Column]
    exports: list[Column]
    numbered: bool
    # The user's export labels, in lower case.
    export_labels: frozenset[str]

    def direction_of(self, label: str) -> int:
        """1 if rows with this label in `direction` are import, -1 if export, 0 if unknown."""
        if label.lower() in self.export_labels:
            return -1
        return words.direction_of(label) or int(bool(self.export_labels and not is_missing(label)))


def find_layout(table: Table, options: ReadOptions) -> Layout:
    """Give each column its role, or say which flag would."""
    stamp, end = find_stamps(table, options.time_column)
    chosen = [table.named(name, "--value-column") for name in options.value_columns]
    exports = [table.named(name, "--export-column") for name in options.export_columns]
    shape, values, numbered = ROW_PER_READING, [], False
    if not (chosen or exports or options.column_per_meter) and (not stamp or stamp.dates_only):
        values = timed_columns(table)
        prefix, run = numbered_columns(table)
        names_meters = words.meter_rank(prefix) is not None
        if not values and run and (not stamp or (day_interval_s(len(run)) and not names_meters)):
            values, numbered = run, True
        if values:
            shape = ROW_PER_DAY if stamp else ROW_PER_METER
    if not stamp and not values:
        raise InputError(
            f"none of its columns ({listed(table.columns)}) holds times that can be read; "
            "name one with --time-column"
        )

    taken = {c.index for s in (stamp, end) if s for c in s.columns}
    taken |= {column.index for column in values + chosen + exports}
    free = [column for column in table.columns if column.index not in taken]
    meter = table.named(options.meter_column, "--meter-column") if options.meter_column else None
    free = [column for column in free if column is not meter]
    feeder = _take(free, [c for c in free if c.words - words.ID == words.FEEDER])
    unit_column = _take(free, [c for c in free if _holds_units(c)])
    labels = frozenset(label.strip().lower() for label in options.export_labels)
    direction = _take(free, _labelled(table, free, labels) if labels else _direction_columns(free))
    if not unit_column and direction and all(map(words.unit_of, direction.filled[:50])):
        unit_column = direction
    if not meter and not options.column_per_meter:
        meter = _take(free, _meter_columns(free, stamp, shape, direction))

    if shape == ROW_PER_READING:
        numeric = [c for c in free if c.kind in _NUMERIC and not _numbers_rows(c)]
        if options.column_per_meter:
            shape, values = COLUMN_PER_METER, chosen or numeric
        elif chosen or (exports and not numeric):
            values = chosen + exports
        elif not meter and not exports and (values := _meters_side_by_side(numeric)):
            shape = COLUMN_PER_METER
        else:
            values, exports = _value_columns(table, numeric, exports)
    if not values:
        raise InputError("no column holds numbers; name the readings with --value-column")
    return Layout(
        shape, stamp, end, meter, feeder, direction, unit_column, values, exports, numbered, labels
    )


def _labelled(table: Table, free: list[Column], labels: frozenset[str]) -> list[Column]:
    """The column with the user's export labels. A mistyped one must not make every row import."""
    found = table.holding([c for c in free if c.kind == "text"], lambda c: c.lower() in labels)
    if len(found) != 1:
        raise InputError(
            "--export-label must be in exactly one column of text, and is in "
            + (listed(found) or "none")
        )
    return found


def _take(free: list[Column], found: Sequence[Column]) -> Column | None:
    if not found:
        return None
    return free.pop(free.index(found[0]))


def _holds_units(column: Column) -> bool:
    if column.kind != "text":
        return False
    return any(map(words.is_unit, set(column.filled))) and (
        bool(column.words & words.UNIT_COLUMN)
        or all(words.is_unit(cell) or words.is_other(cell) for cell in set(column.filled))
    )


def _direction_columns(free: list[Column]) -> list[Column]:
    """Columns of labels like Import and Export, those that show both first."""
    found = []
    for column in free:
        if column.kind != "text" or column.words & (words.OTHER | _ABOUT_THE_CUSTOMER):
            continue
        signs = [words.direction_of(c) for c in column.filled if not words.is_other(c)]
        if "tariff" in column.words and 1 not in signs:
            continue
        if (
            words.meter_rank(column.name) is None
            and signs
            and (-1 in signs or sum(signs) > 0.9 * len(signs))
        ):
            found.append((-len(set(signs) - {0}), column.index, column))
    return [column for *_, column in sorted(found)]


def _meter_columns(
    free: list[Column], stamp: Stamp | None, shape: str, direction: Column | None
) -> list[Column]:
    key = [*(stamp.columns if stamp else ()), *([direction] if direction else [])]
    rows = len(free[0].cells) if free else 0

    def distinct(columns: list[Column]) -> int:
        return len(set(zip(*(column.cells for column in columns), strict=True)))

    def counts_rows(column: Column) -> bool:
        return bool(stamp) and distinct([column]) == rows > 1 and distinct(key) > 1

    ranks = {c.index: words.meter_rank(c.name) for c in free if c.kind != "empty"}
    named = [c for c in free if ranks.get(c.index) is not None]
    named = [c for c in named if ranks[c.index] != len(words.METER) or not counts_rows(c)]
    # Columns that only measure, like "house" beside "garage", hold fractions.
    named = [c for c in named if c.kind != "number" or not _fractional(c)]
    if named:
        best = min(ranks[c.index] or 0 for c in named)
        found = [c for c in named if ranks[c.index] == best]
    elif shape == ROW_PER_METER and len(free) == 1:
        found = free
    else:
        # With no telling name: a label that tells apart the rows which share a time.
        labels = [c for c in free if c.kind == "text" or (shape != ROW_PER_READING and c.filled)]
        labels = [c for c in labels if c.name and not _labels_one_meter(c)]
        shared = distinct(key) < 0.75 * rows
        found = [c for c in labels if shared and distinct([*key, c]) > 0.9 * rows]
        found = [c for c in found if not counts_rows(c)]
    if len({distinct(found), *(distinct([column]) for column in found)}) > 1:
        raise InputError(
            f"several columns may name the meter ({listed(found)}); choose with --meter-column"
        )
    return found


def _labels_one_meter(column: Column) -> bool:
    """Whether its name or cells show that it tells apart times or series, and so not meters."""
    if column.words & (words.OTHER | words.PART | words.TIME | words.SERIES):
        return True
    quantities = words.READING | words.EXPORT | words.PART
    return any(words.words(cell) and words.words(cell) <= quantities for cell in set(column.filled))


def _numbers_rows(column: Column) -> bool:
    """Whether it is a table's index, which pandas leaves nameless and later calls `Unnamed: 0`."""
    if not column.name or "unnamed" in column.words:
        return True
    return column.words <= words.ROW_NUMBER and counts_up(column.cells)


def _fractional(column: Column) -> bool:
    return any(
        not cell.removesuffix(".0").replace(" ", "").isdecimal() for cell in column.filled[:9]
    )


def _meters_side_by_side(numeric: list[Column]) -> list[Column]:
    """The columns, if their names differ only as ids do and not by what they measure."""
    columns = [column for column in numeric if not words.is_other(column.name)]
    if len(columns) < 2 or columns[0].name.startswith("column "):
        return []
    shared = frozenset.intersection(*(column.words for column in columns))
    telling = words.READING | words.EXPORT | words.PART | words.TIME | set(words.UNITS)
    if shared & {"phase", "tariff", "rate", "circuit", "channel", "sub", "register"}:
        return []
    if any((c.words - shared) & telling or c.words <= telling for c in columns):
        return []
    if any(words.direction_of(column.name) for column in columns) and not shared & words.IMPORT:
        return []
    # A few plain words may be quantities in a language that is not known here.
    plain = [c for c in columns if any(len(w) > 3 for w in c.words - shared)]
    if len(columns) <= _FEW_COLUMNS and any(not re.search(r"\d", c.name) for c in plain):
        raise _several_values(columns)
    return columns


def _several_values(columns: list[Column]) -> InputError:
    return InputError(
        f"several columns may hold the readings ({listed(columns)}); choose with --value-column "
        "(and --export-column), or pass --column-per-meter"
    )


def _value_columns(
    table: Table, numeric: list[Column], exports: list[Column]
) -> tuple[list[Column], list[Column]]:
    """The one column of readings, or the pair for import and export."""
    found = [c for c in numeric if not words.is_other(c.name) and words.meter_rank(c.name) is None]
    if table.complete:
        found = [column for column in found if column.filled] or found
    telling = [
        column
        for column in found
        if words.units_in(column.name)
        or words.direction_of(column.name)
        or column.words & words.READING
    ]
    found = telling or [column for column in found if column.filled]
    if not found:
        raise InputError(
            f"none of its columns ({listed(table.columns)}) holds readings; "
            "name one with --value-column"
        )
    if sum(words.direction_of(column.name) >= 0 for column in found) > 1:
        found = table.holding(found, lambda cell: not is_missing(cell)) or found
    if not exports:
        exports = [column for column in found if words.direction_of(column.name) < 0]
    imports = [column for column in found if column not in exports]
    signed = bool(exports) and any(column.words & {"net", "grid"} for column in imports)
    if len(imports) > 1 or len(exports) > 1 or (signed and not words.direction_of(imports[0].name)):
        raise _several_values(found)
    return imports + exports, exports


def stated_units(table: Table, layout: Layout) -> list[Unit | None]:
    """Each value column's unit: from its name or cells, else from the others or the lines above."""
    own = [
        words.unit_of(c.name) or words.unit_of(unit_suffix(c.filled[0]) if c.filled else "")
        for c in layout.values
    ]
    shared = {unit for unit in own if unit}
    if not shared and layout.shape in (ROW_PER_DAY, ROW_PER_METER):
        totals = [column for column in table.columns if column.words & words.TOTAL]
        shared = {unit for column in totals for unit in words.units_in(column.name)}
        shared = {unit for unit in shared if not unit.is_power}
    if not shared:
        shared = _units_above(table.preamble)
    common = shared.pop() if len(shared) == 1 else None
    return [unit or common for unit in own]


def _units_above(cells: list[str]) -> set[Unit]:
    """The units in lines like `Unit: kWh` or `Usage (kWh)`, but not in a contract's `6 kW`."""
    units: set[Unit] = set()
    for before, cell in pairwise(["", *cells]):
        if words.is_unit(cell):
            tells = not is_number(before)
        else:
            tells = bool(words.words(cell) & (words.UNIT_COLUMN | words.READING))
            tells &= not words.is_other(cell) and not re.search(r"(?i)\d\s*[km]?wh?\b", cell)
            tells &= not words.words(cell) & {"max", "maximum", "peak", "contract", "contracted"}
        if tells:
            units |= words.units_in(cell)
    return units

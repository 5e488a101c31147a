"""What each column of a table is for."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from hushmeter.errors import InputError
from producers.files import words
from producers.files.formats.source import NoReadingsError
from producers.files.layout import evidence, labels
from producers.files.layout.labels import RowFilter, distinct_rows
from producers.files.layout.time_columns import (
    Stamp,
    day_interval_s,
    find_stamps,
    numbered_columns,
    timed_columns,
)
from producers.files.options import ReadOptions
from producers.files.text.cells import is_missing, is_number
from producers.files.text.kinds import counts_up
from producers.files.text.table import Column, Table, listed
from producers.files.text.zones import is_zone

ROW_PER_READING = "a row per reading"
COLUMN_PER_METER = "a column per meter"
ROW_PER_DAY = "a row per meter and day"
ROW_PER_METER = "a row per meter"
_NUMERIC = ("number", "empty")
_ASSETS = frozenset({"asset", "transformer", "substation"})


@dataclass(frozen=True)
class Layout:
    """The roles of a table's columns. `accounting` answers for those that have none."""

    # Its sample holds only the rows that `filters` leave.
    table: Table
    shape: str
    numbered: bool
    stamp: Stamp | None
    end: Stamp | None
    zone: Column | None
    meter: Column | None
    feeder: Column | None
    # Labels that say of each row whether it is import or export. It may also be `meter`.
    direction: Column | None
    unit_column: Column | None
    multiplier: Column | None
    # Those of `values` that are also in `exports` are subtracted.
    values: list[Column]
    exports: list[Column]
    ignored: list[Column]
    filters: list[RowFilter]
    # The user's export labels in lower case, and whether any other label then means import.
    export_labels: frozenset[str]
    others_are_import: bool

    def direction_of(self, label: str) -> int:
        """1 if rows with this label in `direction` are import, -1 if export, 0 if unknown."""
        if label.lower() in self.export_labels:
            return -1
        return words.direction_of(label) or int(self.others_are_import and not is_missing(label))

    def is_other(self, label: str) -> bool:
        """Whether rows with this label in `direction` are of another quantity."""
        return words.is_other(label) and label.lower() not in self.export_labels

    @property
    def says_direction(self) -> bool:
        """Whether its own columns say which values are import and which export."""
        named = any(words.direction_of(column.name) for column in self.values[:9])
        return bool(self.direction or self.exports or named)

    @property
    def has_fractions(self) -> bool:
        """Whether its times have fractions of a second, and no series has one of them twice."""
        times = self.stamp.columns if self.stamp else ()
        key = [*times, *filter(None, (self.meter, self.direction))]
        is_fine = any(
            re.search(r"(:\d\d[.,]|^\d{10}\.?)0*[1-9]", c) for t in times for c in t.cells
        )
        return is_fine and distinct_rows(key) > 0.9 * len(key[0].cells)

    def roles(self) -> dict[int, str]:
        """The role of each column that has one, by its index."""
        roles: dict[str, Sequence[Column | None]] = {
            "ignored as asked": self.ignored,
            "time": self.stamp.columns if self.stamp else (),
            "end time": self.end.columns if self.end else (),
            "time zone": [self.zone],
            "unit": [self.unit_column],
            "import or export": [self.direction],
            "meter": [self.meter],
            "feeder": [self.feeder],
            "multiplier": [self.multiplier],
            "readings": self.values,
            "export": self.exports,
        }
        return {c.index: role for role, columns in roles.items() for c in columns if c}


def find_layout(table: Table, options: ReadOptions) -> Layout:
    """Give each column its role, or say which flag would."""
    ignored = [table.named(name, "--ignore-column") for name in options.ignore_columns]
    taken = {column.index for column in ignored}
    filters = labels.row_filters([c for c in table.columns if c.index not in taken], options)
    table = labels.without_filtered(table, filters)
    if table.preamble.fuel and not options.value_columns:
        raise NoReadingsError(
            f"is headed {table.preamble.fuel!r}; if it is electricity, pass --value-column"
        )
    usable = replace(table, columns=[c for c in table.columns if c.index not in taken])
    stamp, end = find_stamps(table if options.time_column else usable, options.time_column)
    chosen = [table.named(name, "--value-column") for name in options.value_columns]
    exports = [table.named(name, "--export-column") for name in options.export_columns]
    shape, numbered, values = ROW_PER_READING, False, list[Column]()
    if not (chosen or exports or options.column_per_meter) and (not stamp or stamp.dates_only):
        shape, numbered, values = _times_across(usable, stamp)
    if not stamp and not values:
        raise NoReadingsError(
            f"none of its columns ({listed(table.columns)}) holds times that can be read; "
            "name one with --time-column"
        )

    meter = table.named(options.meter_column, "--meter-column") if options.meter_column else None
    multiplier = None
    if options.multiplier and not is_number(options.multiplier):
        multiplier = table.named(options.multiplier, "--multiplier")
    taken |= {c.index for s in (stamp, end) if s for c in s.columns}
    taken |= {c.index for c in (*values, *chosen, *exports, meter, multiplier) if c}
    free = [column for column in table.columns if column.index not in taken]
    zone = _take(free, [c for c in free if _holds_zones(c)])
    feeder = _take(free, [c for c in free if c.words - words.ID == words.FEEDER])
    if options.head_ends and not meter:
        meter, feeder = feeder or _take(free, [c for c in free if c.words & _ASSETS]), None
    unit_column = _take(free, [c for c in free if _holds_units(c)])
    if options.export_labels:
        direction = _take(free, labels.labelled_by_user(free, options.export_labels))
    else:
        direction = _take(free, labels.direction_columns(free))
    if not unit_column and direction and all(map(words.unit_of, direction.filled[:50])):
        unit_column = direction
    if not meter and not options.column_per_meter:
        meter = _take(free, _meter_columns(free, stamp, shape, direction))
        if meter and not direction and labels.pairs_import_with_export(meter):
            direction = meter
        elif options.add_up and meter and not direction and not words.names_meter(meter.name):
            meter, direction = None, meter
    if options.add_up and not direction and stamp:
        direction = _take(
            free, labels.telling_apart(free, [*stamp.columns, *filter(None, [meter])])
        )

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
        raise NoReadingsError("no column holds numbers; name the readings with --value-column")
    export_labels = labels.given_labels(direction, options.export_labels)
    return Layout(
        table=table,
        shape=shape,
        numbered=numbered,
        stamp=stamp,
        end=end,
        zone=zone,
        meter=meter,
        feeder=feeder,
        direction=direction,
        unit_column=unit_column,
        multiplier=multiplier,
        values=values,
        exports=exports,
        ignored=ignored,
        filters=filters,
        export_labels=export_labels,
        others_are_import=bool(options.export_labels or options.add_up),
    )


def _times_across(table: Table, stamp: Stamp | None) -> tuple[str, bool, list[Column]]:
    """The shape, whether its columns are numbered, and those columns, if time runs along a row."""
    shape = ROW_PER_DAY if stamp else ROW_PER_METER
    if timed := timed_columns(table):
        return shape, False, timed
    prefix, run = numbered_columns(table)
    if run and (not stamp or (day_interval_s(len(run)) and words.meter_rank(prefix) is None)):
        return shape, True, run
    return ROW_PER_READING, False, []


def _holds_zones(column: Column) -> bool:
    if not column.labels or len(column.labels) > 40:
        return False
    # A "zone" may be a tariff's or a region, and one called West is not in summer time.
    named = bool(column.words & words.ZONE - {"zone"}) and not words.units_in(column.name)
    named &= len(column.labels) <= 4 and column.labels != ["0"]
    # Under another name, a number like -1 or -1000 could be anything.
    unclear = r"(?i)west|wet|z|[-+]\d\d?|-[1-9]\d+"
    return named or all(is_zone(c) and not re.fullmatch(unclear, c) for c in column.labels)


def _take(free: list[Column], found: Sequence[Column]) -> Column | None:
    """The first of `found`, which then is no longer `free` for another role."""
    return free.pop(free.index(found[0])) if found else None


def _holds_units(column: Column) -> bool:
    if column.kind != "text":
        return False
    return any(map(words.is_unit, set(column.filled))) and (
        bool(column.words & words.UNIT_COLUMN)
        or all(words.is_unit(cell) or words.is_other(cell) for cell in set(column.filled))
    )


def _meter_columns(
    free: list[Column], stamp: Stamp | None, shape: str, direction: Column | None
) -> list[Column]:
    key = [*(stamp.columns if stamp else ()), *([direction] if direction else [])]
    rows = len(free[0].cells) if free else 0

    def counts_rows(column: Column) -> bool:
        return bool(stamp) and distinct_rows([column]) == rows > 1 and distinct_rows(key) > 1

    ranks = {c.index: words.meter_rank(c.name) for c in free if c.kind != "empty"}
    named = [c for c in free if ranks.get(c.index) is not None]
    named = [c for c in named if ranks[c.index] != len(words.METER) or not counts_rows(c)]
    # A column called "house" that holds fractions has readings in it, and not ids.
    named = [c for c in named if c.kind != "number" or evidence.are_whole(c.numbers)]
    if named:
        best = min(ranks[c.index] or 0 for c in named)
        found = [c for c in named if ranks[c.index] == best]
    elif shape == ROW_PER_METER and len(free) == 1:
        found = free
    else:
        # With no telling name: a label that tells apart the rows which share a time.
        found = [c for c in free if c.kind == "text" or (shape != ROW_PER_READING and c.filled)]
        found = [c for c in found if c.name and not _labels_one_meter(c)]
        shared = distinct_rows(key) < 0.75 * rows
        found = [c for c in found if shared and distinct_rows([*key, c]) > 0.9 * rows]
        found = [c for c in found if not counts_rows(c)]
    if len({distinct_rows(found), *(distinct_rows([column]) for column in found)}) > 1:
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
    return column.words <= words.ROW_NUMBER and counts_up(column.cells[:20])


def _meters_side_by_side(numeric: list[Column]) -> list[Column]:
    """The columns, if their names differ only as ids do and not by what they measure."""
    # Among m1 and m2, m3 is a meter and not a volume.
    families = Counter(evidence.name_family(c.name) for c in numeric if not words.is_other(c.name))
    columns = [column for column in numeric if families[evidence.name_family(column.name)]]
    if len(columns) < 2 or columns[0].name.startswith("column "):
        return []
    shared = frozenset.intersection(*(column.words for column in columns))
    quantities = words.READING | words.EXPORT | words.PART | words.TIME | set(words.UNITS)
    if shared & {"phase", "tariff", "rate", "circuit", "channel", "sub", "register"}:
        return []
    if any((c.words - shared) & quantities or c.words <= quantities for c in columns):
        return []
    if any(words.direction_of(column.name) for column in columns) and not shared & words.IMPORT:
        return []
    # A few plain words may be quantities in a language that is not known here.
    plain = [c for c in columns if any(len(w) > 3 for w in c.words - shared)]
    if len(columns) <= evidence.FEW_SERIES and any(not re.search(r"\d", c.name) for c in plain):
        raise _several_values(columns)
    return columns


def _several_values(columns: list[Column]) -> InputError:
    return InputError(
        f"several columns may hold the readings ({listed(columns)}); name each to add with "
        "--value-column and each to subtract with --export-column, or pass --column-per-meter"
    )


def _value_columns(
    table: Table, numeric: list[Column], exports: list[Column]
) -> tuple[list[Column], list[Column]]:
    """The one column of readings, or the pair for import and export."""
    found = [c for c in numeric if not words.is_other(c.name) and words.meter_rank(c.name) is None]
    found = [column for column in found if not words.names_multiplier(column.name)] or found
    every = found = [column for column in found if column.filled] or found
    named = [
        column
        for column in found
        if words.units_in(column.name)
        or words.direction_of(column.name)
        or column.words & words.READING
    ]
    found = named or [column for column in found if column.filled]
    if not found:
        raise NoReadingsError(
            f"none of its columns ({listed(table.columns)}) holds readings; "
            "name one with --value-column"
        )
    if not exports:
        exports = [column for column in found if words.direction_of(column.name) < 0]
    imports = [column for column in found if column not in exports]
    signed = bool(exports) and any(column.words & {"net", "grid"} for column in imports)
    if len(imports) > 1 or len(exports) > 1 or (signed and not words.direction_of(imports[0].name)):
        raise _several_values(every if not imports else found)
    return imports + exports, exports

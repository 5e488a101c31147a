"""The unit of each column of readings."""

import re
from collections.abc import Callable

from hushmeter.errors import InputError
from producers.files import words
from producers.files.layout.columns import ROW_PER_DAY, ROW_PER_METER, Layout
from producers.files.options import ReadOptions
from producers.files.text.cells import unit_suffix
from producers.files.text.table import listed
from producers.files.words import Unit


def column_units(
    layout: Layout, options: ReadOptions, note: Callable[[str], None]
) -> list[Unit | None]:
    """The unit of each value column. None only where a column of units gives each row's."""
    stated = _stated_units(layout)
    if options.unit:
        unit = words.UNITS[options.unit.lower()]
        in_rows = map(words.unit_of, layout.unit_column.labels if layout.unit_column else ())
        if other := next((u for u in (*stated, *in_rows) if u not in (None, unit)), None):
            note(f"says {other.name}, but is read as --unit {unit.name}")
        return [unit] * len(stated)
    if (above := layout.table.preamble.unit) and None not in stated and above.isdisjoint(stated):
        note("has one unit above its header and another in it, which is the one used (--unit)")
    if None not in stated or layout.unit_column:
        return stated
    if usual := words.conventional_unit(column.name for column in layout.table.columns):
        note(f"names no unit and is read as {usual.name}, as is usual for its header (--unit)")
        return [unit or usual for unit in stated]
    if _is_settlement_table(layout):
        note("names no unit and is read as kWh, as is usual for a row per meter and day (--unit)")
        return [words.UNITS["kwh"]] * len(stated)
    unknown = [column for column, unit in zip(layout.values, stated, strict=True) if not unit]
    raise InputError(
        f"does not say what unit {listed(unknown[:3])} is in; pass --unit with W, kW, Wh or kWh"
    )


def _stated_units(layout: Layout) -> list[Unit | None]:
    """Each value column's unit: from its name or cells, else from the others or the lines above."""
    own = [
        words.unit_of(c.name) or words.unit_of(unit_suffix(c.filled[0]) if c.filled else "")
        for c in layout.values
    ]
    shared = {unit for unit in own if unit}
    if not shared and layout.shape in (ROW_PER_DAY, ROW_PER_METER):
        totals = [column for column in layout.table.columns if column.words & words.TOTAL]
        shared = {unit for column in totals for unit in words.units_in(column.name)}
        shared = {unit for unit in shared if not unit.is_power}
    shared = shared or set(layout.table.preamble.unit)
    common = shared.pop() if len(shared) == 1 else None
    return [unit or common for unit in own]


def _is_settlement_table(layout: Layout) -> bool:
    """Whether this is a row per meter and day, of small fractions: too small to be W or Wh."""
    cells = [cell for column in layout.values for cell in column.filled[:50] if cell != "0"]
    small = sum(re.fullmatch(r"-?\d?[.,]\d+", cell) is not None for cell in cells)
    return layout.shape == ROW_PER_DAY and layout.meter is not None and 2 * small > len(cells)

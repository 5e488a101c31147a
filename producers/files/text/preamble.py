"""What the lines above a header say about the readings below it."""

import re
from dataclasses import dataclass, fields
from itertools import pairwise

from producers.files.layout import words
from producers.files.layout.words import Unit
from producers.files.text.cells import is_number, rough_number
from producers.files.text.header import Row
from producers.files.time.stated_zone import zone_above

_ABOUT_THE_CONTRACT = frozenset({"max", "maximum", "peak", "contract", "contracted"})


@dataclass(frozen=True)
class Preamble:
    """The statements in some lines of text. Each field but the first holds the file's own words."""

    unit: frozenset[Unit] = frozenset()
    zone: str = ""
    meter: str = ""
    export: str = ""
    fuel: str = ""
    multiplier: str = ""

    @property
    def stated(self) -> list[str]:
        """The names of the fields that it fills."""
        return [field.name for field in fields(self) if getattr(self, field.name)]


def read_preamble(rows: list[Row]) -> Preamble:
    """What `rows` state, in cells like `Unit: kWh` or in a name and a value side by side."""
    units: set[Unit] = set()
    found: dict[str, str] = {}
    for before, cell in pairwise(["", *(cell for row in rows for cell in row if cell)]):
        units |= _units(before, cell)
        name, value = _name_and_value(before, cell)
        scales = words.names_multiplier(name) and is_number(value) and rough_number(value) != 1
        statements = {
            "zone": zone_above(before, cell),
            "meter": value if words.names_meter(name) else "",
            "export": value if words.names_export(value) else "",
            "fuel": value if words.names_fuel(value) and not words.is_attribute(name) else "",
            "multiplier": name if scales else "",
        }
        found = {key: text for key, text in statements.items() if text} | found
    return Preamble(frozenset(units), **found)


def _name_and_value(before: str, cell: str) -> tuple[str, str]:
    match = re.fullmatch(r"[# ]*([^:=]+?)\s*[:=]\s*(\D.*|[^:]+)|(\D+) (\S*\d\S*)", cell)
    return (match[1] or match[3], match[2] or match[4]) if match else (before, cell)


def _units(before: str, cell: str) -> set[Unit]:
    """The units in cells like `Unit: kWh` or `Usage (kWh)`, but not in a contract's `6 kW`."""
    if words.is_unit(cell):
        tells = not is_number(before)
    else:
        tells = bool(words.words(cell) & (words.UNIT_COLUMN | words.READING))
        tells &= not words.is_other(cell) and not re.search(r"(?i)\d\s*[km]?wh?\b", cell)
        tells &= not words.words(cell) & _ABOUT_THE_CONTRACT
    return words.units_in(cell) if tells else set()

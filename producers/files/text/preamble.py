"""What the lines above a header say about the readings below it."""

import re
from dataclasses import dataclass, fields, replace
from itertools import pairwise

from producers.files.layout import words
from producers.files.layout.words import Unit
from producers.files.text.cells import is_number, rough_number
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
    # Words that say that the times are the ends of their intervals.
    stamp: str = ""

    @property
    def stated(self) -> list[str]:
        """The names of the fields that it fills."""
        return [field.name for field in fields(self) if getattr(self, field.name)]

    def within(self, whole: "Preamble") -> "Preamble":
        """With what the top or the foot of the file says of all its units and times."""
        shared = ("unit", "zone", "stamp")
        return replace(self, **{n: getattr(self, n) or getattr(whole, n) for n in shared})


def read_preamble(rows: list[list[str]]) -> Preamble:
    """What `rows` state, in cells like `Unit: kWh` or in a name and a value side by side."""
    units: set[Unit] = set()
    found: dict[str, str] = {}
    for before, cell in pairwise(["", *(cell for row in rows for cell in row if cell)]):
        units |= _units(before, cell)
        name, value = name_and_value(before, cell)
        scales = words.names_multiplier(name) and is_factor(value)
        statements = {
            "zone": zone_above(before, cell),
            "meter": value if words.names_meter(name) else "",
            "export": value if words.names_export(value) else "",
            "fuel": value if words.names_fuel(value) and not words.is_attribute(name) else "",
            "multiplier": name if scales else "",
            "stamp": cell if _says_times_are_ends(cell) else "",
        }
        found = {key: text for key, text in statements.items() if text} | found
    return Preamble(frozenset(units), **found)


def is_factor(cell: str) -> bool:
    """Whether `cell` is a number other than one, which may be written like `x40` or `200/5`."""
    over, _, under = re.sub(r"(?i)[x×*a ]", "", cell).replace(":", "/").partition("/")
    return is_number(over) and rough_number(over) != rough_number(under or "1")


def _says_times_are_ends(cell: str) -> bool:
    found = words.words(cell)
    needed = {"times", "timestamps", "timestamp"}, {"end", "ends", "ending"}, words.LENGTH
    return all(found & some for some in needed) and not found & words.START


def name_and_value(before: str, cell: str) -> tuple[str, str]:
    """The two sides of a cell like `Unit: kWh`, or else `before` and the cell."""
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

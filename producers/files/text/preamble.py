"""What the lines above a header say about the readings below it."""

import re
from dataclasses import dataclass, fields, replace
from itertools import pairwise

from producers.files import words
from producers.files.text.cells import is_number, rough_number
from producers.files.text.zones import zone_above
from producers.files.words import Unit

_ABOUT_THE_CONTRACT = frozenset({"max", "maximum", "peak", "contract", "contracted"})
_KINDS_OF_SUPPLY = words.SERIES | {"service", "commodity", "fuel", "utility", "medium", "sparte"}


@dataclass(frozen=True)
class Preamble:
    """The statements in some lines of text. Each field but the first holds the file's own words."""

    unit: frozenset[Unit] = frozenset()
    zone: str = ""
    meter: str = ""
    export: str = ""
    fuel: str = ""
    # A fuel after an unknown name, which may only say how the home is heated.
    mentioned_fuel: str = ""
    multiplier: str = ""
    # Words that say that the times are the ends of their intervals.
    stamp: str = ""

    @property
    def stated(self) -> list[str]:
        """The names of the fields that it fills."""
        return [f.name.replace("_", " ") for f in fields(self) if getattr(self, f.name)]

    def within(self, whole: "Preamble") -> "Preamble":
        """With what the top or the foot of the file says of all its values and times."""
        shared = ("unit", "zone", "stamp", "multiplier")
        return replace(self, **{n: getattr(self, n) or getattr(whole, n) for n in shared})


def read_preamble(rows: list[list[str]]) -> Preamble:
    """What `rows` state, in cells like `Unit: kWh` or in a name and a value side by side."""
    units: set[Unit] = set()
    found: dict[str, str] = {}
    filled = [[cell for cell in row if cell] for row in rows]
    cells = [
        (cell, n == len(row), len(row) == 1) for row in filled for n, cell in enumerate(row, 1)
    ]
    for (before, *_), (cell, is_last, is_alone) in pairwise([("", False, False), *cells]):
        units |= _units(before, cell)
        name, value = name_and_value(before, cell)
        # In `Export,0` the word is only the name of a figure.
        subject = value if is_last and not words.is_attribute(name) else ""
        is_title = (is_alone and value == cell) or words.words(name) & _KINDS_OF_SUPPLY
        fuel = subject if words.names_fuel(subject) else ""
        statements = {
            "zone": zone_above(before, cell),
            "meter": value if words.names_meter(name) else "",
            "export": value if is_last and words.names_export(value) else "",
            "fuel" if is_title else "mentioned_fuel": fuel,
            "multiplier": name if words.names_multiplier(name) and is_factor(value) else "",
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

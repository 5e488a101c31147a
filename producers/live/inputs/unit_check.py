"""Signs, in a header or in the first values, that lines are not in the meter's unit."""

import logging
import re

from producers.files import words
from producers.live.inputs.values import ENERGY_UNITS, UNITS, UnusableInput

_log = logging.getLogger(__name__)

_REGISTER_ADVICE = "for an energy register, pass --register with --input-unit kWh or Wh"
_WATTS_ADVICE = "if they are watts, pass --input-unit W"
_NAMES_ENERGY = r"energ(y|i)|register|counter|cumul|1\.8\.\d|^(total|index)$"
_NAMES_OTHER = r"\b(kvar?h?|volt(s|age)?|amps|gas|m3)\b|^current( a)?$"
# Power of less than this, with decimals, is more often kW than W.
_SMALL_WATTS = 30


class UnitCheck:
    """A check of one input against `unit`. With none it is watts, and the values are checked too.

    It stops the meter rather than guess, since an interval's first reading stands for good.
    """

    def __init__(self, unit: str | None) -> None:
        self._unit = unit
        self._previous: float | None = None
        # How many values have crept up, and how many were small. None once one has not.
        self._creeps: int | None = None if unit else 0
        self._smalls: int | None = None if unit else 0

    def header(self, name: str) -> None:
        """Refuse a column whose name says another unit or quantity."""
        plain = re.sub(r"[^\w.]+|_", " ", name.lower()).strip()
        if named := _unit_in(name):
            if named != (self._unit or "W"):
                advice = f"pass --input-unit {named}" if named in UNITS else "convert the values"
                raise UnusableInput(
                    f"the header names {named}, but the meter reads {self._unit or 'watts'}; "
                    + (_REGISTER_ADVICE if named in ENERGY_UNITS else advice)
                )
            self._creeps = self._smalls = None
        elif self._unit:
            return
        elif re.search(_NAMES_OTHER, plain):
            raise UnusableInput(f"the header names something other than power; {_WATTS_ADVICE}")
        elif "power" in plain:
            self._creeps = None
        elif re.search(_NAMES_ENERGY, plain) or words.words(name) & words.REGISTER:
            raise _looks_like_a_register("the header names energy")

    def value(self, value: float) -> None:
        """Refuse values that behave as a register's, and warn of those that look like kW."""
        previous, self._previous = self._previous, value
        if self._smalls is not None:
            self._smalls = self._smalls + bool(value % 1) if abs(value) < _SMALL_WATTS else None
            # Only a warning, since a home with a battery may draw next to nothing.
            if self._smalls == 3:
                self._smalls = None
                _log.warning("the values are read as watts; if they are kW, pass --input-unit kW")
        if self._creeps is None or previous is None or previous == value:
            return
        # A register only ever rises, and by little. In kWh it has decimals, and in Wh it is huge.
        if not (value > 100 and 0 < value - previous < value / 1000):
            self._creeps = None
            return
        self._creeps += 1
        enough = 3 if value % 1 and value > 10_000 else 12
        if self._creeps >= enough and (value % 1 or value > 100_000):
            raise _looks_like_a_register("the values only creep upwards")


def _unit_in(name: str) -> str | None:
    """The largest unit that `name` has, as in `Watts (kW)`, and energy before power."""
    if milli := re.search(r"(?<![A-Za-z])mWh?\b", name):
        return milli[0]
    found = words.units_in(name)
    # A unit may also be run together with a word, as in `powerkw`.
    found |= {words.UNITS[unit] for unit in re.findall(r"(kwh?|wh)(?![a-z]|/h)", name.lower())}
    return max(found, key=lambda unit: (not unit.is_power, unit.size)).name if found else None


def _looks_like_a_register(sign: str) -> UnusableInput:
    return UnusableInput(f"{sign}, but the meter reads watts; {_REGISTER_ADVICE}; {_WATTS_ADVICE}")

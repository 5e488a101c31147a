"""`time,value` lines from standard input."""

import codecs
import os
import re
import select
from collections.abc import Iterator
from zoneinfo import ZoneInfo

from hushmeter.errors import InputError
from producers.live.inputs.values import (
    ENERGY_UNITS,
    NUMBER,
    Sample,
    TimeParser,
    UnusableInput,
    parse_value,
)

_MAX_LINE_BYTES = 1024
# What a header calls each unit. The first that matches counts.
_HEADER_UNITS = {
    "kWh": r"kwh|kilowatt.?hour",
    "Wh": r"wh(?![a-z])|watt.?hour",
    "kW": r"kw|kilo",
    "W": r"(?<![a-z])w(?![a-z])|watt",
}
_HEADER_REGISTER = r"energ(y|i)|register|counter|cumul|1\.8\.\d|^total$"
_REGISTER_ADVICE = "for an energy register, pass --register with --input-unit kWh or Wh"


def read_lines(descriptor: int, patience_s: float) -> Iterator[list[bytes]]:
    """The whole lines that have arrived, or none after `patience_s`, until the input ends."""
    rest = b""
    while True:
        if not select.select([descriptor], [], [], patience_s)[0]:
            yield []
        elif data := os.read(descriptor, 1 << 16):
            *lines, rest = (rest + data).split(b"\n")
            rest = rest[: _MAX_LINE_BYTES + 1]
            yield lines
        else:
            yield [rest] if rest else []
            return


class LineParser:
    """A reader of lines in `unit`. With none they are watts, unless they look like a register."""

    noun = "line"

    def __init__(self, zone: ZoneInfo, unit: str | None = None) -> None:
        self._times = TimeParser(zone)
        self._unit = unit
        self._previous: float | None = None
        # How often the value has crept up; None once it has done anything else, as power does.
        self._creeps: int | None = None if unit else 0

    def parse(self, line: bytes, number: int, now_s: float) -> list[Sample]:
        """The line's sample; none for a blank line, a comment or a header."""
        if number == 1 and line.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            raise UnusableInput("the input is UTF-16; convert it, as with `iconv -f utf-16`")
        text = line.decode("utf-8-sig", "replace").strip().replace("\N{MINUS SIGN}", "-")
        if not text or text.startswith("#"):
            return []
        separator = next((mark for mark in ";\t" if mark in text), ",")
        fields = [field.strip(' "') for field in text.rstrip(separator).split(separator)]
        if len(fields) != 2 or len(line) > _MAX_LINE_BYTES:
            raise InputError("it is not time,value")
        # A header may hold digits, as `P1 kW` does, but no time or number.
        if self._previous is None and not (fields[0][:1].isdigit() or NUMBER.fullmatch(fields[1])):
            self._check_header(fields[1].lower())
            return []
        time_s = self._times.parse(fields[0], now_s)
        # After a semicolon or tab, a comma is a decimal mark unless it could be for thousands.
        value = parse_value(re.sub(r",(?!\d{3}$)", ".", fields[1]), self._unit or "W")
        self._check_not_a_register(value)
        self._previous = value
        return [Sample(number, time_s, value)]

    def _check_header(self, name: str) -> None:
        named = next(
            (unit for unit, words in _HEADER_UNITS.items() if re.search(words, name)), None
        )
        if named and named != (self._unit or "W"):
            advice = _REGISTER_ADVICE if named in ENERGY_UNITS else f"pass --input-unit {named}"
            raise UnusableInput(
                f"the header names {named}, but the meter reads {self._unit or 'watts'}; {advice}"
            )
        if named or "power" in name:
            self._creeps = None
        elif not self._unit and re.search(_HEADER_REGISTER, name):
            raise UnusableInput(
                f"the header names energy, but the meter reads watts; {_REGISTER_ADVICE}; "
                "if they are watts, pass --input-unit W"
            )

    def _check_not_a_register(self, value: float) -> None:
        """A register in kWh is large, has decimals, and only ever rises by a little."""
        if self._creeps is None or self._previous in (None, value):
            return
        rise = value - (self._previous or 0)
        self._creeps = self._creeps + 1 if value > 1000 and 0 < rise < value / 1000 else None
        if self._creeps and self._creeps >= (3 if value > 10_000 else 12) and value % 1:
            raise UnusableInput(
                f"the values only creep upwards, but the meter reads watts; {_REGISTER_ADVICE}; "
                "if they are watts, pass --input-unit W"
            )

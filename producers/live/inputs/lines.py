"""`time,value` lines from standard input."""

import codecs
import os
import re
import select
from collections.abc import Iterator
from zoneinfo import ZoneInfo

from hushmeter.errors import InputError
from producers.files import words
from producers.live.inputs.unit_check import UnitCheck
from producers.live.inputs.values import NUMBER, Sample, TimeParser, UnusableInput, parse_value

_MAX_LINE_BYTES = 1024


def read_lines(
    descriptor: int, patience_s: float, most_bytes: int = _MAX_LINE_BYTES
) -> Iterator[list[bytes]]:
    """The whole lines that have arrived, or none after `patience_s`, until the input ends."""
    rest = b""
    while True:
        if not select.select([descriptor], [], [], patience_s)[0]:
            yield []
        elif data := os.read(descriptor, 1 << 16):
            *lines, rest = (rest + data).split(b"\n")
            rest = rest[: most_bytes + 1]
            yield lines
        else:
            yield [rest] if rest else []
            return


class LineParser:
    """A reader of lines in `unit`. With none they are watts, unless they show otherwise."""

    noun = "line"
    source = "lines"

    def __init__(self, zone: ZoneInfo, unit: str | None = None) -> None:
        self._times = TimeParser(zone)
        self._unit, self._check = unit or "W", UnitCheck(unit)
        self._has_data = self._has_decimal_commas = False

    def parse(self, line: bytes, number: int, now_s: float) -> list[Sample]:
        """The line's sample; none for a blank line, a comment or a header."""
        if number == 1 and line.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            raise UnusableInput("the input is UTF-16; convert it, as with `iconv -f utf-16`")
        text = line.decode("utf-8-sig", "replace").strip().replace("\N{MINUS SIGN}", "-")
        separator = next((mark for mark in ";\t" if mark in text), ",")
        fields = [field.strip(' "') for field in text.rstrip(separator).split(separator)]
        if len(fields) == 2 and self._is_header(*fields):
            self._check.header(fields[1])
            return []
        if not text or text.startswith("#"):
            return []
        if len(fields) != 2 or len(line) > _MAX_LINE_BYTES:
            raise InputError("it is not time,value")
        time_s = self._times.parse(fields[0], now_s)
        value = parse_value(self._with_decimal_point(fields[1]), self._unit)
        self._check.value(value)
        self._has_data = True
        return [Sample(number, time_s, value)]

    def _is_header(self, first: str, second: str) -> bool:
        # A header may hold digits, as `P1 kW` does, but no time or number.
        if first[:1].isdigit() or NUMBER.fullmatch(second):
            return False
        # A comment, or a line among the data, is one only if it starts as `time,kW` does.
        if self._has_data or first.startswith("#"):
            found = words.words(first)
            return len(found) <= 2 and bool(found & words.TIME)
        return True

    def _with_decimal_point(self, number: str) -> str:
        """A number that may have a decimal comma, or marks for thousands, in plain form."""
        digits = number.lstrip("+-")
        if re.fullmatch(r"\d{1,3}(,\d{3})+\.\d+", digits):
            return number.replace(",", "")
        # Whether 1,234 is about one or about a thousand shows only in other lines. No home
        # draws a thousand kW, though.
        if re.fullmatch(r"[1-9]\d{0,2},\d{3}", digits):
            if not (self._has_decimal_commas or self._unit == "kW"):
                raise InputError("its comma could mark decimals or thousands")
        elif re.fullmatch(r"(\d+|\d{1,3}(\.\d{3})+),\d+", digits):
            self._has_decimal_commas = True
        elif not (self._has_decimal_commas and re.fullmatch(r"[1-9]\d{0,2}(\.\d{3})+", digits)):
            return number
        return number.replace(".", "").replace(",", ".")

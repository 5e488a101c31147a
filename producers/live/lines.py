"""`time,watts` lines. No error here quotes a line, since it holds a true reading."""

import os
import re
import select
from collections.abc import Iterator
from datetime import datetime
from zoneinfo import ZoneInfo

from hushmeter.errors import InputError
from hushmeter.limits import MAX_LEAD_S, MAX_TRUE_WATTS, MIN_TIME_S

_MAX_LINE_BYTES = 1024
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)


class WrongUnit(InputError):
    """The whole input is unusable, not only one line."""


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
    """Reads times with no offset in `zone`, going by their order through the repeated hour."""

    def __init__(self, zone: ZoneInfo) -> None:
        self._zone = zone
        self._latest_s = self._gap_s = 0.0

    def parse(self, line: bytes, now_s: float) -> tuple[float, float] | None:
        """Unix seconds and watts; None for a blank line, a comment or a header."""
        text = line.decode("utf-8-sig", "replace").strip()
        if not text or text.startswith("#"):
            return None
        separator = next((mark for mark in ";\t" if mark in text), ",")
        fields = [field.strip(' "') for field in text.rstrip(separator).split(separator)]
        if len(fields) != 2 or len(line) > _MAX_LINE_BYTES:
            raise InputError("it is not time,watts")
        if not re.search(r"\d", text) and not self._latest_s:
            if re.search(r"(?i)kw|wh\b|kilo", fields[1]):
                raise WrongUnit("the input's header names another unit; the meter reads watts")
            return None
        time_s = self._time_s(fields[0], now_s)
        if not MIN_TIME_S <= time_s <= now_s + MAX_LEAD_S:
            raise InputError("its time is before 2000, or more than a day ahead of this clock")
        # After a semicolon or tab, a comma is a decimal mark unless it could be for thousands.
        number = re.sub(r",(?!\d{3}$)", ".", fields[1])
        if not _NUMBER.fullmatch(number):
            raise InputError("its watts are not a number")
        if abs(float(number)) > MAX_TRUE_WATTS:
            raise InputError(f"its watts are beyond ±{MAX_TRUE_WATTS:,}")
        self._latest_s, self._gap_s = time_s, time_s - self._latest_s
        return time_s, float(number)

    def _time_s(self, text: str, now_s: float) -> float:
        if re.fullmatch(r"\d{9,10}(\.\d*)?|\d{13}", text):
            return float(text) / (1000 if len(text.partition(".")[0]) == 13 else 1)
        try:
            moment = datetime.fromisoformat(text)
            if moment.tzinfo:
                return moment.timestamp()
            early_s, late_s = (
                moment.replace(tzinfo=self._zone, fold=n).timestamp() for n in (0, 1)
            )
        except (ValueError, OverflowError):
            raise InputError("its time is not ISO 8601 or Unix seconds") from None
        if early_s > late_s:
            raise InputError(f"its time does not exist in {self._zone.key}")
        if not self._latest_s:
            # Started within the repeated hour, a live feed is in the pass that is going on now.
            return late_s if abs(late_s - now_s) < 1800 else early_s
        hourly = early_s == self._latest_s and self._gap_s >= 3600
        return late_s if early_s < self._latest_s or hourly else early_s

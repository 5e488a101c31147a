"""A sample, and the text of its time and its value."""

import math
import re
from dataclasses import dataclass, field
from datetime import datetime
from zoneinfo import ZoneInfo

from hushmeter.errors import InputError
from hushmeter.limits import MAX_LEAD_S, MAX_TRUE_WATTS, MIN_TIME_S

# Watts or watt-hours in each unit. Those of energy are a register's.
POWER_UNITS = {"W": 1.0, "kW": 1000.0}
ENERGY_UNITS = {"Wh": 1.0, "kWh": 1000.0}
UNITS = POWER_UNITS | ENERGY_UNITS

NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)


class UnusableInput(InputError):
    """A fault of the whole input, which stops the meter. Other errors skip one sample."""


@dataclass(frozen=True)
class Sample:
    """Watts, or a register's watt-hours, at one time. NaN means that the sensor has no value."""

    # The line or message that it came in, counted from 1.
    number: int
    time_s: float
    value: float = field(repr=False)
    # Which of several registers it is, and -1 if that one counts export.
    register: int = 0
    sign: int = 1


def parse_value(text: str, unit: str) -> float:
    """The watts or watt-hours in a number of `unit`."""
    if not NUMBER.fullmatch(text) or not math.isfinite(value := float(text) * UNITS[unit]):
        raise InputError("its value is not a number")
    if unit in POWER_UNITS and abs(value) > MAX_TRUE_WATTS:
        raise InputError(f"its watts are beyond ±{MAX_TRUE_WATTS:,}")
    return value


class TimeParser:
    """A reader of one input's times. Those with no offset are in `zone`."""

    def __init__(self, zone: ZoneInfo) -> None:
        self._zone = zone
        self._latest_s = self._gap_s = 0.0

    def parse(self, text: str, now_s: float) -> float:
        """Unix seconds, from ISO 8601 or from Unix seconds or milliseconds."""
        if re.fullmatch(r"\d{9,10}(\.\d*)?|\d{13}", text):
            time_s = float(text) / (1000 if len(text.partition(".")[0]) == 13 else 1)
        else:
            time_s = self._parse_iso(text, now_s)
        if not MIN_TIME_S <= time_s <= now_s + MAX_LEAD_S:
            raise InputError("its time is before 2000, or more than a day ahead of this clock")
        self._latest_s, self._gap_s = time_s, time_s - self._latest_s
        return time_s

    def _parse_iso(self, text: str, now_s: float) -> float:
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
        # The two differ only in the hour that repeats when the clocks go back. A live feed is in
        # the pass that is going on now, and any other shows its pass by its order.
        if min(abs(early_s - now_s), abs(late_s - now_s)) < 1800:
            return late_s if abs(late_s - now_s) < 1800 else early_s
        hourly = early_s == self._latest_s and self._gap_s >= 3600
        return late_s if early_s < self._latest_s or hourly else early_s

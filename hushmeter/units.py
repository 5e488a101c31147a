"""Durations, times and zones as people write them.

A step is a count of intervals since 1970-01-01T00:00Z: step k covers [k·interval, (k+1)·interval).
"""

import re
from datetime import UTC, datetime
from fractions import Fraction
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from hushmeter.errors import InputError

DAY_S = 86_400
_UNIT_S = {"d": DAY_S, "h": 3600, "m": 60, "s": 1}


def parse_duration_s(text: str) -> int:
    """Whole seconds in a duration such as `30s`, `5m`, `1.5h` or `35d`."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*(s|m|min|h|d)", text.strip())
    if not match:
        raise InputError(f"{text!r} is not a duration; write it like 30s, 5m, 1h or 35d")
    seconds = Fraction(match[1]) * _UNIT_S[match[2][0]]
    if seconds.denominator != 1:
        raise InputError(f"{text!r} is not a whole number of seconds")
    return int(seconds)


def format_duration(seconds: int) -> str:
    """The shortest text that `parse_duration_s` reads back."""
    unit = next(unit for unit, size in _UNIT_S.items() if seconds % size == 0)
    return f"{seconds // _UNIT_S[unit]}{unit}" if seconds else "0s"


def check_interval_s(interval_s: int) -> int:
    """Return `interval_s` if a day holds a whole number of such intervals."""
    if interval_s < 1 or DAY_S % interval_s:
        raise InputError(f"the interval must divide a day evenly, and {interval_s} s does not")
    return interval_s


def parse_zone(name: str) -> ZoneInfo:
    """The IANA time zone called `name`."""
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"unknown time zone {name!r}; use a name like Europe/London") from None


def parse_time_s(text: str, zone: str = "UTC") -> int:
    """Unix seconds of an ISO 8601 date or time. One with no offset is read in `zone`."""
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        raise InputError(f"{text!r} is not a time; write it like 2024-05-01T00:00:00Z") from None
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=parse_zone(zone))
    return int(moment.timestamp())


def format_time(time_s: int) -> str:
    """Unix seconds as `2017-08-01T00:05:00Z`."""
    return datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")

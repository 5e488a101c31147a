"""Billing periods: a month from one billing day to the next, in the utility's zone.

A period is named after the month in which it starts, like `2024-05`.
"""

import calendar
import re
from datetime import datetime
from functools import lru_cache

from hushmeter.errors import InputError
from hushmeter.units import parse_zone


def check_billing_day(billing_day: int) -> int:
    """Return `billing_day` if it is a day of the month."""
    if isinstance(billing_day, bool) or billing_day not in range(1, 32):
        raise InputError(f"the billing day must be from 1 to 31, not {billing_day!r}")
    return billing_day


def period_of(time_s: int, zone: str, billing_day: int = 1) -> str:
    """The period that bills an interval which starts at `time_s`."""
    local = datetime.fromtimestamp(time_s, parse_zone(zone))
    # Where clocks go back across midnight, the next period may have begun before its local date.
    month = local.year * 12 + local.month
    while _start_s(month, zone, billing_day) > time_s:
        month -= 1
    return f"{month // 12}-{month % 12 + 1:02}"


def period_bounds_s(period: str, zone: str, billing_day: int = 1) -> tuple[int, int]:
    """The period as [start, end) in Unix seconds."""
    match = re.fullmatch(r"([12]\d{3})-(0[1-9]|1[0-2])", period)
    if not match:
        raise InputError(f"{period!r} is not a period; write it like 2024-05")
    month = int(match[1]) * 12 + int(match[2]) - 1
    return _start_s(month, zone, billing_day), _start_s(month + 1, zone, billing_day)


def period_steps(period: str, zone: str, interval_s: int, billing_day: int = 1) -> range:
    """The steps that start within the period."""
    start_s, end_s = period_bounds_s(period, zone, billing_day)
    return range(-(-start_s // interval_s), -(-end_s // interval_s))


def day_starts_s(period: str, zone: str, billing_day: int = 1) -> list[int]:
    """When each local day of the period starts."""
    first, last = (
        datetime.fromtimestamp(time_s, parse_zone(zone)).toordinal()
        for time_s in period_bounds_s(period, zone, billing_day)
    )
    days = map(datetime.fromordinal, range(first, last))
    return [int(day.replace(tzinfo=parse_zone(zone)).timestamp()) for day in days]


@lru_cache(maxsize=1024)
def _start_s(month: int, zone: str, billing_day: int) -> int:
    """The start of the period of a month, counted from January of the year 0."""
    year, month = month // 12, month % 12 + 1
    # A month too short for the billing day uses its last.
    day = min(billing_day, calendar.monthrange(year, month)[1])
    return int(datetime(year, month, day, tzinfo=parse_zone(zone)).timestamp())

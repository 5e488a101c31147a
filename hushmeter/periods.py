"""Billing periods: calendar months in the utility's zone, named like `2024-05`."""

import re
from datetime import datetime, timedelta

from hushmeter.errors import InputError
from hushmeter.units import parse_zone


def period_of(time_s: int, zone: str) -> str:
    """The period that bills an interval which starts at `time_s`."""
    local = datetime.fromtimestamp(time_s, parse_zone(zone))
    # Where clocks go back across midnight, the repeated hour belongs to the month that has begun.
    if local.fold and time_s >= period_bounds_s(local.strftime("%Y-%m"), zone)[1]:
        local += timedelta(days=1)
    return local.strftime("%Y-%m")


def period_bounds_s(period: str, zone: str) -> tuple[int, int]:
    """The period as [start, end) in Unix seconds."""
    match = re.fullmatch(r"([12]\d{3})-(0[1-9]|1[0-2])", period)
    if not match:
        raise InputError(f"{period!r} is not a period; write it like 2024-05")
    months = int(match[1]) * 12 + int(match[2]) - 1
    start, end = (
        int(datetime(month // 12, month % 12 + 1, 1, tzinfo=parse_zone(zone)).timestamp())
        for month in (months, months + 1)
    )
    return start, end


def period_steps(period: str, zone: str, interval_s: int) -> range:
    """The steps that start within the period."""
    start_s, end_s = period_bounds_s(period, zone)
    return range(-(-start_s // interval_s), -(-end_s // interval_s))

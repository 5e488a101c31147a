"""The `[[weekly]]` rules of a tariff file, as changes of band within a week."""

import re
from collections.abc import Sequence
from datetime import time
from functools import partial
from typing import Any

import msgspec

from hushmeter.errors import InputError
from hushmeter.tariff.dated_csv import Span
from hushmeter.tariff.model import WEEK_S
from hushmeter.tariff.schedule_file import band_changes, band_index
from hushmeter.units import DAY_S

_DAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_DAY_GROUPS = {"weekdays": "mon-fri", "weekends": "sat-sun", "weekend": "sat-sun"}
_MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)


class WeeklyRule(msgspec.Struct, forbid_unknown_fields=True):
    """One `[[weekly]]` table, as it is written."""

    band: str
    days: str | list[str] = "mon-sun"
    months: str | int | list[str | int] | None = None
    start: Any = "00:00"
    end: Any = "24:00"


def weekly_changes(
    rules: Sequence[WeeklyRule], bands: Sequence[str], rest: int, *, gaps_allowed: bool
) -> dict[int, int]:
    """`Tariff.weekly_starts_s` to `weekly_bands`: twelve weeks of them if a rule names months.

    Other times are in the band `rest`, which is past the end of `bands` if there is no default.
    """
    by_month = any(rule.months is not None for rule in rules)
    weeks = range(12 if by_month else 1)
    spans = [
        Span(week * WEEK_S + start_s, week * WEEK_S + end_s, band)
        for rule in rules
        for week in (weeks if rule.months is None else _months(rule.months))
        for start_s, end_s, band in _spans(rule, bands)
    ]
    show_time = partial(_week_time, by_month=by_month)
    changes = {0: rest} | band_changes(spans, rest, show_time)
    changes = {start_s: band for start_s, band in changes.items() if start_s < len(weeks) * WEEK_S}
    for start_s, band in changes.items():
        if band == len(bands) and not gaps_allowed:
            raise InputError(f"no band covers {show_time(start_s)}; add one, or set default_band")
    return changes


def _spans(rule: WeeklyRule, bands: Sequence[str]) -> list[Span]:
    band = band_index(rule.band, bands)
    start_s, end_s = _clock_s(rule.start), _clock_s(rule.end)
    if start_s == DAY_S or start_s == end_s != 0:
        raise InputError(f"a weekly rule for {rule.band} is empty; a whole day is 00:00 to 24:00")
    # A rule that passes midnight belongs to the day on which it starts.
    length_s = (end_s - start_s) % DAY_S or DAY_S
    spans = []
    for day in _days(rule.days):
        first = day * DAY_S + start_s
        spans.append(Span(first, min(first + length_s, WEEK_S), band))
        if first + length_s > WEEK_S:
            spans.append(Span(0, first + length_s - WEEK_S, band))
    return spans


def _clock_s(value: object) -> int:
    text = value.isoformat() if isinstance(value, time) else str(value).strip()
    match = re.fullmatch(r"(\d\d?):([0-5]\d)(?::00)?", text)
    if not match or (seconds := int(match[1]) * 3600 + int(match[2]) * 60) > DAY_S:
        raise InputError(f'{text!r} is not a time of day; write it like "16:30"')
    return seconds


def _days(value: str | list[str]) -> set[int]:
    parts = [_DAY_GROUPS.get(part, part) for part in _parts(value)]
    return _places(parts, _DAYS, 'a day; write days like "mon-fri" or "sat, sun"')


def _months(value: str | int | list[str | int]) -> set[int]:
    numbered = {str(number): name.lower() for number, name in enumerate(_MONTHS, 1)}
    parts = [re.sub(r"\d+", lambda n: numbered.get(n[0], n[0]), part) for part in _parts(value)]
    return _places(parts, _MONTHS, 'a month; write months like "nov-mar" or "jun, jul"')


def _parts(value: Any) -> list[str]:
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    return [part.strip() for part in text.lower().split(",")]


def _places(parts: list[str], names: Sequence[str], what: str) -> set[int]:
    """The places in `names` that some names and ranges cover. A range may wrap round the end."""

    def place_of(text: str) -> int:
        for place, name in enumerate(names):
            if len(text) >= 3 and name.lower().startswith(text):
                return place
        raise InputError(f"{text!r} is not {what}")

    places: set[int] = set()
    for part in parts:
        ends = [place_of(text.strip()) for text in part.split("-", 1)]
        length = (ends[-1] - ends[0]) % len(names) + 1
        places |= {(ends[0] + later) % len(names) for later in range(length)}
    return places


def _week_time(seconds: int, by_month: bool) -> str:
    month, seconds = divmod(seconds, WEEK_S)
    day, minutes = divmod(seconds // 60, 24 * 60)
    text = f"{_DAYS[day]} {minutes // 60:02}:{minutes % 60:02}"
    return f"{text} in {_MONTHS[month]}" if by_month else text

"""Dates and clock times in text.

A file of any length has few distinct dates and few distinct clock times, so each is parsed once.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from functools import lru_cache

import numpy as np
import polars as pl
from numpy.typing import NDArray

from hushmeter.limits import MAX_TIME_S, MIN_TIME_S
from hushmeter.units import DAY_S
from producers.files.text.cells import factorise

# Stands for a part that the text does not have; `_BAD` for one that cannot be read.
ABSENT = -(2**40)
_BAD = ABSENT - 1
_EPOCH = date(1970, 1, 1).toordinal()
_SPREADSHEET_EPOCH_DAYS = 25_569

_CLOCK_PART = r"\d{1,2}:\d\d.*|\d{1,2} ?[AaPp][Mm]$"
_FRACTION = r"(:\d\d)[.,]\d+"
# 14h30; or 14.30, but only after a year, since alone it is a number.
_NO_COLON = r"(?:((?:^| )\d\d?)h|(\d{4} \d\d?)\.)(\d\d)(?:\.00)?$"
_CLOCK = re.compile(
    r"(\d{1,2})(?::(\d\d))?(?::(\d\d))?\s*(?:([ap])\.?m\.?|uhr)?\s*"
    r"(?:(?:utc|gmt)?([+-])(\d\d?)(?::?(\d\d))?(?: ?utc|\[.*\])?|([a-z]{1,4}))?"
)
_RANGE_END = r"(:\d\d(?:\s*[AaPp][Mm])?)\s*(?:-|–|to)\s*\d.*$"
ZONE_HOURS = {
    **dict.fromkeys(("z", "utc", "gmt", "wet"), 0),
    **{"bst": 1, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "aest": 10, "aedt": 11},
    **{"mez": 1, "mesz": 2},
    **{"edt": -4, "est": -5, "cdt": -5, "cst": -6, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8},
}
_MONTHS = (
    "jan|ene", "f[eé][bv]", "m[aä]r|mrt", "a[pvb]r", "ma[yi]|mei", "jun|juin",
    "jul|juil", "aug|ao[uû]|ago", "sep", "o[ck]t", "nov", "d[eé][cz]|dic",
)  # fmt: skip
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]?\s+")
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.](\d\d?)[-/.](\d\d?)|(\d\d)(\d\d))")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)[-/.] ?(\d{4}|\d\d)")
_NAMED = (
    re.compile(r"(?P<d>\d\d?)(?:st|nd|rd|th)?[-/. ]*(?P<m>[^\W\d]{3,})[-/., ]*(?P<y>\d{4}|\d\d)"),
    re.compile(r"(?P<m>[^\W\d]{3,})[-/. ]+(?P<d>\d\d?)(?:st|nd|rd|th)?[-/, ]+(?P<y>\d{4}|\d\d)"),
    re.compile(r"(?P<y>\d{4})[-/ ](?P<m>[^\W\d]{3,})[-/ ](?P<d>\d\d?)"),
)


@dataclass(frozen=True)
class Times:
    """The parts of each text, in seconds. A part that it lacks is `ABSENT`."""

    date_s: NDArray[np.int64]
    clock_s: NDArray[np.int64]
    offset_s: NDArray[np.int64]

    @property
    def wall_s(self) -> NDArray[np.int64]:
        """What a clock on the wall showed, counted like Unix time. Negative with no date."""
        return self.date_s + np.maximum(self.clock_s, 0)


def _bare(text: str) -> str:
    return _WEEKDAY.sub("", text.lower().strip(" \t\xa0,_\"'").removesuffix("t").strip())


@lru_cache(maxsize=1 << 16)
def date_s(text: str, day_first: bool) -> int:
    """The midnight that starts a date, counted like Unix time. Negative if `text` is none."""
    text = _bare(text)
    if not text:
        return ABSENT
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = (int(part) for part in match.groups() if part)
    elif match := _YEAR_LAST.fullmatch(text):
        day, month, year = int(match[1]), int(match[3]), int(match[4])
        if not day_first:
            day, month = month, day
    elif match := next(filter(None, (form.fullmatch(text) for form in _NAMED)), None):
        name = match["m"]
        month = next((n for n, form in enumerate(_MONTHS, 1) if re.match(form, name)), 0)
        day, year = int(match["d"]), int(match["y"])
    else:
        return _BAD
    try:
        return (date(year + 2000 * (year < 100), month, day).toordinal() - _EPOCH) * DAY_S
    except ValueError:
        return _BAD


@lru_cache(maxsize=1 << 18)
def _clock_s(text: str) -> tuple[int, int]:
    """Seconds since midnight, and the offset from UTC."""
    if not text:
        return ABSENT, ABSENT
    match = _CLOCK.fullmatch(text.lower().strip(" \"'"))
    if not match:
        return _BAD, ABSENT
    hour, minute, second = (int(part or 0) for part in match.groups()[:3])
    half, sign, hours, minutes, zone = match.groups()[3:]
    clock_s = (hour % 12 + 12 * (half == "p") if half else hour) * 3600 + minute * 60 + second
    if max(minute, second) > 59 or clock_s > DAY_S or (half and hour > 12):
        return _BAD, ABSENT
    if sign:
        return clock_s, int(f"{sign}1") * (int(hours) * 3600 + int(minutes or 0) * 60)
    if zone:
        return (clock_s, ZONE_HOURS[zone] * 3600) if zone in ZONE_HOURS else (_BAD, ABSENT)
    return clock_s, ABSENT


def offset_s(zone: str) -> int:
    """The offset from UTC that a text like `+01:00`, `UTC-5` or `CET` stands for, or `ABSENT`."""
    return _clock_s(f"0:00 {zone}")[1]


@lru_cache(maxsize=1 << 16)
def time_kind(text: str) -> str | None:
    """Whether `text` is a "date", a "clock" or a "datetime". Bare numbers are none of them."""
    if re.fullmatch(r"\d{8}T\d{4,6}(Z|[+-]\d+)?", text):
        return "datetime"
    text = re.sub(_NO_COLON, r"\1\2:\3", text)
    plain = re.sub(_RANGE_END, r"\1", re.sub(_FRACTION, r"\1", text))
    day, clock, *_ = [*re.split(f"({_CLOCK_PART})", plain, maxsplit=1), ""]
    day_s, clock_s = max(date_s(day, True), date_s(day, False)), _clock_s(clock)[0]
    if _BAD in (day_s, clock_s) or text.isdigit():
        return None
    if day_s == ABSENT:
        return None if clock_s == ABSENT else "clock"
    return "date" if clock_s == ABSENT else "datetime"


def are_ranges(texts: Iterable[str]) -> bool:
    """Whether these are like `00:00-00:30`, as opposed to times with a negative offset."""
    ends = {match[0][3:] for text in texts if (match := re.search(_RANGE_END, text))}
    # A zone has at most two offsets.
    return len(ends) > 2 or any(re.match(r"\D*(- |–|to)", end) for end in ends)


def day_orders(texts: pl.Series) -> set[str]:
    """What the dates show: "day" or "month" comes first, or "either" for one like 01/02/2024."""
    found = set()
    for text in _halves(texts.drop_nulls().unique())[0].unique().to_list():
        if match := _YEAR_LAST.fullmatch(_bare(text)):
            first, second = int(match[1]), int(match[3])
            if first > 12 >= second:
                found.add("day")
            elif second > 12 >= first:
                found.add("month")
            elif first != second and first <= 12:
                found.add("dotted" if match[2] == "." else "either")
    return found


def _halves(texts: pl.Series) -> tuple[pl.Series, pl.Series]:
    # The commonest form needs no search.
    if texts.str.contains(r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d").all():
        return texts.str.slice(0, 10), texts.str.slice(11)
    text = pl.col("text")
    halves = (
        pl.DataFrame({"text": texts})
        .with_columns(clock=text.str.extract(_CLOCK_PART, 0).fill_null(""))
        .with_columns(text.str.strip_suffix(pl.col("clock")))
    )
    return halves["text"], halves["clock"]


def parse_times(texts: pl.Series, day_first: bool, ranges: bool = False) -> Times:
    """The parts of each of `texts`. One that cannot be read has no parts."""
    texts = texts.fill_null("")
    if texts.approx_n_unique() > len(texts) // 4:  # type: ignore[operator]
        return Times(*_parse(texts, day_first, ranges))
    codes, distinct = factorise(texts)
    return Times(*(part[codes] for part in _parse(distinct, day_first, ranges)))


def _parse(texts: pl.Series, day_first: bool, ranges: bool) -> list[NDArray[np.int64]]:
    if parts := _parse_plain_iso(texts):
        return parts
    numbers = texts.cast(pl.Float64, strict=False)
    if numbers.null_count() == len(texts):
        return _parse_text(texts, day_first, ranges)
    parts, counted = _parse_numbers(numbers.to_numpy())
    if len(rest := np.flatnonzero(~counted)):
        for part, parsed in zip(parts, _parse_text(texts[rest], day_first, ranges), strict=True):
            part[rest] = parsed
    return parts


def _parse_plain_iso(texts: pl.Series) -> list[NDArray[np.int64]] | None:
    """The parts of `texts` if all have one form like `2024-01-31T08:00:00Z`, which is fastest."""
    form = len(texts) and re.fullmatch(r"\d{4}-\d\d-\d\d([T ])\d\d:\d\d(:\d\d)?(Z?)", texts[0])
    if not form or not (texts.str.len_bytes() == len(form[0])).all():
        return None
    pattern = f"%Y-%m-%d{form[1]}%H:%M{':%S' if form[2] else ''}{form[3]}"
    moments = texts.str.to_datetime(pattern, time_unit="ms", strict=False, cache=False)
    if moments.null_count():
        return None
    wall_s = moments.to_physical().to_numpy() // 1000
    day_s = wall_s // DAY_S * DAY_S
    return [day_s, wall_s - day_s, np.full(len(texts), 0 if form[3] else ABSENT)]


def _parse_numbers(
    numbers: NDArray[np.float64],
) -> tuple[list[NDArray[np.int64]], NDArray[np.bool_]]:
    """Unix times and spreadsheet serial days, whose ranges for this century do not overlap."""
    wall_s, offsets_s = np.zeros(len(numbers), np.int64), np.full(len(numbers), ABSENT)
    for per_second in (1, 1e3, 1e6, 1e9, None):
        with np.errstate(over="ignore"):
            seconds = (
                numbers / per_second if per_second else (numbers - _SPREADSHEET_EPOCH_DAYS) * DAY_S
            )
        fits = (seconds >= MIN_TIME_S) & (seconds < MAX_TIME_S)
        wall_s[fits] = np.floor(seconds[fits]) if per_second else np.rint(seconds[fits])
        offsets_s[fits] = 0 if per_second else ABSENT
    return [wall_s - wall_s % DAY_S, wall_s % DAY_S, offsets_s], wall_s > 0


def _parse_text(texts: pl.Series, day_first: bool, ranges: bool) -> list[NDArray[np.int64]]:
    if ranges:
        texts = texts.str.replace(_RANGE_END, "$1")
    if not texts.str.contains(":", literal=True).all():
        texts = texts.str.replace(r"^(\d{8})[T ]?(\d\d)(\d\d)(\d\d)", "$1 $2:$3:$4")
        texts = texts.str.replace(r"^(\d{8})[T ]?(\d\d)(\d\d)", "$1 $2:$3")
        texts = texts.str.strip_chars().str.replace(_NO_COLON, "${1}${2}:${3}")
    days, clocks = _halves(texts)
    if clocks.str.contains_any([".", ","]).any():
        clocks = clocks.str.replace(_FRACTION, "$1")
    codes, distinct = factorise(days)
    day_s = np.array([date_s(text, day_first) for text in distinct.to_list()], np.int64)[codes]
    codes, distinct = factorise(clocks)
    table = np.array(list(map(_clock_s, distinct.to_list())), np.int64).reshape(-1, 2)
    clock_s, offsets_s = table[:, 0][codes], table[:, 1][codes]
    bad = (day_s == _BAD) | (clock_s == _BAD)
    day_s[bad] = clock_s[bad] = ABSENT
    return [day_s, clock_s, offsets_s]

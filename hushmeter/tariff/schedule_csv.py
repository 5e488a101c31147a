"""Reads a dated schedule of bands from CSV: `time,band` at even steps, or `start,end,band`."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from hushmeter.errors import InputError
from hushmeter.limits import MAX_TIME_S, MIN_TIME_S
from hushmeter.units import parse_zone

_MAX_FILE_BYTES = 32 << 20
_DATE = re.compile(r"(\d{4}|\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d?)(?:[T\s]+(.+))?")
_CLOCK = re.compile(r"(\d\d?)(:\d\d[\d:.]*)\s*([AP]M)?\s*(Z|UTC|GMT|[-+][\d:]+)?", re.IGNORECASE)


class Span(NamedTuple):
    """A band's index over [start_s, end_s)."""

    start_s: int
    end_s: int
    band: int


class _Row(NamedTuple):
    line: int
    times: list[str]
    band: int


def read_text(path: Path, *code_pages: str) -> str:
    """A small text file in UTF-8 or UTF-16, else in one of `code_pages`."""
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', error)}") from None
    if len(data) > _MAX_FILE_BYTES:
        raise InputError(f"is larger than {_MAX_FILE_BYTES >> 20} MB")
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    for encoding in ("utf-16",) if wide else ("utf-8-sig", *code_pages):
        with suppress(UnicodeDecodeError):
            if "\0" not in (text := data.decode(encoding)):
                return re.sub(r"\r+\n?", "\n", text)
    raise InputError("is not text in a known encoding; save it as UTF-8")


def band_index(name: str, bands: Sequence[str]) -> int:
    """Where `name` stands in `bands`, whatever its case."""
    for index, band in enumerate(bands):
        if band.strip().casefold() == name.strip().casefold():
            return index
    raise InputError(f"the band {name[:64]!r} has no price; prices_per_kwh has {', '.join(bands)}")


def unix_s(moment: datetime, zone: str | None) -> int:
    """Unix seconds of a schedule's time. One with no offset is read in `zone`."""
    if moment.tzinfo is None:
        if zone is None:
            raise InputError(
                f'{moment} has no UTC offset; set schedule_timezone, like "UTC" or "Europe/London"'
            )
        moment = moment.replace(tzinfo=parse_zone(zone))
    time_s = int(moment.timestamp())
    if not MIN_TIME_S <= time_s <= MAX_TIME_S:
        raise InputError(f"{moment} is outside the years 2000 to 2099")
    if datetime.fromtimestamp(time_s, moment.tzinfo) != moment.replace(microsecond=0):
        raise InputError(
            f"the clocks in {zone} skip {moment:%Y-%m-%d %H:%M}; "
            'if the schedule ignores summer time, set schedule_timezone = "UTC"'
        )
    return time_s


def read_schedule(path: Path, bands: Sequence[str], zone: str | None) -> list[Span]:
    """The spans in a CSV file. Columns are told by what they hold, so any header will do."""
    try:
        # A wrong guess at a code page can change only names, and a changed band name is refused.
        rows = _rows(read_text(path, "cp1252"), bands)
        if all(re.match(r"\d{4}", time) for row in rows for time in row.times):
            return _spans(rows, zone, day_first=True)
        return _spans_in_either_order(rows, zone)
    except InputError as error:
        raise InputError(f"schedule {path}: {error}") from None


def _rows(text: str, bands: Sequence[str]) -> list[_Row]:
    table = _table(text)
    names = {band.strip().casefold() for band in bands}
    for _, sample in table:
        dates = [column for column, cell in enumerate(sample) if _DATE.fullmatch(cell)]
        named = [column for column, cell in enumerate(sample) if cell.casefold() in names]
        if dates and named:
            break
    else:
        raise InputError(
            f"no row has both a time like 2024-05-01 16:00 and one of the bands {', '.join(bands)}"
        )
    clocks = [column for column, cell in enumerate(sample) if _CLOCK.fullmatch(cell)]
    if len(dates) > 2 or len(named) > 1 or clocks not in ([], [column + 1 for column in dates]):
        raise InputError("the columns are ambiguous; keep only time,band or start,end,band")
    rows: list[_Row] = []
    for line, cells in table:
        cells = cells + [""] * len(sample)
        times = [f"{cells[at]} {cells[at + 1]}" if clocks else cells[at] for at in dates]
        is_heading = not re.match(r"\d+[-/.]", times[0]) and cells[named[0]].casefold() not in names
        if is_heading and not rows:
            continue
        try:
            rows.append(_Row(line, times, band_index(cells[named[0]], bands)))
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None
    return rows


def _table(text: str) -> list[tuple[int, list[str]]]:
    """Each line's number and trimmed cells, without blank lines and comments."""
    separator = max(",;\t|", key=text.count)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        table = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}") from None
    return [(line, cells) for line, cells in table if any(cells) and not cells[0].startswith("#")]


def _spans_in_either_order(rows: list[_Row], zone: str | None) -> list[Span]:
    """Dates such as 01/02/2024, where only one order of day and month makes a schedule."""
    results, errors = [], []
    for day_first in (True, False):
        try:
            results.append(_spans(rows, zone, day_first))
        except InputError as error:
            errors.append(str(error))
    if not results:
        raise InputError("; with the month first, ".join(dict.fromkeys(errors)))
    if results[0] != results[-1]:
        raise InputError(
            f"{rows[-1].times[0]!r} could have the day or the month first; "
            "write dates like 2024-05-01"
        )
    return results[0]


def _spans(rows: list[_Row], zone: str | None, day_first: bool) -> list[Span]:
    moments = [[_moment(text, row.line, day_first) for text in row.times] for row in rows]
    if moments[0][0].replace(tzinfo=None) > moments[-1][0].replace(tzinfo=None):
        rows, moments = rows[::-1], moments[::-1]
    # Of two columns, the one with the earlier first time holds the starts.
    columns = sorted(_column_s(column, zone) for column in zip(*moments, strict=True))
    if len(columns) == 1:
        return _even_spans(rows, [moment for (moment,) in moments], columns[0], zone)
    spans = []
    for row, start_s, end_s in zip(rows, *columns, strict=True):
        if end_s <= start_s:
            raise InputError(f"line {row.line}: the end must come after the start")
        spans.append(Span(start_s, end_s, row.band))
    return spans


def _column_s(moments: Sequence[datetime], zone: str | None) -> list[int]:
    """Unix seconds. A local time that comes again in the autumn is its second occurrence."""
    seen: set[datetime] = set()
    times_s = []
    for moment in moments:
        times_s.append(unix_s(moment.replace(fold=int(moment in seen)), zone))
        seen.add(moment)
    return times_s


def _even_spans(
    rows: list[_Row], moments: list[datetime], starts_s: list[int], zone: str | None
) -> list[Span]:
    """Each row lasts until the next. A hole is refused, or it would take its neighbour's price."""
    at = dict(zip(starts_s, zip(rows, moments, strict=True), strict=True))
    if len(at) < 2:
        raise InputError("one time does not say how long its band lasts; use start,end,band")
    steps_s = Counter(later - earlier for earlier, later in pairwise(sorted(at)))
    step_s = steps_s.most_common(1)[0][0]
    ends_s = {}
    for start_s, end_s in pairwise(sorted(at)):
        (before, earlier), (row, later) = at[start_s], at[end_s]
        # A day is one step on the clock, even when it has 23 or 25 hours.
        on_clock = later.replace(tzinfo=None) - earlier.replace(tzinfo=None)
        if step_s not in (end_s - start_s, on_clock.total_seconds()):
            raise InputError(
                f"line {row.line}: the rows are not evenly spaced between {before.times[0]} and "
                f"{row.times[0]}; add what is missing, or use start,end,band"
            )
        ends_s[start_s] = end_s
    ends_s[end_s] = unix_s(later + on_clock, zone) if step_s >= 86_400 else end_s + step_s
    return [Span(start, ends_s[start], row.band) for start, row in zip(starts_s, rows, strict=True)]


def _moment(text: str, line: int, day_first: bool) -> datetime:
    date = _DATE.fullmatch(text.strip())
    clock = _CLOCK.fullmatch(date[4] or "0:00") if date else None
    if date and clock:
        year, month, day = date.group(1, 2, 3)
        if len(year) < 4:
            year, month, day = date.group(3, 2, 1) if day_first else date.group(3, 1, 2)
        hour = int(clock[1])
        if clock[3]:
            hour = hour % 12 + 12 * (clock[3].upper() == "PM")
        offset = "Z" if (clock[4] or "").isalpha() else clock[4] or ""
        with suppress(ValueError):
            return datetime.fromisoformat(
                f"{year}-{month:0>2}-{day:0>2}T{hour:02}{clock[2]}{offset}"
            )
    raise InputError(f"line {line}: {text[:40]!r} is not a time like 2024-05-01 16:00")

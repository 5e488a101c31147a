"""Reads a CSV file of dated values, such as bands or prices: `time,value` or `start,end,value`."""

import codecs
import csv
import io
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from hushmeter.errors import InputError
from hushmeter.limits import MAX_TIME_S, MIN_TIME_S
from hushmeter.units import parse_zone

_MAX_FILE_BYTES = 32 << 20
_DATE = re.compile(r"(\d{4}|\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d?)(?:[T\s]+(.+))?")
_CLOCK = re.compile(r"(\d\d?)(:\d\d[\d:.]*)\s*([AP]M)?\s*(Z|UTC|GMT|[-+][\d:]+)?", re.IGNORECASE)
_END_HEADER = re.compile(r"(?<![a-z])(end(e|ing|time)?|to|until|bis|fin)(?![a-z])", re.IGNORECASE)
_START_HEADER = re.compile("start|begin|from|von", re.IGNORECASE)


class Span(NamedTuple):
    """A value over [start_s, end_s): a band's index, or a price in whole units."""

    start_s: int
    end_s: int
    value: int


class DatedRow(NamedTuple):
    """A row of the file: its one or two times as they are written, and its value."""

    line: int
    times: list[str]
    value: int
    # Its header says that a lone time is where the value ends.
    is_end: bool


class ValueColumn(ABC):
    """What a kind of file has beside its times."""

    # For messages: the column's name, and what one of its cells holds.
    name: str
    holds: str

    @abstractmethod
    def matches(self, cell: str) -> bool:
        """Whether a cell could be one of this column."""

    @abstractmethod
    def parse(self, cell: str) -> int | None:
        """A cell's value, or None if its row is to be left out."""

    @abstractmethod
    def ends_s(
        self, rows: list[DatedRow], moments: list[datetime], starts_s: list[int], zone: str | None
    ) -> dict[int, int]:
        """The end for each start, in a file of two or more times that gives no ends."""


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


def read_spans(path: Path, column: ValueColumn, zone: str | None) -> list[Span]:
    """The spans in a CSV file. Columns are told by what they hold, so it needs no header."""
    # A wrong guess at a code page can change only names, and a changed band name is refused.
    rows = _rows(read_text(path, "cp1252"), column)
    if all(re.match(r"\d{4}", time) for row in rows for time in row.times):
        return _spans(rows, column, zone, day_first=True)
    return _spans_in_either_order(rows, column, zone)


def _rows(text: str, column: ValueColumn) -> list[DatedRow]:
    table = _table(text)
    for _, sample in table:
        dates = [at for at, cell in enumerate(sample) if _DATE.fullmatch(cell)]
        values = [at for at, cell in enumerate(sample) if column.matches(cell)]
        if dates and values:
            break
    else:
        raise InputError(f"no row has both a time like 2024-05-01 16:00 and {column.holds}")
    ambiguous = (
        f"the columns are ambiguous; keep only time,{column.name} or start,end,{column.name}"
    )
    clocks = [at for at, cell in enumerate(sample) if _CLOCK.fullmatch(cell)]
    if len(dates) > 2 or len(values) > 1 or clocks not in ([], [at + 1 for at in dates]):
        raise InputError(ambiguous)
    rows: list[DatedRow] = []
    is_end = False
    for line, cells in table:
        cells = cells + [""] * len(sample)
        times = [f"{cells[at]} {cells[at + 1]}" if clocks else cells[at] for at in dates]
        if not (rows or re.match(r"\d+[-/.]", times[0]) or column.matches(cells[values[0]])):
            header = " ".join(cells[at] for at in dates + clocks)
            is_end = bool(_END_HEADER.search(header) and not _START_HEADER.search(header))
            continue
        try:
            # A decimal comma, in a file that is split on commas, spills into the next cell.
            if column.matches(cells[values[0] + 1]):
                raise InputError(ambiguous)
            if (value := column.parse(cells[values[0]])) is not None:
                rows.append(DatedRow(line, times, value, is_end))
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None
    return rows


def _table(text: str) -> list[tuple[int, list[str]]]:
    """Each line's number and trimmed cells, without blank lines and comments."""
    # A comma comes last, since it may be a decimal mark.
    lines = sum(1 for line in text.splitlines() if line.strip())
    separator = next((mark for mark in ";\t|" if 2 * text.count(mark) >= lines), ",")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        table = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}") from None
    return [(line, cells) for line, cells in table if any(cells) and not cells[0].startswith("#")]


def _spans_in_either_order(
    rows: list[DatedRow], column: ValueColumn, zone: str | None
) -> list[Span]:
    """Dates such as 01/02/2024, where only one order of day and month makes a schedule."""
    results, errors = [], []
    for day_first in (True, False):
        try:
            results.append(_spans(rows, column, zone, day_first))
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


def _spans(
    rows: list[DatedRow], column: ValueColumn, zone: str | None, day_first: bool
) -> list[Span]:
    moments = [[_moment(text, row.line, day_first) for text in row.times] for row in rows]
    if moments[0][0].replace(tzinfo=None) > moments[-1][0].replace(tzinfo=None):
        rows, moments = rows[::-1], moments[::-1]
    # Of two columns, the one with the earlier first time holds the starts.
    columns = sorted(_column_s(times, zone) for times in zip(*moments, strict=True))
    if len(columns) == 1:
        if len(set(columns[0])) < 2:
            raise InputError(
                f"one time does not say how long its {column.name} lasts; "
                f"use start,end,{column.name}"
            )
        ends_s = column.ends_s(rows, [moment for (moment,) in moments], columns[0], zone)
        if rows[0].is_end:
            # The time before says how long a row is that ends here.
            stamps_s = sorted(ends_s)
            earlier_s = dict(zip(stamps_s, [stamps_s[0], *stamps_s], strict=False))
            lengths_s = {end_s: ends_s[at_s] - at_s for end_s, at_s in earlier_s.items()}
            columns.insert(0, [end_s - lengths_s[end_s] for end_s in columns[0]])
        else:
            columns.append([ends_s[start_s] for start_s in columns[0]])
    spans = []
    for row, start_s, end_s in zip(rows, *columns, strict=True):
        if end_s <= start_s:
            raise InputError(f"line {row.line}: the end must come after the start")
        spans.append(Span(start_s, end_s, row.value))
    return spans


def _column_s(moments: Sequence[datetime], zone: str | None) -> list[int]:
    """Unix seconds. A local time that comes again in the autumn is its second occurrence."""
    seen: set[datetime] = set()
    times_s = []
    for moment in moments:
        times_s.append(unix_s(moment.replace(fold=int(moment in seen)), zone))
        seen.add(moment)
    return times_s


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

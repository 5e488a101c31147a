"""NEM12, the interval data of AEMO's Meter Data File Format.

A 200 record opens a channel of a connection point (NMI), each 300 record holds a day of it, and
400 records give the quality of that day's intervals. The 100, 500 and 900 records hold no readings.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hushmeter.errors import InputError
from hushmeter.limits import MAX_TIME_S, MIN_TIME_S
from hushmeter.units import DAY_S
from producers.files import words
from producers.files.formats.source import Advance, Source
from producers.files.layout.meters import Meters
from producers.files.options import ReadOptions
from producers.files.report import Report, about, quoted
from producers.files.series.rows import ENERGY, POWER, Channel, LoadedTable, Rows
from producers.files.text.times import date_s

# Market time is Australian Eastern Standard Time all year.
_MARKET_OFFSET_S = 10 * 3600
# A suffix's first letter: the master meter, the mean of two meters, their net, the check meter.
# All measure the same energy, so only the first of these that an element has for a day is read.
_STREAMS = ("EB", "DA", "N", "FC")
# The format speaks as the market does: its "import" is what a home sends to the grid.
_FROM_THE_HOME = "BAC"
_RECORD = re.compile(r'[ "]*\d[05]0[ "]*([,;\t]|$)')


class _Stream(NamedTuple):
    """What a 200 record says of the days below it."""

    nmi: str
    suffix: str
    unit: words.Unit | None
    interval_s: int

    @property
    def rank(self) -> int:
        """Its place in `_STREAMS`, or -1 if its letter is not known."""
        return next((n for n, letters in enumerate(_STREAMS) if self.suffix[0] in letters), -1)


@dataclass
class _Day:
    """One 300 record."""

    stream: _Stream
    line: int
    start_s: int
    updated: str
    values: NDArray[np.float64] = field(repr=False)
    # Each interval's flag: Actual, Estimated, Substituted, Final substitute, Null or Variable.
    quality: NDArray[np.str_]


def load(
    source: Source, options: ReadOptions, meters: Meters, report: Report, advance: Advance
) -> LoadedTable:
    """The active energy in `source`, with a meter for each NMI."""
    days = sorted(_days(source, advance), key=lambda day: day.updated, reverse=True)
    fates = _fates({day.stream for day in days}, options)
    channels: dict[Channel, int] = {}
    parts, flags = [], Counter[str]()
    best: dict[tuple[str, str, int], int] = {}
    latest: dict[tuple[str, str, int], str] = {}
    for day in sorted(days, key=lambda day: (day.stream.nmi, day.stream.rank)):
        stream, count, place = day.stream, len(day.values), report.places(np.array([day.line]))
        if not stream.unit or fates[stream] not in ("import", "export"):
            report.skip(fates[stream], place)
            continue
        if (
            ""
            < day.updated
            < latest.setdefault((stream.nmi, stream.suffix, day.start_s), day.updated)
        ):
            report.skip("superseded", place)
            continue
        element = stream.nmi, stream.suffix[1:], day.start_s
        if stream.rank >= 0 and best.setdefault(element, stream.rank) < stream.rank:
            report.skip("second_measure", place)
            continue
        values = np.where(day.quality == "N", np.nan, day.values * stream.unit.size)
        report.skip("missing", place.repeat(np.isnan(values).sum()))
        flags.update(day.quality.tolist())
        kind = POWER if stream.unit.is_power else ENERGY
        channel = Channel(stream.suffix.lower(), fates[stream] == "export", kind)
        local = options.file_timezone is not None
        time_s = day.start_s + np.arange(count) * stream.interval_s - _MARKET_OFFSET_S * (not local)
        number = channels.setdefault(channel, len(channels))
        meter = meters.codes([stream.nmi])
        parts.append(Rows.of(meter, number, time_s, local, stream.interval_s, values, place))
    if made_up := flags["E"] + flags["S"] + flags["F"]:
        report.note(f"{source.name}: estimated or substituted values, read as given: {made_up:,}")
    shown = {"skip_label": "skipped", "other_quantity": "not active energy"}
    report.files.append(
        {
            "file": source.name,
            "format": source.format,
            "timezone": options.file_timezone or "UTC+10, the market's time",
            "labels": {
                s.suffix: shown.get(fate, fate) for s, fate in sorted(fates.items(), key=str)
            },
        }
    )
    return LoadedTable(source.name, Rows.by_meter(parts), list(channels))


def _records(source: Source, advance: Advance) -> Iterator[tuple[int, list[str]]]:
    records: list[tuple[int, str]] = []
    for lines, block in source.blocks(advance=advance):
        for line, text in zip(lines.tolist(), block.decode().split("\n"), strict=False):
            # Mail and editors wrap a day's long record.
            if records and not _RECORD.match(text) and re.match(r"\W*300", records[-1][1]):
                line, text = records[-1][0], records.pop()[1] + text
            source.limits.check_columns(max(map(text.count, ",;\t")) + 1)
            records.append((line, text))
    separator = next((mark for _, text in records for mark in text if mark in ",;\t"), ",")
    for line, text in records:
        try:
            fields = [cell.strip() for cell in next(csv.reader([text], delimiter=separator))]
        except csv.Error:
            raise InputError(f"line {line} is not a NEM12 record") from None
        if any(fields):
            # Customers' downloads leave out the empty fields at a record's end.
            yield line, fields + [""] * 9


def _days(source: Source, advance: Advance) -> Iterator[_Day]:
    stream, day = None, None
    for line, fields in _records(source, advance):
        with about(f"line {line}"):
            if fields[0] == "200":
                stream, day = _stream(fields), None
            elif fields[0] == "300" and stream:
                yield (day := _day(stream, line, fields))
            elif fields[0] == "400" and day:
                first, last = (int(n) if n.isdecimal() else 0 for n in fields[1:3])
                if not 1 <= first <= last <= len(day.values):
                    raise InputError("its intervals are not among those of the 300 record above")
                day.quality[first - 1 : last] = fields[3][:1].upper()
            elif fields[0] == "250" or fields[1].upper() == "NEM13":
                raise InputError("is NEM13, which has no intervals; ask the utility for NEM12")
            elif fields[0] not in ("100", "500", "900"):
                raise InputError("is not a NEM12 record that may stand here; mend or remove it")


def _stream(fields: list[str]) -> _Stream:
    minutes = int(fields[8]) if fields[8].isdecimal() else 0
    if not minutes or DAY_S % (minutes * 60) or not fields[1] or not fields[4]:
        raise InputError("a 200 record needs an NMI, a suffix and minutes that divide a day")
    unit = words.UNITS.get(fields[7].lower())
    if not unit and fields[4][0].upper() in "".join(_STREAMS) and not words.is_other(fields[7]):
        raise InputError("a 200 record of active energy needs a unit such as kWh in its 8th field")
    return _Stream(fields[1], fields[4].upper(), unit, minutes * 60)


def _day(stream: _Stream, line: int, fields: list[str]) -> _Day:
    count, start_s = DAY_S // stream.interval_s, date_s(fields[1], True)
    if not MIN_TIME_S + DAY_S <= start_s < MAX_TIME_S - DAY_S:
        raise InputError("a 300 record needs a date in the years 2000 to 2099")
    try:
        values = np.array(
            [cell.replace(",", ".") or "nan" for cell in fields[2 : 2 + count]], float
        )
        flag, _, _, updated = fields[2 + count : 6 + count]
        if not re.fullmatch(r"(?i)[AEFNSV]\d*", flag) and (flag or not fields[1 + count]):
            raise ValueError
    except ValueError:
        raise InputError(
            f"a 300 record needs {count} numbers and a quality flag, as the 200 record above says"
        ) from None
    return _Day(stream, line, start_s, updated, values, np.full(count, flag[:1].upper() or "A"))


def _fates(streams: set[_Stream], options: ReadOptions) -> dict[_Stream, str]:
    """For each stream "import", "export", or the reason for which it is skipped."""
    exports, skipped = (
        {t.upper() for t in ts} for ts in (options.export_labels, options.skip_labels)
    )
    fates = {s: "skip_label" for s in streams if s.suffix in skipped}
    fates |= {s: "other_quantity" for s in streams if not s.unit}
    read = streams - fates.keys()
    unknown = sorted({s.suffix for s in read if s.rank < 0} - exports)
    if unknown and not exports and len({s.suffix for s in read}) > 1:
        raise InputError(
            f"does not say whether {quoted(unknown)} is import or export; name the suffixes of "
            "export with --export-label, or leave some out with --skip-label"
        )
    sent = {s for s in read if s.suffix in exports or s.suffix[0] in _FROM_THE_HOME}
    return fates | {s: "export" if s in sent else "import" for s in read}

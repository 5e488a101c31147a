"""Green Button XML: the NAESB ESPI resources in an Atom feed.

Links lead from each IntervalBlock to its MeterReading, and from there to the ReadingType, which
says what the values are, and to the UsagePoint, which is the meter.
"""

from array import array
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn
from xml.parsers import expat

import numpy as np
from numpy.typing import NDArray

from hushmeter.errors import InputError
from hushmeter.limits import MAX_TIME_S, MIN_TIME_S
from hushmeter.units import DAY_S, format_duration
from producers.files.formats.source import Advance, Source
from producers.files.layout.meters import Meters
from producers.files.options import ReadOptions
from producers.files.report import Report
from producers.files.series.register import is_register
from producers.files.series.rows import ENERGY, POWER, REGISTER, Channel, LoadedTable, Rows
from producers.files.text.cells import Mask

_RESOURCES = ("UsagePoint", "MeterReading", "ReadingType", "IntervalBlock")
# The schema's codes for uom, flowDirection, commodity and accumulationBehaviour. 0 is "not stated".
_KINDS = {72: ENERGY, 38: POWER}
_FLOWS = {0: "forward", 1: "forward", 4: "net", 19: "reverse"}
_ELECTRICITY = (0, 1, 2)
_RUNNING_TOTALS = (1, 2, 3, 9, 13, 14)
# The dataQualifier of a plain value, a mean or a sum. The others are extremes and thresholds.
_PLAIN = (0, 2, 12, 26)
_MAX_DEPTH = 100


@dataclass
class _Entry:
    """One Atom entry: its links, and the resource that it holds."""

    line: int
    resource: str = ""
    links: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    # The text of each element, by its name.
    fields: dict[str, str] = field(default_factory=dict, repr=False)
    # Four numbers for each IntervalReading: start, duration, value and line. NaN for one it lacks.
    readings: "array[float]" = field(default_factory=lambda: array("d"), repr=False)

    def code(self, name: str) -> int:
        try:
            return int(self.fields.get(name) or 0)
        except ValueError:
            raise InputError(f"line {self.line}: its {name} is not a whole number") from None


class _Series(NamedTuple):
    """What a ReadingType says of the blocks of one meter."""

    flow: str
    kind: str
    interval_s: int
    reading_type: int


# For each series, a row for each reading: start, duration, value and line.
_Readings = dict[_Series, NDArray[np.float64]]


class _FeedParser:
    """Collects a feed's entries as its bytes arrive. A DOCTYPE is refused, so no entity expands."""

    def __init__(self, source: Source, advance: Advance) -> None:
        self.entries = [_Entry(1)]
        self._path: list[str] = []
        self._text: list[str] = []
        self._reading: dict[str, str] = {}
        self._next_start_s = np.nan
        parser = self._parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartDoctypeDeclHandler = self._refuse_doctype
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._text.append
        self._last_tag = fed = 0
        try:
            for data in source.unpacked(1 << 19, advance):
                parser.Parse(data if fed else data.lstrip(), False)
                fed += len(data)
                # A whole feed is often one line, so the limit is on what stands between two tags.
                source.limits.check_line(fed - self._last_tag)
            parser.Parse(b"", True)
        except expat.ExpatError as error:
            raise InputError(f"is damaged XML: {error}; download it again") from None

    def _refuse_doctype(self, *_: object) -> NoReturn:
        raise InputError("has a DOCTYPE, which Green Button files do not; remove it")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition(":")[2]
        self._path.append(name)
        self._text.clear()
        self._last_tag = self._parser.CurrentByteIndex
        if len(self._path) > _MAX_DEPTH:
            raise InputError("is XML, but nested too deeply to be a Green Button feed")
        if name == "entry" or (name in _RESOURCES and self.entries[-1].resource not in ("", name)):
            self.entries.append(_Entry(self._parser.CurrentLineNumber))
        if name in _RESOURCES:
            self.entries[-1].resource = name
        elif name == "link":
            self.entries[-1].links[attributes.get("rel", "")].append(attributes.get("href", ""))

    def _end(self, _: str) -> None:
        name, text, entry = self._path.pop(), "".join(self._text).strip(), self.entries[-1]
        self._text.clear()
        if name == "IntervalReading":
            start_s, duration_s, value = (
                _number(self._reading.get(part, "")) for part in ("start", "duration", "value")
            )
            if "start" not in self._reading:
                # A reading may leave its period out, and then follows the one before it.
                types = (e for e in reversed(self.entries) if e.resource == "ReadingType")
                duration_s = next(types, entry).code("intervalLength") or np.nan
                start_s = self._next_start_s
            self._next_start_s = start_s + duration_s
            entry.readings.extend((start_s, duration_s, value, self._parser.CurrentLineNumber))
            self._reading.clear()
        elif "IntervalReading" in self._path:
            self._reading[name] = text
        elif name == "start" and entry.resource == "IntervalBlock":
            self._next_start_s = _number(text)
        else:
            entry.fields.setdefault(name, text)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan


def load(
    source: Source, options: ReadOptions, meters: Meters, report: Report, advance: Advance
) -> LoadedTable:
    """The electricity in `source`, with a meter for each UsagePoint."""
    entries = _FeedParser(source, advance).entries
    if not any(entry.readings for entry in entries):
        raise InputError("is XML with no Green Button IntervalReading; export it as CSV")
    points = _find_series(entries, source, report)
    channels: dict[Channel, int] = {}
    parts, fates = [], {}
    for point, own in points.items():
        name = point.rstrip("/").rpartition("/")[2]
        if len(points) == 1:
            name = options.meter_id or source.stem
        elif sum(other.rstrip("/").endswith(f"/{name}") for other in points) > 1:
            name = "/".join(point.rstrip("/").split("/")[-3::2])
        for series, wanted in _counted_once(own).items():
            report.skip("second_measure", report.places(own[series][~wanted, 3].astype(np.int64)))
            label = f"{series.flow} {series.kind} every {format_duration(series.interval_s)}"
            if not wanted.any():
                fates[label] = "left out, since another series measures the same"
                continue
            fates[label] = "export" if series.flow == "reverse" else "import"
            start_s, duration_s, value, lines = own[series][wanted].T
            places = report.places(lines.astype(np.int64))
            report.skip("missing", places[np.isnan(value)])
            part = str(series.reading_type) if options.add_up else ""
            channel = Channel(part, series.flow == "reverse", series.kind)
            number = channels.setdefault(channel, len(channels))
            time_s = start_s + duration_s * (series.kind == REGISTER)
            value = np.abs(value) if channel.export else value
            meter = meters.codes([name])
            parts.append(Rows.of(meter, number, time_s, False, duration_s, value, places))
    report.files.append({"file": source.name, "format": source.format, "labels": fates})
    return LoadedTable(source.name, Rows.by_meter(parts), list(channels), nameless=len(points) == 1)


def _find_series(entries: list[_Entry], source: Source, report: Report) -> dict[str, _Readings]:
    """Each meter's electricity. Where links are missing, the nearest entry above stands in."""
    named = {(e.resource, href): e for e in entries for href in e.links["self"]}
    related = {(e.resource, href): e for e in entries for href in e.links["related"]}
    first = {entry.resource: entry for entry in reversed(entries)}
    several_types = sum(entry.resource == "ReadingType" for entry in entries) > 1

    def parent(child: _Entry, resource: str) -> _Entry | None:
        for href in child.links["up"] + child.links["self"]:
            above = href.rpartition(f"/{child.resource}")[0]
            if entry := related.get((resource, href)) or named.get((resource, above)):
                return entry
        return None

    found: dict[str, dict[_Series, list[NDArray[np.float64]]]] = defaultdict(dict)
    nearest = first
    for block in entries:
        nearest[block.resource] = block
        if not block.readings:
            continue
        reading = parent(block, "MeterReading") or nearest.get("MeterReading", block)
        point = parent(reading, "UsagePoint") or nearest.get("UsagePoint", _Entry(0))
        linked = (named.get(("ReadingType", href)) for href in reading.links["related"])
        if not (meaning := next(filter(None, linked), None)):
            if not (meaning := nearest.get("ReadingType")):
                raise InputError("has no ReadingType to give its values a unit; download it again")
            if several_types:
                report.note(
                    f"{source.name}: a block with no link is given the ReadingType above it"
                )
        readings = np.array(block.readings).reshape(-1, 4)
        places = report.places(readings[:, 3].astype(np.int64))
        kind, flow = _KINDS.get(meaning.code("uom")), _FLOWS.get(meaning.code("flowDirection"))
        accumulation = meaning.code("accumulationBehaviour")
        # A running total of power is a sum of peaks.
        is_flow = meaning.code("dataQualifier") in _PLAIN and not (
            kind == POWER and accumulation in (2, 3)
        )
        is_electricity = not point.code("kind") and meaning.code("commodity") in _ELECTRICITY
        if not (kind and flow and is_flow and is_electricity):
            report.skip("other_quantity", places)
            continue
        if abs(power := meaning.code("powerOfTenMultiplier")) > 12:
            raise InputError(f"line {meaning.line}: its powerOfTenMultiplier is beyond ±12")
        readings[:, 2] *= 10.0**power
        readings[np.isnan(readings[:, 1]), 1] = meaning.code("intervalLength")
        start_s, duration_s = readings[:, 0], readings[:, 1]
        timed = (start_s >= MIN_TIME_S) & (duration_s >= 0) & (duration_s < 400 * DAY_S)
        timed &= start_s + duration_s < MAX_TIME_S - DAY_S
        report.skip("bad_time", places[~timed])
        if not len(readings := readings[timed]):
            continue
        if kind == ENERGY and accumulation in _RUNNING_TOTALS:
            # Some utilities give this code to plain intervals, so the values must agree with it.
            rows = Rows.of(0, 0, readings[:, 0], False, 0, readings[:, 2], 0)
            rises = len(rows) < 2 or is_register(Rows.concatenate([rows]), frozenset({"register"}))
            kind = REGISTER if rises else kind
        name = [*point.links["self"], f"point-{point.line}"][0]
        interval_s = meaning.code("intervalLength") or int(np.median(readings[:, 1]))
        found[name].setdefault(_Series(flow, kind, interval_s, meaning.line), []).append(readings)
    return {
        name: {s: np.vstack(blocks) for s, blocks in own.items()} for name, own in found.items()
    }


def _counted_once(own: _Readings) -> dict[_Series, Mask]:
    """Which of a meter's readings to read, so that no energy counts twice and none is left out.

    A feed may give daily totals beside hours, demand beside energy, and net beside its parts. A
    reading gives way where better ones cover all of it. Where they cover a part, they give way.
    """
    has_parts = {"forward", "reverse"} <= {series.flow for series in own}

    def rank(s: _Series) -> tuple[int, int, bool]:
        return (ENERGY, REGISTER, POWER).index(s.kind), s.interval_s, (s.flow == "net") == has_parts

    spans = {series: readings[:, :2].cumsum(axis=1) for series, readings in own.items()}
    for series in (series for series in own if series.kind == REGISTER):
        # A register's differences would span any gap in it, so it is read whole or not at all.
        spans[series][:] = spans[series][:, 1].min(), spans[series][:, 1].max()
    wanted: dict[_Series, Mask] = {}
    for series in sorted(own, key=rank):
        alike = (s for s in wanted if s.flow == series.flow or "net" in (s.flow, series.flow))
        better = [s for s in alike if rank(s) < rank(series)]
        covered_s = _covered_s(spans[series], [spans[s][wanted[s]] for s in better])
        wanted[series] = covered_s < np.ptp(spans[series], axis=1).clip(min=1)
        for other in better:
            wanted[other] &= _covered_s(spans[other], [spans[series][wanted[series]]]) == 0
    return wanted


def _covered_s(spans: NDArray[np.float64], by: list[NDArray[np.float64]]) -> NDArray[np.float64]:
    """How much of each span lies within any of the others. A span is a start and an end."""
    others = np.vstack([[0, 0], *by])
    edges_s = np.maximum.accumulate(others[others[:, 0].argsort()].ravel())
    within_s = np.cumsum(np.diff(edges_s, prepend=0) * (np.arange(len(edges_s)) % 2))
    covered_s: NDArray[np.float64] = np.ptp(np.interp(spans, edges_s, within_s), axis=1).round()
    return covered_s

"""Files to a `Recording`: load each, then resample a group of meters at a time."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hushmeter.errors import InputError
from hushmeter.ids import Ids, hash_ids
from hushmeter.units import format_duration
from producers.files.check import ResultCheck
from producers.files.formats.detect import find_sources
from producers.files.layout.meters import Meters
from producers.files.loading.file_set import load_files
from producers.files.options import ReadOptions
from producers.files.report import Report
from producers.files.series.resample import Resampled, resample, steps_touched
from producers.files.series.rows import Channel, LoadedTable, Rows
from producers.files.series.spans import own_interval_s, to_spans
from producers.recording import Recording

# Rows worked on at once, so that temporary arrays stay small beside the file.
_GROUP_ROWS = 250_000
# The part of the progress bar that loading takes.
_LOADING = 0.75


def read_files(
    paths: Sequence[Path],
    options: ReadOptions,
    interval_s: int | None = None,
    progress: Callable[[float], None] = lambda _: None,
) -> tuple[Recording, Report]:
    """The readings in `paths` at `interval_s`, by default their own, and how they were read.

    `progress` is told the fraction done.
    """
    report, meters = Report(options.skip_outliers), Meters()
    sources = find_sources(paths, options, report)
    total, done = max(1, sum(source.size for source in sources)), 0

    def advance(size: int) -> None:
        nonlocal done
        done += size
        progress(_LOADING * done / total)

    tables = load_files(sources, options, meters, report, advance)
    channels = _share_channels(tables)
    ids, feeders = meters.ids()
    hashes, export = hash_ids(ids), np.array([channel.export for channel in channels])
    values = sum(len(part) for table in tables for part in table.parts)
    loading_skips, chosen_s = report.skipped, interval_s
    # The files' own interval is the finest of any group's, so a finer one means starting again.
    while True:
        readings, report.skipped = Resampled(), copy.deepcopy(loading_skips)
        report.doubted.clear()
        check = ResultCheck(report, channels)
        for fraction, rows in _groups(tables, len(meters)):
            rows = to_spans(rows, channels, options, report)
            # A head end is no home, and the monitor judges its values.
            if not len(rows := rows if options.head_ends else check.add(rows)):
                continue
            before_s = chosen_s
            chosen_s = interval_s or math.gcd(chosen_s or 0, own_interval_s(rows))
            if before_s not in (None, chosen_s):
                break
            count = len(readings.watts) + int(steps_touched(rows, chosen_s).sum())
            options.limits.check_readings(count, values)
            for piece in _pieces(rows, chosen_s):
                readings.extend(
                    resample(piece, export, chosen_s, hashes, report, options.head_ends)
                )
            progress(_LOADING + (1 - _LOADING) * fraction)
        else:
            break
    if chosen_s is None or not len(readings.watts):
        raise InputError("; ".join(["the files hold no readings", *report.messages()]))
    if not options.head_ends:
        check.finish(is_scaled=bool(options.multiplier))
        _note_resampling(readings, chosen_s, report)
    order = _renumber(readings.meter, ids)
    columns = (readings.meter, readings.steps, readings.watts)
    return Recording(chosen_s, ids[order], feeders[order], *columns), report


def _renumber(meter: NDArray[np.int32], ids: Ids) -> NDArray[np.intp]:
    """Number the meters that have readings in order of id, in place; return their old numbers."""
    pieces = np.array_split(meter, 1 + len(meter) // _GROUP_ROWS)
    present = np.zeros(len(ids), np.bool_)
    for piece in pieces:
        present[piece] = True
    order = np.flatnonzero(present)[np.argsort(ids[present])]
    rank = np.zeros(len(ids), np.int32)
    rank[order] = np.arange(len(order))
    for piece in pieces:
        piece[:] = rank[piece]
    return order


def _share_channels(tables: Sequence[LoadedTable]) -> list[Channel]:
    """Number the channels of all tables together, and renumber each table's rows to match."""
    shared: dict[Channel, int] = {}
    for table in tables:
        numbers = [shared.setdefault(channel, len(shared)) for channel in table.channels]
        if numbers != list(range(len(numbers))):
            new = np.array(numbers, np.uint16)
            table.parts[:] = [replace(part, channel=new[part.channel]) for part in table.parts]
    return list(shared)


def _groups(tables: Sequence[LoadedTable], meters: int) -> Iterator[tuple[float, Rows]]:
    """All rows of some meters at a time, in the files' order, after the fraction they complete."""
    parts = [part for table in tables for part in table.parts]
    counts = np.zeros(meters, np.int64)
    for part in parts:
        found = np.bincount(part.meter)
        counts[: len(found)] += found
    ends = np.cumsum(counts)
    firsts = np.unique((ends - counts) // _GROUP_ROWS, return_index=True)[1]
    bounds = np.append(firsts, meters).astype(np.int32)
    cuts = [np.searchsorted(part.meter, bounds) for part in parts]
    for group, (_, end) in enumerate(pairwise(bounds)):
        pieces = [
            part[cut[group] : cut[group + 1]]
            for part, cut in zip(parts, cuts, strict=True)
            if cut[group] < cut[group + 1]
        ]
        if pieces:
            yield ends[end - 1] / ends[-1], Rows.concatenate(pieces)


def _pieces(spans: Rows, interval_s: int) -> Iterator[Rows]:
    """One long series in pieces that share no step. Several series must be resampled together."""
    cuts = [0]
    if spans.meter[0] == spans.meter[-1] and spans.channel[0] == spans.channel[-1]:
        for first in range(_GROUP_ROWS, len(spans), _GROUP_ROWS):
            starts_step = spans.time_s[first : first + _GROUP_ROWS] % interval_s == 0
            if starts_step.any():
                cuts.append(first + int(starts_step.argmax()))
    return (spans[start:end] for start, end in pairwise([*cuts, len(spans)]))


def _note_resampling(readings: Resampled, interval_s: int, report: Report) -> None:
    interval = format_duration(interval_s)
    if spread := readings.spread:
        report.note(
            f"readings that span more than one {interval} interval, spread evenly with their "
            f"energy kept: {spread:,}"
        )
    if partial := readings.partial:
        report.note(
            f"{interval} intervals that the files cover only in part, holding only the energy "
            f"recorded: {partial:,}"
        )

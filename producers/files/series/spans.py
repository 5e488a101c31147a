"""From stamped values to spans of time with a known energy, each counted once."""

import math
from collections.abc import Sequence

import numpy as np
import polars as pl

from hushmeter.errors import InputError
from hushmeter.sorting import starts_run
from hushmeter.units import DAY_S, format_duration
from producers.files.options import ReadOptions
from producers.files.report import Report
from producers.files.series.local_times import localise
from producers.files.series.register import differences
from producers.files.series.rows import (
    POWER,
    REGISTER,
    Channel,
    Rows,
    last_marked,
    next_marked,
)
from producers.files.text.cells import Ints, Mask

# This many equal gaps in a row are a change of interval, not missing readings.
_RUN = 6
_JITTER_S = 2
# How long power that is logged on change holds, unless the user says otherwise.
_HOLD_S = DAY_S
_USUAL_INTERVALS_S = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, DAY_S)


def to_spans(rows: Rows, channels: Sequence[Channel], options: ReadOptions, report: Report) -> Rows:
    """Sorted rows whose `time_s` starts `duration_s` seconds, in which `value` Wh were used."""
    stamps_end = np.array([channel.stamps_end for channel in channels])
    kinds = np.array([channel.kind for channel in channels])
    if options.zone and options.zone != "UTC" and rows.local.any():
        rows = localise(rows, options.zone, stamps_end, options, report)
    rows = _snap(rows.sorted())
    is_finer = np.array([channel.has_fractions for channel in channels])
    if (kinds == POWER).all() or is_finer.any():
        rows = _last_in_each_second(rows, is_finer[rows.channel], options, report)
    rows = _once(rows, options, report)
    counted = (kinds == REGISTER)[rows.channel]
    parts = [differences(rows[counted], report)] if counted.any() else []
    rows = _drop_stray_blanks(rows.without(counted))
    if not rows.duration_s.all():
        inferred = _durations(rows, channels, options, report)
        rows.duration_s = np.where(rows.duration_s > 0, rows.duration_s, inferred)
    if stamps_end.any():
        rows.time_s = rows.time_s - rows.duration_s * stamps_end[rows.channel]
    rows = rows.without(np.isnan(rows.value))
    if (power := (kinds == POWER)[rows.channel]).any():
        rows.value = np.where(power, rows.value * rows.duration_s / 3600, rows.value)
    overlaps = (rows.time_s + rows.duration_s)[:-1] > rows.time_s[1:]
    if len(at := np.flatnonzero(overlaps & ~rows.series_starts()[1:])):
        first, second = (report.where(int(place)) for place in rows.place[at[0] : at[0] + 2])
        raise InputError(
            f"{first} and {second} cover the same time for one meter; check --timezone and "
            "--meter-column, leave out totals of other rows with --skip-label, or, if an end time "
            "is wrong, name the start alone with --time-column"
        )
    return Rows.concatenate([rows, *parts]).sorted() if parts else rows


def _last_in_each_second(rows: Rows, is_finer: Mask, options: ReadOptions, report: Report) -> Rows:
    """Of the states within one second, the latest holds. `is_finer` marks times with fractions."""
    same = np.flatnonzero(~(rows.series_starts() | starts_run(rows.time_s)))
    if not len(same) or not np.ptp(rows.time_s):
        return rows
    # A logger that writes whole seconds puts two quick changes on neighbouring lines.
    gaps_s = np.diff(np.unique(rows.time_s))
    is_polled = (usual_s := _commonest(gaps_s)) >= 60 and _is_regular(gaps_s, usual_s)
    is_quick = not (options.keep or is_polled) and len(same) <= len(rows) / 4
    same = same[is_finer[same] | (is_quick & (rows.place[same] == rows.place[same - 1] + 1))]
    is_oldest_first = np.median(np.diff(rows.place.astype(np.int64))) > 0
    replaced = np.zeros(len(rows), np.bool_)
    replaced[same - (is_oldest_first | is_finer[same])] = True
    report.skip("superseded", rows.place[replaced])
    return rows.without(replaced)


def _snap(rows: Rows) -> Rows:
    """Stamps a second or two off the minute, in data no finer than that, are meant to be on it."""
    off_s = ((rows.time_s % 60).astype(np.int8) + 30) % 60 - 30
    near = np.abs(off_s) <= _JITTER_S
    if off_s.any() and near.mean() > 0.9:
        rows.time_s = rows.time_s - off_s * near
    return rows


def _once(rows: Rows, options: ReadOptions, report: Report) -> Rows:
    """Sorted `rows` with one for each series and time."""
    fresh = rows.series_starts() | starts_run(rows.time_s)
    if fresh.all():
        return rows
    # A missing value gives way to a real one for the same time.
    blank, group = np.isnan(rows.value), np.cumsum(fresh) - 1
    has_value = np.bincount(group, ~blank)[group] > 0
    rows = rows.without(blank & (has_value | ~fresh))
    fresh = rows.series_starts() | starts_run(rows.time_s)
    kept = np.append(fresh[1:], True) if options.keep == "last" else fresh
    keeper = next_marked(kept) if options.keep == "last" else last_marked(kept)
    differs = ~kept & ~np.isclose(rows.value, rows.value[keeper], rtol=1e-7, atol=0)
    if differs.any() and not options.keep:
        at = int(np.flatnonzero(differs)[rows.place[differs].argmin()])
        first, second = (report.where(int(rows.place[index])) for index in (keeper[at], at))
        zone = "if the clocks went back then, pass --timezone; " * (not options.zone)
        raise InputError(
            f"{first} and {second} give different values for one meter and time; {zone}if they "
            "are different meters, pass --meter-column; if one is export, pass --export-label or "
            "--export-column; if they are parts of one load, such as phases, pass --add-up; if "
            "one is a total, leave it out with --value-column or --skip-label; if "
            "one corrects the other, pass --keep first or --keep last"
        )
    report.skip("conflict", rows.place[differs])
    report.skip("repeated", rows.place[~kept & ~differs])
    return rows.without(~kept)


def _commonest(values: Ints) -> int:
    return int(pl.Series(values).mode().to_numpy().min())


def _drop_stray_blanks(rows: Rows) -> Rows:
    """A missing value off the grid of the real ones must not cut its neighbour short."""
    blank = np.isnan(rows.value)
    if not blank.any() or blank.all():
        return rows
    if not len(gaps := np.diff(rows.time_s)[~rows.series_starts()[1:]]):
        return rows
    real_s = rows.time_s[~blank]
    grid_s = math.gcd(int(np.gcd.reduce(real_s - real_s[0])), _commonest(gaps))
    return rows.without(blank & ((rows.time_s - real_s[0]) % grid_s != 0))


def _gaps(time_s: Ints, starts: Mask, ends: Mask) -> Ints:
    """Seconds to the next row of the series, or from the last if stamps mark ends; 0 if none."""
    between = np.zeros(len(time_s) + 1, np.int64)
    np.subtract(time_s[1:], time_s[:-1], out=between[1:-1], where=~starts[1:])
    return np.where(ends, between[:-1], between[1:]) if ends.any() else between[1:]


def _durations(
    rows: Rows, channels: Sequence[Channel], options: ReadOptions, report: Report
) -> Ints | int:
    """How long each row lasts: until its neighbour, unless that leaves room for missing rows."""
    starts = rows.series_starts()
    ends = np.array([channel.stamps_end for channel in channels])[rows.channel]
    gap = _gaps(rows.time_s, starts, ends)
    known = gap[gap > 0]
    if not len(known):
        if options.column_interval_s is None:
            raise InputError("no meter has two readings to show their interval; pass --interval")
        return options.column_interval_s
    if (known == known[0]).all():
        return int(known[0])
    usual_s, median_s = _commonest(known), int(np.median(known))
    is_regular = _is_regular(known, usual_s)
    own = [channels[number] for number in np.flatnonzero(np.bincount(rows.channel)).tolist()]
    if all(channel.kind == POWER for channel in own):
        said = options.hold_s or any(channel.on_change for channel in own)
        if said or _is_logged_on_change(rows, known, is_regular):
            return _held(gap, median_s, options, report)
        if known.sum() > 1.25 * median_s * len(known) and (known > 10 * median_s).any():
            report.note(
                "long gaps between samples of power are read as missing; if a value holds until "
                "the next, pass --hold with the longest that it may",
                warn=True,
            )
    if not is_regular:
        # A logger that polls at uneven times: each value lasts to the next, short of an outage.
        return np.where((gap > 0) & (gap <= 10 * median_s), gap, median_s)
    return _regular_durations(gap, starts, ends, usual_s)


def _is_regular(gaps_s: Ints, usual_s: int) -> bool:
    """Whether rows come at fixed intervals, though some may be missing."""
    if (gaps_s % usual_s == 0).mean() >= 0.5 and (gaps_s == usual_s).mean() >= 0.1:
        return True
    grid_s = int(np.gcd.reduce(gaps_s))
    return bool(grid_s >= 60 and (gaps_s == grid_s).mean() >= 0.1)


def _is_logged_on_change(rows: Rows, gaps_s: Ints, is_regular: bool) -> bool:
    """Whether the gaps between samples mean that nothing changed, and not that nothing was read."""
    median_s, usual_s = np.median(gaps_s), _commonest(gaps_s)
    if not is_regular and (np.abs(gaps_s - median_s) <= 0.3 * median_s + 1).mean() < 0.9:
        return True
    # Bursts of samples that never repeat a value, with most of the time passing between them.
    pauses_s = gaps_s[(gaps_s > 1.5 * usual_s + 1) & (gaps_s <= 6 * 3600)]
    mostly_pauses = len(pauses_s) >= 3 and pauses_s.sum() > gaps_s.sum() / 2
    return bool(usual_s <= 60 and mostly_pauses and starts_run(rows.value).mean() > 0.98)


def _held(gap: Ints, median_s: int, options: ReadOptions, report: Report) -> Ints:
    """Each sample holds until the next. The last, and one before an outage, last the usual time."""
    hold_s = options.hold_s or _HOLD_S
    report.note(
        "samples of power are read as logged on change: each holds until the next, for at most "
        f"{format_duration(hold_s)} (--hold)"
    )
    if options.hold_s:
        return np.minimum(np.where(gap > 0, gap, median_s), hold_s)
    return np.where((gap > 0) & (gap <= hold_s), gap, min(median_s, hold_s))


def _regular_durations(gap: Ints, starts: Mask, ends: Mask, usual_s: int) -> Ints:
    """Each row's duration, where a run of equal gaps is the interval and a longer gap a hole."""
    series = np.cumsum(starts)
    run = np.cumsum(starts | starts_run(gap))
    length, size = np.bincount(run)[run], np.bincount(series)[series]
    believable = (gap <= usual_s) | (4 * length >= size)
    settled = (gap > 0) & ((length >= _RUN) | ((length >= 2) & believable))
    step = np.full(len(gap), usual_s)
    earlier, later = last_marked(settled), next_marked(settled)
    # A row outside any run takes the interval of a run nearby. The run before a start time, or
    # after an end time, is the better guide, so it is applied last.
    for nearest in (np.where(ends, earlier, later), np.where(ends, later, earlier)):
        step = np.where(settled[nearest] & (series[nearest] == series), gap[nearest], step)
    return np.where((gap > 0) & (gap < 1.5 * step), gap, step)


def own_interval_s(spans: Rows) -> int:
    """The longest interval that divides a day and on which these spans lie."""
    lengths = pl.Series("length", spans.duration_s).value_counts()
    common = lengths.filter(pl.col("count") >= len(spans) / 50)["length"].to_numpy()
    interval_s = math.gcd(DAY_S, *common.tolist())
    median_s = float(np.median(spans.duration_s))
    if not len(common) or (interval_s < 60 and interval_s not in common):
        return min(_USUAL_INTERVALS_S, key=lambda usual_s: abs(math.log(usual_s / median_s)))
    # Local hours and days need not start on those of UTC.
    for grid_s in (interval_s, 3600, 1800, 900):
        if interval_s % grid_s == 0 and (spans.time_s % grid_s == 0).mean() > 0.9:
            return grid_s
    return interval_s

"""Wall-clock times to UTC, through the hour that autumn repeats and the one that spring skips."""

import numpy as np
import polars as pl

from hushmeter.errors import InputError
from hushmeter.limits import MAX_TIME_S
from hushmeter.units import DAY_S
from producers.files.options import ReadOptions
from producers.files.report import Report
from producers.files.series.rows import Rows
from producers.files.text.cells import Ints, Mask
from producers.files.text.zones import utc_candidates


def localise(rows: Rows, zone: str, stamps_end: Mask, options: ReadOptions, report: Report) -> Rows:
    """`rows`, which are in the files' order, with every time in UTC."""
    at = np.flatnonzero(rows.local)
    wall_s = rows.time_s[at]
    early, late = utc_candidates(wall_s, zone)
    plain = early == late
    if (ends := stamps_end[rows.channel[at]]).any():
        # An interval that ends as the clocks change may be stamped by the old clock.
        before = utc_candidates(wall_s - 1, zone)[0]
        old_clock = ends & (before >= 0) & ((early < 0) | (before + 1 < early))
        early = np.where(old_clock, before + 1, early)
        late = np.where(late < 0, early, late)
    never = early < 0
    filled = at[never & (np.nan_to_num(rows.value[at]) != 0)]
    if len(filled) and not options.skip_outliers and len(wrong := _not_padding(rows, filled)):
        raise InputError(
            f"{report.where(int(wrong.min()))}: its time does not exist in {zone}, whose clocks "
            "went forward; if the row only pads the day, pass --skip-outliers; if the file keeps "
            "one offset all year, pass --file-timezone with UTC or a fixed zone like Etc/GMT-1"
        )
    if len(twice := np.flatnonzero(early != late)):
        second = _second_pass(rows, at[twice], plain[twice], report)
        early[twice[second]] = late[twice[second]]
    if len(timed := np.flatnonzero(rows.duration_s[at])):
        # A stated length is a difference of wall-clock times, so it ends when they next show that.
        stated_s, start_s = rows.duration_s[at[timed]], early[timed]
        # An end like 02:00 may also be the moment after 01:59:59, at which the clocks go back.
        ends_s = [
            end + n for n in (0, 1) for end in utc_candidates(wall_s[timed] + stated_s - n, zone)
        ]
        end_s = np.where(ends_s > start_s, ends_s, MAX_TIME_S).min(axis=0)
        rows.duration_s[at[timed]] = np.where(end_s < MAX_TIME_S, end_s - start_s, stated_s)
    rows.time_s[at] = early
    skipped = np.zeros(len(rows), np.bool_)
    skipped[at[never]] = True
    report.skip("skipped_hour", rows.place[skipped & ~np.isnan(rows.value)])
    return rows.without(skipped)


def _not_padding(rows: Rows, at: Ints) -> Ints:
    """The places of those of the rows `at` that do not copy the hour before or after them."""
    key = ["meter", "channel", "time_s", "value"]
    frame = pl.DataFrame({name: getattr(rows, name) for name in (*key, "place")})
    own = frame[at]
    for shift_s in (-3600, 3600):
        own = own.join(frame.with_columns(pl.col("time_s") + shift_s), on=key, how="anti")
    return own["place"].to_numpy()


def _second_pass(rows: Rows, at: Ints, plain: Mask, report: Report) -> Mask:
    """Which of the rows `at`, all in a repeated hour, belong to its second pass.

    Of two rows with one time it is the later. A lone row does if the times have already gone back,
    or if it is `plain`: the end of an interval, at a time that the clocks showed only once.
    """
    file_of = np.searchsorted(report.bases, rows.place)
    same = (rows.meter[1:] == rows.meter[:-1]) & (file_of[1:] == file_of[:-1])
    trend = np.bincount(file_of[1:], np.sign(np.diff(rows.time_s)) * same, len(report.bases) + 1)
    frame = pl.DataFrame(
        {
            "file": file_of[at],
            "meter": rows.meter[at],
            "channel": rows.channel[at],
            "day": (rows.time_s[at] - 1) // DAY_S,
            "wall": rows.time_s[at],
            "value": rows.value[at],
            "plain": plain,
            "index": np.arange(len(at)),
            # Oldest first, whichever way the file runs.
            "order": np.where(trend[file_of[at]] < 0, -at, at),
        }
    ).sort("order")
    night, value = ["file", "meter", "channel", "day"], pl.col("value")
    stamp = [*night, "wall"]
    went_back = (pl.col("wall").diff().fill_null(0) < 0).cum_sum().over(night) > 0
    second = (
        pl.when(value.n_unique().over(stamp) > 1)
        .then(value != value.first().over(stamp))
        .when(pl.len().over(stamp) > 1)
        .then(pl.int_range(pl.len()).over(stamp) > 0)
        .otherwise(went_back | pl.col("plain"))
    )
    return frame.with_columns(second=second).sort("index")["second"].to_numpy()

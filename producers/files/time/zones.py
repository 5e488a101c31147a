"""Wall-clock times to UTC, through the hour that autumn repeats and the one that spring skips."""

import numpy as np
import polars as pl

from hushmeter.errors import InputError
from hushmeter.units import DAY_S
from producers.files.options import ReadOptions
from producers.files.report import Report
from producers.files.series.rows import Ints, Mask, Rows

# Zones change their offset only on a quarter hour.
_QUARTER_S = 900


def utc_candidates(wall_s: Ints, zone: str) -> tuple[Ints, Ints]:
    """The earlier and later moments at which clocks showed `wall_s`; -1 if they never did."""
    if not len(wall_s):
        return wall_s, wall_s
    quarters = wall_s // _QUARTER_S
    first = int(quarters.min())
    grid_s = np.arange(first, int(quarters.max()) + 1) * _QUARTER_S
    grid = pl.Series(grid_s * 1000).cast(pl.Datetime("ms"))
    found = []
    for which in ("earliest", "latest"):
        try:
            zoned = grid.dt.replace_time_zone(zone, ambiguous=which, non_existent="null")
        except pl.exceptions.PolarsError:
            raise InputError(f"files cannot be read in the time zone {zone!r}") from None
        utc_s = zoned.dt.epoch("s").fill_null(-1).to_numpy()[quarters - first]
        found.append(np.where(utc_s < 0, -1, utc_s + wall_s % _QUARTER_S))
    return found[0], found[1]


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
        end_early, end_late = utc_candidates(wall_s[timed] + stated_s, zone)
        end_s = np.where(end_early > start_s, end_early, end_late)
        rows.duration_s[at[timed]] = np.where(end_s > start_s, end_s - start_s, stated_s)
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

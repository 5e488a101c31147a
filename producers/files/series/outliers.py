"""Values and dates that lie far from all of a meter's others."""

import numpy as np
import polars as pl

from hushmeter.limits import MAX_TRUE_WATTS
from hushmeter.units import DAY_S
from producers.files.options import ReadOptions
from producers.files.report import Report
from producers.files.series.rows import Mask, Rows

# A wild value is above this power, and this many times all of its series' ordinary values.
_WILD_W, _WILD_FACTOR = 10_000, 10
_GLITCH_SHARE = 0.05
_FAR_S = 30 * DAY_S
_LONGEST_SPAN_S = 5 * 366 * DAY_S


def check_dates(rows: Rows, is_register: Mask, options: ReadOptions, report: Report) -> Rows:
    """Name or skip those of the sorted `rows` whose dates are far from the rest of their series."""
    starts, time_s = rows.series_starts(), rows.time_s
    gap_s = np.where(starts, 0, np.diff(time_s, prepend=0))
    if gap_s.max(initial=0) <= _FAR_S:
        return rows
    # The core of a series is all of it but a tenth at each end. Long gaps cut the series into
    # clusters, and a date is far if its cluster holds none of the core.
    series, firsts = np.cumsum(starts) - 1, np.flatnonzero(starts)
    sizes = np.diff(firsts, append=len(rows))
    margins = np.minimum(np.maximum(sizes // 10, 1), (sizes - 1) // 2)
    low, high = (firsts + margins)[series], (firsts + sizes - 1 - margins)[series]
    core_s = time_s[high] - time_s[low]
    cluster = np.cumsum(starts | (gap_s > np.maximum(_FAR_S, 2 * core_s)))
    far = (sizes[series] >= 5) & ((cluster < cluster[low]) | (cluster > cluster[high]))

    # A register that hardly moved in all that time shows that the date is wrong.
    nearest = np.where(cluster < cluster[low], low, high)
    moved = np.abs(rows.value - rows.value[nearest]) * core_s
    expected = np.abs(rows.value[high] - rows.value[low]) * np.abs(time_s - time_s[nearest])
    wrong = far & is_register & (moved <= expected / 20)
    report.skip("far_date", rows.place[wrong])
    return _name_or_skip(rows.without(wrong), far[~wrong], "far_date", options, report)


def check_values(spans: Rows, options: ReadOptions, report: Report) -> Rows:
    """Name or skip the wild ones of the sorted `spans`, and skip any that is impossible."""
    endless = spans.duration_s > _LONGEST_SPAN_S
    report.skip("far_date", spans.place[endless])
    spans = spans.without(endless)
    if (long := spans.duration_s > _FAR_S).any():
        long &= spans.duration_s > 100 * np.median(spans.duration_s)
        spans = _name_or_skip(spans, long, "far_date", options, report)
    large = np.abs(spans.value) * 3600 > _WILD_W * spans.duration_s
    if not large.any():
        return spans
    frame = pl.DataFrame(
        {
            "watts": np.abs(spans.value) * 3600 / spans.duration_s,
            "series": np.cumsum(spans.series_starts()),
        }
    )
    watts = pl.col("watts")
    usual = watts.filter(watts > 0).quantile(0.9, "lower").over("series")
    frame = frame.with_columns(ordinary=watts <= 2 * _WILD_FACTOR * usual)
    highest = watts.filter("ordinary").max().over("series")
    far = frame.select((watts > _WILD_FACTOR * highest).fill_null(False)).to_series().to_numpy()
    # No reading may be this large. While rare it is a glitch, such as an overflowed counter.
    beyond = watts > MAX_TRUE_WATTS
    is_glitch = beyond & (beyond.mean().over("series") <= _GLITCH_SHARE)
    impossible = far & frame.select(is_glitch).to_series().to_numpy()
    report.skip("wild_value", spans.place[impossible])
    wild = (large & far)[~impossible]
    return _name_or_skip(spans.without(impossible), wild, "wild_value", options, report)


def _name_or_skip(
    rows: Rows, wild: Mask, reason: str, options: ReadOptions, report: Report
) -> Rows:
    (report.skip if options.skip_outliers else report.doubt)(reason, rows.place[wild])
    return rows.without(wild) if options.skip_outliers else rows

"""Any number of windows as a bounded number of points for a chart, with every extreme kept."""

import msgspec
import numpy as np

from hushmeter.units import DAY_S
from services.view.results import ERROR_KINDS, Floats, Int64s, WindowColumns

Column = list[float | None]


class Series(msgspec.Struct, kw_only=True):
    """Columns with a point for each span of `bucket_s` seconds that has a window.

    A `min` or `max` is the extreme of the point's windows, `low` and `high` enclose all their 95%
    bands, the running maxima and bounds are the last window's, and the rest are means.
    """

    bucket_s: int
    # The start of the point's first window.
    time_s: list[int]
    windows: list[int]
    meters_min: list[int]
    # Windows whose error is completed, not exact.
    completed: list[int]
    demand_min_kw: Column
    demand_max_kw: Column
    noise_band_kw: Column
    estimate_kw: Column
    estimate_low_kw: Column
    estimate_high_kw: Column
    total_kw: Column
    total_low_kw: Column
    total_high_kw: Column
    reference_kw: Column
    # With losses, as the rating is: the load by its best witness, and its extremes.
    load_kw: Column
    load_min_kw: Column
    load_max_kw: Column
    error_min_kw: Column
    error_max_kw: Column
    max_error_kw: Column
    max_abs_error_kw: Column
    bound_lower_kw: Column
    bound_upper_kw: Column
    period_max_error_kw: Column
    period_bound_lower_kw: Column
    period_bound_upper_kw: Column
    threshold_kw: Column


def series_of(windows: WindowColumns, interval_s: int, points: int) -> Series:
    """`windows` in at most `points` points, which must be 2 or more."""
    bucket_s = _bucket_s(windows.time_s, interval_s, points)
    _, first, counts = np.unique(windows.time_s // bucket_s, return_index=True, return_counts=True)

    def lowest(values: Floats) -> Column:
        return _column(np.fmin.reduceat(values, first))

    def highest(values: Floats) -> Column:
        return _column(np.fmax.reduceat(values, first))

    def last(values: Floats) -> Column:
        return _column(values[first + counts - 1])

    def mean(values: Floats) -> Column:
        known = np.add.reduceat(~np.isnan(values), first, dtype=np.int64)
        total = np.add.reduceat(np.nan_to_num(values), first)
        return _column(total / np.where(known, known, np.nan))

    completed = windows.error_kind == ERROR_KINDS.index("completed")
    return Series(
        bucket_s=bucket_s,
        time_s=windows.time_s[first].tolist(),
        windows=counts.tolist(),
        meters_min=np.minimum.reduceat(windows.meters, first).tolist(),
        completed=np.add.reduceat(completed, first, dtype=np.int64).tolist(),
        demand_min_kw=lowest(windows.demand_kw),
        demand_max_kw=highest(windows.demand_kw),
        noise_band_kw=mean(windows.noise_band_kw),
        estimate_kw=mean(windows.estimate_kw),
        estimate_low_kw=lowest(windows.estimate_low_kw),
        estimate_high_kw=highest(windows.estimate_high_kw),
        total_kw=mean(windows.total_kw),
        total_low_kw=lowest(windows.total_low_kw),
        total_high_kw=highest(windows.total_high_kw),
        reference_kw=mean(windows.reference_kw),
        load_kw=mean(windows.load_kw),
        load_min_kw=lowest(windows.load_kw),
        load_max_kw=highest(windows.load_kw),
        error_min_kw=lowest(windows.error_kw),
        error_max_kw=highest(windows.error_kw),
        max_error_kw=last(windows.max_error_kw),
        max_abs_error_kw=last(windows.max_abs_error_kw),
        bound_lower_kw=last(windows.bound_lower_kw),
        bound_upper_kw=last(windows.bound_upper_kw),
        period_max_error_kw=last(windows.period_max_error_kw),
        period_bound_lower_kw=last(windows.period_bound_lower_kw),
        period_bound_upper_kw=last(windows.period_bound_upper_kw),
        threshold_kw=mean(windows.threshold_kw),
    )


def _bucket_s(time_s: Int64s, interval_s: int, points: int) -> int:
    """The shortest round span that is enough. Round spans keep a live chart's points in place."""
    if len(time_s) <= points:
        return interval_s
    # One point is spare, since the windows need not start where a span does.
    least_s = -(-int(time_s[-1] - time_s[0]) // (points - 1))
    spans_s = np.arange(interval_s, DAY_S + 1, interval_s)
    enough_s = spans_s[(DAY_S % spans_s == 0) & (spans_s >= least_s)]
    return int(enough_s[0]) if len(enough_s) else -(-least_s // DAY_S) * DAY_S


def _column(kw: Floats) -> Column:
    column = kw.round(3).astype(object)
    column[np.isnan(kw)] = None
    return list(column)

"""Turn the view's binary rows into results."""

import math
from datetime import datetime, time, timedelta
from typing import Any

import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.estimate.peak import peak_with_interval
from hushmeter.estimate.whole_feeder import completed_w
from hushmeter.units import parse_zone
from hushmeter.wire.alert import SEVERITIES, SEVERITY_ORDER
from services.view.layout import Rows
from services.view.results import DailyPeak, FeederSummary, Floats, Int64s, WindowColumns


def window_columns(time_s: Int64s, rows: Rows) -> WindowColumns:
    """`ROW`s in kilowatts, with NaN for what cannot be observed."""

    def kw(name: str) -> Floats:
        return rows[name].astype(np.float64) / 1000

    def maxima(prefix: str) -> dict[str, Any]:
        k = rows[f"{prefix}k"].astype(np.int64)
        return {f"{prefix}k": k} | {
            f"{prefix}{name}_kw": np.where(k > 0, kw(f"{prefix}{name}_w"), np.nan)
            for name in ("max_error", "max_abs_error", "bound_lower", "bound_upper")
        }

    def banded(name: str, watts: Floats) -> dict[str, Any]:
        band_w = rows[f"{name}_band_w"].astype(np.float64)
        ends = {"kw": watts, "low_kw": watts - band_w, "high_kw": watts + band_w}
        return {f"{name}_{end}": values / 1000 for end, values in ends.items()}

    # These are worked out here so that they agree with a revision that has yet to be evaluated.
    meters, observed = rows["meters"].astype(np.int64), rows["observed"]
    covered = np.maximum(rows["covered_meters"], meters)
    error_w = completed_w(rows["watts"], meters, covered) - rows["reference_w"]
    total_meters = np.maximum(rows["total_meters"], meters)
    total_w = completed_w(rows["total_w"], rows["total_meters"], total_meters)
    return WindowColumns(
        time_s=time_s,
        revision=rows["revision"].astype(np.int64),
        meters=meters,
        demand_kw=kw("watts"),
        noise_sd_kw=np.rint(np.sqrt(2.0 * rows["scale_squares_w2"])) / 1000,
        noise_band_kw=kw("noise_band_w"),
        observation=np.where(observed, 0, np.where(rows["has_reference"], 2, 1)),
        reference_kw=np.where(rows["has_reference"], kw("reference_w"), np.nan),
        error_kw=np.where(observed, error_w / 1000, np.nan),
        error_kind=observed * np.where(covered > meters, 2, 1),
        threshold_kw=kw("threshold_w"),
        total_meters=total_meters,
        **maxima(""),
        **maxima("period_"),
        **banded("estimate", completed_w(total_w, total_meters, meters)),
        **banded("total", total_w),
    )


def worst_first(names: list[str], feeders: Rows) -> list[int]:
    """The order of `FEEDER` rows: by worst alert, this period's error over threshold, and id."""
    rank = np.zeros(len(feeders), np.int64)
    for bit, severity in enumerate(SEVERITIES.values()):
        rank = np.maximum(rank, (feeders["firing"] >> bit & 1) * SEVERITY_ORDER.index(severity))
    latest = feeders["latest"]
    share = latest["period_max_abs_error_w"] / np.maximum(latest["threshold_w"], 1)
    return list(np.lexsort((np.array(names, np.str_), -share, -rank)).tolist())


def summaries_of(names: list[str], feeders: Rows, interval_s: int) -> list[FeederSummary]:
    """A summary for each `FEEDER` row."""
    windows = window_columns(feeders["step"] * interval_s, feeders["latest"]).rows()
    columns = ["first_step", "windows", "expected_meters", "rating_w", "drift_w", "firing"]
    summaries = []
    for name, latest, row in zip(names, windows, feeders[columns].tolist(), strict=True):
        first_step, count, expected, rating_w, drift_w, bits = row
        firing = [kind for bit, kind in enumerate(SEVERITIES) if bits >> bit & 1]
        severities = [SEVERITIES[kind] for kind in firing]
        summary = FeederSummary(
            feeder=name,
            latest=latest,
            first_time_s=first_step * interval_s,
            windows=count,
            expected_meters=round(expected),
            rating_kw=rating_w / 1000 if math.isfinite(rating_w) else None,
            drift_kw=round(drift_w) / 1000 if "error_drift" in firing else None,
            firing=firing,
            severity=max(severities, key=SEVERITY_ORDER.index) if severities else None,
        )
        summaries.append(summary)
    return summaries


def peaks_of(
    windows: WindowColumns, deployment: Deployment, start_s: int, end_s: int
) -> list[DailyPeak]:
    """The peak of each local day that has one of `windows` in [start_s, end_s)."""
    zone, times = parse_zone(deployment.timezone), windows.time_s
    peaks = []
    row = int(np.searchsorted(times, start_s))
    while row < len(times) and times[row] < end_s:
        date = datetime.fromtimestamp(int(times[row]), zone).date()
        bounds_s = [
            int(datetime.combine(date + timedelta(days), time(), zone).timestamp())
            for days in (0, 1)
        ]
        first, end = np.searchsorted(times, bounds_s).tolist()
        day = windows[first:end]
        peak = peak_with_interval(day.total_kw, day.total_high_kw - day.total_kw)
        peaks.append(
            DailyPeak(
                day=date.isoformat(),
                time_s=int(day.time_s[peak.window]),
                peak_kw=round(peak.value, 3),
                peak_low_kw=round(peak.low, 3),
                peak_high_kw=round(peak.high, 3),
                raw_peak_kw=float(day.demand_kw.max()),
                windows=len(day),
                expected_windows=-(-(bounds_s[1] - bounds_s[0]) // deployment.interval_s),
            )
        )
        row = max(end, row + 1)
    return peaks

"""Turn the view's binary rows into results."""

import math
from datetime import datetime, time, timedelta
from typing import Any

import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.estimate.peak import peak_with_interval
from hushmeter.estimate.whole_feeder import completed_w
from hushmeter.units import DAY_S, parse_zone
from hushmeter.wire.alert import SEVERITIES, SEVERITY_ORDER, AlertKind, Severity
from services.view.layout import FORECAST_POINTS, FORECAST_SPACING_S, WINDOW, Rows, Witness
from services.view.results import (
    LOAD_SOURCES,
    Balance,
    DailyPeak,
    FeederSummary,
    Floats,
    ForecastPoint,
    Int64s,
    Place,
    WindowColumns,
)

_FINEST_FORECAST_S = 60
# The kind and severity of each alert that is firing on an asset.
Firing = list[tuple[AlertKind, Severity]]


def revise(results: Rows, inputs: Rows) -> None:
    """Put into `results` the revised windows in `inputs` that have yet to be evaluated."""
    newer = (inputs["revision"] > results["revision"]) & (results["revision"] > 0)
    for name, _ in WINDOW:
        np.copyto(results[name], inputs[name], where=newer & ~results["summed"])


def window_columns(time_s: Int64s, rows: Rows) -> WindowColumns:
    """`RESULT`s in kilowatts, with NaN for what cannot be observed."""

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
    meters, observed = rows["meters"].astype(np.int64), rows["observation"] == 0
    covered = np.maximum(rows["covered_meters"], meters)
    error_w = completed_w(rows["watts"], meters, covered) - rows["reference_w"]
    total_meters = np.maximum(rows["total_meters"], meters)
    grew = total_meters > rows["total_meters"]
    total_w = np.where(
        grew, completed_w(rows["total_w"], rows["total_meters"], total_meters), rows["total_w"]
    )
    load_w = np.where(rows["witness"] == Witness.NOTHING, np.nan, rows["load_w"])
    return WindowColumns(
        time_s=time_s,
        revision=rows["revision"].astype(np.int64),
        meters=meters,
        demand_kw=kw("watts"),
        noise_sd_kw=np.rint(np.sqrt(2.0 * rows["scale_squares_w2"])) / 1000,
        noise_band_kw=kw("noise_band_w"),
        observation=rows["observation"].astype(np.int64),
        reference_kw=np.where(rows["referenced"], kw("reference_w"), np.nan),
        error_kw=np.where(observed, error_w / 1000, np.nan),
        error_kind=observed * np.where(covered > meters, 2, 1),
        threshold_kw=kw("threshold_w"),
        total_meters=total_meters,
        unpowered_meters=rows["unpowered_meters"].astype(np.int64),
        load_source=rows["witness"].astype(np.int64),
        **banded("load", load_w),
        **maxima(""),
        **maxima("period_"),
        **banded("estimate", completed_w(total_w, total_meters, meters)),
        # With no meters at all, they say nothing of the demand. With no power, it is zero.
        **banded("total", np.where(total_meters + rows["unpowered_meters"] > 0, total_w, np.nan)),
    )


def summaries_of(
    assets: list[tuple[str, Place, Firing]], rows: Rows, interval_s: int
) -> list[FeederSummary]:
    """A summary for each `SUMMARY` row, whose asset has this id and place."""
    standing = rows["standing"]
    windows = window_columns(standing["step"] * interval_s, standing["latest"]).rows()
    summaries = []
    for index, ((name, place, firing), row) in enumerate(zip(assets, standing, strict=True)):
        kinds = [kind for kind in SEVERITIES if kind in dict(firing)]
        rating_w, source = float(rows["rating_w"][index]), LOAD_SOURCES[row["witness"]]
        is_rated, load_w = math.isfinite(rating_w), int(row["load_w"])
        peak_w, peak_s = int(rows["peak_w"][index]), int(rows["peak_time_s"][index])
        summary = FeederSummary(
            feeder=name,
            parent=place.parent,
            children=place.children,
            latest=windows[index],
            first_time_s=int(row["first_step"]) * interval_s,
            windows=int(row["windows"]),
            expected_meters=round(float(row["expected_meters"])),
            rating_kw=rating_w / 1000 if is_rated else None,
            load_kw=load_w / 1000 if source else None,
            load_time_s=int(row["load_step"]) * interval_s if source else None,
            load_source=source,
            loading=round(abs(load_w) / rating_w, 4) if source and is_rated else None,
            forecast_peak_kw=peak_w / 1000 if peak_s else None,
            forecast_peak_time_s=peak_s or None,
            forecast_peak_loading=round(abs(peak_w) / rating_w, 4) if peak_s and is_rated else None,
            drift_kw=round(float(row["drift_w"])) / 1000 if "error_drift" in kinds else None,
            balance_period=rows["balance_period"][index].decode() or None,
            **_unaccounted(rows[index], is_known=bool(rows["balance_period"][index])),
            firing=kinds,
            severity=max((s for _, s in firing), key=SEVERITY_ORDER.index, default=None),
        )
        summaries.append(summary)
    return summaries


def balance_of(period: str, row: np.void, interval_s: int) -> Balance:
    """A `BALANCE` that covers some steps."""
    is_known = not math.isnan(row["unaccounted_kwh"])
    return Balance(
        period=period,
        start_s=int(row["first_step"]) * interval_s,
        end_s=int(row["first_step"] + row["steps"]) * interval_s,
        measured_share=round(min(int(row["measured"]) / int(row["steps"]), 1.0), 4),
        head_end_kwh=round(float(row["head_end_kwh"]), 3) if is_known else None,
        losses_kwh=round(float(row["losses_kwh"]), 3) if is_known else None,
        homes_kwh=round(float(row["homes_kwh"]), 3),
        homes=int(row["homes"]),
        homes_settled=int(row["settled"]),
        **_unaccounted(row, is_known),
    )


def _unaccounted(row: np.void, is_known: bool) -> dict[str, Any]:
    kwh, margin_kwh = float(row["unaccounted_kwh"]), float(row["margin_kwh"])
    ends = {"kwh": kwh, "low_kwh": kwh - margin_kwh, "high_kwh": kwh + margin_kwh}
    return {
        f"unaccounted_{end}": round(x, 3) + 0.0 if is_known else None for end, x in ends.items()
    }


def forecast_of(row: np.void, after_s: int, interval_s: int) -> list[ForecastPoint]:
    """A `FORECAST` for the intervals of the day that follows the one at `after_s`."""
    known_s = row["start_s"] + FORECAST_SPACING_S * np.arange(FORECAST_POINTS)
    spacing_s = interval_s * -(-_FINEST_FORECAST_S // interval_s)
    times_s = after_s + np.arange(spacing_s, DAY_S + 1, spacing_s)
    load_kw, band_kw = (
        np.interp(times_s, known_s, row[name]) / 1000 for name in ("load_w", "band_w")
    )
    loads_kw = np.stack([load_kw, load_kw - band_kw, load_kw + band_kw])
    columns = np.concatenate([loads_kw / (1 + row["loss_factor"]), loads_kw]).round(3)
    names = ForecastPoint.__struct_fields__
    rows = zip(times_s.tolist(), *columns.tolist(), strict=True)
    return [ForecastPoint(**dict(zip(names, values, strict=True))) for values in rows]


def peaks_of(
    windows: WindowColumns,
    deployment: Deployment,
    rating_kw: float | None,
    start_s: int,
    end_s: int,
) -> list[DailyPeak]:
    """The peak of each local day that has one of `windows` in [start_s, end_s)."""
    windows = windows[windows.load_source != Witness.NOTHING]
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
        band_kw = day.load_high_kw - day.load_kw
        peak, export = (peak_with_interval(sign * day.load_kw, band_kw) for sign in (1, -1))
        exports = export.low > 0
        hours = int((np.abs(day.load_kw) > (rating_kw or 0)).sum()) * deployment.interval_s / 3600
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
                source=LOAD_SOURCES[day.load_source[peak.window]] or "meters",
                export_time_s=int(day.time_s[export.window]) if exports else None,
                export_peak_kw=round(export.value, 3) if exports else None,
                export_peak_low_kw=round(export.low, 3) if exports else None,
                export_peak_high_kw=round(export.high, 3) if exports else None,
                hours_above_rating=round(hours, 3) if rating_kw else None,
            )
        )
        row = max(end, row + 1)
    return peaks

"""The view's windows, peaks, balances and bills as CSV files, for `run --out` and for `export`."""

import csv
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from msgspec.structs import astuple

from hushmeter.ids import FLEET
from hushmeter.units import format_time
from services.billing.bills import Bills
from services.billing.output import spreadsheet_text, write_bills
from services.view.reader import View
from services.view.results import ERROR_KINDS, LOAD_SOURCES, Balance

_WINDOW_COLUMNS = (
    "demand_kw",
    "reference_kw",
    "error_kw",
    "max_error_kw",
    "bound_upper_kw",
    "estimate_kw",
    "estimate_low_kw",
    "estimate_high_kw",
    "max_abs_error_kw",
    "bound_lower_kw",
    "threshold_kw",
    "noise_band_kw",
    "error_kind",
    "total_kw",
    "total_low_kw",
    "total_high_kw",
    "total_meters",
    "period_max_error_kw",
    "period_max_abs_error_kw",
    "period_bound_lower_kw",
    "period_bound_upper_kw",
    "unpowered_meters",
    "load_kw",
    "load_source",
)
_PEAK_COLUMNS = (
    *("peak_kw", "peak_low_kw", "peak_high_kw", "raw_peak_kw", "source"),
    *("export_peak_kw", "export_peak_low_kw", "export_peak_high_kw", "hours_above_rating"),
)
_CODES: dict[str, Sequence[str | None]] = {"error_kind": ERROR_KINDS, "load_source": LOAD_SOURCES}

# A start and an end, either of which may be open.
Span = tuple[int | None, int | None]


def write_results(
    view: View, folder: Path, bills: Bills, assets: Sequence[str], span_s: Span = (None, None)
) -> None:
    """Write `bills`, and these assets' windows, peaks and balances. Fleet windows go apart."""
    with (folder / "bills.csv").open("w", encoding="utf-8", newline="") as out:
        write_bills(bills, out)
    feeders = [name for name in assets if name != FLEET]
    fleet = [name for name in assets if name == FLEET]
    _write_windows(view, folder / "aggregate.csv", feeders, span_s)
    _write_windows(view, folder / "fleet.csv", fleet, span_s)
    # The fleet of one feeder has that feeder's peaks.
    _write_peaks(view, folder / "peaks.csv", feeders + fleet * (len(feeders) != 1), span_s)
    periods = [period.sums.page.period for period in bills.periods]
    _write_balances(view, folder / "balance.csv", set(assets), periods)


def _write_balances(view: View, path: Path, assets: set[str], periods: list[str]) -> None:
    """Within each period, the asset that surely loses most comes first."""

    def rank(item: tuple[str, Balance]) -> tuple[float, str]:
        low_kwh = item[1].unaccounted_low_kwh
        return math.inf if low_kwh is None else -low_kwh, item[0]

    rows = (
        (spreadsheet_text(name), period, format_time(start_s), format_time(end_s), *rest)
        for one in periods
        for name, balance in sorted(view.period_balances(one).items(), key=rank)
        if name in assets
        for period, start_s, end_s, *rest in [astuple(balance)]
    )
    _write_csv(path, ("feeder", "period", "start", "end", *Balance.__struct_fields__[3:]), rows)


def _write_windows(view: View, path: Path, feeders: list[str], span_s: Span) -> None:
    def rows(feeder: str) -> Iterable[Iterable[object]]:
        windows = view.windows(feeder, *span_s)
        return zip(
            [spreadsheet_text(feeder)] * len(windows),
            map(format_time, windows.time_s.tolist()),
            windows.meters.tolist(),
            *(_cells(name, getattr(windows, name).tolist()) for name in _WINDOW_COLUMNS),
            strict=True,
        )

    header = ("feeder", "time", "meters", *_WINDOW_COLUMNS)
    _write_csv(path, header, (row for feeder in feeders for row in rows(feeder)))


def _write_peaks(view: View, path: Path, feeders: list[str], span_s: Span) -> None:
    rows = (
        (
            spreadsheet_text(feeder),
            peak.day,
            format_time(peak.time_s),
            *(
                _kw(getattr(peak, n)) if n.endswith("_kw") else getattr(peak, n)
                for n in _PEAK_COLUMNS
            ),
        )
        for feeder in feeders
        for peak in view.daily_peaks(feeder, *span_s)
    )
    _write_csv(path, ("feeder", "day", "time", *_PEAK_COLUMNS), rows)


def _cells(name: str, values: list[Any]) -> Iterable[object]:
    if name in _CODES:
        return map(_CODES[name].__getitem__, values)
    return map(_kw, values) if name.endswith("_kw") else values


def _kw(value: float | None) -> str:
    """To the watt, and empty where it cannot be observed."""
    return "" if value is None or value != value else f"{value:z.3f}"


def _write_csv(path: Path, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as out:
        writer = csv.writer(out, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)

"""A finished run's results, read from the view, set beside the truth, and written to files."""

import csv
import json
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.errors import HushmeterError
from hushmeter.ids import FLEET
from hushmeter.units import format_time
from hushmeter.wire.energy_page import EnergyPage
from producers.publish.sending import Sending, Sent
from services.billing.bills import compute_bills
from services.billing.output import spreadsheet_text, write_bills
from services.view.reader import View
from services.view.results import ERROR_KINDS, Floats
from services.web.report import write_report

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
)


class RunResults:
    """A finished run's results. Make it, and `write` it, while the stack is still running."""

    def __init__(
        self,
        view: View,
        deployment: Deployment,
        sending: Sending,
        sent: Sent,
        truth: list[EnergyPage],
    ) -> None:
        self._view, self.sending, self.sent = view, sending, sent
        health, fleet = view.health(), view.feeder(FLEET)
        if health.streams is None or fleet is None:
            raise HushmeterError(
                f"none of the {sent.readings:,} readings sent was counted: {health.rejected}"
            )
        self.fleet, self.rejected = fleet, health.rejected
        self.readings = sum(shard.readings for shard in health.streams.shards)
        self._duplicates = sum(shard.duplicates for shard in health.streams.shards)
        self._late = health.streams.late
        if (
            self.readings + sum(self.rejected.values()) < sent.readings
            or self.readings > sent.readings
        ):
            raise HushmeterError(
                f"{sent.readings:,} readings were sent, but {self.readings:,} counted"
            )
        pages = (page for period in view.periods() for page in view.energy_pages(period))
        last_s = sending.feed.steps[-1] * deployment.interval_s
        self.bills = compute_bills(pages, deployment, last_s, truth=truth)
        self.alerts = sorted(
            view.alerts(limit=None).items, key=lambda a: (a.time, a.feeder, a.kind)
        )

    @cached_property
    def bill_errors_kwh(self) -> Floats:
        """Each bill's energy less its true energy, for the bills that have readings."""
        errors = self.bills.energy_kwh() - self.bills.energy_kwh(true=True)
        return errors[~np.isnan(errors)]

    def summary(self) -> dict[str, Any]:
        """The contents of `summary.json`. The errors are those of the whole fleet."""
        feed, privacy, last = self.sending.feed, self.sending.privacy, self.fleet.latest
        summary: dict[str, Any] = {
            "meters": len(feed.meters),
            "feeders": len(np.unique(feed.feeders)),
            "steps": self.fleet.windows,
            "interval_s": feed.interval_s,
            "readings": self.readings,
            "duplicates": self._duplicates,
            "late": self._late,
            "rejected": sum(self.rejected.values()),
            "references": self.sent.references,
            "settlements": self.sent.settlements,
            "epsilon": self.sending.epsilon,
            "adjacency_kw": privacy.adjacency_kw,
            "noise_scale_w": privacy.scale_w,
            "energy_kwh": round(float(np.nansum(self.bills.energy_kwh())), 6),
            "true_energy_kwh": round(float(np.nansum(self.bills.energy_kwh(true=True))), 6),
            "max_error_kw": last.max_error_kw,
            "max_abs_error_kw": last.max_abs_error_kw,
            "bound_lower_kw": last.bound_lower_kw,
            "bound_upper_kw": last.bound_upper_kw,
            "typical_bill_error_kwh": round(float(np.median(np.abs(self.bill_errors_kwh))), 6),
            "worst_bill_error_kwh": round(float(np.abs(self.bill_errors_kwh).max()), 6),
        }
        if self.bills.currency is not None:
            costs = {"cost": self.bills.total_cost(), "true_cost": self.bills.total_cost(true=True)}
            summary |= msgspec.to_builtins(costs)
        if feed.is_recorded:
            summary["input_warnings"] = list(self.sending.input_warnings)
        return summary | {"alerts": msgspec.to_builtins(self.alerts)}

    def write(self, folder: Path) -> None:
        """Write the run's files. The summary comes last, so its presence marks a whole set."""
        with (folder / "bills.csv").open("w", encoding="utf-8", newline="") as out:
            write_bills(self.bills, out)
        feeders = [name for name in self._view.feeder_names() if name != FLEET]
        self._write_windows(folder / "aggregate.csv", feeders)
        self._write_windows(folder / "fleet.csv", [FLEET])
        self._write_peaks(folder / "peaks.csv", [*feeders, FLEET] if len(feeders) > 1 else feeders)
        write_report(self._view, folder / "report.html", bool(self.sending.input_warnings))
        (folder / "summary.json").write_text(json.dumps(self.summary(), indent=2) + "\n")

    def _write_windows(self, path: Path, feeders: list[str]) -> None:
        def rows(feeder: str) -> Iterable[Iterable[object]]:
            windows = self._view.windows(feeder)
            return zip(
                [spreadsheet_text(feeder)] * len(windows),
                map(format_time, windows.time_s.tolist()),
                windows.meters.tolist(),
                *(_cells(name, getattr(windows, name).tolist()) for name in _WINDOW_COLUMNS),
                strict=True,
            )

        header = ("feeder", "time", "meters", *_WINDOW_COLUMNS)
        _write_csv(path, header, (row for feeder in feeders for row in rows(feeder)))

    def _write_peaks(self, path: Path, feeders: list[str]) -> None:
        powers = ("peak_kw", "peak_low_kw", "peak_high_kw", "raw_peak_kw")
        rows = (
            (
                spreadsheet_text(feeder),
                peak.day,
                format_time(peak.time_s),
                *(_kw(getattr(peak, name)) for name in powers),
            )
            for feeder in feeders
            for peak in self._view.daily_peaks(feeder)
        )
        _write_csv(path, ("feeder", "day", "time", *powers), rows)


def _cells(name: str, values: list[Any]) -> Iterable[object]:
    if name == "error_kind":
        return map(ERROR_KINDS.__getitem__, values)
    return map(_kw, values) if name.endswith("_kw") else values


def _kw(value: float) -> str:
    """To the watt, and empty where it cannot be observed."""
    return "" if value != value else f"{value:z.3f}"


def _write_csv(path: Path, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as out:
        writer = csv.writer(out, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)

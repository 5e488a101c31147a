"""A finished run's results, read from the view, set beside the truth, and written to files."""

import json
from functools import cached_property
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from hushmeter.deployment import Deployment
from hushmeter.errors import HushmeterError
from hushmeter.ids import FLEET
from hushmeter.wire.energy_page import EnergyPage
from producers.publish.sending import Sending, Sent
from services.billing.bills import compute_bills
from services.export import write_results
from services.view.reader import View
from services.view.results import Floats
from services.web.report import RunFacts, write_report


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

    @cached_property
    def _is_whole(self) -> NDArray[np.bool_]:
        """The bills that are no stub. A run can begin or end with a stub of a month."""
        periods = self.bills.periods
        readings = np.concatenate([period.sums.page.readings.sum(axis=0) for period in periods])
        whole: NDArray[np.bool_] = (2 * readings >= readings.max()) & (readings > 0)
        return whole

    @property
    def whole_bills_kwh(self) -> Floats:
        """The true energy of each bill that is no stub."""
        return self.bills.energy_kwh(true=True)[self._is_whole]

    @property
    def typical_bill_error_kwh(self) -> float:
        """The median size of those bills' errors."""
        return float(
            np.nanmedian(np.abs(self.bills.energy_kwh()[self._is_whole] - self.whole_bills_kwh))
        )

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
            "typical_bill_error_kwh": round(self.typical_bill_error_kwh, 6),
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
        write_results(self._view, folder, self.bills, self._view.feeder_names())
        summary = self.summary()
        facts = RunFacts(*(summary[name] for name in RunFacts.__struct_fields__))
        write_report(self._view, folder / "report.html", facts, bool(self.sending.input_warnings))
        (folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n")

"""From the judge's changes to worded alerts, held back until the registry may hear of them."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cache

import numpy as np
from msgspec.structs import replace

from hushmeter.ids import FLEET
from hushmeter.units import format_time
from hushmeter.wire.alert import SEVERITIES, Alert
from services.monitor.alerts.registry import AlertRegistry
from services.monitor.analysis.evaluator import BITS, Change
from services.monitor.history.feeder_history import NEVER, Outcome


@dataclass
class _Findings:
    """All that happened on one feeder from the step `since`."""

    since: int
    firing_before: int
    changes: list[Change]


class AlertBuilder:
    """`names` is the history's list, by which feeders are numbered."""

    def __init__(
        self, registry: AlertRegistry, names: list[str], interval_s: int, overload_confidence: float
    ) -> None:
        self._registry, self._names, self._interval_s = registry, names, interval_s
        self._confidence = overload_confidence
        self._waiting: dict[int, _Findings] = {}

    @property
    def unsettled(self) -> dict[int, int]:
        """For each feeder with findings that wait, the step from which they run."""
        return {feeder: findings.since for feeder, findings in self._waiting.items()}

    def add(self, outcome: Outcome) -> None:
        """Take a batch's findings, which replace earlier ones for the same steps."""
        changes = defaultdict(list)
        for change in outcome.changes:
            changes[change.feeder].append(change)
        time_of = cache(self._time)
        feeders = np.flatnonzero(outcome.since != NEVER)
        for feeder, since in zip(feeders.tolist(), outcome.since[feeders].tolist(), strict=True):
            earlier = self._waiting.get(feeder)
            if earlier and earlier.since < since:
                earlier.changes = [c for c in earlier.changes if c.step < since] + changes[feeder]
            elif (
                earlier
                or feeder in changes
                or self._registry.has_any(self._names[feeder], time_of(since))
            ):
                firing = int(outcome.firing_before[feeder])
                self._waiting[feeder] = _Findings(since, firing, changes[feeder])

    def settle(self, *, quiet: bool = False) -> None:
        """Hand everything that waits to the registry."""
        # The fleet last, since its alerts depend on the feeders'.
        for feeder in sorted(
            self._waiting, key=lambda n: (self._names[n] == FLEET, self._names[n])
        ):
            findings, name = self._waiting.pop(feeder), self._names[feeder]
            since = self._time(findings.since)
            episodes, last = [], self._registry.open_before(name, since)
            for kind, alert in last.items():
                active = findings.firing_before & BITS[kind]
                last[kind] = _ended(alert, None if active else since)
            for change in sorted(findings.changes, key=lambda change: change.step):
                if change.active:
                    episodes += [last[change.kind]] if change.kind in last else []
                    last[change.kind] = self._describe(name, change)
                elif change.kind in last and last[change.kind].state == "firing":
                    last[change.kind] = _ended(last[change.kind], self._time(change.step))
            episodes = sorted([*episodes, *last.values()], key=lambda a: (a.time, a.kind))
            self._registry.settle(name, since, episodes, quiet=quiet)

    def _time(self, step: int) -> str:
        return format_time(step * self._interval_s)

    def _describe(self, feeder: str, change: Change) -> Alert:
        value, limit = round(change.value) / 1000, round(change.limit) / 1000
        alert = Alert(
            id="",
            revision=0,
            kind=change.kind,
            severity=SEVERITIES[change.kind],
            feeder=feeder,
            time=self._time(change.step),
            state="firing",
            message="",
            meters=change.meters,
            value=value,
            limit=limit,
            unit="kW",
        )
        match change.kind:
            case "bound_exceeded":
                text = (
                    f"The largest error, {value:,.1f} kW, is above the bound on its mean, "
                    f"{limit:,.1f} kW. Healthy feeders often are."
                )
            case "error_excursion":
                text = f"An error of {value:+,.1f} kW is beyond privacy noise (±{limit:,.1f} kW)."
            case "error_drift":
                side = "below" if value < 0 else "above"
                text = (
                    f"The meters' sum stays {side} the reference, at a first estimate by "
                    f"{abs(value):,.1f} ± {change.margin / 1000:,.1f} kW."
                )
            case "noise_mismatch":
                alert = replace(alert, value=round(change.value, 2), limit=1.0, unit="ratio")
                text = f"The noise is about {alert.value:,.2f} times what the meters declare."
            case "overload":
                text = (
                    f"{'Export' if value < 0 else 'Demand'} of about {abs(value):,.1f} kW is above "
                    f"the rating of {limit:,.1f} kW, with {self._confidence * 100:g}% confidence."
                )
            case _:
                expected = round(change.limit)
                alert = replace(
                    alert, value=change.value * 1.0, limit=expected * 1.0, unit="meters"
                )
                text = f"{change.meters:,} of the usual {expected:,} meters reported."
        return replace(alert, message=text)


def _ended(alert: Alert, time: str | None) -> Alert:
    return replace(alert, state="resolved" if time else "firing", resolved_time=time)

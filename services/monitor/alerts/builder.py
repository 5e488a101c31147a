"""From the evaluator's changes to whole alerts, held until the registry may be told of them."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cache

import numpy as np
from msgspec.structs import replace

from hushmeter.ids import FLEET
from hushmeter.units import format_time
from hushmeter.wire.alert import Alert
from services.monitor.alerts.registry import AlertRegistry, EventTime
from services.monitor.alerts.wording import describe
from services.monitor.analysis.evaluator import BITS, Change
from services.monitor.history.feeder_history import NEVER, FeederHistory, Outcome
from services.monitor.settings import MonitorSettings


@dataclass
class _Findings:
    """All that happened on one feeder from the step `since`."""

    since: int
    firing_before: int
    changes: list[Change]


class AlertBuilder:
    """Findings that wait to become alerts. Feeders are numbered as in `history`."""

    def __init__(
        self,
        registry: AlertRegistry,
        history: FeederHistory,
        interval_s: int,
        settings: MonitorSettings,
    ) -> None:
        self._registry, self._history, self._names = registry, history, history.names
        self._interval_s, self._settings = interval_s, settings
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

    def settle(self, *, quiet: bool, feed_ended: bool) -> None:
        """Hand everything that waits to the registry, and keep what it is not ready to say."""
        # The fleet last, since its alerts depend on the feeders'.
        for feeder in sorted(
            self._waiting, key=lambda n: (self._names[n] == FLEET, self._names[n])
        ):
            findings, name = self._waiting[feeder], self._names[feeder]
            since = self._time(findings.since)
            episodes, last = [], self._registry.open_before(name, since)
            for kind, alert in last.items():
                active = findings.firing_before & BITS[kind]
                last[kind] = _ended(alert, None if active else since)
            for change in sorted(findings.changes, key=lambda change: change.step):
                if change.active:
                    alert = describe(change, name, self._interval_s, self._settings)
                    # A silence is found again whenever its feeder is evaluated, and is one episode.
                    if change.kind in last and last[change.kind].time != alert.time:
                        episodes.append(last[change.kind])
                    last[change.kind] = alert
                elif change.kind in last and last[change.kind].state == "firing":
                    last[change.kind] = _ended(last[change.kind], self._time(change.step))
            episodes = sorted([*episodes, *last.values()], key=lambda a: (a.time, a.kind))
            step = max(int(self._history.feeders["step"][feeder]), self._history.fleet_step)
            now = EventTime(step * self._interval_s, 0 if feed_ended else self._interval_s)
            if self._registry.settle(name, since, episodes, now, quiet=quiet):
                del self._waiting[feeder]

    def _time(self, step: int) -> str:
        return format_time(step * self._interval_s)


def _ended(alert: Alert, time: str | None) -> Alert:
    return replace(alert, state="resolved" if time else "firing", resolved_time=time)

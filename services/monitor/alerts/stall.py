"""`feed_stalled`: it goes by the wall clock, since no window comes to raise it."""

from msgspec.structs import replace

from hushmeter.deployment import Deployment
from hushmeter.ids import FLEET
from hushmeter.units import DAY_S, format_time
from hushmeter.wire.alert import AlertKind
from services.monitor.alerts.registry import AlertRegistry, EventTime
from services.monitor.alerts.wording import Words, new_alert

_KIND: AlertKind = "feed_stalled"
# Longer than it takes for a dead worker's partitions to move.
_SHORTEST_S = 30
# Steps to watch before trusting that a feed is faster than real time.
_PACE_STEPS = 4
# A longer gap between checks is the monitor's own pause, and says nothing about the feed.
_LONGEST_TICK_S = 2


class StallWatch:
    """A timer for the feed. `after_s` is the silence that is a stall; None follows its pace."""

    def __init__(
        self, registry: AlertRegistry, deployment: Deployment, after_s: float | None
    ) -> None:
        self._registry, self._after_s, self._interval_s = registry, after_s, deployment.interval_s
        self._live_s = max(_SHORTEST_S, deployment.overdue_s)
        self._shortest_s = max(_SHORTEST_S, 2 * deployment.quiet_s)
        self._checked_s: float | None = None
        self._silence_s = self._step_wait_s = self._longest_wait_s = 0.0
        self._step = self._steps_seen = 0

    def check(
        self,
        now_s: float,
        fleet_step: int,
        time: EventTime,
        *,
        windows: bool,
        readings: bool,
        is_refused: bool = False,
    ) -> None:
        """Call often, saying whether new windows, or readings at least, have come since."""
        first = self._checked_s is None
        tick_s = min(max(now_s - (self._checked_s or now_s), 0), _LONGEST_TICK_S)
        self._checked_s = now_s
        self._silence_s = 0 if windows or readings else self._silence_s + tick_s
        self._step_wait_s += tick_s
        if fleet_step > self._step:
            if self._step:
                self._steps_seen += fleet_step - self._step
                self._longest_wait_s = max(self._longest_wait_s, self._step_wait_s)
            self._step, self._step_wait_s = fleet_step, 0

        if windows or first:
            newest = format_time(fleet_step * self._interval_s)
            for alert in self._registry.firing_of(_KIND):
                # At the first check, the windows may be old ones read again.
                if not first or newest >= alert.time:
                    ended = replace(alert, state="resolved", resolved_time=max(newest, alert.time))
                    self._registry.change(alert, ended, time)
        limit_s = self._limit_s(now_s)
        if fleet_step and self._silence_s > limit_s and not self._registry.firing_of(_KIND):
            what = "been usable, of the many that were refused," if is_refused else "arrived"
            text = f"No reading has {what} for {limit_s:,.0f} s."
            words = Words(text, round(self._silence_s), round(limit_s), "s")
            start_s = (fleet_step + 1) * self._interval_s
            self._registry.open(new_alert(_KIND, FLEET, start_s, None, words), time)

    def _limit_s(self, now_s: float) -> float:
        if self._after_s is not None:
            return self._after_s
        # A live feed is quick too while it catches up, but then it ends near the present.
        if self._steps_seen < _PACE_STEPS or now_s - self._step * self._interval_s < DAY_S:
            return self._live_s
        return max(self._shortest_s, min(self._live_s, 3 * self._longest_wait_s))

"""The stages of a load test: sending at a rate, measuring it, ramping, and checking the sums."""

import math
import sys
from dataclasses import dataclass

import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.ids import FLEET
from hushmeter_cli.loadtest.probe import Probe
from hushmeter_cli.run.waiting import end_feed, wait_for_zero
from hushmeter_cli.stack.local import LocalStack
from producers.simulation.load import Load
from services.view.reader import View

# The first window has none before it to say how many meters it needs, so it closes by grace.
_WARM_UP_STEPS = 2
_MOST_STEPS = 200_000
# Shares of the flat-out rate: tried upwards while they hold, or downwards until one does.
_RAMP_UP = (0.5, 0.65, 0.8, 0.9, 1.0, 1.15)
_RAMP_DOWN = (0.25, 0.1, 0.03)


@dataclass(frozen=True)
class Stage:
    """The measurements at one rate. Processor use is in cores."""

    offered_per_s: float | None
    readings_per_s: float
    windows: int
    latency_p50_ms: float
    latency_p99_ms: float
    latency_max_ms: float
    holds: bool
    cpu_cores: dict[str, float]


@dataclass
class Stages:
    """The stages of one load test. Each starts once the one before it has drained."""

    load: Load
    probe: Probe
    stack: LocalStack
    view: View
    deployment: Deployment
    max_latency_ms: float

    def warm_up(self) -> None:
        """Introduce the meters, which is slower than their later readings, and wait for that."""
        # Delayed readings stay in transit, or the monitor would learn that they come on time.
        self.load.send(_WARM_UP_STEPS + self.deployment.grace_steps, None, pause=True)
        if self.load.is_field:
            self._wait_for_window(self.load.first_step)
        else:
            self._drain()

    def run(self, rate: float | None, seconds: float, steps: int | None = None) -> Stage:
        """Send at `rate`, or flat out, for `steps` steps or else about `seconds`."""
        load, meters = self.load, len(self.load.meters)
        most = _MOST_STEPS if rate is None else min(math.ceil(seconds * rate / meters), _MOST_STEPS)
        first, cpu_before_s = load.first_step + len(load.step_watts), self.probe.cpu_s()
        sent_before = load.readings
        due_s = np.array(load.send(steps or max(most, 2), rate, math.inf if steps else seconds))
        self._drain()
        arrivals_s = self.probe.arrivals_s(
            (first + np.arange(len(due_s))) * self.deployment.interval_s
        )
        # At a set rate the last step has its share of time, however soon it is through.
        lasted_s = max(arrivals_s[-1] - due_s[0], len(due_s) * meters / (rate or math.inf), 1e-3)
        if load.is_field:
            # Some meters are always missing, so a window waits out its grace period by design.
            closing = np.arange(len(due_s)) + self.deployment.grace_steps + 1
            due_s = due_s[np.minimum(closing, len(due_s) - 1)]
        p50, p99, most_ms = np.quantile(np.maximum(arrivals_s - due_s, 0) * 1000, [0.5, 0.99, 1])
        cpu_s = self.probe.cpu_s()
        stage = Stage(
            offered_per_s=rate and round(rate),
            readings_per_s=round((load.readings - sent_before) / lasted_s),
            windows=len(due_s),
            latency_p50_ms=round(p50, 1),
            latency_p99_ms=round(p99, 1),
            latency_max_ms=round(most_ms, 1),
            holds=bool(rate and p99 <= self.max_latency_ms),
            cpu_cores={
                role: round((cpu_s[role] - s) / lasted_s, 2) for role, s in cpu_before_s.items()
            },
        )
        offered = f"{rate:,.0f}/s" if rate else "flat out"
        print(
            f"{offered:>14}: {stage.readings_per_s:,}/s through, p99 {p99:,.0f} ms", file=sys.stderr
        )
        return stage

    def ramp(self, seconds: float) -> list[Stage]:
        """Stages up to the first rate that does not hold, placed by a flat-out stage."""
        stages = [self.run(None, seconds)]
        for share in _RAMP_UP:
            stages.append(self.run(share * stages[0].readings_per_s, seconds))
            if not stages[-1].holds:
                break
        for share in _RAMP_DOWN:
            if not any(stage.holds for stage in stages):
                stages.append(self.run(share * stages[0].readings_per_s, seconds))
        return stages

    def _uncounted(self) -> int | None:
        status = self.view.health().streams
        return self.load.readings - sum(s.readings for s in status.shards) if status else None

    def _drain(self) -> None:
        if self.load.is_field:
            # The last windows are never complete, so only the end of the feed closes them. It goes
            # straight to the shards, and must not overtake readings that are at the gateway.
            if self.load.sink.one_to_a_record:
                wait_for_zero(self._uncounted, self.stack.check, "the gateway")
            end_feed(self.stack.connection, self.deployment)
        self._wait_for_window(self.load.first_step + len(self.load.step_watts) - 1)

    def _wait_for_window(self, step: int) -> None:
        time_s = step * self.deployment.interval_s
        wait_for_zero(
            lambda: max(time_s - self.probe.newest_time_s, 0), self.stack.check, "the pipeline"
        )


def is_exact(view: View, load: Load) -> bool:
    """Whether every meter's sum and count, and every fleet window in the view, is as sent."""
    meters, steps = len(load.meters), len(load.step_watts)
    counts, watts = np.zeros((2, meters), np.int64)
    for page in (page for period in view.periods() for page in view.energy_pages(period)):
        places = np.minimum(np.searchsorted(load.meters, page.meters), meters - 1)
        if (load.meters[places] != page.meters).any():
            return False
        counts[places] += page.readings.sum(axis=0)
        watts[places] += page.watts.sum(axis=0)
    # The view keeps a bounded history, so after a very long test these are the newest windows.
    windows, fleet = view.windows(FLEET), view.feeder(FLEET)
    return bool(
        (counts == load.meter_readings).all()
        and (watts == load.meter_watts).all()
        and fleet is not None
        and fleet.windows == steps
        and np.array_equal(windows.meters, load.step_meters[-len(windows) :])
        and np.array_equal(np.rint(windows.demand_kw * 1000), load.step_watts[-len(windows) :])
    )

"""The stages of a load test: sending at a rate, measuring it, ramping, and checking the sums."""

import math
import sys
from dataclasses import dataclass

import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.ids import FLEET
from hushmeter.tails import Floats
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
# In a storm the live feed takes this share of the measured rate, unless a rate was set.
_LIVE_SHARE = 0.1
# A percentile needs a window on each side of it to mean anything, and the median several.
_FEWEST_WINDOWS = {50: 5, 99: 100}


@dataclass(frozen=True)
class Stage:
    """The measurements at one rate. Processor use is in cores."""

    offered_per_s: float | None
    readings_per_s: float
    windows: int
    latency_p50_ms: float | None
    latency_p99_ms: float | None
    latency_max_ms: float
    holds: bool
    cpu_cores: dict[str, float]


@dataclass(frozen=True)
class Storm:
    """The measurements after an outage."""

    storm_readings: int
    # From the end of the silence until a window that was sent after all of it is in the view.
    recovery_s: float
    storm_latency_max_ms: float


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
        first, cpu_before_s, sent_before = self._next_step(), self.probe.cpu_s(), load.readings
        due_s = np.array(load.send(steps or max(most, 2), rate, math.inf if steps else seconds))
        arrivals_s = self._arrivals_s(first)
        # At a set rate the last step has its share of time, however soon it is through.
        lasted_s = max(arrivals_s[-1] - due_s[0], len(due_s) * meters / (rate or math.inf), 1e-3)
        latencies_ms = self._latencies_ms(due_s, arrivals_s)
        p50, p99 = (
            round(float(np.percentile(latencies_ms, q)), 1) if len(latencies_ms) >= fewest else None
            for q, fewest in _FEWEST_WINDOWS.items()
        )
        most_ms = round(float(latencies_ms.max()), 1)
        cpu_s = self.probe.cpu_s()
        stage = Stage(
            offered_per_s=rate and round(rate),
            readings_per_s=round((load.readings - sent_before) / lasted_s),
            windows=len(latencies_ms),
            latency_p50_ms=p50,
            latency_p99_ms=p99,
            latency_max_ms=most_ms,
            holds=bool(rate and (p99 or most_ms) <= self.max_latency_ms),
            cpu_cores={
                role: round((cpu_s[role] - s) / lasted_s, 2) for role, s in cpu_before_s.items()
            },
        )
        offered = f"{rate:,.0f}/s" if rate else "flat out"
        through = f"{stage.readings_per_s:,}/s through, worst latency {most_ms:,.0f} ms"
        print(f"{offered:>14}: {through}", file=sys.stderr)
        return stage

    def storm(self, silent_s: int, live_per_s: float | None, measured: Stage) -> Storm:
        """Silence the fleet, then have it upload its backlog flat out, beside its live feed."""
        sent_before = self.load.readings
        self.load.fall_silent(-(-silent_s // self.deployment.interval_s))
        backlog = self.load.readings - sent_before
        rate = live_per_s or _LIVE_SHARE * measured.readings_per_s
        first = self._next_step()
        due_s = self.load.send(_MOST_STEPS, rate, pause=True)
        # These follow at once, so that the time to close a window is not that of the live pace.
        closing_steps = self.deployment.grace_steps + 2
        due_s += self.load.send(closing_steps, None)
        arrivals_s = self._arrivals_s(first)
        recovery_s = float(arrivals_s[-closing_steps] - due_s[0])
        worst_ms = float(self._latencies_ms(np.array(due_s), arrivals_s).max())
        return Storm(backlog, round(recovery_s, 2), round(worst_ms, 1))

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

    def _next_step(self) -> int:
        return self.load.first_step + len(self.load.step_watts)

    def _arrivals_s(self, first_step: int) -> Floats:
        """Drain, and say when each window from that step on was in the view."""
        self._drain()
        steps = np.arange(first_step, self._next_step())
        return self.probe.arrivals_s(steps * self.deployment.interval_s)

    def _latencies_ms(self, due_s: Floats, arrivals_s: Floats) -> Floats:
        if self.load.is_field:
            # Some meters are always missing, so a window waits out its grace period by design.
            # The last few are closed by the end of the stage, and count only if there are no more.
            due_s = due_s[min(self.deployment.grace_steps + 1, len(due_s) - 1) :]
        return np.maximum(arrivals_s[: len(due_s)] - due_s, 0) * 1000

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
        self._wait_for_window(self._next_step() - 1)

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

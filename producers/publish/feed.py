"""A feed is a fleet's true readings over a run of steps, from a model or from files."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.errors import InputError
from hushmeter.ids import Ids
from hushmeter.limits import MAX_LEAD_S, MIN_TIME_S
from hushmeter.units import format_time
from producers.recording import Block, Recording
from producers.simulation.fleet import SyntheticFleet

_BLOCK_READINGS = 1_000_000
_MOST_BLOCK_READINGS = 4_000_000
# A paced feed wakes no more often than this, and sends all that has come due.
_TICK_S = 0.1


@dataclass(frozen=True)
class Feed:
    """A fleet's true readings. `block(first_step, count)` gives any part of `steps`."""

    meters: Ids
    feeders: Ids
    interval_s: int
    steps: range
    block: Callable[[int, int], Block]
    # Whether these are real homes' readings, from files.
    is_recorded: bool = False

    @classmethod
    def synthetic(cls, fleet: SyntheticFleet, first_step: int, steps: int) -> "Feed":
        """`steps` steps of a synthetic fleet."""
        span = range(first_step, first_step + steps)
        return cls(fleet.meters, fleet.feeders, fleet.interval_s, span, fleet.block)

    @classmethod
    def recorded(cls, recording: Recording) -> "Feed":
        """All of a recording."""
        order = np.argsort(recording.steps, kind="stable")
        steps = recording.steps[order]

        def block(first_step: int, count: int) -> Block:
            rows = slice(*np.searchsorted(steps, [first_step, first_step + count]))
            places = steps[rows] - first_step, recording.meter_index[order[rows]]
            watts = np.zeros((count, len(recording.meters)), np.int32)
            present = np.zeros(watts.shape, bool)
            watts[places], present[places] = recording.watts[order[rows]], True
            return Block(first_step, watts, None if present.all() else present)

        span = range(int(steps[0]), int(steps[-1]) + 1)
        meters, feeders = recording.meters, recording.feeders
        return cls(meters, feeders, recording.interval_s, span, block, is_recorded=True)

    def check_times(self, speed: float | None) -> None:
        """Refuse a feed that the streams would refuse for its dates."""
        first_s, last_s = self.steps[0] * self.interval_s, self.steps[-1] * self.interval_s
        if first_s < MIN_TIME_S:
            raise InputError(f"readings start at {format_time(first_s)}, before the year 2000")
        lasts_s = (last_s - first_s) / speed if speed else 0
        if max(first_s, last_s - lasts_s) > time.time() + MAX_LEAD_S:
            raise InputError(
                "readings would be sent more than a day before their time; start earlier with "
                "--start, or keep to the clock with --speed 1"
            )

    def paced(
        self, deployment: Deployment, speed: float | None, start_s: float | None = None
    ) -> Iterator[Block]:
        """The blocks in order, at `speed` times real time, or flat out if that is None.

        The first step is due at the wall time `start_s`, by default now. The schedule does not
        slip: after a delay, what is overdue comes at once.
        """
        # A frame's roster outweighs one step of its readings, so even a large fleet sends several
        # steps at once. With more than these, one of a partition's frames would close windows
        # before the next had come.
        meters, unclosed_steps = len(self.meters), deployment.grace_steps + 1
        readings = min(max(_BLOCK_READINGS, unclosed_steps * meters), _MOST_BLOCK_READINGS)
        most = max(min(readings // meters, deployment.horizon_steps // 8), 1)
        start_s = time.time() if start_s is None else start_s
        sent = 0
        while sent < len(self.steps):
            due = len(self.steps)
            if speed:
                step_s = self.interval_s / speed
                if (early_s := start_s + sent * step_s - time.time()) > 0:
                    time.sleep(max(early_s, _TICK_S) if step_s < _TICK_S else early_s)
                due = min(max(int((time.time() - start_s) / step_s) + 1, sent + 1), due)
            count = min(due - sent, most)
            yield self.block(self.steps[sent], count)
            sent += count

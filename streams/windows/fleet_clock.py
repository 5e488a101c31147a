"""When windows may close, worked out from the shards' reports of their progress.

A shard that is behind holds every window open. It lets a step go only when its own meters have
reached that step, or when it has read its partition to a quiet time past the fleet reaching it.
"""

from bisect import bisect_right
from typing import NamedTuple

import msgspec

from hushmeter.deployment import Deployment
from streams.shard.clock import LEADERS, witnesses
from streams.state.partials import ShardProgress

_ALWAYS = 1 << 32
# In a fleet this small, one meter is too large a share to be passed over as a stray.
_FEW_METERS = 9


class Limits(NamedTuple):
    """The newest steps whose windows may close."""

    if_complete: int
    regardless: int
    # Regardless too, as far as the steps that have readings run on without a gap.
    if_unbroken: int = 0


class FleetClock(msgspec.Struct):
    """The fleet's event time, and each shard's latest report. Step 0 means "none yet"."""

    shards: list[ShardProgress]
    step: int = 0
    # Recent advances of `step`, and when the broker took the readings that made them.
    past_steps: list[int] = []
    past_ms: list[int] = []

    @property
    def meters(self) -> int:
        """Meters that have had a reading counted."""
        return sum(shard.status.meters for shard in self.shards)

    @property
    def floor(self) -> int:
        """No shard will accept a reading before this step."""
        return min(shard.floor for shard in self.shards)

    def hear(self, reports: list[ShardProgress]) -> None:
        """Take new reports. One from a worker that is replaying old input is passed over."""
        heard_ms = 0
        for report in reports:
            held = self.shards[report.status.partition].status
            if report.status.offset >= held.offset:
                report.status.read_to_ms = max(report.status.read_to_ms, held.read_to_ms)
                report.status.saved_offset = max(report.status.saved_offset, held.saved_offset)
                self.shards[report.status.partition] = report
                heard_ms = max(heard_ms, report.data_ms)
        step = self._reached_by(1 if self.meters == 1 else min(witnesses(self.meters), LEADERS))
        if step != self.step:
            # It can fall: a first, lone meter is believed only until a second one is heard.
            self.step, kept = step, bisect_right(self.past_steps, step - 1)
            self.past_ms[kept:] = [max([heard_ms, *self.past_ms[-1:]])]
            self.past_steps[kept:] = [step]

    def limits(self, deployment: Deployment) -> Limits:
        """How far windows may close now."""
        flushes = {shard.flush for shard in self.shards}
        if len(flushes) == 1 and flushes != {0}:
            return Limits(_ALWAYS, _ALWAYS)
        quiet_ms = deployment.quiet_s * 1000
        reached = started = self.step
        for shard in self.shards:
            waited = self._step_at(shard.status.read_to_ms - quiet_ms)
            reached = min(reached, max(shard.step, waited))
            if shard.status.meters or not shard.status.read_to_ms:
                started = min(started, max([waited, *shard.leading_steps[:1]]))
        regardless = reached - deployment.grace_steps - 1

        read_to_ms = min(shard.status.read_to_ms for shard in self.shards)
        silent_ms = read_to_ms - max(shard.data_ms for shard in self.shards)
        wall_step = (read_to_ms - quiet_ms) // 1000 // deployment.interval_s
        unbroken = 0
        if silent_ms >= quiet_ms:
            # Past the clock, only what is overdue by the wall clock too: a live feed's fast
            # clocks would otherwise close each window before the rest had reported.
            overdue = (read_to_ms // 1000 - deployment.overdue_s) // deployment.interval_s
            regardless = max(self.step, min(self._reached_by(2), overdue))
            unbroken = min(self._reached_by(1), overdue) if self.meters <= _FEW_METERS else 0
        # When all but a few meters have stopped, those few must not wait for ever.
        stalled_ms = deployment.overdue_s * 1000
        if self.past_ms and read_to_ms - stalled_ms >= self.past_ms[-1] and silent_ms > -quiet_ms:
            regardless = max(regardless, wall_step - 1)

        stale = max(bisect_right(self.past_ms, read_to_ms - quiet_ms) - 1, 0)
        del self.past_steps[:stale], self.past_ms[:stale]
        return Limits(max(started, regardless), regardless, unbroken)

    def lagging_horizons(self, deployment: Deployment) -> list[int]:
        """Partitions, read to their end, whose own meters are too few to move their horizon."""
        floor = self.step - deployment.horizon_steps - max(deployment.horizon_steps // 100, 1)
        if self.meters < 2 or not self.past_ms:
            return []
        return [
            shard.status.partition
            for shard in self.shards
            if shard.floor < floor and shard.status.read_to_ms and not shard.status.lag_records
        ]

    def _reached_by(self, meters: int) -> int:
        leading = sorted((s for shard in self.shards for s in shard.leading_steps), reverse=True)
        return leading[meters - 1] if len(leading) >= meters else 0

    def _step_at(self, time_ms: int) -> int:
        place = bisect_right(self.past_ms, time_ms)
        return self.past_steps[place - 1] if place else 0

"""When windows may close, worked out from the shards' reports of their progress.

A shard that is behind holds every window open. It stops holding a step once its own meters have
reached that step, or once it has read all that came up to `quiet_s` after the fleet reached it.
"""

from bisect import bisect_right
from typing import NamedTuple

import msgspec

from hushmeter.deployment import Deployment
from streams.shard.clock import LEADERS, witnesses
from streams.state.partials import ShardProgress

_ALWAYS = 1 << 32
# In a fleet this small, one meter that is ahead of the rest is not taken for a wrong clock.
_FEW_METERS = 9


class Limits(NamedTuple):
    """The newest steps whose windows may close."""

    if_complete: int
    regardless: int
    # Windows up to this step close too, as far as the steps with readings run on without a gap.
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
        """The meters that have a say in the time. Ids that reported once soon have none."""
        regular = sum(shard.regular for shard in self.shards)
        return regular or sum(shard.status.meters for shard in self.shards)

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
        is_alone = sum(shard.status.meters for shard in self.shards) == 1
        step = self._reached_by(1 if is_alone else min(witnesses(self.meters), LEADERS))
        if step != self.step:
            # The clock can fall: the first meter sets it alone, until a second one reports.
            self.step, kept = step, bisect_right(self.past_steps, step - 1)
            self.past_ms[kept:] = [max([heard_ms, *self.past_ms[-1:]])]
            self.past_steps[kept:] = [step]

    def limits(self, deployment: Deployment, by_due_time: bool) -> Limits:
        """How far windows may close now. Without `by_due_time`, any quiet time closes them."""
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
        regardless, unbroken = reached - deployment.grace_steps - 1, 0

        read_to_ms = min(shard.status.read_to_ms for shard in self.shards)
        silent_ms = read_to_ms - max(shard.data_ms for shard in self.shards)
        is_quiet = silent_ms >= quiet_ms
        not_due = self.step
        if by_due_time:
            not_due = self._newest_not_due(deployment, read_to_ms - quiet_ms, is_quiet)
            regardless = max(regardless, not_due if is_quiet else min(not_due, reached - 1))
        if is_quiet and not_due == self.step:
            # A window past the fleet's clock must be overdue by the wall clock too. Otherwise a
            # few fast clocks in a live feed would close it before the other meters had reported.
            overdue = (read_to_ms // 1000 - deployment.overdue_s) // deployment.interval_s
            regardless = max(self.step, min(self._reached_by(2), overdue))
            unbroken = min(self._reached_by(1), overdue) if self.meters <= _FEW_METERS else 0
        # When all but a few meters have stopped, so has the clock. They must not wait for ever.
        has_stopped = self.past_ms and read_to_ms - self.past_ms[-1] >= deployment.overdue_s * 1000
        if has_stopped and silent_ms > -quiet_ms:
            wall_step = (read_to_ms - quiet_ms) // 1000 // deployment.interval_s
            regardless = max(regardless, wall_step - 1)

        # Forget old advances of the clock. Keep the last few, whose readings may still be due.
        passed = bisect_right(self.past_ms, read_to_ms - quiet_ms) - 1
        stale = max(min(passed, len(self.past_ms) - deployment.grace_steps - 2), 0)
        del self.past_steps[:stale], self.past_ms[:stale]
        return Limits(max(started, regardless), regardless, unbroken)

    def lagging_horizons(self, deployment: Deployment) -> list[int]:
        """Partitions, read to their end, whose own meters are too few to move their horizon."""
        floor = self.step - deployment.horizon_steps - max(deployment.horizon_steps // 100, 1)
        if not (self._reached_by(2) and self.past_ms):
            return []
        return [
            shard.status.partition
            for shard in self.shards
            if shard.floor < floor and shard.status.read_to_ms and not shard.status.lag_records
        ]

    def _newest_not_due(self, deployment: Deployment, now_ms: int, is_quiet: bool) -> int:
        """The newest step, up to the clock's, for which no more readings are expected.

        A step's readings are due for the grace period after its interval ends, and for as long
        after the fleet reaches it, since a live feed may run behind. A quiet feed that was faster
        than real time has probably ended, so the second wait shrinks in proportion.
        """
        interval_ms = deployment.interval_s * 1000
        grace_ms = interval_ms if deployment.grace_s is None else deployment.grace_s * 1000
        pace_ms = min(self._last_step_ms(), interval_ms) if is_quiet else interval_ms
        step = self._step_at(now_ms - grace_ms * pace_ms // interval_ms)
        if self.step * interval_ms > now_ms + interval_ms:
            # Only a simulation runs this far ahead of the wall clock.
            return step
        return min(step, (now_ms - grace_ms) // interval_ms - 1)

    def _last_step_ms(self) -> int:
        """How long the clock took over its last step; 0 if it jumped or has only just started."""
        if self.past_steps[-2:] != [self.step - 1, self.step]:
            return 0
        return self.past_ms[-1] - self.past_ms[-2]

    def _reached_by(self, meters: int) -> int:
        """The newest step that so many meters have reached, or 0."""
        leading = sorted((s for shard in self.shards for s in shard.leading_steps), reverse=True)
        return leading[meters - 1] if len(leading) >= meters else 0

    def _step_at(self, time_ms: int) -> int:
        """Where the clock stood at a recent time, or 0."""
        place = bisect_right(self.past_ms, time_ms)
        return self.past_steps[place - 1] if place else 0

"""A shard's event time: the step that a fair share of its meters, not a few strays, has reached."""

import msgspec
import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.wire.controls import Hold
from hushmeter.wire.messages import Int64s

# A shard reports the steps of this many meters, so that small shards can make up a fleet's clock.
LEADERS = 8
# A gateway renews its hold every few seconds, so this only frees one that a dead gateway left.
_HOLD_LASTS_MS = 60_000


def witnesses(meters: int) -> int:
    """How many of `meters` must reach a step before windows close by it."""
    return max(meters // 20, 2)


class ClockState(msgspec.Struct):
    """What a snapshot keeps of a `ShardClock`. Step 0 means "none yet"."""

    step: int = 0
    # Readings before this step are too old.
    floor: int = 0
    earliest: int = 0
    # Meters that have had a reading counted.
    meters: int = 0
    # The slots of the meters that are furthest ahead, and how far they are believed to be.
    leaders: list[int] = []
    leading_steps: list[int] = []
    # By JSON partition: the step that its gateway has reached, its lag, and when the hold lapses.
    holds: dict[int, tuple[int, int, int]] = {}


class ShardClock:
    """Follows each meter's newest step. It reads no clock but the records' own timestamps."""

    def __init__(self, deployment: Deployment, state: ClockState, latest: Int64s) -> None:
        self._deployment = deployment
        self.state = state
        self.latest = latest
        # How many meters stand at each step, so that a frame costs no pass over the whole shard.
        self._steps, self._counts = np.unique(latest[latest > 0], return_counts=True)

    def floors(self, slots: Int64s) -> Int64s | int:
        """The oldest step that each meter may still report.

        Until two meters agree on the time, a meter is measured against the oldest reading so far,
        so that one wrong timestamp cannot cost it its other readings.
        """
        horizon = self._deployment.horizon_steps
        return self.state.floor or np.minimum(self.latest[slots], self.state.earliest) - horizon

    def grow(self, meters: int) -> None:
        """Make room for new meters."""
        if meters > len(self.latest):
            self.latest = np.pad(self.latest, (0, meters - len(self.latest)))

    def see_grid(self, steps: range, slots: Int64s | slice, listed_slots: Int64s) -> None:
        """Note that each of `slots`, also given as a list, has reported all of `steps`."""
        before = self.latest[slots]
        if (oldest := before.min()) == before.max() < steps[-1]:
            self._move(np.array([oldest, steps[-1]]), np.array([-1, 1]) * len(before))
            self.latest[slots] = steps[-1]
        else:
            after = np.maximum(before, steps[-1])
            self._recount(before, after)
            self.latest[slots] = after
        self._note(steps[0], listed_slots[:LEADERS])

    def see(self, steps: Int64s, slots: Int64s) -> None:
        """Note readings that were counted, sorted by step."""
        if len(steps):
            before = self.latest[slots]
            np.maximum.at(self.latest, slots, steps)
            # A meter's newest reading appears once here, so these rows are of distinct meters.
            rows = np.flatnonzero((self.latest[slots] == steps) & (steps > before))
            self._recount(before[rows], steps[rows])
            self._note(int(steps[0]), slots[rows[-LEADERS:]])

    def hold(self, hold: Hold, now_ms: int) -> None:
        """Keep the clock from passing what a gateway has yet to forward."""
        for partition, behind in hold.partitions.items():
            if behind is None:
                self.state.holds.pop(partition, None)
            else:
                self.state.holds[partition] = (*behind, now_ms + _HOLD_LASTS_MS)

    def is_held(self, now_ms: int) -> bool:
        """Whether a gateway is still behind."""
        return any(until_ms > now_ms for _, _, until_ms in self.state.holds.values())

    def raise_floor(self, step: int) -> None:
        """Move the horizon as if the clock were at `step`."""
        self.state.floor = max(self.state.floor, step - self._deployment.horizon_steps)

    def advance(self, now_ms: int) -> None:
        """Move the clock as far as the meters, the wall clock and the gateways allow."""
        state = self.state
        state.holds = {source: hold for source, hold in state.holds.items() if hold[2] > now_ms}
        if not state.leaders:
            return
        active = int(self._counts[np.searchsorted(self._steps, state.floor) :].sum())
        # Only a majority can take the clock into the future.
        limit = max(
            now_ms // 1000 // self._deployment.interval_s, self._reached_by(active // 2 + 1)
        )
        limit = min([limit, *(step for step, _, _ in state.holds.values())])
        state.step = max(state.step, min(self._reached_by(witnesses(active)), limit))
        # A window closed too soon is revised, but a reading refused is not: this needs more meters.
        self.raise_floor(min(self._reached_by(max(active // 4, 2)), limit))
        if witnesses(active) > LEADERS:
            limit = state.step
        leading = self.latest[state.leaders]
        # What was once believed stays so, when a hold comes later.
        before = state.leading_steps + [0] * LEADERS
        state.leading_steps = list(map(max, np.minimum(leading, limit).tolist(), before))

    def _reached_by(self, meters: int) -> int:
        """The newest step that so many meters have reached, or 0."""
        place = int(np.searchsorted(np.cumsum(self._counts[::-1]), meters))
        return int(self._steps[-1 - place]) if place < len(self._steps) else 0

    def _recount(self, before: Int64s, after: Int64s) -> None:
        (left, leaving), (reached, reaching) = (
            np.unique(s, return_counts=True) for s in (before, after)
        )
        self._move(np.append(left, reached), np.append(-leaving, reaching))

    def _move(self, steps: Int64s, changes: Int64s) -> None:
        steps, which = np.unique(np.append(self._steps, steps), return_inverse=True)
        counts = np.zeros(len(steps), np.int64)
        np.add.at(counts, which, np.append(self._counts, changes))
        # Step 0, which new meters leave, goes below zero.
        self._steps, self._counts = steps[counts > 0], counts[counts > 0]
        self.state.meters = int(self._counts.sum())

    def _note(self, earliest: int, slots: Int64s) -> None:
        state = self.state
        state.earliest = min(state.earliest or earliest, earliest)
        candidates = sorted({*state.leaders, *slots.tolist()})
        order = np.argsort(-self.latest[candidates], kind="stable")[:LEADERS]
        state.leaders = [candidates[place] for place in order.tolist()]

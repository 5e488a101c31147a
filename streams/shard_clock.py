"""A shard's event time: the step that a fair share of its meters, not a few strays, has reached."""

import msgspec
import numpy as np

from hushmeter.controls import Hold
from hushmeter.deployment import Deployment
from hushmeter.messages import Int64s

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
        if isinstance(slots, slice):
            np.maximum(self.latest[slots], steps[-1], out=self.latest[slots])
        else:
            self.latest[slots] = np.maximum(self.latest[slots], steps[-1])
        self._note(steps[0], listed_slots[:LEADERS])

    def see(self, steps: Int64s, slots: Int64s) -> None:
        """Note readings that were counted, sorted by step."""
        if len(steps):
            np.maximum.at(self.latest, slots, steps)
            # A meter's newest reading appears once here, so the last are of distinct meters.
            newest = np.flatnonzero(self.latest[slots] == steps)
            self._note(int(steps[0]), slots[newest[-LEADERS:]])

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
        leading = self.latest[state.leaders]
        wall_step = now_ms // 1000 // self._deployment.interval_s
        held = [step for step, _, _ in state.holds.values()]
        newest = int(leading[0])
        if np.count_nonzero(self.latest == newest) > max(state.meters // 2, 1):
            # A steady fleet: most meters are at the newest step, so every rule below gives it.
            limit = min([newest, *held])
            state.step = max(state.step, limit)
            self.raise_floor(limit)
        else:
            limit = self._advance_by_count(newest, wall_step, held)
        # What was once believed stays so, when a hold comes later.
        before = state.leading_steps + [0] * LEADERS
        state.leading_steps = list(map(max, np.minimum(leading, limit).tolist(), before))

    def _advance_by_count(self, newest: int, wall_step: int, held: list[int]) -> int:
        """Move the clock and the floor, and return how far single meters may be believed."""
        state = self.state
        active = int(np.count_nonzero(self.latest >= max(state.floor, 1)))
        # Only a majority can take the clock into the future.
        limit = self._reached_by(active // 2 + 1, wall_step) if newest > wall_step else wall_step
        limit = min([limit, *held])
        state.step = max(state.step, min(self._reached_by(witnesses(active), state.step), limit))
        # A window closed too soon is revised, but a reading refused is not: this needs more meters.
        floor_clock = state.floor + self._deployment.horizon_steps
        if state.step > floor_clock:
            self.raise_floor(min(self._reached_by(max(active // 4, 2), floor_clock), limit))
        return state.step if witnesses(active) > LEADERS else limit

    def _reached_by(self, meters: int, at_least: int) -> int:
        """The newest step that so many meters have reached, or `at_least`."""
        is_ahead = self.latest > at_least
        if np.count_nonzero(is_ahead) < meters:
            return at_least
        ahead = self.latest[is_ahead]
        # Selection is slow on equal values, which is what a step's frames leave.
        if np.count_nonzero(ahead > (least := int(ahead.min()))) < meters:
            return least
        return int(np.partition(ahead, -meters)[-meters])

    def _note(self, earliest: int, slots: Int64s) -> None:
        state = self.state
        state.earliest = min(state.earliest or earliest, earliest)
        if state.meters < len(self.latest):
            state.meters = int(np.count_nonzero(self.latest))
        candidates = sorted({*state.leaders, *slots.tolist()})
        order = np.argsort(-self.latest[candidates], kind="stable")[:LEADERS]
        state.leaders = [candidates[place] for place in order.tolist()]

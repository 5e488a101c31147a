"""A shard's event time: the step that several of its meters, not one stray, have reached."""

import msgspec
import numpy as np

from hushmeter.controls import Hold
from hushmeter.deployment import Deployment
from hushmeter.messages import Int64s

MOST_WITNESSES = 8
# A gateway renews its hold every few seconds, so this only frees one that a dead gateway left.
_HOLD_LASTS_MS = 60_000


def witnesses(meters: int) -> int:
    """How many of `meters` must reach a step before it is believed."""
    return min(max(meters // 20, 2), MOST_WITNESSES)


class ClockState(msgspec.Struct):
    """What a snapshot keeps of a `ShardClock`. Step 0 means "none yet"."""

    step: int = 0
    # Readings before this step are too old.
    floor: int = 0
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

        Until two meters agree on the time, each is measured against its own newest reading.
        """
        return self.state.floor or self.latest[slots] - self._deployment.horizon_steps

    def grow(self, meters: int) -> None:
        """Make room for new meters."""
        if meters > len(self.latest):
            self.latest = np.pad(self.latest, (0, meters - len(self.latest)))

    def see_grid(self, step: int, slots: Int64s | slice, some_slots: Int64s) -> None:
        """Note that all of `slots`, which `some_slots` starts with, have reached `step`."""
        self.latest[slots] = np.maximum(self.latest[slots], step)
        self._rank(some_slots[:MOST_WITNESSES])

    def see(self, steps: Int64s, slots: Int64s) -> None:
        """Note readings that were counted."""
        np.maximum.at(self.latest, slots, steps)
        # A meter's newest reading appears once here, so the largest are of distinct meters.
        newest = np.flatnonzero(self.latest[slots] == steps)
        self._rank(slots[newest[-MOST_WITNESSES:]])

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
        steps = self.latest[state.leaders]
        limit = now_ms // 1000 // self._deployment.interval_s
        if len(steps) and steps[0] > limit:
            # Only a majority can take the clock into the future.
            place = len(self.latest) - state.meters // 2 - 1
            limit = max(limit, int(np.partition(self.latest, place)[place]))
        state.holds = {json: hold for json, hold in state.holds.items() if hold[2] > now_ms}
        limit = min([limit, *(step for step, _, _ in state.holds.values())])
        # What was once believed stays so, when a hold comes later.
        before = state.leading_steps + [0] * MOST_WITNESSES
        state.leading_steps = list(map(max, np.minimum(steps, limit).tolist(), before))
        if len(steps) >= witnesses(state.meters):
            state.step = max(state.step, state.leading_steps[witnesses(state.meters) - 1])
            self.raise_floor(state.step)

    def _rank(self, slots: Int64s) -> None:
        state = self.state
        if state.meters < len(self.latest):
            state.meters = int(np.count_nonzero(self.latest))
        candidates = sorted({*state.leaders, *slots.tolist()})
        order = np.argsort(-self.latest[candidates], kind="stable")[:MOST_WITNESSES]
        state.leaders = [candidates[place] for place in order.tolist()]

"""A shard's event time: the step that a fair share of its meters, not a few strays, has reached."""

import msgspec
import numpy as np
from numpy.typing import NDArray

from hushmeter.deployment import Deployment
from hushmeter.sorting import stable_order
from hushmeter.wire.controls import Hold
from hushmeter.wire.messages import Int64s
from hushmeter.wire.packing import Arrays
from streams.shard.step_counts import StepCounts
from streams.state.blocks import with_room
from streams.state.sums import run_starts

# A shard reports the steps of this many meters, so that small shards can make up a fleet's clock.
LEADERS = 8
# A gateway renews its hold every few seconds, so this only frees one that a dead gateway left.
_HOLD_LASTS_MS = 60_000
# A reading that is no further than this behind the clock is on time.
_ON_TIME_STEPS = 1
# Ids with one reading, as from a test or a migration, have no say in the time once the other meters
# have sent so many each. Until then they may only be waiting for their second.
_REGULAR_READINGS = 8


def witnesses(meters: int) -> int:
    """How many of `meters` must reach a step before windows close by it."""
    return max(meters // 20, 2)


class ClockState(msgspec.Struct):
    """The stored state of a `ShardClock`. Step 0 means "none yet"."""

    step: int = 0
    # Readings before this step are too old.
    floor: int = 0
    earliest: int = 0
    # Meters that have had a reading counted.
    meters: int = 0
    # The slots of the meters that are furthest ahead, and the steps reported for them.
    leaders: list[int] = []
    leading_steps: list[int] = []
    # The meters that report regularly, or 0 while it is too soon to tell them from the rest.
    regular: int = 0
    # By JSON partition: the step that its gateway has reached, its lag, and when the hold lapses.
    holds: dict[int, tuple[int, int, int]] = {}


class ShardClock:
    """A shard's watermark, from each meter's newest step and the records' own timestamps."""

    def __init__(self, deployment: Deployment, state: ClockState, arrays: Arrays) -> None:
        self._deployment = deployment
        self.state = state
        self.latest = arrays.get("latest", np.empty(0, np.int64))
        # For each meter, the clock's step when it last caught up from behind. Release 2 had none.
        self._caught_up = arrays.get("caught_up", np.zeros(len(self.latest), np.uint32))
        # Whether each meter has had only one reading counted. Nor did it have these.
        self._is_once = arrays.get("once", np.zeros(len(self.latest), bool))
        self._counts = StepCounts(self.latest)
        self._once_counts = StepCounts(self.latest * self._is_once)

    def arrays(self) -> Arrays:
        """What is stored beside `state`."""
        return {"latest": self.latest, "caught_up": self._caught_up, "once": self._is_once}

    def is_batched(self, meters: int) -> NDArray[np.bool_]:
        """Whether each meter's newest readings came with older ones, in a batch."""
        latest, caught_up = (with_room(a, meters)[:meters] for a in (self.latest, self._caught_up))
        batched: NDArray[np.bool_] = (caught_up > 0) & (latest <= caught_up + _ON_TIME_STEPS)
        return batched

    def floors(self, slots: Int64s) -> Int64s | int:
        """The oldest step that each meter may still report.

        Until two meters agree on the time, a meter is measured against the oldest reading so far,
        so that one wrong timestamp cannot cost it its other readings.
        """
        horizon = self._deployment.horizon_steps
        return self.state.floor or np.minimum(self.latest[slots], self.state.earliest) - horizon

    def grow(self, meters: int) -> None:
        """Make room for new meters."""
        self.latest = with_room(self.latest, meters)
        self._caught_up = with_room(self._caught_up, meters)
        self._is_once = with_room(self._is_once, meters)

    def see_grid(
        self,
        steps: range,
        present: NDArray[np.bool_] | None,
        slots: Int64s | slice,
        listed_slots: Int64s,
    ) -> None:
        """Note the `present` cells, or all, of a grid. Its slots are also given as a list."""
        before, last = self.latest[slots], steps[-1]
        earliest, leaders = steps[0], listed_slots[:LEADERS]
        if old := len(range(steps.start, min(steps.stop, self.state.step - _ON_TIME_STEPS))):
            is_news = np.array(steps[:old])[:, None] > before
            is_news = is_news if present is None else is_news & present[:old]
            self._caught_up[listed_slots[is_news.any(axis=0)]] = self.state.step
        if before.min() == 0 or (self._once_counts.total and self._is_once[slots].any()):
            # In a steady fleet these are the few meters that have joined, or have died young.
            young = np.flatnonzero((before == 0) | self._is_once[slots])
            grid = (
                np.ones((len(steps), len(young)), bool)
                if present is None
                else present.take(young, 1)
            )
            rows, columns = grid.nonzero()
            self._count_first_readings(steps.start + rows, listed_slots[young[columns]])
        after: Int64s | int = last if before.max() <= last else np.maximum(before, last)
        # All meters move to the last step, and then the few that lack it move back.
        self._counts.move(before, after)
        if present is None:
            self.latest[slots] = after
        else:
            gaps = (~present[-1]).nonzero()[0]
            # `present[:, gaps]` would lie column by column in memory, and be slow to reduce.
            newest = (present.take(gaps, axis=1) * np.array(steps)[:, None]).max(axis=0)
            behind, reached = listed_slots[gaps], np.maximum(before[gaps], newest)
            self.latest[slots] = after
            self._counts.move(self.latest[behind], reached)
            self.latest[behind] = reached
            earliest = steps[int(present.argmax()) // len(before)]
            leaders = listed_slots[present[-1, : len(gaps) + LEADERS].nonzero()[0][:LEADERS]]
            if len(leaders) < LEADERS:
                furthest = np.argsort(reached, kind="stable")[-LEADERS:]
                leaders = np.append(leaders, behind[furthest[reached[furthest] > 0]])
        self._note(earliest, leaders)

    def see(self, steps: Int64s, slots: Int64s) -> None:
        """Note one or more readings that were counted, sorted by step."""
        before = self.latest[slots]
        old = slice(steps.searchsorted(self.state.step - _ON_TIME_STEPS))
        self._caught_up[slots[old][steps[old] > before[old]]] = self.state.step
        if len(young := np.flatnonzero((before == 0) | self._is_once[slots])):
            self._count_first_readings(steps[young], slots[young])
        np.maximum.at(self.latest, slots, steps)
        # A meter's newest reading appears once here, so these rows are of distinct meters.
        rows = ((self.latest[slots] == steps) & (steps > before)).nonzero()[0]
        self._counts.move(before[rows], steps[rows])
        self._note(int(steps[0]), slots[rows[-LEADERS:]])

    def clear(self, slots: Int64s) -> None:
        """Forget these distinct meters. The clock does not go back."""
        self.grow(int(slots.max()) + 1)
        self._counts.move(self.latest[slots], 0)
        self._once_counts.move(self.latest[slots] * self._is_once[slots], 0)
        self.latest[slots] = self._caught_up[slots] = self._is_once[slots] = 0
        state = self.state
        state.meters = self._counts.total
        state.leaders = [slot for slot in state.leaders if self.latest[slot]]

    def hold(self, hold: Hold, now_ms: int) -> None:
        """Keep the clock from passing what a gateway has yet to forward."""
        for partition, behind in hold.partitions.items():
            if behind is None:
                self.state.holds.pop(partition, None)
            else:
                self.state.holds[partition] = (*behind, now_ms + _HOLD_LASTS_MS)

    def end_feed(self) -> None:
        """Drop the holds that only wait for a sender to go on."""
        self.state.holds = {source: hold for source, hold in self.state.holds.items() if hold[1]}

    def is_held(self, now_ms: int) -> bool:
        """Whether a gateway is still behind."""
        return any(lag and until_ms > now_ms for _, lag, until_ms in self.state.holds.values())

    def raise_floor(self, step: int) -> None:
        """Move the horizon as if the clock were at `step`, but not past a gateway's hold."""
        step = min([step, *(held for held, _, _ in self.state.holds.values())])
        self.state.floor = max(self.state.floor, step - self._deployment.horizon_steps)

    def advance(self, now_ms: int, readings: int) -> None:
        """Move the clock as far as the meters, the wall clock and the gateways allow.

        `readings` is how many the shard has counted.
        """
        state = self.state
        state.holds = {source: hold for source, hold in state.holds.items() if hold[2] > now_ms}
        if not state.leaders:
            return
        active, reached_by = self._counts.at_or_after(state.floor), self._counts.reached_by
        # Only a majority can take the clock into the future.
        limit = max(now_ms // 1000 // self._deployment.interval_s, reached_by(active // 2 + 1))
        limit = min([limit, *(step for step, _, _ in state.holds.values())])
        once = self._once_counts
        if state.regular or readings - once.total >= _REGULAR_READINGS * (
            state.meters - once.total
        ):
            state.regular = state.meters - once.total
        if state.regular:
            active -= once.at_or_after(state.floor)
        state.step = max(state.step, min(reached_by(witnesses(active)), limit))
        # The horizon waits for a quarter of the meters, since a refused reading is refused for
        # good, while a window that closed too soon is only revised.
        self.raise_floor(min(reached_by(max(active // 4, 2)), limit))
        # In a large shard, a few leaders could all have wrong clocks, so cap them at the shard's.
        if witnesses(active) > LEADERS:
            limit = state.step
        leading = self.latest.take(state.leaders)
        # A hold that comes later lowers `limit`, but a step that was reported must not go back.
        before = state.leading_steps + [0] * LEADERS
        state.leading_steps = list(map(max, np.minimum(leading, limit).tolist(), before))

    def _count_first_readings(self, steps: Int64s, slots: Int64s) -> None:
        """Note new readings of meters that have had one at most, before `latest` takes them."""
        order = stable_order(slots)
        starts = run_starts(slots[order])
        meters = slots[order[starts]]
        is_once = (np.diff(starts, append=len(slots)) == 1) & (self.latest[meters] == 0)
        self._once_counts.move(self.latest[meters], steps[order[starts]] * is_once)
        self._is_once[meters] = is_once

    def _note(self, earliest: int, slots: Int64s) -> None:
        state = self.state
        state.meters = self._counts.total
        state.earliest = min(state.earliest or earliest, earliest)
        candidates = sorted({*state.leaders, *slots.tolist()})
        steps = dict(zip(candidates, self.latest.take(candidates).tolist(), strict=True))
        state.leaders = sorted(candidates, key=steps.__getitem__, reverse=True)[:LEADERS]

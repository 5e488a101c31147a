"""How many meters stand at each step, so that a frame costs no pass over all the meters."""

from collections import Counter

import numpy as np

from hushmeter.wire.messages import Int64s
from streams.state.sums import run_starts, runs

# Nearly all meters stand at one of the newest steps, so a search tries only these first.
_NEWEST_STEPS = 32


class StepCounts:
    """A histogram of the meters' newest steps. Step 0 means "none yet", and is not counted."""

    def __init__(self, latest: Int64s) -> None:
        self._steps, self._counts = np.unique(latest[latest > 0], return_counts=True)
        self.total = int(self._counts.sum())

    def move(self, before: Int64s, after: Int64s | int) -> None:
        """Note that meters have gone from the steps `before` to `after`: a step each, or one."""
        changes = Counter({after: len(before)} if isinstance(after, int) else _tally(after))
        changes.subtract(_tally(before))
        changes.pop(0, None)
        if not changes:
            return
        steps = np.array(list(changes))
        places = self._steps.searchsorted(steps)
        if not len(self._steps) or (self._steps.take(places, mode="clip") != steps).any():
            self._make_places(steps)
            places = self._steps.searchsorted(steps)
        self._counts[places] += list(changes.values())
        self.total += changes.total()

    def at_or_after(self, step: int) -> int:
        """How many meters have reached `step`."""
        return self.total - int(self._counts[: self._steps.searchsorted(step)].sum())

    def reached_by(self, meters: int) -> int:
        """The newest step that so many meters have reached, or 0."""
        for counts in (self._counts[-_NEWEST_STEPS:], self._counts):
            place = int(counts[::-1].cumsum().searchsorted(meters))
            if place < len(counts):
                return int(self._steps[-1 - place])
        return 0

    def _make_places(self, steps: Int64s) -> None:
        """Give each of `steps` a count, and drop the other steps that all meters have left."""
        held, counts = self._steps[self._counts > 0], self._counts[self._counts > 0]
        merged = np.sort(np.concatenate([held, steps]), kind="stable")
        self._steps = merged[run_starts(merged)]
        self._counts = np.zeros(len(self._steps), np.int64)
        self._counts[self._steps.searchsorted(held)] = counts


def _tally(steps: Int64s) -> dict[int, int]:
    """How often each distinct step occurs."""
    if not len(steps):
        return {}
    # Most are alike, and setting those aside leaves little to sort.
    usual = int(steps[len(steps) // 2])
    others = steps[steps != usual]
    tally = {usual: len(steps) - len(others)}
    if len(others):
        others.sort()
        tally |= {step: rows.stop - rows.start for step, rows in runs(others)}
    return tally

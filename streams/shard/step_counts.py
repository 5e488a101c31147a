"""How many meters stand at each step, so that a frame costs no pass over all the meters."""

import numpy as np

from hushmeter.wire.messages import Int64s
from streams.state.sums import run_starts

# Nearly all meters stand at one of the newest steps, so a search tries only these first.
_NEWEST_STEPS = 32


class StepCounts:
    """A histogram of the meters' newest steps. Step 0 means "none yet", and is not counted."""

    def __init__(self, latest: Int64s) -> None:
        self._steps, self._counts = np.unique(latest[latest > 0], return_counts=True)
        self.total = int(self._counts.sum())

    def move(self, before: Int64s, after: Int64s) -> None:
        """Note that meters have gone from the steps `before` to the steps `after`."""
        if not len(before):
            return
        (left, leaving), (reached, reaching) = _tally(before), _tally(after)
        steps, changes = np.concatenate([left, reached]), np.concatenate([-leaving, reaching])
        steps, changes = steps[steps > 0], changes[steps > 0]
        places = self._steps.searchsorted(steps)
        if not len(self._steps) or (self._steps.take(places, mode="clip") != steps).any():
            self._make_places(steps)
            places = self._steps.searchsorted(steps)
        np.add.at(self._counts, places, changes)
        self.total += int(changes.sum())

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


def _tally(steps: Int64s) -> tuple[Int64s, Int64s]:
    """Each distinct step, and how often it occurs."""
    # Most are alike, and setting those aside leaves little to sort.
    usual = steps[len(steps) // 2]
    others = np.sort(steps[steps != usual])
    bounds = np.concatenate([run_starts(others), [len(others), len(steps)]])
    return np.concatenate([others[bounds[:-2]], [usual]]), bounds[1:] - bounds[:-1]

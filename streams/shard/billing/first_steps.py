"""The step of each meter's first reading, from which its standing charge runs."""

import numpy as np
from numpy.typing import NDArray

from hushmeter.sorting import starts_run
from hushmeter.wire.messages import Int64s
from streams.state.blocks import Blocks, with_room
from streams.state.id_index import IdIndex

_BLOCK = "first-steps"
# A step is stored as this less the step, so that a new slot's 0 is later than any real one.
_NO_STEP = 2**32 - 1


class FirstSteps:
    """The oldest step that has been counted for each slot of `meters`."""

    def __init__(self, blocks: Blocks, meters: IdIndex) -> None:
        self._blocks, self._meters = blocks, meters
        held = blocks.get(_BLOCK)
        self.was_stored = held is not None
        self._stored = np.zeros(0, np.uint32) if held is None else held["first"]
        # How many meters have a first step, and a step that none of those is later than.
        self._begun = self._newest = 0
        self._count()

    def steps(self) -> Int64s:
        """Each slot's first step; past any real step if it has had no reading."""
        slots = len(self._meters)
        return _NO_STEP - with_room(self._stored, slots)[:slots].astype(np.int64)

    def see_grid(
        self, first_step: int, present: NDArray[np.bool_] | None, slots: Int64s | slice
    ) -> None:
        """Note rows of readings from `first_step`, for distinct slots."""
        if first_step < self._limit():
            # One meter that never reports brings every grid here, so look only at the few.
            self._stored = with_room(self._stored, len(self._meters))
            later = np.flatnonzero(self._stored[slots] < _NO_STEP - first_step)
            listed = later + slots.start if isinstance(slots, slice) else slots[later]
            seen = np.ones((1, len(later)), bool) if present is None else present.take(later, 1)
            heard = seen.any(axis=0)
            self._lower(first_step + seen.argmax(axis=0)[heard], listed[heard])

    def see(self, steps: Int64s, slots: Int64s) -> None:
        """Note readings that are sorted by step."""
        if early := int(steps.searchsorted(self._limit())):
            self._lower(steps[:early], slots[:early])

    def clear(self, slots: Int64s) -> None:
        """Forget the meters that are removed."""
        self._stored[slots[slots < len(self._stored)]] = 0
        self._blocks.put(_BLOCK, {"first": self._stored})
        self._count()

    def _limit(self) -> int:
        """No reading from this step on is a meter's first, which spares nearly all a look."""
        return self._newest if self._begun == self._meters.count else _NO_STEP

    def _lower(self, steps: Int64s, slots: Int64s) -> None:
        self._stored = stored = with_room(self._stored, len(self._meters))
        before = stored.take(slots)
        if len(earlier := np.flatnonzero(before + steps < _NO_STEP)):
            begun = np.sort(slots[earlier[before[earlier] == 0]])
            self._begun += int(starts_run(begun).sum())
            np.maximum.at(stored, slots[earlier], (_NO_STEP - steps[earlier]).astype(np.uint32))
            self._newest = max(self._newest, _NO_STEP - int(stored[slots[earlier]].min()))
            self._blocks.put(_BLOCK, {"first": stored})

    def _count(self) -> None:
        begun = self._stored[self._stored > 0]
        self._begun, self._newest = len(begun), _NO_STEP - int(begun.min(initial=_NO_STEP))

"""A set of (step, slot) keys that is cheap to add to and to checkpoint, however large it is."""

from collections.abc import Callable
from itertools import count

import numpy as np
from numpy.typing import NDArray

from hushmeter.wire.messages import Int64s
from streams.state.blocks import Blocks
from streams.state.sums import key_slots

PREFIX = "late/"
_FIRST_LEVEL_KEYS = 512
_GROWTH = 8
_NO_KEYS = np.empty(0, np.int64)


class Journal:
    """A log-structured set: sorted levels of keys, each eight times as large as the one before.

    New keys go to the smallest level, and a full level is merged into the next. So a checkpoint
    mostly finds that only the smallest has changed.
    """

    def __init__(self, blocks: Blocks) -> None:
        self._blocks = blocks
        self._levels: dict[int, Int64s] = {
            int(name.removeprefix(PREFIX)): held["keys"]
            for name in blocks.names(PREFIX)
            if (held := blocks.get(name))
        }

    def keys(self) -> Int64s:
        """Every key, in no order."""
        return np.concatenate([_NO_KEYS, *self._levels.values()])

    def holds(self, keys: Int64s) -> NDArray[np.bool_]:
        """Which of `keys` are in the set."""
        found = np.zeros(len(keys), bool)
        for held in self._levels.values():
            found |= held.take(held.searchsorted(keys), mode="clip") == keys
        return found

    def add(self, keys: Int64s) -> None:
        """Add keys that are not in the set."""
        for level in count():
            # The stable sort finds the two sorted runs and merges them.
            keys = np.sort(np.concatenate([self._levels.get(level, _NO_KEYS), keys]), kind="stable")
            if len(keys) <= _FIRST_LEVEL_KEYS * _GROWTH**level:
                break
            self._store(level, _NO_KEYS)
        self._store(level, keys)

    def pop_range(self, start: int, stop: int) -> Int64s:
        """Remove the keys from `start` up to `stop`, and return them."""
        return self._pop(lambda held: slice(*held.searchsorted([start, stop])))

    def pop_slots(self, slots: Int64s) -> Int64s:
        """Remove the keys of these slots, and return them."""
        return self._pop(lambda held: np.isin(key_slots(held), slots))

    def _pop(self, choose: Callable[[Int64s], slice | NDArray[np.bool_]]) -> Int64s:
        popped = [_NO_KEYS]
        for level, held in list(self._levels.items()):
            if len(keys := held[chosen := choose(held)]):
                popped.append(keys)
                self._store(level, np.delete(held, chosen))
        return np.concatenate(popped)

    def _store(self, level: int, keys: Int64s) -> None:
        if len(keys):
            self._levels[level] = keys
            self._blocks.put(f"{PREFIX}{level}", {"keys": keys})
        else:
            self._levels.pop(level, None)
            self._blocks.drop(f"{PREFIX}{level}")

"""Sums by (step, feeder): the shape of both a shard's partials and the windows.

A cell is one step and feeder with its sums. A feeder is given by its slot, a small whole number.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hushmeter.sorting import starts_run
from hushmeter.wire.messages import Int64s

# Rows of `WindowSums.values`. All add up, but for the largest scale.
METERS, WATTS, SCALE_SQUARES, DIGEST, MAX_SCALE = range(5)
ROWS = 5
ONE_STEP = 1 << 32


def cell_keys(steps: Int64s, slots: Int64s) -> Int64s:
    """Keys that sort by step, then by slot.

    Steps are offset so that any 32-bit step fits a signed key.
    """
    return (steps - (1 << 31) << 32) + slots


def key_steps(keys: Int64s) -> Int64s:
    """The step of each key."""
    return (keys >> 32) + (1 << 31)


def key_slots(keys: Int64s) -> Int64s:
    """The slot of each key."""
    return keys & (ONE_STEP - 1)


def run_starts(values: Int64s) -> NDArray[np.intp]:
    """Where each run of equal values starts."""
    return starts_run(values).nonzero()[0]


def runs(values: Int64s) -> list[tuple[int, slice]]:
    """Each run of equal values, as that value and its slice."""
    starts = run_starts(values)
    bounds = [*starts.tolist(), len(values)]
    return list(zip(values[starts].tolist(), map(slice, bounds, bounds[1:]), strict=True))


@dataclass(frozen=True)
class WindowSums:
    """Cells: sorted, distinct keys, each with a column of sums."""

    keys: Int64s
    values: Int64s

    def __len__(self) -> int:
        return len(self.keys)

    @classmethod
    def empty(cls) -> "WindowSums":
        """No cells."""
        return cls(np.empty(0, np.int64), np.empty((ROWS, 0), np.int64))

    @classmethod
    def summed(cls, keys: Int64s, values: Int64s) -> "WindowSums":
        """Cells from columns whose keys may repeat and come in any order."""
        if (keys[1:] > keys[:-1]).all():
            return cls(keys, values)
        if (keys[1:] < keys[:-1]).any():
            order = np.argsort(keys, kind="stable")
            keys, values = keys[order], values.take(order, axis=1)
        starts = run_starts(keys)
        sums = np.empty((ROWS, len(starts)), np.int64)
        np.add.reduceat(values[:MAX_SCALE], starts, axis=1, out=sums[:MAX_SCALE])
        np.maximum.reduceat(values[MAX_SCALE], starts, out=sums[MAX_SCALE])
        return cls(keys[starts], sums)

    @classmethod
    def total(cls, *parts: "WindowSums") -> "WindowSums":
        """The sum of `parts`, whose own keys may be in any order."""
        if not (filled := [part for part in parts if len(part)]):
            return cls.empty()
        if len(filled) == 1:
            return cls.summed(filled[0].keys, filled[0].values)
        return cls.summed(
            np.concatenate([part.keys for part in filled]),
            np.concatenate([part.values for part in filled], axis=1),
        )

    def plus(self, other: "WindowSums") -> "WindowSums":
        """These cells added to others that have the same keys."""
        values = self.values + other.values
        np.maximum(self.values[MAX_SCALE], other.values[MAX_SCALE], out=values[MAX_SCALE])
        return WindowSums(self.keys, values)

    def with_totals(self, slot: int) -> "WindowSums":
        """These cells, and each step's total under a `slot` that is lower than theirs."""
        totals = WindowSums.summed(self.keys - key_slots(self.keys) + slot, self.values)
        return WindowSums.total(totals, self)

    def negated(self) -> "WindowSums":
        """What takes these cells back out of a total. The largest scale stays in it."""
        return WindowSums(self.keys, -self.values)

    def take(self, chosen: NDArray[np.bool_] | slice) -> "WindowSums":
        """Some of the cells."""
        if isinstance(chosen, slice):
            return WindowSums(self.keys[chosen], self.values[:, chosen])
        return WindowSums(self.keys[chosen], self.values.compress(chosen, axis=1))

    def find(self, keys: Int64s) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
        """Where each key is, and whether it is there at all."""
        if not len(self):
            return np.zeros(len(keys), np.intp), np.zeros(len(keys), bool)
        places = np.minimum(np.searchsorted(self.keys, keys), len(self) - 1)
        return places, self.keys[places] == keys

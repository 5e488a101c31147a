"""Windows that are still gathering readings.

Behind a slow shard they can number millions, so they are kept in blocks of steps, and a change
costs only the blocks that it touches.
"""

import numpy as np

from hushmeter.wire.messages import Int64s
from streams.state.sums import MAX_SCALE, WindowSums, key_steps, runs

_STEPS = 32


class OpenWindows:
    """Open windows, by step and feeder."""

    def __init__(self, cells: WindowSums) -> None:
        self._blocks: dict[int, WindowSums] = {}
        self.add(cells)

    def __len__(self) -> int:
        return sum(map(len, self._blocks.values()))

    def add(self, changes: WindowSums) -> None:
        """Add to these windows, opening those that are new."""
        for block, rows in runs(key_steps(changes.keys) // _STEPS):
            held, added = self._blocks.get(block, WindowSums.empty()), changes.take(rows)
            places, found = held.find(added.keys)
            known, at = added.take(found).values, places[found]
            for row in range(MAX_SCALE):
                held.values[row, at] += known[row]
            held.values[MAX_SCALE, at] = np.maximum(held.values[MAX_SCALE, at], known[MAX_SCALE])
            if not found.all():
                self._blocks[block] = WindowSums.total(held, added.take(~found))

    def through(self, step: int) -> WindowSums:
        """A copy of the windows up to `step`."""
        blocks = [self._blocks[b] for b in sorted(self._blocks) if b <= step // _STEPS]
        keys = np.concatenate([np.empty(0, np.int64), *(cells.keys for cells in blocks)])
        values = np.concatenate([WindowSums.empty().values, *(c.values for c in blocks)], axis=1)
        return WindowSums(keys, values).take(
            slice(np.searchsorted(key_steps(keys), step, side="right"))
        )

    def remove(self, keys: Int64s) -> None:
        """Drop these windows, which are all open."""
        for block, rows in runs(key_steps(keys) // _STEPS):
            held = self._blocks.pop(block)
            kept = np.ones(len(held), dtype=bool)
            kept[held.find(keys[rows])[0]] = False
            if kept.any():
                self._blocks[block] = held.take(kept)

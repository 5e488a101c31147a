"""Windows that have closed, kept back to the horizon so that late readings can revise them."""

import numpy as np
from numpy.typing import NDArray

from hushmeter.wire.messages import Int64s
from streams.state.blocks import Blocks
from streams.state.sums import MAX_SCALE, METERS, WindowSums, key_steps, runs

_PREFIX = "windows/"
_STEPS = 32


class ClosedWindows:
    """Closed windows, with their revision numbers, in blocks of consecutive steps."""

    def __init__(self, blocks: Blocks) -> None:
        self._blocks = blocks

    def meters(self, keys: Int64s) -> Int64s:
        """How many meters each of these sorted windows covers; 0 for one that has not closed."""
        meters = np.zeros(len(keys), np.int64)
        for block, rows in runs(key_steps(keys) // _STEPS):
            cells, _ = self._load(block)
            places, found = cells.find(keys[rows])
            meters[rows][found] = cells.values[METERS, places[found]]
        return meters

    def revise(self, changes: WindowSums) -> tuple[WindowSums, Int64s]:
        """Add to windows that have all closed, and return them with their new revisions."""
        values, revisions = np.empty_like(changes.values), np.empty(len(changes), np.int64)
        for block, rows in runs(key_steps(changes.keys) // _STEPS):
            cells, held = self._load(block)
            places, added = cells.find(changes.keys[rows])[0], changes.values[:, rows]
            cells.values[:MAX_SCALE, places] += added[:MAX_SCALE]
            np.maximum.at(cells.values[MAX_SCALE], places, added[MAX_SCALE])
            held[places] += 1
            values[:, rows], revisions[rows] = cells.values[:, places], held[places]
            self._store(block, cells, held)
        return WindowSums(changes.keys, values), revisions

    def add(self, closing: WindowSums) -> None:
        """Keep windows that have just closed, at revision 1."""
        for block, rows in runs(key_steps(closing.keys) // _STEPS):
            (cells, revisions), new = self._load(block), closing.take(rows)
            keys = np.concatenate([cells.keys, new.keys])
            values = np.concatenate([cells.values, new.values], axis=1)
            revisions = np.concatenate([revisions, np.ones(len(new), np.int64)])
            if len(cells) and new.keys[0] < cells.keys[-1]:
                order = np.argsort(keys, kind="stable")
                keys, values, revisions = keys[order], values.take(order, axis=1), revisions[order]
            self._store(block, WindowSums(keys, values), revisions)

    def forget(self, old_floor: int, floor: int) -> None:
        """Drop the blocks that lie wholly before `floor`."""
        self._blocks.drop_numbered(_PREFIX, old_floor // _STEPS, floor // _STEPS)

    def _load(self, block: int) -> tuple[WindowSums, NDArray[np.int64]]:
        held = self._blocks.get(f"{_PREFIX}{block}")
        if held is None:
            return WindowSums.empty(), np.empty(0, np.int64)
        return WindowSums(held["keys"], held["values"]), held["revisions"]

    def _store(self, block: int, cells: WindowSums, revisions: Int64s) -> None:
        arrays = {"keys": cells.keys, "values": cells.values, "revisions": revisions}
        self._blocks.put(f"{_PREFIX}{block}", arrays)

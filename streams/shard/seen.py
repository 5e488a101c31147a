"""Which (meter, step) pairs have been counted: a bit for each, back to the horizon.

A block holds 64 steps as one word a meter. A steady fleet's blocks are all ones and pack to a
few bytes, and no pattern of gaps can make them larger than a bit a reading.
"""

import numpy as np
from numpy.typing import NDArray

from hushmeter.wire.messages import Int64s
from streams.state.blocks import Blocks
from streams.state.sums import runs

_PREFIX = "marks/"
_STEPS = 64


class SeenReadings:
    """The marks of one shard's meters."""

    def __init__(self, blocks: Blocks) -> None:
        self._blocks = blocks

    def mark_grid(self, steps: range, slots: Int64s | slice, meters: int) -> bool:
        """Mark every step for every slot, unless one of them is marked already."""
        masks = {}
        for block in range(steps.start // _STEPS, (steps.stop - 1) // _STEPS + 1):
            low = max(steps.start - block * _STEPS, 0)
            high = min(steps.stop - block * _STEPS, _STEPS)
            masks[block] = np.uint64((1 << high) - (1 << low))
            if np.bitwise_or.reduce(self._words(block, meters)[slots]) & masks[block]:
                return False
        for block, mask in masks.items():
            words = self._words(block, meters)
            words[slots] |= mask
            self._blocks.put(f"{_PREFIX}{block}", {"words": words})
        return True

    def mark(self, steps: Int64s, slots: Int64s, meters: int) -> NDArray[np.bool_]:
        """Mark distinct pairs, sorted by step, and say which of them were new."""
        new = np.empty(len(steps), dtype=bool)
        bits = np.uint64(1) << (steps & (_STEPS - 1)).astype(np.uint64)
        for block, rows in runs(steps // _STEPS):
            words = self._words(block, meters)
            unset = bits[rows] & ~words[slots[rows]]
            new[rows] = unset != 0
            if unset.any():
                # Adding a bit that is unset sets it, and `add.at` is the quick one.
                np.add.at(words, slots[rows], unset)
                self._blocks.put(f"{_PREFIX}{block}", {"words": words})
        return new

    def forget(self, old_floor: int, floor: int) -> None:
        """Drop the blocks that lie wholly before `floor`."""
        self._blocks.drop_numbered(_PREFIX, old_floor // _STEPS, floor // _STEPS)

    def _words(self, block: int, meters: int) -> NDArray[np.uint64]:
        held = self._blocks.get(f"{_PREFIX}{block}")
        words = np.zeros(meters, np.uint64) if held is None else held["words"]
        return words if len(words) == meters else np.pad(words, (0, meters - len(words)))

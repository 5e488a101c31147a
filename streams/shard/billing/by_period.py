"""Facts about each meter in a billing period that are so rare that most periods store none."""

from typing import Any

from numpy.typing import NDArray

from hushmeter.wire.messages import Int64s
from streams.state.blocks import Blocks, with_room


class ByPeriod:
    """An array for each period, whose last axis is the slot. `empty` gives its type and rows."""

    def __init__(self, blocks: Blocks, prefix: str, key: str, empty: NDArray[Any]) -> None:
        self._blocks, self._prefix, self._key, self._empty = blocks, prefix, key, empty

    def get(self, period: str, meters: int) -> NDArray[Any]:
        """A copy of a period's array, which is zeros if none was stored."""
        held = self._blocks.get(self._prefix + period) or {self._key: self._empty}
        return with_room(held[self._key], meters)[..., :meters].copy()

    def put(self, period: str, array: NDArray[Any]) -> None:
        """Store a period's array."""
        self._blocks.put(self._prefix + period, {self._key: array})

    def clear(self, slots: Int64s, meters: int) -> None:
        """Zero these slots in every period."""
        for name in self._blocks.names(self._prefix):
            array = self.get(period := name.removeprefix(self._prefix), meters)
            array[..., slots] = 0
            self.put(period, array)

    def close(self, period: str) -> None:
        """Drop the array of a period that is final."""
        self._blocks.drop(self._prefix + period)

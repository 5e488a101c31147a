"""A shard's sums by step and feeder, gathered into the partials that the window agent takes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hushmeter.wire.packing import Arrays
from streams.state.id_index import IdIndex
from streams.state.partials import MAX_CELLS, Partial
from streams.state.sums import WindowSums, key_slots

# This and `MAX_CELLS` decide where partials are sealed, so they are part of the stored format.
_MAX_FRAMES = 16


class OpenPartial:
    """The partial that a shard is still adding to, empty or restored from what `stored` gave."""

    def __init__(
        self, partition: int, feeders: IdIndex, header: Mapping[str, Any], arrays: Arrays
    ) -> None:
        self._partition, self._feeders = partition, feeders
        self._serial: int = header.get("serial", 0)
        self._frames: int = header.get("open_frames", 0)
        self._version: int = header.get("open_version", 0)
        self._cells = WindowSums(arrays["keys"], arrays["values"]) if arrays else WindowSums.empty()
        self._is_sent = True

    def add(self, cells: WindowSums, offset: int) -> list[Partial]:
        """Add the sums of the frame at `offset`, and return the unsent partials that this seals."""
        sealed = []
        for start in range(0, len(cells), MAX_CELLS):
            piece = cells.take(slice(start, start + MAX_CELLS))
            if self._frames >= _MAX_FRAMES or len(self._cells) + len(piece) > MAX_CELLS:
                sealed += self.take_unsent()
                self._cells, self._frames, self._serial = WindowSums.empty(), 0, self._serial + 1
            self._cells, self._is_sent = WindowSums.total(self._cells, piece), False
            self._frames, self._version = self._frames + 1, offset
        return sealed

    def take_unsent(self) -> list[Partial]:
        """The open partial, if it has grown since it was last taken."""
        if self._is_sent:
            return []
        self._is_sent = True
        slots = key_slots(self._cells.keys)
        used = np.zeros(len(self._feeders), dtype=bool)
        used[slots] = True
        keys = self._cells.keys - slots + (np.cumsum(used) - 1)[slots]
        cells, feeders = WindowSums(keys, self._cells.values), self._feeders.ids[used]
        return [Partial(self._partition, self._serial, self._version, cells, feeders)]

    def stored(self) -> tuple[dict[str, Any], Arrays]:
        """Its share of the header and arrays in the shard's `head` part."""
        header = {
            "serial": self._serial,
            "open_frames": self._frames,
            "open_version": self._version,
        }
        return header, {"keys": self._cells.keys, "values": self._cells.values}

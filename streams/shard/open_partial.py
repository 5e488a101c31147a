"""A shard's sums by step and feeder, as the partials that the window agent takes."""

from collections.abc import Mapping
from typing import Any

from hushmeter.wire.packing import Arrays
from streams.state.id_index import IdIndex
from streams.state.partials import Partial, cut_partials
from streams.state.sums import WindowSums


class OpenPartial:
    """The offset of a shard's last partial, at first or restored from what `stored` gave."""

    def __init__(
        self, partition: int, feeders: IdIndex, header: Mapping[str, Any], arrays: Arrays
    ) -> None:
        self._partition, self._feeders = partition, feeders
        self._offset: int = header.get("open_version", 0)

    def add(self, cells: WindowSums, offset: int) -> list[Partial]:
        """The partials of the frame at `offset`."""
        previous, self._offset = self._offset, offset
        return cut_partials(self._partition, offset, previous, cells, self._feeders.ids)

    def take_unsent(self) -> list[Partial]:
        """Nothing: `add` returns every partial."""
        return []

    def stored(self) -> tuple[dict[str, Any], Arrays]:
        """Its share of the header and arrays in the shard's `head` part."""
        return {"open_version": self._offset}, {}

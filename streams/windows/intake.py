"""Records of partials, turned into what they add to the windows: each partial counts once."""

import logging
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hushmeter.ids import FLEET
from hushmeter.wire.packing import Arrays
from streams.state.id_index import IdIndex
from streams.state.partials import Partial, ShardProgress, decode_partials
from streams.state.sums import METERS, WindowSums, key_slots
from streams.windows import version_1

_log = logging.getLogger(__name__)


class Taken(NamedTuple):
    """What one record brings."""

    # By step and slot in `PartialIntake.feeders`.
    changes: WindowSums
    reports: list[ShardProgress]
    is_version_1: bool


class PartialIntake:
    """The position of each shard's last partial, and the feeders' slots. The fleet has slot 0."""

    def __init__(self, header: Mapping[str, Any], arrays: Arrays) -> None:
        self.feeders = IdIndex(arrays.get("feeders", np.array([FLEET], dtype=np.bytes_)))
        self._positions = {
            shard: (offset, piece) for shard, offset, piece in header.get("positions", [])
        }
        self._cumulative = version_1.CumulativeIntake(header, arrays)

    def take(self, record: bytes) -> Taken:
        """Take the next record, or raise a `DecodeError`."""
        if record.startswith(version_1.MAGIC):
            return self._take_version_1(record)
        partials, reports = decode_partials(record)
        slots = self.feeders.add(partials[0].feeders) if partials else np.empty(0, np.int64)
        new = []
        for partial in partials:
            places = key_slots(partial.cells.keys)
            sums = WindowSums(partial.cells.keys - places + slots[places], partial.cells.values)
            if self._is_new(partial._replace(cells=sums)):
                new.append(sums)
        return Taken(WindowSums.total(*new), reports, is_version_1=False)

    def stored(self) -> tuple[dict[str, Any], Arrays]:
        """Its share of the header and arrays in the windows' `head` part."""
        header, arrays = self._cumulative.stored()
        positions = [(shard, *position) for shard, position in sorted(self._positions.items())]
        return header | {"positions": positions}, arrays | {"feeders": self.feeders.ids}

    def _is_new(self, partial: Partial) -> bool:
        shard, position = partial.partition, (partial.offset, partial.piece)
        last = self._positions.get(shard, (-1, 0))
        if position <= last:
            return False
        follows = (partial.offset, partial.piece - 1) if partial.piece else None
        reached = max(last[0], self._cumulative.last_offset(shard), 0)
        if partial.previous_offset > reached or follows not in (None, last):
            _log.error("Kafka lost partials of shard %d; run `hushmeter audit`", shard)
        self._positions[shard] = position
        return not self._cumulative.has_taken(shard, partial.offset, partial.cells.keys)

    def _take_version_1(self, record: bytes) -> Taken:
        partials, reports = version_1.decode_cumulative(record, self.feeders)
        # Once a shard has an upgraded owner, that owner sends whatever an old one still would.
        current = (partial for partial in partials if partial.partition not in self._positions)
        changes = WindowSums.total(*(s for p in current for s in self._cumulative.take(p)))
        return Taken(changes.take(changes.values[METERS] != 0), reports, is_version_1=True)

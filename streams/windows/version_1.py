"""Partials of format version 1, which a deployment may still hold when it is upgraded.

A shard then summed several frames into one numbered partial, and sent it whole each time it grew.
A later version of a partial replaces the earlier one.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import msgspec
import numpy as np

from hushmeter.errors import DecodeError
from hushmeter.wire.messages import Int64s
from hushmeter.wire.packing import Arrays, unpack
from streams.state.id_index import IdIndex
from streams.state.partials import ShardProgress
from streams.state.sums import WindowSums, key_slots

MAGIC = b"HMP\x01"


class _Header(msgspec.Struct):
    """The plain values of a record."""

    # Partition, serial, version, and the numbers of cells and of feeders.
    partials: list[tuple[int, int, int, int, int]]
    progress: list[ShardProgress]


class CumulativePartial(NamedTuple):
    """One shard's sums of several frames, the last of which is at `offset`."""

    partition: int
    serial: int
    offset: int
    sums: WindowSums


def decode_cumulative(
    data: bytes, feeders: IdIndex
) -> tuple[list[CumulativePartial], list[ShardProgress]]:
    """What one record holds, with its feeders given slots in `feeders`."""
    plain, arrays = unpack(data)
    partials, rows, names = [], slice(0, 0), slice(0, 0)
    try:
        header = msgspec.convert(plain, _Header)
        for partition, serial, offset, cell_count, feeder_count in header.partials:
            rows = slice(rows.stop, rows.stop + cell_count)
            names = slice(names.stop, names.stop + feeder_count)
            keys, slots = arrays["keys"][rows], feeders.add(arrays["feeders"][names])
            keys = keys - key_slots(keys) + slots[key_slots(keys)]
            sums = WindowSums.summed(keys, arrays["values"][:, rows])
            partials.append(CumulativePartial(partition, serial, offset, sums))
    except (msgspec.ValidationError, KeyError, IndexError, ValueError) as error:
        raise DecodeError("bad_record", f"this is not a record of partials: {error}") from None
    return partials, header.progress


class CumulativeIntake:
    """The last such partial of each shard, kept until the shard's new partials have passed it."""

    def __init__(self, header: Mapping[str, Any], arrays: Arrays) -> None:
        self._last = {
            shard: CumulativePartial(
                shard,
                serial,
                offset,
                WindowSums(arrays[f"keys/{shard}"], arrays[f"values/{shard}"]),
            )
            for shard, (serial, offset) in enumerate(header.get("taken", []))
            if offset >= 0
        }

    def take(self, partial: CumulativePartial) -> list[WindowSums]:
        """What a partial adds to the windows: nothing if it is a repeat."""
        last = self._last.get(partial.partition)
        if last and (partial.serial, partial.offset) <= (last.serial, last.offset):
            return []
        self._last[partial.partition] = partial
        replaces = last and last.serial == partial.serial
        return [partial.sums, last.sums.negated()] if last and replaces else [partial.sums]

    def last_offset(self, partition: int) -> int:
        """The offset of the last frame taken from a shard in this format, or -1."""
        return self._last[partition].offset if partition in self._last else -1

    def has_taken(self, partition: int, offset: int, keys: Int64s) -> bool:
        """Whether the shard's next new partial, whose cells are `keys`, was taken in this format.

        Both formats cut a large frame into the same pieces. If the last partial is such a piece,
        the pieces after it were never sent.
        """
        if (last := self._last.get(partition)) is None:
            return False
        is_last = offset == last.offset and np.array_equal(np.sort(keys), last.sums.keys)
        if is_last or offset > last.offset:
            del self._last[partition]
        return offset <= last.offset

    def stored(self) -> tuple[dict[str, Any], Arrays]:
        """Its share of the header and arrays in the windows' `head` part."""
        taken = [(0, -1)] * (max(self._last, default=-1) + 1)
        arrays: Arrays = {}
        for shard, last in self._last.items():
            taken[shard] = (last.serial, last.offset)
            arrays |= {f"keys/{shard}": last.sums.keys, f"values/{shard}": last.sums.values}
        return {"taken": taken}, arrays

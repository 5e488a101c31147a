"""The meters and feeders that a shard has seen, and rosters translated into their slots."""

from collections import OrderedDict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hushmeter.errors import DecodeError
from hushmeter.ids import digest_of, partition_of
from hushmeter.limits import MAX_NEW_FEEDERS_PER_METER
from hushmeter.wire.frames import Roster
from hushmeter.wire.messages import Int64s
from hushmeter.wire.packing import pack, unpack
from streams.state.blocks import Part
from streams.state.id_index import ABSENT, IdIndex
from streams.state.sums import WindowSums, run_starts

# Room for a steady fleet's rosters twice over, and a little for the smallest.
_SPARE_CACHED_METERS = 20_000


@dataclass(frozen=True, eq=False)
class Columns:
    """A roster's columns in a shard's terms."""

    slots: Int64s
    # `ABSENT` where the meter may name no more new feeders.
    feeder_slots: Int64s
    scale_w: NDArray[np.int32]
    digests: NDArray[np.uint32]

    @cached_property
    def scale_squares(self) -> Int64s:
        """Each column's scale, squared."""
        return np.square(self.scale_w, dtype=np.int64)

    @cached_property
    def distinct_slots(self) -> Int64s | slice | None:
        """The slots, as a slice if they can be; None if one repeats or a feeder was refused."""
        if self.feeder_slots.min() == ABSENT:
            return None
        if (np.diff(self.slots) == 1).all():
            return slice(int(self.slots[0]), int(self.slots[-1]) + 1)
        return self.slots if np.diff(np.sort(self.slots)).all() else None

    @cached_property
    def feeder_order(self) -> NDArray[np.intp] | None:
        """The order that groups the columns by feeder; None if they are in it already."""
        grouped = (np.diff(self.feeder_slots) >= 0).all()
        return None if grouped else np.argsort(self.feeder_slots, kind="stable")

    @cached_property
    def feeder_starts(self) -> NDArray[np.intp]:
        """Where each feeder's columns start, once grouped."""
        return run_starts(np.sort(self.feeder_slots))

    @cached_property
    def full_row(self) -> WindowSums:
        """The sums of a row with every column present, by feeder slot, all but the watts."""
        return WindowSums.summed(self.feeder_slots, self.terms(np.arange(len(self.slots)), 0))

    def terms(self, columns: Int64s, watts: Int64s | int) -> Int64s:
        """What each reading adds to its cell."""
        scale_w = self.scale_w[columns].astype(np.int64)
        rows = np.broadcast_arrays(1, watts, scale_w * scale_w, self.digests[columns], scale_w)
        return np.stack(rows, dtype=np.int64)


class Members:
    """One shard's meters and feeders."""

    def __init__(self, partition: int, partitions: int, saved: Part | None) -> None:
        self._partition, self._partitions = partition, partitions
        arrays = unpack(saved.data)[1] if saved else {}
        self.meters = IdIndex(arrays.get("meters"))
        self.feeders = IdIndex(arrays.get("feeders"))
        # For each feeder, the meter that named it first.
        self._namers: Int64s = arrays.get("namers", np.empty(0, np.int64))
        self._saved = saved
        self._version = saved.version if saved else 0
        self._rosters: OrderedDict[bytes, Roster] = OrderedDict()
        self._columns: dict[Roster, Columns] = {}
        self._cached_meters = 0

    def decode_roster(self, data: bytes) -> Roster:
        """`Roster.decode`, remembered, for a roster whose meters all belong to this shard."""
        if (roster := self._rosters.get(data)) is not None:
            self._rosters.move_to_end(data)
            return roster
        roster = Roster.decode(data)
        if (partition_of(roster.hashes, self._partitions) != self._partition).any():
            raise DecodeError("wrong_partition", "the frame has meters of another partition")
        while self._cached_meters > 2 * len(self.meters) + _SPARE_CACHED_METERS:
            _, oldest = self._rosters.popitem(last=False)
            self._columns.pop(oldest, None)
            self._cached_meters -= len(oldest)
        self._rosters[data] = roster
        self._cached_meters += len(roster)
        return roster

    def columns(self, roster: Roster, offset: int) -> Columns:
        """The roster's columns, admitting its new meters and feeders as of `offset`."""
        if (columns := self._columns.get(roster)) is not None:
            return columns
        sizes = (len(self.meters), len(self.feeders))
        slots = self.meters.add(roster.meters)
        feeder_slots = self._admit_feeders(roster, slots)[roster.feeder_index]
        if sizes != (len(self.meters), len(self.feeders)):
            self._version, self._saved = offset, None
        columns = Columns(slots, feeder_slots, roster.scale_w, digest_of(roster.hashes))
        # A refusal must not be remembered: another meter may yet name that feeder.
        if feeder_slots.min() != ABSENT:
            self._columns[roster] = columns
        return columns

    def part(self) -> Part:
        """The members, packed."""
        if self._saved is None:
            ids = {"meters": self.meters.ids, "feeders": self.feeders.ids}
            self._saved = Part(self._version, pack({}, {**ids, "namers": self._namers}))
        return self._saved

    def _admit_feeders(self, roster: Roster, slots: Int64s) -> Int64s:
        """The slot of each feeder name in the roster."""
        while True:
            found = self.feeders.find(roster.feeder_names)
            unknown = np.flatnonzero(found[roster.feeder_index] == ABSENT)
            if len(unknown):
                named = np.bincount(self._namers, minlength=len(self.meters))
                unknown = unknown[named[slots[unknown]] < MAX_NEW_FEEDERS_PER_METER]
            if not len(unknown):
                return found
            names = roster.feeder_names[roster.feeder_index[unknown]]
            names, first = np.unique(names, return_index=True)
            namers = slots[unknown[first]]
            order = np.argsort(namers, kind="stable")
            rank = np.empty(len(order), np.int64)
            rank[order] = np.arange(len(order)) - np.searchsorted(namers[order], namers[order])
            # A name refused here goes round again, in case another meter may name it.
            allowed = named[namers] + rank < MAX_NEW_FEEDERS_PER_METER
            self.feeders.add(names[allowed])
            self._namers = np.append(self._namers, namers[allowed])

"""The meters and feeders that a shard has seen, and rosters translated into their slots."""

import math
from weakref import WeakSet

import numpy as np

from hushmeter.errors import DecodeError
from hushmeter.ids import Ids, digest_of, partition_of
from hushmeter.limits import MAX_NEW_FEEDERS_PER_METER
from hushmeter.wire.controls import Limits
from hushmeter.wire.frames import Frame, Roster
from hushmeter.wire.messages import Int64s
from hushmeter.wire.packing import pack, unpack
from streams.shard.columns import Columns
from streams.shard.roster_cache import RosterCache
from streams.state.blocks import Part, with_room
from streams.state.id_index import ABSENT, IdIndex

# The cache has room for a steady fleet's rosters twice over, and this much for the smallest.
_SPARE_CACHED_METERS = 20_000
# A meter's noise scale, above 1 + the slot of its feeder, is one number. So one look-up finds both.
_SCALE_SHIFT, _FEEDER = 32, 2**32 - 1
METER_LIMIT = "meter_limit", "no new meter is taken; raise the limit with --max-meters"


class Members:
    """One shard's meters and feeders."""

    def __init__(self, partition: int, partitions: int, saved: Part | None, limits: Limits) -> None:
        self._partition, self._partitions = partition, partitions
        arrays = unpack(saved.data)[1] if saved else {}
        self.meters = IdIndex(arrays.get("meters"))
        self.feeders = IdIndex(arrays.get("feeders"))
        # For each feeder, the slot of the meter that named it first; `ABSENT` once that is removed.
        self._namers: Int64s = arrays.get("namers", np.empty(0, np.int64))
        # What each meter last declared, or 0. Release 1 stored nothing, and release 2 no scale.
        self._declared = arrays.get("last_feeders", np.zeros(len(self.meters))).astype(np.int64)
        self._saved = saved
        self._version = saved.version if saved else 0
        self._cache = RosterCache()
        self.set_limits(limits)
        # The columns whose meters are known to have last declared what these do.
        self._up_to_date: WeakSet[Columns] = WeakSet()

    def set_limits(self, limits: Limits) -> None:
        """Admit no more than this shard's share of the meters, with room for an uneven share."""
        share = limits.meters // self._partitions
        self._most_meters = max(share + 4 * math.isqrt(share) * (self._partitions > 1), 1)
        self._most_feeders = limits.feeders

    def decode_roster(self, data: bytes) -> Roster:
        """`Roster.decode`, cached, for a roster whose meters all belong to this shard."""
        if (roster := self._cache.roster(data)) is None:
            roster = Roster.decode(data)
            if (partition_of(roster.hashes, self._partitions) != self._partition).any():
                raise DecodeError("wrong_partition", "the frame has meters of another partition")
            self._cache.offer(data, roster, 2 * len(self.meters) + _SPARE_CACHED_METERS)
        return roster

    def columns(self, roster: Roster, offset: int) -> Columns:
        """The roster's columns, admitting its new meters and feeders as of `offset`."""
        if (columns := self._cache.columns(roster)) is None:
            slots, feeders = self.admit(roster.meters, offset), len(self.feeders)
            feeder_slots = self._admit_feeders(roster, slots).take(roster.feeder_index)
            if len(self.feeders) > feeders:
                self._note_change(offset)
            feeder_slots[slots == ABSENT] = ABSENT
            is_full = len(self.feeders) >= self._most_feeders
            columns = Columns(
                slots, feeder_slots, roster.scale_w, digest_of(roster.hashes), is_full
            )
            # A refusal must not be remembered: another meter may yet name that feeder.
            if feeder_slots.min() != ABSENT:
                self._cache.offer_columns(roster, columns)
        return columns

    def note_declared(
        self, frame: Frame, columns: Columns, latest: Int64s, offset: int
    ) -> tuple[Int64s, Int64s] | None:
        """Give each meter the feeder and scale of its newest reading, whose step is in `latest`.

        Returns the slots of any meters that have moved, with 1 + the slot of the feeder they left.
        """
        if columns in self._up_to_date:
            return None
        before = self._declared[columns.slots]
        declared = (columns.scale_w.astype(np.int64) << _SCALE_SHIFT) + (columns.feeder_slots + 1)
        differs = (columns.feeder_slots != ABSENT) & (before != declared)
        if not differs.any():
            self._up_to_date.add(columns)
            return None
        changes = differs & (before == 0)
        if (differs & ~changes).any():
            # A late reading may name the feeder that its meter has since left.
            steps, places = frame.steps_and_columns()
            changes[places[differs[places] & (steps == latest[columns.slots[places]])]] = True
        if not changes.any():
            return None
        slots, left, declared = columns.slots[changes], before[changes] & _FEEDER, declared[changes]
        self._declared[slots] = declared
        self._note_change(offset)
        self._up_to_date.clear()
        has_moved = (left > 0) & (left != declared & _FEEDER)
        return slots[has_moved], left[has_moved]

    def admit(self, meters: Ids, offset: int) -> Int64s:
        """Each meter's slot, admitting the new ones as of `offset`; `ABSENT` past the limit."""
        count = self.meters.count
        slots = self.meters.add(meters, self._most_meters)
        if self.meters.count > count:
            self._declared = with_room(self._declared, len(self.meters))
            self._note_change(offset)
        return slots

    def feeder_of(self, slots: Int64s | slice, left: Int64s | int = 0) -> Ids:
        """The feeder that each meter has `left`, else its newest reading's, if any."""
        names: Ids = np.concatenate([[b""], self.feeders.ids])
        return names[np.where(left, left, self._declared[slots] & _FEEDER)]

    def scales_w(self) -> Int64s:
        """The noise scale of each slot's newest reading, or 0."""
        scales_w: Int64s = self._declared[: len(self.meters)] >> _SCALE_SHIFT
        return scales_w

    def remove(self, meters: Ids, offset: int) -> Int64s:
        """Free the slots of those `meters` that have one, as of `offset`; return them, sorted."""
        slots = np.setdiff1d(self.meters.find(meters), [ABSENT])
        if len(slots):
            self.meters.remove(slots)
            self._namers = np.where(np.isin(self._namers, slots), ABSENT, self._namers)
            self._declared[slots] = 0
            self._note_change(offset)
            self._cache.forget_columns()
        return slots

    def part(self) -> Part:
        """The members, packed."""
        if self._saved is None:
            ids = {"meters": self.meters.ids, "feeders": self.feeders.ids}
            slots = {"namers": self._namers, "last_feeders": self._declared}
            self._saved = Part(self._version, pack({}, {**ids, **slots}))
        return self._saved

    def _note_change(self, offset: int) -> None:
        self._version, self._saved = offset, None

    def _admit_feeders(self, roster: Roster, slots: Int64s) -> Int64s:
        """The slot of each feeder name in the roster."""
        while (found := self.feeders.find(roster.feeder_names)).min() == ABSENT:
            unknown = np.flatnonzero((found[roster.feeder_index] == ABSENT) & (slots != ABSENT))
            unknown = unknown[self._feeders_named(slots[unknown]) < MAX_NEW_FEEDERS_PER_METER]
            if not len(unknown) or (room := self._most_feeders - len(self.feeders)) <= 0:
                break
            names = roster.feeder_names[roster.feeder_index[unknown]]
            names, first = np.unique(names, return_index=True)
            namers = slots[unknown[first]]
            order = np.argsort(namers, kind="stable")
            rank = np.empty(len(order), np.int64)
            rank[order] = np.arange(len(order)) - np.searchsorted(namers[order], namers[order])
            # A name refused here goes round again, in case another meter may name it.
            allowed = self._feeders_named(namers) + rank < MAX_NEW_FEEDERS_PER_METER
            allowed &= allowed.cumsum() <= room
            self.feeders.add(names[allowed])
            self._namers = np.append(self._namers, namers[allowed])
        return found

    def _feeders_named(self, slots: Int64s) -> Int64s:
        """How many feeders each of these meters was the first to name."""
        namers = np.sort(self._namers)
        return namers.searchsorted(slots, side="right") - namers.searchsorted(slots)

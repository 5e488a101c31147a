"""Ids to small whole numbers, so that state can live in arrays."""

import secrets

import numpy as np
from numpy.typing import NDArray

from hushmeter.ids import Hashes, Ids, hash_ids
from streams.state.blocks import with_room

ABSENT = -1
# Stands in `IdIndex.ids` at a slot whose id was removed. No real id is empty.
VACANT = b""

# The table is kept at most a third full, so that most ids are found at the first try.
_PLACES_PER_ID = 3


class IdIndex:
    """A map from ids to slots. A new id takes the lowest vacant slot, or else the next one.

    It is a hash table with linear probing, worked a whole array at a time. Only `ids` is state.
    Where a method takes `hashes`, they are the ids' `hash_ids`, for a caller that has them.
    """

    def __init__(self, ids: Ids | None = None) -> None:
        # Each slot's id. An array that was once here never changes, so a caller may keep it.
        self.ids: Ids = np.empty(0, "S1") if ids is None else ids
        self._room = self.ids
        self._vacant = np.flatnonzero(self.ids == VACANT)
        # Places in the table are secret, so that nobody can choose ids that crowd together.
        self._salt = np.uint64(secrets.randbits(64) | 1)
        self._rebuild()

    def __len__(self) -> int:
        return len(self.ids)

    def find(self, ids: Ids, hashes: Hashes | None = None) -> NDArray[np.int64]:
        """Each id's slot, or `ABSENT`."""
        if not len(self):
            return np.full(len(ids), ABSENT)
        places = self._first_places(hash_ids(ids) if hashes is None else hashes)
        slots = self._table.take(places).astype(np.int64)
        rows = np.flatnonzero((self.ids.take(slots) != ids) & (slots != ABSENT))
        places = places[rows]
        while len(rows):
            places += 1
            slots[rows] = found = self._table.take(places, mode="wrap")
            is_other = (self.ids.take(found) != ids.take(rows)) & (found != ABSENT)
            rows, places = rows[is_other], places[is_other]
        return slots

    def add(self, ids: Ids, hashes: Hashes | None = None) -> NDArray[np.int64]:
        """Each id's slot, giving new ones theirs in sorted order."""
        slots = self.find(ids, hashes)
        if len(absent := np.flatnonzero(slots == ABSENT)):
            new, rank = np.unique(ids[absent], return_inverse=True)
            slots[absent] = self._admit(new)[rank]
        return slots

    def remove(self, slots: NDArray[np.int64]) -> None:
        """Make these slots vacant."""
        # Their entries stay in the table, where they match no id, until it is next rebuilt.
        self.ids = self._room = self.ids.copy()
        self.ids[slots] = VACANT
        self._vacant = np.union1d(self._vacant, slots)

    @property
    def count(self) -> int:
        """How many slots have an id."""
        return len(self) - len(self._vacant)

    def _admit(self, new: Ids) -> NDArray[np.int64]:
        reused, self._vacant = self._vacant[: len(new)], self._vacant[len(new) :]
        size = len(self) + len(new) - len(reused)
        slots = np.append(reused, np.arange(len(self), size))
        wide_enough = np.promote_types(self._room.dtype, new.dtype)
        self._room = with_room(self._room.astype(wide_enough, copy=bool(len(reused))), size)
        self._room[slots] = new
        self.ids = self._room[:size]
        if (self._entries + len(new)) * _PLACES_PER_ID > len(self._table):
            self._rebuild()
        else:
            self._enter(slots)
        return slots

    def _rebuild(self) -> None:
        bits = max(len(self) * _PLACES_PER_ID, 64).bit_length()
        self._table, self._shift = np.full(1 << bits, ABSENT, np.int32), np.uint64(64 - bits)
        self._entries = 0
        self._enter(np.flatnonzero(self.ids != VACANT))

    def _enter(self, slots: NDArray[np.int64]) -> None:
        self._entries += len(slots)
        places = self._first_places(hash_ids(self.ids[slots]))
        while len(slots):
            is_free = self._table[places] == ABSENT
            # Of several that want one place, one gets it and the rest try the next.
            self._table[places[is_free]] = slots[is_free]
            lost = self._table[places] != slots
            slots, places = slots[lost], (places[lost] + 1) % len(self._table)

    def _first_places(self, hashes: Hashes) -> NDArray[np.int64]:
        return (hashes * self._salt >> self._shift).view(np.int64)

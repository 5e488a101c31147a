"""Ids to small whole numbers, so that state can live in arrays."""

import numpy as np
from numpy.typing import NDArray

from hushmeter.ids import Ids, IdWords, id_words, local_hashes, words_differ
from streams.state.blocks import with_room

ABSENT = -1
# Stands in `IdIndex.ids` at a slot whose id was removed. No real id is empty.
VACANT = b""

# The table is kept at most a third full, so that most ids are found at the first try.
_PLACES_PER_ID = 3


class IdIndex:
    """A map from ids to slots. A new id takes the lowest vacant slot, or else the next one.

    It is a hash table with quadratic probing, worked a whole array at a time. Only `ids` is state.
    """

    def __init__(self, ids: Ids | None = None) -> None:
        # Each slot's id. An array that was once here never changes, so a caller may keep it.
        self.ids: Ids = np.empty(0, "S1") if ids is None else ids
        # The same with room to grow, as text and as words.
        self._room, self._words = self.ids, id_words(self.ids)
        self._vacant = np.flatnonzero(self.ids == VACANT)
        self._rebuild()

    def __len__(self) -> int:
        return len(self.ids)

    def find(self, ids: Ids) -> NDArray[np.int64]:
        """Each id's slot, or `ABSENT`."""
        if not len(self):
            return np.full(len(ids), ABSENT)
        words = self._words_of(ids)
        places = local_hashes(words, self._bits)
        slots, is_other = self._probe(places, words)
        rows, stride = is_other.nonzero()[0], 0
        while len(rows):
            stride += 1
            places[rows] = tried = places[rows] + stride
            slots[rows], is_other = self._probe(tried, words.take(rows, axis=0))
            rows = rows[is_other]
        return slots.astype(np.int64)

    def add(self, ids: Ids, most: int = 2**62) -> NDArray[np.int64]:
        """Each id's slot, giving new ones theirs in sorted order until there are `most`."""
        slots = self.find(ids)
        if (room := most - self.count) > 0 and len(absent := (slots == ABSENT).nonzero()[0]):
            new, rank = np.unique(ids[absent], return_inverse=True)
            slots[absent] = np.append(self._admit(new[:room]), ABSENT).take(rank, mode="clip")
        return slots

    def remove(self, slots: NDArray[np.int64]) -> None:
        """Make these slots vacant."""
        # Their entries stay in the table, where they match no id, until it is next rebuilt.
        self.ids = self._room = self.ids.copy()
        self.ids[slots], self._words[slots] = VACANT, 0
        self._vacant = np.union1d(self._vacant, slots)

    @property
    def count(self) -> int:
        """How many slots have an id."""
        return len(self) - len(self._vacant)

    def _words_of(self, ids: Ids) -> IdWords:
        """`ids` as words, with `_words` widened to match if they are the longer."""
        words = id_words(ids, self._words.shape[1])
        if short := words.shape[1] - self._words.shape[1]:
            self._words = np.pad(self._words, ((0, 0), (0, short)))
        return words

    def _probe(
        self, places: NDArray[np.int64], words: IdWords
    ) -> tuple[NDArray[np.int32], NDArray[np.bool_]]:
        """The slot at each place, and whether it is another id's."""
        slots = self._table.take(places, mode="wrap")
        return slots, words_differ(self._words.take(slots, axis=0), words) & (slots != ABSENT)

    def _admit(self, new: Ids) -> NDArray[np.int64]:
        reused, self._vacant = self._vacant[: len(new)], self._vacant[len(new) :]
        size = len(self) + len(new) - len(reused)
        slots = np.append(reused, np.arange(len(self), size))
        wide_enough = np.promote_types(self._room.dtype, new.dtype)
        self._room = with_room(self._room.astype(wide_enough, copy=bool(len(reused))), size)
        self._room[slots] = new
        self.ids, words = self._room[:size], self._words_of(new)
        if short := max(len(self._room) - len(self._words), 0):
            self._words = np.pad(self._words, ((0, short), (0, 0)))
        self._words[slots] = words
        if (self._entries + len(new)) * _PLACES_PER_ID > len(self._table):
            self._rebuild()
        else:
            self._enter(slots)
        return slots

    def _rebuild(self) -> None:
        self._bits = max(len(self) * _PLACES_PER_ID, 4096).bit_length()
        self._table, self._entries = np.full(1 << self._bits, ABSENT, np.int32), 0
        self._enter(np.flatnonzero(self._words[:, 0]))

    def _enter(self, slots: NDArray[np.int64]) -> None:
        self._entries += len(slots)
        places, stride = local_hashes(self._words.take(slots, axis=0), self._bits), 0
        while len(slots):
            is_free = self._table[places] == ABSENT
            # Of several that want one place, one gets it and the rest try their next.
            self._table[places[is_free]] = slots[is_free]
            lost, stride = self._table[places] != slots, stride + 1
            slots, places = slots[lost], (places[lost] + stride) % len(self._table)

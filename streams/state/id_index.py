"""Ids to small whole numbers, so that state can live in arrays."""

import numpy as np
from numpy.typing import NDArray

from hushmeter.ids import Ids

ABSENT = -1


class IdIndex:
    """Gives each id the next free slot, for good."""

    def __init__(self, ids: Ids | None = None) -> None:
        self.ids: Ids = np.empty(0, "S1") if ids is None else ids
        self._slots = np.argsort(self.ids, kind="stable")
        self._sorted = self.ids[self._slots]

    def __len__(self) -> int:
        return len(self.ids)

    def find(self, ids: Ids) -> NDArray[np.int64]:
        """Each id's slot, or `ABSENT`."""
        if not len(self):
            return np.full(len(ids), ABSENT)
        places = np.minimum(np.searchsorted(self._sorted, ids), len(self) - 1)
        return np.where(self._sorted[places] == ids, self._slots[places], ABSENT)

    def add(self, ids: Ids) -> NDArray[np.int64]:
        """Each id's slot, giving new ones theirs in sorted order."""
        slots = self.find(ids)
        absent = slots == ABSENT
        if absent.any():
            new, rank = np.unique(ids[absent], return_inverse=True)
            slots[absent] = len(self) + rank
            places = np.searchsorted(self._sorted, new)
            self._slots = np.insert(self._slots, places, len(self) + np.arange(len(new)))
            self.ids = np.concatenate([self.ids, new])
            self._sorted = np.insert(self._sorted.astype(self.ids.dtype), places, new)
        return slots

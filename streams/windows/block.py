"""Closed windows of consecutive steps, in as few bytes as allow each to be changed in place.

Each field is stored as its distance from a base, in only as many bytes as the block's spread needs.
That is usually nine bytes a window, four of them for the digest.
"""

import numpy as np
from numpy.typing import NDArray

from hushmeter.wire.messages import Int64s
from hushmeter.wire.packing import pack, unpack
from streams.state.sums import DIGEST, ROWS

# A window's fields are the rows of `WindowSums.values` and then this. It is 0 for no window.
REVISION = ROWS
FIELDS = ROWS + 1
_BASE_IS_ZERO = (DIGEST, REVISION)


class WindowBlock:
    """A grid of windows with a row for each of `steps` steps and a column for each feeder slot.

    Windows go in and out as an array with a row of `FIELDS` numbers for each.
    """

    def __init__(self, steps: int, data: bytes | None = None) -> None:
        self._steps = steps
        arrays = unpack(data)[1] if data else {}
        self._slots: Int64s = arrays.get("slots", np.empty(0, np.int64))
        self._bases: Int64s = arrays.get("bases", np.zeros(FIELDS, np.int64))
        # A row for each stored byte of a window, lowest first within a field.
        self._bytes: NDArray[np.uint8] = arrays.get("bytes", np.empty((0, 0), np.uint8))
        self._set_widths(arrays.get("widths", np.zeros(FIELDS, np.int64)))

    def __len__(self) -> int:
        return self._steps * len(self._slots)

    def pack(self) -> bytes:
        """The `data` that restores this block."""
        arrays = {"slots": self._slots, "bases": self._bases, "widths": self._widths}
        return pack({}, {**arrays, "bytes": self._bytes})

    def read(self, steps: Int64s, slots: Int64s) -> Int64s:
        """These windows. Where the revision is 0, the other fields mean nothing."""
        places, found = self._places(steps, slots)
        whole = np.zeros((len(slots), FIELDS * 8), np.uint8)
        whole[:, self._byte_numbers] = self._bytes.take(places, axis=1).T
        windows: Int64s = whole.view("<i8") + self._bases
        windows[:, REVISION] *= found
        return windows

    def write(self, steps: Int64s, slots: Int64s, windows: Int64s) -> None:
        """Add or replace these windows, which are distinct."""
        if not len(self._slots):
            self._add_slots(slots)
        places, found = self._places(steps, slots)
        if not found.all():
            self._add_slots(slots[~found])
            places, _ = self._places(steps, slots)
        distances = np.subtract(windows, self._bases, order="C")
        if (too_far := distances.view(np.uint64) > self._limits).any():
            for field in np.flatnonzero(too_far.any(axis=0)).tolist():
                self._refit(field, windows[:, field])
            distances = np.subtract(windows, self._bases, order="C")
        self._bytes[:, places] = distances.view(np.uint8).take(self._byte_numbers, axis=1).T

    def _places(self, steps: Int64s, slots: Int64s) -> tuple[Int64s, NDArray[np.bool_]]:
        # Nearly always every feeder is there, and then no search is needed.
        is_run = self._slots[-1] - self._slots[0] == len(self._slots) - 1
        columns = slots - self._slots[0] if is_run else self._slots.searchsorted(slots)
        columns = np.minimum(np.maximum(columns, 0), len(self._slots) - 1)
        return steps % self._steps * len(self._slots) + columns, self._slots[columns] == slots

    def _add_slots(self, slots: Int64s) -> None:
        old, self._slots = self._slots, np.union1d(self._slots, slots)
        grid = (len(self._bytes), self._steps)
        grown = np.zeros((*grid, len(self._slots)), np.uint8)
        grown[:, :, self._slots.searchsorted(old)] = self._bytes.reshape(*grid, len(old))
        self._bytes = grown.reshape(len(grown), len(self))

    def _refit(self, field: int, coming: Int64s) -> None:
        """Choose a field's base and width afresh, so that the `coming` values fit too."""
        held = self._field(field)
        values = np.append(held[self._field(REVISION) != 0], coming)
        low, high = 0 if field in _BASE_IS_ZERO else int(values.min()), int(values.max())
        width = -(-(high - low).bit_length() // 8)
        # Half of the room to spare goes below the lowest value, so that refits are rare.
        spare = 256**width - 1 - (high - low)
        base = 0 if field in _BASE_IS_ZERO or width == 8 else low - spare // 2
        distances = (held - base).view(np.uint8).reshape(-1, 8)[:, :width].T
        rows = self._rows(field)
        self._bytes = np.vstack([self._bytes[: rows.start], distances, self._bytes[rows.stop :]])
        self._bytes = np.ascontiguousarray(self._bytes)
        self._bases[field], self._widths[field] = base, width
        self._set_widths(self._widths)

    def _field(self, field: int) -> Int64s:
        whole = np.zeros((len(self), 8), np.uint8)
        for number, row in enumerate(self._bytes[self._rows(field)]):
            whole[:, number] = row
        values: Int64s = whole.view("<i8").ravel() + self._bases[field]
        return values

    def _rows(self, field: int) -> slice:
        start = int(self._widths[:field].sum())
        return slice(start, start + int(self._widths[field]))

    def _set_widths(self, widths: Int64s) -> None:
        self._widths = widths
        self._limits = np.array([256**width - 1 for width in widths.tolist()], np.uint64)
        # Which bytes of a window's fields, at eight bytes each, are the stored ones.
        self._byte_numbers = np.flatnonzero(np.arange(8) < widths[:, None])

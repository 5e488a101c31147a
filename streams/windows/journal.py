"""Which closed windows have changed since their blocks were saved.

Late readings touch nearly every block between two checkpoints, so saving each changed block would
save them all. A checkpoint saves the changed windows instead, as segments of a journal. Blocks are
saved in turn, at a pace that the changes pay for, and then the oldest segments can go.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from hushmeter.wire.messages import Int64s
from streams.state.sums import run_starts

# These two decide the versions of parts, so they are part of the stored format.
_SEGMENT_WINDOWS = 4096
# Each changed window allows this many to be saved in whole blocks. So the journal never holds
# much more than an eighth as many windows as the blocks do.
_WINDOWS_SAVED_PER_CHANGE = 8


class RevisionJournal:
    """The keys of changed windows in numbered segments, the last of which is still open."""

    def __init__(self, header: Mapping[str, Any], segments: dict[int, tuple[int, Int64s]]) -> None:
        self._number: int = header.get("number", 0)
        # Windows that may be saved before more changes have to pay.
        self._credit: int = header.get("credit", 0)
        # For each block with unsaved changes, the first segment that has one. Oldest first.
        self._changed: dict[int, int] = dict(header.get("changed", []))
        self._open_version, keys = segments.pop(self._number, (0, np.empty(0, np.int64)))
        self._open, self._open_windows = [keys], len(keys)
        self._sealed = dict(sorted(segments.items()))

    def header(self) -> dict[str, Any]:
        """The plain values that restore the journal, beside its `segments`."""
        return {"number": self._number, "credit": self._credit, "changed": [*self._changed.items()]}

    def segments(self) -> dict[int, tuple[int, Int64s]]:
        """By number, each segment's version and sorted keys."""
        if not self._open_windows:
            return dict(self._sealed)
        keys = np.sort(np.concatenate(self._open))
        return self._sealed | {self._number: (self._open_version, keys)}

    def add(
        self, keys: Int64s, blocks: Iterable[int], version: int, size_of: Callable[[int], int]
    ) -> list[int]:
        """Note a change to windows in `blocks`, and return the blocks that must now be saved."""
        for block in blocks:
            self._changed.setdefault(block, self._number)
        self._open.append(keys)
        self._open_version, self._open_windows = version, self._open_windows + len(keys)
        if self._open_windows < _SEGMENT_WINDOWS:
            return []

        keys = np.sort(np.concatenate(self._open))
        keys = keys[run_starts(keys)]
        self._sealed[self._number] = (version, keys)
        self._number, self._open, self._open_windows = self._number + 1, [], 0
        self._credit += _WINDOWS_SAVED_PER_CHANGE * len(keys)
        due = []
        for block in self._changed:
            if size_of(block) > self._credit:
                break
            self._credit -= size_of(block)
            due.append(block)
        self.forget(due)
        return due

    def forget(self, blocks: Iterable[int]) -> None:
        """Drop the segments that only these blocks needed, since they are saved or gone."""
        for block in blocks:
            self._changed.pop(block, None)
        if not self._changed:
            self._credit = 0
        needed = next(iter(self._changed.values()), self._number)
        while next(iter(self._sealed), needed) < needed:
            del self._sealed[next(iter(self._sealed))]

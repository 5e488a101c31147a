"""Readings on their way through the reader, as columns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

POWER, ENERGY, REGISTER = "power", "energy", "register"
Mask = NDArray[np.bool_]
Ints = NDArray[np.int64]


class Channel(NamedTuple):
    """One of the series that add up to a meter's load, such as import at night."""

    label: str
    export: bool
    kind: str = ENERGY
    stamps_end: bool = False


@dataclass
class Rows:
    """A row for each value. Stored in narrow types; `concatenate` widens them for arithmetic."""

    meter: NDArray[Any]
    channel: NDArray[Any]
    time_s: NDArray[Any]
    # True while `time_s` is a wall-clock time that still needs its zone.
    local: Mask
    # 0 where the file does not say.
    duration_s: NDArray[Any]
    # W or Wh; NaN for a missing value, which still shows where the intervals lie.
    value: NDArray[np.float64] = field(repr=False)
    place: NDArray[np.uint32]

    def __len__(self) -> int:
        return len(self.meter)

    def __getitem__(self, index: slice | NDArray[Any]) -> "Rows":
        meter = self.meter[index]
        others = (getattr(self, column.name) for column in fields(self)[1:])
        # A column that is one value repeated takes no memory, and stays so.
        return Rows(
            meter,
            *(
                np.broadcast_to(column[:1], len(meter)) if column.strides == (0,) else column[index]
                for column in others
            ),
        )

    def without(self, dropped: Mask) -> "Rows":
        """The other rows; these same ones, uncopied, if none is dropped."""
        return self[~dropped] if dropped.any() else self

    def series_starts(self) -> Mask:
        """Where sorted rows begin another meter or channel."""
        return changes(self.meter) | changes(self.channel)

    def sorted(self) -> "Rows":
        """By meter, channel and time; rows that tie keep their order."""
        key = self.meter.astype(np.int64)
        key -= key.min(initial=2**62)
        key *= int(self.channel.max(initial=0)) + 1
        key += self.channel
        key <<= 33
        key += self.time_s
        return self if (key[1:] >= key[:-1]).all() else self[np.argsort(key, kind="stable")]

    @staticmethod
    def concatenate(parts: Sequence["Rows"]) -> "Rows":
        """All the rows of `parts`, in order."""
        wide = {"meter": np.int32, "time_s": np.int64, "duration_s": np.int64}
        return Rows(
            *(
                np.concatenate([getattr(part, c.name) for part in parts], dtype=wide.get(c.name))
                for c in fields(Rows)
            )
        )


def changes(values: NDArray[Any]) -> Mask:
    """Where a value differs from the one before it. The first always does."""
    changed = np.ones(len(values), np.bool_)
    np.not_equal(values[1:], values[:-1], out=changed[1:])
    return changed


def last_marked(marked: Mask) -> Ints:
    """For each position, the nearest marked one at or before it; 0 if there is none."""
    return np.maximum.accumulate(np.where(marked, np.arange(len(marked)), 0))


def next_marked(marked: Mask) -> Ints:
    """For each position, the nearest marked one at or after it; the last if there is none."""
    return len(marked) - 1 - last_marked(marked[::-1])[::-1]

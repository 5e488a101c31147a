"""Readings on their way through the reader, as columns."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import ArrayLike, NDArray

from hushmeter.sorting import starts_run
from producers.files.text.cells import Ints, Mask

POWER, ENERGY, REGISTER = "power", "energy", "register"


class Channel(NamedTuple):
    """One of the series that add up to a meter's load, such as import at night."""

    label: str
    export: bool
    kind: str = ENERGY
    stamps_end: bool = False
    # Whether the file says that a row is written only when the value changes.
    on_change: bool = False
    # Whether it is a power or a register whose times differ by fractions of a second.
    has_fractions: bool = False


@dataclass
class Rows:
    """Columns with a row for each value. Their types are narrow until `concatenate` widens them."""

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
        return starts_run(self.meter) | starts_run(self.channel)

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
    def of(
        meter: ArrayLike,
        channel: ArrayLike,
        time_s: ArrayLike,
        local: ArrayLike,
        duration_s: ArrayLike,
        value: NDArray[np.float64],
        place: ArrayLike,
    ) -> "Rows":
        """A row for each of `value`. Any other column may be one value for all."""
        columns = (meter, channel, time_s, local, duration_s, value, place)
        types = (np.int32, np.uint16, np.uint32, bool, np.int32, float, np.uint32)
        cast = (np.asarray(column).astype(t) for column, t in zip(columns, types, strict=True))
        return Rows(*(np.broadcast_to(column, len(value)) for column in cast))

    @staticmethod
    def by_meter(parts: Sequence["Rows"]) -> list["Rows"]:
        """`parts` as one part in order of meter, or as none."""
        if not parts:
            return []
        rows = Rows.concatenate(parts)
        return [rows[np.argsort(rows.meter, kind="stable")]]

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


@dataclass
class LoadedTable:
    """One table's rows, in parts that are each in order of meter, and what its channels are."""

    name: str
    parts: list[Rows]
    channels: list[Channel]
    # Whether it names no meter, so that its file's name stands in.
    nameless: bool = False

    def extents(self, channels: Collection[Channel] | None = None) -> pl.DataFrame:
        """Each meter's `first` and `last` time, in all channels or in these."""
        chosen = np.array([channels is None or c in channels for c in self.channels], np.bool_)
        schema = pl.Schema({"meter": pl.Int32, "first": pl.Int64, "last": pl.Int64})
        frames = [pl.DataFrame(schema=schema)]
        for whole in self.parts:
            if len(part := whole if chosen.all() else whole[chosen[whole.channel]]):
                at = np.flatnonzero(starts_run(part.meter))
                ends_s = (end.reduceat(part.time_s, at) for end in (np.minimum, np.maximum))
                frames.append(pl.DataFrame([part.meter[at], *ends_s], schema, orient="col"))
        return pl.concat(frames).group_by("meter").agg(pl.min("first"), pl.max("last"))


def last_marked(marked: Mask) -> Ints:
    """For each position, the nearest marked one at or before it; 0 if there is none."""
    return np.maximum.accumulate(np.where(marked, np.arange(len(marked)), 0))


def next_marked(marked: Mask) -> Ints:
    """For each position, the nearest marked one at or after it; the last if there is none."""
    return len(marked) - 1 - last_marked(marked[::-1])[::-1]

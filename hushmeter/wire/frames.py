"""The `readings` topic's native record: many noisy readings as columns.

A frame stands alone: it carries its own roster of meters. A steady fleet repeats its rosters byte
for byte, so senders encode and workers decode each only once. docs/formats.md gives the layout.
"""

import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hushmeter.errors import DecodeError
from hushmeter.ids import Ids, check_ids, distinct_ids, hash_ids
from hushmeter.limits import (
    MAX_FRAME_METERS,
    MAX_FRAME_READINGS,
    MAX_ID_BYTES,
    MAX_RECORD_BYTES,
    MAX_SCALE_W,
    MAX_TIME_S,
    MAX_WATTS,
    MIN_TIME_S,
)
from hushmeter.wire.packing import compress, decompress

Watts = NDArray[np.int16] | NDArray[np.int32]

MAGIC = b"HMF"
VERSION = 1
# Magic, version, bytes a reading, interval, first step, readings, roster bytes, position bytes.
_HEADER = struct.Struct("<3sBBIIIII")
# Meters, feeders, width of each kind of id, compressed bytes of each of the four columns.
_ROSTER_HEADER = struct.Struct("<IIBBIIII")


def narrowed(watts: Watts) -> Watts:
    """`watts` in two bytes each if all fit, else in four."""
    fits = watts.itemsize == 2 or (watts.min() >= -(2**15) and watts.max() < 2**15)
    narrow: Watts = watts.astype("<i2" if fits else "<i4", copy=False)
    return narrow


@dataclass(frozen=True)
class Readings:
    """Noisy readings, a row each, in no particular order."""

    meters: Ids
    feeders: Ids
    steps: NDArray[np.int64]
    watts: NDArray[np.int32]
    scale_w: NDArray[np.int32]

    def __len__(self) -> int:
        return len(self.steps)

    def take(self, rows: NDArray[np.intp] | NDArray[np.bool_] | slice) -> "Readings":
        """The chosen rows."""
        return Readings(*(getattr(self, field.name)[rows] for field in fields(self)))

    @staticmethod
    def concatenate(parts: Sequence["Readings"]) -> "Readings":
        """All the rows of `parts`, in order."""
        if len(parts) == 1:
            return parts[0]
        return Readings(
            *(
                np.concatenate([np.empty(0, dtype), *(getattr(part, field.name) for part in parts)])
                for field, dtype in zip(
                    fields(Readings), ("S1", "S1", "i8", "i4", "i4"), strict=True
                )
            )
        )


@dataclass(frozen=True, eq=False)
class Roster:
    """A frame's columns: each is a meter with its feeder and noise scale. A meter may repeat."""

    meters: Ids
    feeder_names: Ids
    feeder_index: NDArray[np.uint16]
    scale_w: NDArray[np.int32]

    def __len__(self) -> int:
        return len(self.meters)

    @classmethod
    def of(cls, meters: Ids, feeders: Ids, scale_w: NDArray[np.int32]) -> "Roster":
        """The roster of up to `MAX_FRAME_METERS` meters."""
        return cls.of_indexed(meters, *distinct_ids(feeders), scale_w)

    @classmethod
    def of_indexed(
        cls, meters: Ids, names: Ids, index: NDArray[np.intp], scale_w: NDArray[np.int32]
    ) -> "Roster":
        """The same, where each meter's feeder is a place in `names`. Unused names are left out."""
        used = np.zeros(len(names), bool)
        used[index] = True
        kept, places = np.flatnonzero(used), np.empty(len(names), np.uint16)
        places[kept] = np.arange(len(kept))
        return cls(meters, names.take(kept), places[index], scale_w)

    @cached_property
    def hashes(self) -> NDArray[np.uint64]:
        """Each meter's hash."""
        return hash_ids(self.meters)

    @cached_property
    def encoded(self) -> bytes:
        """The roster's section of a frame."""
        ids = (self.meters, self.feeder_names)
        numbers = (self.feeder_index.astype("<u2"), self.scale_w.astype("<i4"))
        columns = [compress(column) for column in (*ids, *numbers)]
        widths = (column.dtype.itemsize for column in ids)
        return _ROSTER_HEADER.pack(*map(len, ids), *widths, *map(len, columns)) + b"".join(columns)

    @classmethod
    def decode(cls, data: bytes) -> "Roster":
        """The checked roster in a frame's section."""
        if len(data) < _ROSTER_HEADER.size:
            raise DecodeError("bad_frame", "the roster is cut short")
        meters, feeders, meter_width, feeder_width, *sizes = _ROSTER_HEADER.unpack_from(data)
        if not 1 <= feeders <= meters <= MAX_FRAME_METERS:
            raise DecodeError("bad_frame", f"a roster has 1 to {MAX_FRAME_METERS} meters")
        if not (1 <= meter_width <= MAX_ID_BYTES and 1 <= feeder_width <= MAX_ID_BYTES):
            raise DecodeError("bad_id", f"an id is 1 to {MAX_ID_BYTES} bytes long")
        if _ROSTER_HEADER.size + sum(sizes) != len(data):
            raise DecodeError("bad_frame", "the roster's columns do not fill it")
        dtypes = (f"S{meter_width}", f"S{feeder_width}", "<u2", "<i4")
        columns, start = [], _ROSTER_HEADER.size
        for size, dtype, count in zip(
            sizes, dtypes, (meters, feeders, meters, meters), strict=True
        ):
            columns.append(decompress(data[start : start + size], np.dtype(dtype), count))
            start += size
        roster = cls(*columns)
        check_ids(roster.meters, "meter")
        check_ids(roster.feeder_names, "feeder")
        if roster.feeder_index.max() >= feeders:
            raise DecodeError("bad_frame", "a meter names a feeder that the roster lacks")
        if roster.scale_w.min() < 1 or roster.scale_w.max() > MAX_SCALE_W:
            raise DecodeError("bad_field", f"a noise scale is outside 1 to {MAX_SCALE_W:,} W")
        return roster


@dataclass(frozen=True, eq=False)
class Frame:
    """Readings in a grid with a row for each step from `first_step` and the roster's columns.

    With no `positions`, `watts` fills whole rows. Otherwise each reading has its position,
    row × columns + column, in any order; of two for one meter and step the earlier stands.
    """

    interval_s: int
    first_step: int
    roster: Roster
    watts: Watts
    positions: NDArray[np.int64] | None = None

    def __len__(self) -> int:
        return len(self.watts)

    @cached_property
    def last_step(self) -> int:
        """The newest step that holds a reading."""
        position = len(self) - 1 if self.positions is None else int(self.positions.max())
        return self.first_step + position // len(self.roster)

    def steps_and_columns(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Each reading's step and its column of the roster."""
        positions = np.arange(len(self)) if self.positions is None else self.positions
        rows = positions // len(self.roster)
        return rows + self.first_step, positions - rows * len(self.roster)

    def grid(self) -> tuple[Watts, NDArray[np.bool_] | None]:
        """The watts with a row for each step, and which cells hold a reading, unless all do.

        Empty cells hold 0. It takes memory for every cell, so it is for frames with few gaps.
        """
        shape = (self.last_step - self.first_step + 1, len(self.roster))
        if self.positions is None:
            return self.watts.reshape(shape), None
        watts: NDArray[Any] = np.zeros(shape, self.watts.dtype)
        present = np.zeros(shape, bool)
        watts.ravel()[self.positions], present.ravel()[self.positions] = self.watts, True
        return watts, present

    def readings(self) -> Readings:
        """The readings, a row each."""
        steps, columns = self.steps_and_columns()
        roster = self.roster
        feeders = roster.feeder_names[roster.feeder_index[columns]]
        watts = self.watts.astype(np.int32)
        return Readings(roster.meters[columns], feeders, steps, watts, roster.scale_w[columns])

    def encode(self) -> bytes:
        """The record's value. The caller keeps it within the limits."""
        watts = narrowed(self.watts)
        roster, positions = self.roster.encoded, b""
        if self.positions is not None:
            positions = compress(np.diff(self.positions, prepend=0).astype("<i8"))
        sizes = (len(watts), len(roster), len(positions))
        header = _HEADER.pack(
            MAGIC, VERSION, watts.itemsize, self.interval_s, self.first_step, *sizes
        )
        # Watts come at an even offset, which NumPy reads faster.
        return b"".join((header, b"\0", watts.tobytes(), roster, positions))

    @classmethod
    def decode(
        cls, data: bytes, decode_roster: Callable[[bytes], Roster] = Roster.decode
    ) -> "Frame":
        """The checked frame in a record. `decode_roster` may be a cache of `Roster.decode`."""
        if len(data) > MAX_RECORD_BYTES:
            raise DecodeError("too_large", f"a frame is at most {MAX_RECORD_BYTES:,} bytes")
        if data[:3] != MAGIC or len(data) < _HEADER.size:
            raise DecodeError("bad_frame", "this is not a frame; JSON goes to readings-json")
        _, version, width, interval_s, first_step, count, roster_size, positions_size = (
            _HEADER.unpack_from(data)
        )
        if version != VERSION:
            raise DecodeError("bad_version", f"frame version {version} is not {VERSION}")
        if width not in (2, 4) or not 1 <= count <= MAX_FRAME_READINGS:
            raise DecodeError("bad_frame", f"a frame has 1 to {MAX_FRAME_READINGS:,} readings")
        roster_start = _HEADER.size + 1 + count * width
        positions_start = roster_start + roster_size
        if positions_start + positions_size != len(data):
            raise DecodeError("bad_frame", "the frame's sections do not fill it")
        watts = np.frombuffer(data, f"<i{width}", count, _HEADER.size + 1)
        if width == 4 and (watts.min() < -MAX_WATTS or watts.max() > MAX_WATTS):
            raise DecodeError("bad_watts", f"a reading is beyond the limit of ±{MAX_WATTS:,} W")
        roster = decode_roster(data[roster_start:positions_start])
        positions = None
        if positions_size:
            positions = np.cumsum(decompress(data[positions_start:], np.dtype("<i8"), count))
            if positions.min() < 0:
                raise DecodeError("bad_frame", "a reading's position is negative")
        elif count % len(roster):
            raise DecodeError("bad_frame", "the readings do not fill whole rows")
        frame = cls(interval_s, first_step, roster, watts, positions)
        if first_step * interval_s < MIN_TIME_S or frame.last_step * interval_s >= MAX_TIME_S:
            raise DecodeError("bad_time", "a reading is not in the years 2000 to 2099")
        return frame

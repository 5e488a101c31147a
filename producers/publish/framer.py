"""Cutting a fixed fleet's noisy readings into frames."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from hushmeter.deployment import Deployment
from hushmeter.ids import Ids, hash_ids, partition_of
from hushmeter.limits import MAX_FRAME_METERS, MAX_FRAME_READINGS
from hushmeter.wire.frames import Frame, Roster, narrowed
from producers.publish.transit import LooseReadings

Noisy = NDArray[np.int32]
Present = NDArray[np.bool_] | None

# Together these keep a frame under 1 MB, however little of it compresses.
_ROSTER_BYTES = 400_000
_GRID_BYTES = 2 * MAX_FRAME_READINGS
_LISTED_READINGS = 45_000
_LOOSE_BYTES = 900_000
# Beside its two ids, a loose reading takes at most this many bytes of a frame.
_NUMBER_BYTES = 4 + 8 + 2 + 4


class Framer:
    """A maker of frames for one fleet, which works out its rosters once."""

    def __init__(
        self, deployment: Deployment, meters: Ids, feeders: Ids, scale_w: NDArray[np.int32]
    ) -> None:
        self._interval_s = deployment.interval_s
        self._groups: list[tuple[int, NDArray[np.intp], Roster]] = []
        owners = partition_of(hash_ids(meters), deployment.partitions)
        self._meters, self._scale_w, self._owners = meters, scale_w, owners
        self._feeder_names, self._feeder_index = np.unique(feeders, return_inverse=True)
        for partition in np.unique(owners).tolist():
            members = np.flatnonzero(owners == partition)
            pending = np.array_split(members, -(-len(members) // MAX_FRAME_METERS))
            while pending:
                columns = pending.pop(0)
                roster = Roster.of(meters[columns], feeders[columns], scale_w[columns])
                if len(roster.encoded) > _ROSTER_BYTES:
                    pending[:0] = np.array_split(columns, 2)
                else:
                    self._groups.append((partition, columns, roster))

    def frames(
        self, first_step: int, noisy: Noisy, present: Present
    ) -> Iterator[tuple[int, Frame]]:
        """Each frame with its partition. A partition's frames come oldest first."""
        widest = max(len(roster) for _, _, roster in self._groups)
        grid = narrowed(noisy)
        most = _GRID_BYTES // grid.itemsize if present is None else _LISTED_READINGS
        rows_at_once = max(most // widest, 1)
        for row in range(0, len(noisy), rows_at_once):
            rows, step = slice(row, row + rows_at_once), first_step + row
            for partition, columns, roster in self._groups:
                watts = grid[rows].take(columns, axis=1).ravel()
                if present is None or (here := present[rows].take(columns, axis=1)).all():
                    yield partition, Frame(self._interval_s, step, roster, watts)
                    continue
                positions = np.flatnonzero(here)
                for start in range(0, len(positions), _LISTED_READINGS):
                    some = positions[start : start + _LISTED_READINGS]
                    yield partition, Frame(self._interval_s, step, roster, watts[some], some)

    def loose_frames(self, loose: LooseReadings) -> Iterator[tuple[int, Frame]]:
        """Frames that list only these readings' meters, each with its partition."""
        owners = self._owners[loose.columns]
        most = _LOOSE_BYTES // (self._meters.itemsize + self._feeder_names.itemsize + _NUMBER_BYTES)
        order = np.argsort(owners << 32 | loose.columns)
        for rows in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
            for start in range(0, len(rows), most):
                part = loose.take(rows[start : start + most])
                columns, places = np.unique(part.columns, return_inverse=True)
                feeders, index = np.unique(self._feeder_index[columns], return_inverse=True)
                roster = Roster(
                    self._meters[columns],
                    self._feeder_names[feeders],
                    index.astype(np.uint16),
                    self._scale_w[columns],
                )
                first_step = int(part.steps.min())
                positions = (part.steps - first_step) * len(columns) + places
                frame = Frame(self._interval_s, first_step, roster, part.watts, positions)
                yield int(owners[rows[0]]), frame

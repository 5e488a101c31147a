"""Cutting a fixed fleet's noisy readings into frames."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from hushmeter.deployment import Deployment
from hushmeter.ids import Ids, distinct_ids, hash_ids, partition_of
from hushmeter.limits import MAX_FRAME_METERS, MAX_FRAME_READINGS
from hushmeter.sorting import stable_order, starts_run
from hushmeter.wire.frames import Frame, Roster, narrowed
from hushmeter.wire.framing import cut_by_partition
from producers.publish.transit import LooseReadings

Noisy = NDArray[np.int32]
Present = NDArray[np.bool_] | None

# Together these keep a frame under 1 MB, however little of it compresses. A grid's gaps take
# under 2 bits a cell to list, and each saves its reading's bytes.
_ROSTER_BYTES = 400_000
_GRID_BYTES = 2 * MAX_FRAME_READINGS


class Framer:
    """A maker of frames for one fleet, which works out its rosters once."""

    def __init__(
        self, deployment: Deployment, meters: Ids, feeders: Ids, scale_w: NDArray[np.int32]
    ) -> None:
        self._interval_s = deployment.interval_s
        self._groups: list[tuple[int, NDArray[np.intp], Roster]] = []
        owners = partition_of(hash_ids(meters), deployment.partitions)
        self._meters, self._scale_w, self._owners = meters, scale_w, owners
        self._feeder_names, self._feeder_index = distinct_ids(feeders)
        for partition in np.unique(owners).tolist():
            members = np.flatnonzero(owners == partition)
            # A frame costs a sum for each feeder that it touches, so feeders are kept together.
            members = members[stable_order(self._feeder_index[members])]
            pending = np.array_split(members, -(-len(members) // MAX_FRAME_METERS))
            while pending:
                piece = pending.pop(0)
                roster = self._roster(columns := np.sort(piece))
                if len(roster.encoded) > _ROSTER_BYTES:
                    pending[:0] = np.array_split(piece, 2)
                else:
                    self._groups.append((partition, columns, roster))

    def frames(
        self, first_step: int, noisy: Noisy, present: Present
    ) -> Iterator[tuple[int, Frame]]:
        """Each frame with its partition. A partition's frames come oldest first."""
        widest = max(len(roster) for _, _, roster in self._groups)
        grid = narrowed(noisy)
        rows_at_once = _GRID_BYTES // grid.itemsize // widest
        for row in range(0, len(noisy), rows_at_once):
            rows, step = slice(row, row + rows_at_once), first_step + row
            for partition, columns, roster in self._groups:
                watts = grid[rows].take(columns, axis=1).ravel()
                if present is None or (here := present[rows].take(columns, axis=1)).all():
                    yield partition, Frame(self._interval_s, step, roster, watts)
                elif len(positions := np.flatnonzero(here)):
                    watts = watts.take(positions)
                    yield partition, Frame(self._interval_s, step, roster, watts, positions)

    def loose_frames(self, loose: LooseReadings) -> Iterator[tuple[int, Frame]]:
        """Frames that list only these readings' meters, each with its partition."""
        owners, names = self._owners[loose.columns], self._feeder_names
        feeders = self._feeder_index[loose.columns]
        for partition, rows in cut_by_partition(owners, feeders, self._meters, names):
            part = loose.take(rows[stable_order(loose.columns[rows])])
            is_first = starts_run(part.columns)
            roster, first_step = self._roster(part.columns[is_first]), int(part.steps.min())
            positions = (part.steps - first_step) * len(roster) + np.cumsum(is_first) - 1
            yield partition, Frame(self._interval_s, first_step, roster, part.watts, positions)

    def _roster(self, columns: NDArray[np.intp]) -> Roster:
        meters, index = self._meters.take(columns), self._feeder_index[columns]
        return Roster.of_indexed(meters, self._feeder_names, index, self._scale_w[columns])

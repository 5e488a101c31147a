"""Cutting loose readings into frames for the partitions that own their meters."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from hushmeter.ids import Ids, distinct_ids, hash_ids, last_rows, partition_of
from hushmeter.sorting import stable_order
from hushmeter.wire.frames import Frame, Readings, Roster

_FRAME_BYTES = 900_000
# Beside its two ids, a reading takes at most this many bytes of a frame.
_NUMBER_BYTES = 4 + 8 + 2 + 4


def frames_of(readings: Readings, interval_s: int, partitions: int) -> Iterator[tuple[int, Frame]]:
    """Each frame with its partition, oldest readings first; repeats keep their order."""
    owners = partition_of(hash_ids(readings.meters), partitions)
    names, feeder_index = distinct_ids(readings.feeders)
    for partition, rows in cut_by_partition(owners, readings.steps, readings.meters, names):
        meters, steps = readings.meters.take(rows), readings.steps[rows]
        feeders, scale_w = feeder_index[rows], readings.scale_w[rows]
        # A meter's readings share the column of its last one, if their feeder and scale agree.
        last, own = last_rows(meters), np.arange(len(rows))
        last = np.where((feeders[last] == feeders) & (scale_w[last] == scale_w), last, own)
        listed, columns = np.flatnonzero(last == own), np.empty(len(rows), np.int64)
        columns[listed] = own[: len(listed)]
        roster = Roster.of_indexed(meters.take(listed), names, feeders[listed], scale_w[listed])
        positions = None
        if steps[-1] > steps[0] or len(roster) < len(rows):
            positions = (steps - steps[0]) * len(roster) + columns[last]
        yield partition, Frame(interval_s, int(steps[0]), roster, readings.watts[rows], positions)


def cut_by_partition(
    owners: NDArray[np.int64], keys: NDArray[np.int64], meters: Ids, feeders: Ids
) -> Iterator[tuple[int, NDArray[np.intp]]]:
    """Each partition's rows, by their 32-bit `keys`, in pieces that fit a frame with such ids."""
    most = _FRAME_BYTES // (meters.itemsize + feeders.itemsize + _NUMBER_BYTES)
    order, start = stable_order(owners << 32 | keys), 0
    for partition, end in enumerate(np.bincount(owners).cumsum().tolist()):
        for first in range(start, end, most):
            yield partition, order[first : min(first + most, end)]
        start = end

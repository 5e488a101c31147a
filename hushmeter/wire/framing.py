"""Cutting loose readings into frames for the partitions that own their meters."""

from collections.abc import Iterator

import numpy as np

from hushmeter.ids import hash_ids, partition_of
from hushmeter.wire.frames import Frame, Readings, Roster

_FRAME_BYTES = 900_000
# Beside its two ids, a reading takes at most this many bytes of a frame.
_NUMBER_BYTES = 4 + 8 + 2 + 4


def frames_of(readings: Readings, interval_s: int, partitions: int) -> Iterator[tuple[int, Frame]]:
    """Each frame with its partition, oldest readings first; repeats keep their order."""
    owners = partition_of(hash_ids(readings.meters), partitions)
    order = np.argsort((owners << 32) | readings.steps, kind="stable")
    bounds = np.searchsorted(owners[order], np.arange(partitions + 1)).tolist()
    size = _FRAME_BYTES // (readings.meters.itemsize + readings.feeders.itemsize + _NUMBER_BYTES)
    for partition in range(partitions):
        for start in range(bounds[partition], bounds[partition + 1], size):
            part = readings.take(order[start : min(start + size, bounds[partition + 1])])
            # A column for each reading: finding the repeated meters would cost more than it saves.
            roster, first_step = Roster.of(part.meters, part.feeders, part.scale_w), part.steps[0]
            positions = (part.steps - first_step) * len(part) + np.arange(len(part))
            one_row = part.steps[-1] == first_step
            frame = Frame(
                interval_s, int(first_step), roster, part.watts, None if one_row else positions
            )
            yield partition, frame

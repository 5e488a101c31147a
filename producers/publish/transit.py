"""Noisy readings that have left their homes and have yet to reach Kafka."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hushmeter.sorting import stable_order

# Readings are filed by their due step in buckets this wide, so a step looks at few of them.
_BUCKET_STEPS = 16


@dataclass(frozen=True)
class LooseReadings:
    """Noisy readings of a fixed fleet, a row each. `columns` numbers the fleet's meters."""

    steps: NDArray[np.int64]
    columns: NDArray[np.intp]
    watts: NDArray[np.int32]

    def __len__(self) -> int:
        return len(self.steps)

    @classmethod
    def of_grid(
        cls, first_step: int, noisy: NDArray[np.int32], chosen: NDArray[np.bool_] | None
    ) -> "LooseReadings":
        """The `chosen` cells, or all, of a grid with a row for each step, in the grid's order."""
        cells = np.arange(noisy.size) if chosen is None else np.flatnonzero(chosen)
        rows, columns = np.divmod(cells, noisy.shape[1])
        return cls(first_step + rows, columns, noisy.ravel()[cells])

    @classmethod
    def joined(cls, parts: Sequence["LooseReadings"]) -> "LooseReadings":
        """All the rows of `parts`, in order."""
        return cls(
            np.concatenate([np.empty(0, np.int64), *(part.steps for part in parts)]),
            np.concatenate([np.empty(0, np.intp), *(part.columns for part in parts)]),
            np.concatenate([np.empty(0, np.int32), *(part.watts for part in parts)]),
        )

    def take(self, rows: NDArray[Any] | slice) -> "LooseReadings":
        """The chosen rows."""
        if not isinstance(rows, slice) and rows.dtype == bool:
            rows = np.flatnonzero(rows)
        return LooseReadings(self.steps[rows], self.columns[rows], self.watts[rows])


class InTransit:
    """A queue of delayed readings, each with the step at which it is due to arrive."""

    def __init__(self) -> None:
        self._buckets: dict[int, list[tuple[NDArray[np.int64], LooseReadings]]] = defaultdict(list)

    def __bool__(self) -> bool:
        return bool(self._buckets)

    def hold(self, readings: LooseReadings, delay_steps: NDArray[np.int32]) -> None:
        """Keep each reading until its delay has passed."""
        if not len(readings):
            return
        due = readings.steps + delay_steps
        order = stable_order(buckets := due // _BUCKET_STEPS)
        for rows in np.split(order, np.flatnonzero(np.diff(buckets[order])) + 1):
            self._buckets[int(buckets[rows[0]])].append((due[rows], readings.take(rows)))

    def release(self, before_step: int) -> LooseReadings:
        """Take out every reading that is due before that step."""
        released = []
        for bucket in sorted(b for b in self._buckets if b * _BUCKET_STEPS < before_step):
            dues, parts = zip(*self._buckets.pop(bucket), strict=True)
            due, readings = np.concatenate(dues), LooseReadings.joined(parts)
            released.append(readings.take(is_due := due < before_step))
            if not is_due.all():
                self._buckets[bucket].append((due[~is_due], readings.take(~is_due)))
        return LooseReadings.joined(released)

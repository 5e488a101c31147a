"""A frame's roster in a shard's terms, and the sums by step and feeder of readings on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hushmeter.sorting import distinct, stable_order
from hushmeter.wire.frames import Watts
from hushmeter.wire.messages import Int64s
from streams.state.id_index import ABSENT
from streams.state.sums import (
    DIGEST,
    MAX_SCALE,
    METERS,
    ROWS,
    SCALE_SQUARES,
    WATTS,
    WindowSums,
    cell_keys,
    run_starts,
)


@dataclass(frozen=True, eq=False)
class Columns:
    """A roster's columns: each one's slots, scale and digest. The rest is worked out once."""

    # `ABSENT` where there is no room for the meter.
    slots: Int64s
    # `ABSENT` there too, and where the meter may name no more new feeders.
    feeder_slots: Int64s
    scale_w: NDArray[np.int32]
    digests: NDArray[np.uint32]
    has_most_feeders: bool = False

    @cached_property
    def scale_squares(self) -> Int64s:
        """Each column's scale, squared."""
        return np.square(self.scale_w, dtype=np.int64)

    @cached_property
    def largest_scale_w(self) -> int:
        """The largest of the scales."""
        return int(self.scale_w.max())

    @cached_property
    def index(self) -> Int64s | slice:
        """The slots, as a slice if they can be, which is quicker to index with."""
        first, last = int(self.slots[0]), int(self.slots[-1])
        is_run = last - first + 1 == len(self.slots) and (np.diff(self.slots) == 1).all()
        return slice(first, last + 1) if is_run else self.slots

    @cached_property
    def is_plain(self) -> bool:
        """Whether no meter repeats and no feeder was refused."""
        is_distinct = isinstance(self.index, slice) or np.diff(np.sort(self.slots)).all()
        return bool(is_distinct and self.feeder_slots.min() != ABSENT)

    def listed_sums(self, steps: Int64s, columns: Int64s, watts: Int64s) -> WindowSums:
        """The sums of one or more readings, given a row each and sorted by step."""
        feeders = self.feeder_slots[columns]
        firsts, cells = distinct((steps - steps[0]) * (feeders.max() + 1) + feeders)
        values = self._tally(cells, columns, len(firsts))
        np.add.at(values[WATTS], cells, watts)
        return WindowSums(cell_keys(steps[firsts], feeders[firsts]), values)

    def grid_sums(
        self, steps: range, watts: Watts, present: NDArray[np.bool_] | None
    ) -> WindowSums:
        """The sums of a grid with a row for each step. Cells that are not `present` hold 0."""
        order, starts, feeders = self._by_feeder

        def grouped(grid: Watts) -> Watts:
            return grid if order is None else grid.take(order, axis=1)

        values = np.tile(self._full_row, len(steps))
        # A roster's two-byte readings cannot overflow four bytes.
        wide = np.int32 if watts.itemsize == 2 else np.int64
        values[WATTS] = np.add.reduceat(grouped(watts), starts, axis=1, dtype=wide).ravel()
        sums = WindowSums(
            cell_keys(np.arange(steps.start, steps.stop)[:, None], feeders).ravel(), values
        )
        if present is None:
            return sums
        # Gaps are few, so it is quicker to take them from full rows than to add up the rest.
        rows, columns = np.divmod((~present).ravel().nonzero()[0], len(self.slots))
        gaps = self._tally(rows * len(feeders) + self._feeder_places[columns], columns, len(sums))
        values[:MAX_SCALE] -= gaps[:MAX_SCALE]
        if not self._has_one_scale:
            scales_w = grouped(present * self.scale_w)
            values[MAX_SCALE] = np.maximum.reduceat(scales_w, starts, axis=1).ravel()
        return sums if values[METERS].all() else sums.take(values[METERS] > 0)

    @cached_property
    def _has_one_scale(self) -> bool:
        return bool(self.scale_w.min() == self.largest_scale_w)

    @cached_property
    def _by_feeder(self) -> tuple[Int64s | None, Int64s, Int64s]:
        """The order that groups the columns by feeder, where each group starts, and its feeder.

        The order is None if the columns are in it already.
        """
        order = None if (np.diff(self.feeder_slots) >= 0).all() else stable_order(self.feeder_slots)
        ordered = self.feeder_slots if order is None else self.feeder_slots[order]
        starts = run_starts(ordered)
        return order, starts, ordered[starts]

    @cached_property
    def _feeder_places(self) -> NDArray[np.int32]:
        """Which group of `_by_feeder` each column is in."""
        order, starts, _ = self._by_feeder
        places = np.empty(len(self.slots), np.int32)
        sizes = np.diff(starts, append=len(places))
        places[slice(None) if order is None else order] = np.repeat(np.arange(len(starts)), sizes)
        return places

    @cached_property
    def _full_row(self) -> Int64s:
        """The sums by feeder of a row with every column present, all but the watts."""
        places = self._feeder_places.astype(np.int64)
        return self._tally(places, np.arange(len(places)), len(self._by_feeder[1]))

    def _tally(self, cells: Int64s, columns: Int64s, count: int) -> Int64s:
        """`count` cells of sums, all but the watts, given each reading's cell and column."""
        values, scale_w = np.zeros((ROWS, count), np.int64), self.scale_w[columns].astype(np.int64)
        values[METERS] = np.bincount(cells, minlength=count)
        np.add.at(values[SCALE_SQUARES], cells, scale_w * scale_w)
        np.add.at(values[DIGEST], cells, self.digests[columns].astype(np.int64))
        np.maximum.at(values[MAX_SCALE], cells, scale_w)
        return values

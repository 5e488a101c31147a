"""A frame's readings, each counted once: refuse, deduplicate, then add to energy and windows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.limits import MAX_NEW_FEEDERS_PER_METER
from hushmeter.sorting import stable_order, starts_run
from hushmeter.units import format_duration
from hushmeter.wire.frames import Frame
from streams.shard.clock import ShardClock
from streams.shard.columns import Columns
from streams.shard.energy import Energy
from streams.shard.members import METER_LIMIT
from streams.shard.rejections import Refusal
from streams.shard.seen import SeenReadings
from streams.state.id_index import ABSENT
from streams.state.sums import WindowSums

# Each is a reason and its detail.
_TOO_MANY_FEEDERS = (
    "too_many_feeders",
    f"one meter may name at most {MAX_NEW_FEEDERS_PER_METER} new feeders",
)
_FEEDER_LIMIT = "feeder_limit", "no new feeder is taken; raise the limit with --max-feeders"


class Counted(NamedTuple):
    """The outcome of counting one frame's readings."""

    # The new readings' sums, by step and feeder slot, less those that are too noisy for windows.
    cells: WindowSums
    readings: int
    duplicates: int = 0
    refusals: Sequence[Refusal] = ()


class FrameCounter:
    """The path of a frame's readings through a shard's clock, deduplication and energy sums."""

    def __init__(
        self, deployment: Deployment, clock: ShardClock, seen: SeenReadings, energy: Energy
    ) -> None:
        self._clock, self._seen, self._energy = clock, seen, energy
        self._most_scale_w = deployment.most_scale_w
        self._too_old = f"older than the {format_duration(deployment.horizon_s)} horizon"

    def count(self, frame: Frame, columns: Columns, newest: int, meters: int) -> Counted:
        """Count the frame's new readings up to the step `newest`, in a shard of `meters` slots."""
        self._clock.grow(meters)
        counted = self._count_grid(frame, columns, newest, meters)
        return counted or self._count_each(frame, columns, newest, meters)

    def _count_grid(
        self, frame: Frame, columns: Columns, newest: int, meters: int
    ) -> Counted | None:
        """The quick way, for a grid with few gaps whose readings are distinct and in bounds.

        For any other frame it counts nothing and returns None.
        """
        steps, slots = range(frame.first_step, frame.last_step + 1), columns.index
        if 2 * len(frame) <= len(steps) * len(columns.slots) or steps[-1] > newest:
            return None
        if steps.start < np.max(self._clock.floors(columns.slots)) or not columns.is_plain:
            return None
        if columns.largest_scale_w > self._most_scale_w:
            return None
        if not self._seen.takes_grid(steps, len(columns.slots), meters):
            return None
        watts, present = frame.grid()
        if present is not None and np.count_nonzero(present) < len(frame):
            return None
        readings = len(frame)
        if (new := self._seen.mark_grid(steps, present, slots, meters)) is not None:
            watts, present, readings = watts * new, new, int(np.count_nonzero(new))
        if not readings:
            return Counted(WindowSums.empty(), 0, len(frame))
        self._energy.add_grid(steps.start, watts, present, slots, columns.scale_squares, meters)
        self._clock.see_grid(steps, present, slots, columns.slots)
        return Counted(columns.grid_sums(steps, watts, present), readings, len(frame) - readings)

    def _count_each(self, frame: Frame, columns: Columns, newest: int, meters: int) -> Counted:
        """The general way: refuse what is out of bounds, then count what is new."""
        steps, places = frame.steps_and_columns()
        slots = columns.slots[places]
        usable = np.ones(len(frame), dtype=bool)
        refusals, no_feeder = [], _FEEDER_LIMIT if columns.has_most_feeders else _TOO_MANY_FEEDERS
        for refused, reason, detail in (
            (slots == ABSENT, *METER_LIMIT),
            (steps > newest, "future", "the time is more than a day ahead"),
            (steps < self._clock.floors(slots), "too_old", self._too_old),
            (columns.feeder_slots[places] == ABSENT, *no_feeder),
        ):
            if refused.any():
                refusals.append(Refusal(refused & usable, reason, detail))
                usable &= ~refused
        rows = usable.nonzero()[0]
        # Of several readings for one meter and step, the first in the frame stands.
        keys = ((steps - frame.first_step) * meters + slots)[rows]
        order = stable_order(keys)
        rows = rows[order[starts_run(keys[order])]]
        rows = rows[self._seen.mark(steps[rows], slots[rows], meters)]
        if not len(rows):
            return Counted(WindowSums.empty(), 0, len(keys), refusals)

        steps, slots, places = steps[rows], slots[rows], places[rows]
        watts = frame.watts[rows].astype(np.int64)
        squares = columns.scale_squares[places]
        self._energy.add(steps, slots, watts, squares, meters)
        self._clock.see(steps, slots)
        if columns.largest_scale_w > self._most_scale_w:
            loud = columns.scale_w[places] > self._most_scale_w
            self._energy.note_unwindowed(
                steps[loud], slots[loud], watts[loud], squares[loud], meters
            )
            steps, places, watts = steps[~loud], places[~loud], watts[~loud]
        cells = columns.listed_sums(steps, places, watts) if len(steps) else WindowSums.empty()
        return Counted(cells, len(rows), len(keys) - len(rows), refusals)

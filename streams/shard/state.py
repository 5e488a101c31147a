"""One partition of the readings topic, folded into marks, energy sums and partials.

The state is a function of the partition's records and nothing else: no wall clock, no batching, no
chance. Whichever worker folds up to an offset, and however often, gets the same state and sends
the same outputs. Recovery rests on that.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import msgspec
import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.errors import DecodeError
from hushmeter.limits import MAX_LEAD_S, MAX_NEW_FEEDERS_PER_METER
from hushmeter.units import format_duration
from hushmeter.wire import controls
from hushmeter.wire.frames import Frame
from hushmeter.wire.messages import EnergyPage, Rejection, ShardStatus
from hushmeter.wire.packing import pack, unpack
from streams.shard.clock import ClockState, ShardClock
from streams.shard.energy import Energy
from streams.shard.members import Columns, Members
from streams.shard.rejections import refused_readings
from streams.shard.seen import SeenReadings
from streams.state.blocks import Blocks, Part
from streams.state.id_index import ABSENT
from streams.state.partials import MAX_CELLS, Partial, ShardProgress
from streams.state.sums import WATTS, WindowSums, cell_keys, key_slots

# These two decide where partials are sealed, so they are part of the stored format.
_PARTIAL_FRAMES = 16
_PARTIAL_CELLS = MAX_CELLS
_TOO_MANY_FEEDERS = f"one meter may name at most {MAX_NEW_FEEDERS_PER_METER} new feeders"
_UNPACKED_BYTES = 12 << 20


class _Head(msgspec.Struct):
    offset: int = 0
    clock: ClockState = msgspec.field(default_factory=ClockState)
    serial: int = 0
    open_frames: int = 0
    open_version: int = 0
    data_ms: int = 0
    read_to_ms: int = 0
    flush: int = 0
    readings: int = 0
    duplicates: int = 0
    rejected: int = 0


@dataclass
class Outputs:
    """What folding has produced that must be sent, in order, before the state is saved."""

    partials: list[Partial] = field(default_factory=list)
    rejections: list[bytes] = field(default_factory=list)
    final_pages: list[EnergyPage] = field(default_factory=list)


class Shard:
    """The state of one partition, empty or restored from the `parts` of a snapshot."""

    def __init__(
        self, deployment: Deployment, topic: str, partition: int, parts: Mapping[str, Part]
    ) -> None:
        self._deployment, self._topic, self.partition = deployment, topic, partition
        parts = dict(parts)
        header, arrays = unpack(parts.pop("head").data) if parts else ({}, {})
        self._head = msgspec.convert(header, _Head)
        self._open = WindowSums(arrays["keys"], arrays["values"]) if arrays else WindowSums.empty()
        latest = arrays.get("latest", np.empty(0, np.int64))
        self._clock = ShardClock(deployment, self._head.clock, latest)
        self._members = Members(partition, deployment.partitions, parts.pop("members", None))
        self._blocks = Blocks(parts, _UNPACKED_BYTES)
        self._marks = SeenReadings(self._blocks)
        self._energy = Energy(self._blocks, deployment, partition)
        self._outputs = Outputs()
        self._open_is_sent = True

    @property
    def offset(self) -> int:
        """The input before this offset is complete in the state."""
        return self._head.offset

    @property
    def flushed(self) -> bool:
        """Whether the feed has said that it has ended."""
        return bool(self._head.flush)

    @property
    def output_bytes(self) -> int:
        """The size of the outputs not yet taken, which can be fifty times their input's."""
        partials = (partial.cells.values.nbytes for partial in self._outputs.partials)
        return sum(partials) + sum(map(len, self._outputs.rejections))

    def fold(self, offset: int, timestamp_ms: int, value: bytes) -> None:
        """Take the partition's next record."""
        head = self._head
        head.offset, self._blocks.version = offset + 1, offset
        old_floor = head.clock.floor
        try:
            if value.startswith(controls.MAGIC):
                self._obey(controls.decode_control(value), timestamp_ms)
            else:
                self._fold_frame(Frame.decode(value, self._members.decode_roster), timestamp_ms)
        except DecodeError as error:
            self._reject([Rejection.of_record(error, self._topic, self.partition, offset, value)])
        self._clock.advance(timestamp_ms)
        if not self._clock.is_held(timestamp_ms):
            head.read_to_ms = max(head.read_to_ms, timestamp_ms)
        if (floor := head.clock.floor) > old_floor:
            self._marks.forget(old_floor, floor)
            ids = self._members.meters.ids
            self._outputs.final_pages += self._energy.finish(floor, ids, head.offset)

    def pass_to(self, offset: int) -> None:
        """Note that the partition has no record before `offset` left to take."""
        self._head.offset = offset

    def take_outputs(self) -> Outputs:
        """Everything not yet taken, ending with the open partial if it has grown."""
        if not self._open_is_sent:
            self._emit_open()
        outputs, self._outputs = self._outputs, Outputs()
        return outputs

    def progress(self, at_end_ms: int | None) -> ShardProgress:
        """Where the shard stands. `at_end_ms` is when it last had nothing left to read."""
        head, clock = self._head, self._head.clock
        read_to_ms = head.read_to_ms
        if at_end_ms and not self._clock.is_held(at_end_ms):
            read_to_ms = max(read_to_ms, at_end_ms)
        status = ShardStatus(
            partition=self.partition,
            offset=head.offset,
            read_to_ms=read_to_ms,
            meters=clock.meters,
            readings=head.readings,
            duplicates=head.duplicates,
            rejected=head.rejected,
        )
        lag = sum(lag for _, lag, _ in clock.holds.values())
        steps = list(clock.leading_steps)
        return ShardProgress(status, head.data_ms, clock.step, clock.floor, steps, lag, head.flush)

    def pages(self) -> list[EnergyPage]:
        """The sums of every period that can still change."""
        ids = self._members.meters.ids
        return [
            page
            for period in self._energy.periods
            for page in self._energy.pages(period, ids, self.offset, final=False)
        ]

    def parts(self) -> dict[str, Part]:
        """The whole state, packed."""
        arrays = {"keys": self._open.keys, "values": self._open.values}
        head = pack(msgspec.to_builtins(self._head), {**arrays, "latest": self._clock.latest})
        return self._blocks.parts() | {
            "members": self._members.part(),
            "head": Part(self.offset, head),
        }

    def _obey(self, control: controls.Control, timestamp_ms: int) -> None:
        if isinstance(control, controls.Hold):
            self._clock.hold(control, timestamp_ms)
        elif isinstance(control, controls.FleetTime):
            self._clock.raise_floor(min(control.step, self._newest_allowed(timestamp_ms)))
        else:
            self._head.flush = control.id

    def _newest_allowed(self, timestamp_ms: int) -> int:
        return (timestamp_ms // 1000 + MAX_LEAD_S) // self._deployment.interval_s

    def _fold_frame(self, frame: Frame, timestamp_ms: int) -> None:
        if frame.interval_s != self._deployment.interval_s:
            raise DecodeError(
                "wrong_interval",
                f"the frame's interval is {frame.interval_s} s, and the deployment's "
                f"{self._deployment.interval_s} s",
            )
        columns = self._members.columns(frame.roster, self._blocks.version)
        self._clock.grow(len(self._members.meters))
        newest = self._newest_allowed(timestamp_ms)
        cells = self._fold_grid(frame, columns, newest)
        if cells is None:
            cells = self._fold_each(frame, columns, newest)
        if len(cells):
            self._head.data_ms, self._head.flush = timestamp_ms, 0
            self._add_to_partial(cells)

    def _fold_grid(self, frame: Frame, columns: Columns, newest: int) -> WindowSums | None:
        """The quick way, for whole rows of readings that are all new; else None, and no change."""
        if frame.positions is not None or (slots := columns.distinct_slots) is None:
            return None
        steps, meters = range(frame.first_step, frame.last_step + 1), len(self._members.meters)
        if steps.start < np.max(self._clock.floors(columns.slots)) or steps[-1] > newest:
            return None
        if not self._marks.mark_grid(steps, slots, meters):
            return None
        watts = frame.watts.reshape(len(steps), -1)
        self._energy.add_grid(steps.start, watts, slots, columns.scale_squares, meters)
        self._clock.see_grid(steps, slots, columns.slots)
        self._head.readings += len(frame)

        row, order = columns.full_row, columns.feeder_order
        grouped = watts if order is None else watts.take(order, axis=1)
        values = np.tile(row.values, len(steps))
        # A roster's two-byte readings cannot overflow four bytes.
        wide = np.int32 if watts.itemsize == 2 else np.int64
        totals = np.add.reduceat(grouped, columns.feeder_starts, axis=1, dtype=wide)
        values[WATTS] = totals.ravel()
        return WindowSums(cell_keys(np.array(steps)[:, None], row.keys).ravel(), values)

    def _fold_each(self, frame: Frame, columns: Columns, newest: int) -> WindowSums:
        """The general way: refuse what is out of bounds, then count what is new."""
        steps, places = frame.steps_and_columns()
        slots = columns.slots[places]
        horizon = format_duration(self._deployment.horizon_s)
        usable = np.ones(len(frame), dtype=bool)
        refusals = []
        for refused, reason, detail in (
            (steps > newest, "future", "the time is more than a day ahead"),
            (steps < self._clock.floors(slots), "too_old", f"older than the {horizon} horizon"),
            (columns.feeder_slots[places] == ABSENT, "too_many_feeders", _TOO_MANY_FEEDERS),
        ):
            if refused.any():
                refusals.append((refused & usable, reason, detail))
                usable &= ~refused
        self._reject(
            refused_readings(frame, refusals, self._topic, self.partition, self.offset - 1)
        )
        rows = np.flatnonzero(usable)
        keys = cell_keys(steps[rows], slots[rows])
        if (keys[1:] <= keys[:-1]).any():
            rows = rows[np.unique(keys, return_index=True)[1]]
        meters = len(self._members.meters)
        rows = rows[self._marks.mark(steps[rows], slots[rows], meters)]
        self._head.readings += len(rows)
        self._head.duplicates += int(np.count_nonzero(usable)) - len(rows)

        steps, slots, places = steps[rows], slots[rows], places[rows]
        watts = frame.watts[rows].astype(np.int64)
        self._energy.add(steps, slots, watts, columns.scale_squares[places], meters)
        self._clock.see(steps, slots)
        keys = cell_keys(steps, columns.feeder_slots[places])
        return WindowSums.summed(keys, columns.terms(places, watts))

    def _reject(self, rejections: Iterable[Rejection]) -> None:
        for rejection in rejections:
            self._head.rejected += rejection.count
            self._outputs.rejections.append(msgspec.json.encode(rejection))

    def _add_to_partial(self, cells: WindowSums) -> None:
        head = self._head
        for start in range(0, len(cells), _PARTIAL_CELLS):
            piece = cells.take(slice(start, start + _PARTIAL_CELLS))
            if head.open_frames >= _PARTIAL_FRAMES or len(self._open) + len(piece) > _PARTIAL_CELLS:
                if not self._open_is_sent:
                    self._emit_open()
                self._open, head.open_frames, head.serial = WindowSums.empty(), 0, head.serial + 1
            self._open, self._open_is_sent = WindowSums.total(self._open, piece), False
            head.open_frames, head.open_version = head.open_frames + 1, self.offset - 1

    def _emit_open(self) -> None:
        head, slots = self._head, key_slots(self._open.keys)
        used = np.zeros(len(self._members.feeders), dtype=bool)
        used[slots] = True
        cells = WindowSums(
            self._open.keys - slots + (np.cumsum(used) - 1)[slots], self._open.values
        )
        feeders = self._members.feeders.ids[used]
        self._outputs.partials.append(
            Partial(self.partition, head.serial, head.open_version, cells, feeders)
        )
        self._open_is_sent = True

"""The partials topic, folded into a window for each feeder and step, and for the whole fleet.

Like a shard, this is a function of its input records alone, revision numbers included.
"""

import logging
from collections.abc import Mapping

import msgspec
import numpy as np
from numpy.typing import NDArray

from hushmeter.deployment import Deployment
from hushmeter.errors import DecodeError
from hushmeter.ids import FLEET, decode_ids
from hushmeter.limits import MAX_TIME_S
from hushmeter.wire.messages import Int64s, ShardStatus, Status, Windows
from hushmeter.wire.packing import Arrays, pack, unpack
from streams.state import sums as row
from streams.state.blocks import Blocks, Part
from streams.state.id_index import IdIndex
from streams.state.partials import Partial, ShardProgress, decode_partials
from streams.state.sums import ONE_STEP, WindowSums, key_slots, key_steps
from streams.windows.closed import ClosedWindows
from streams.windows.fleet_clock import FleetClock, Limits
from streams.windows.open import OpenWindows

_log = logging.getLogger(__name__)
_FLEET_SLOT = 0
_UNPACKED_BYTES = 64 << 20


class _Head(msgspec.Struct):
    clock: FleetClock
    # For each shard, the serial and version of the last partial taken.
    taken: list[tuple[int, int]]
    offset: int = 0
    late: int = 0
    # How far windows past the fleet's clock have been closed, in an unbroken run.
    unbroken_to: int = 0


class WindowState:
    """Every window back to the horizon, empty or restored from the `parts` of a snapshot."""

    def __init__(self, deployment: Deployment, parts: Mapping[str, Part]) -> None:
        self._deployment = deployment
        shards = range(deployment.partitions)
        parts = dict(parts)
        if parts:
            header, arrays = unpack(parts.pop("head").data)
            self._head = msgspec.convert(header, _Head)
            self._feeders = IdIndex(arrays["feeders"])
            still_open, *self._partials = (
                WindowSums(arrays[f"keys/{name}"], arrays[f"values/{name}"])
                for name in ("open", *shards)
            )
        else:
            clock = FleetClock([ShardProgress(ShardStatus(partition)) for partition in shards])
            self._head = _Head(clock, [(0, -1) for _ in shards])
            self._feeders = IdIndex(np.array([FLEET], dtype=np.bytes_))
            still_open, self._partials = WindowSums.empty(), [WindowSums.empty() for _ in shards]
        self._open = OpenWindows(still_open)
        self._blocks = Blocks(parts, _UNPACKED_BYTES)
        self._closed = ClosedWindows(self._blocks)
        self._outputs: list[Windows] = []
        # The offset after the last record that changed a window, as most only report progress.
        self.changed_offset = self.offset

    @property
    def offset(self) -> int:
        """The input before this offset is complete in the state."""
        return self._head.offset

    @property
    def clock(self) -> FleetClock:
        """The fleet's event time."""
        return self._head.clock

    def fold(self, offset: int, timestamp_ms: int, value: bytes) -> None:
        """Take the next record of partials."""
        self._head.offset, self._blocks.version = offset + 1, offset
        try:
            partials, reports = decode_partials(value)
        except DecodeError as error:
            _log.error("passing over offset %d of the partials topic: %s", offset, error)
            return
        old_floor = self.clock.floor
        changes = WindowSums.total(
            *(cells for partial in partials for cells in self._take(partial))
        )
        if len(changes := changes.take(changes.values[row.METERS] != 0)):
            fleet = WindowSums.summed(
                changes.keys - key_slots(changes.keys) + _FLEET_SLOT, changes.values
            )
            self._add(WindowSums.total(changes, fleet))
            self.changed_offset = self.offset
        if reports:
            self.clock.hear(reports)
            self._close(self.clock.limits(self._deployment))
            # One step more than the horizon, since a window is judged by the one before it.
            self._closed.forget(old_floor - 1, self.clock.floor - 1)

    def pass_to(self, offset: int) -> None:
        """Note that the topic has no record before `offset` left to take."""
        self._head.offset = offset

    def take_outputs(self) -> list[Windows]:
        """The windows closed or revised since the last call, in order."""
        outputs, self._outputs = self._outputs, []
        return outputs

    def status(self, now_ms: int) -> Status:
        """The streams' health, as the shards have reported it."""
        clock = self.clock
        return Status(
            version=1,
            sent_ms=now_ms,
            clock_s=clock.step * self._deployment.interval_s or None,
            open_windows=len(self._open),
            late=self._head.late,
            gateway_lag_records=max(shard.gateway_lag_records for shard in clock.shards),
            shards=[shard.status for shard in clock.shards],
        )

    def parts(self) -> dict[str, Part]:
        """The whole state, packed."""
        arrays: Arrays = {"feeders": self._feeders.ids}
        for name, cells in (("open", self._open.through(MAX_TIME_S)), *enumerate(self._partials)):
            arrays |= {f"keys/{name}": cells.keys, f"values/{name}": cells.values}
        head = Part(self.offset, pack(msgspec.to_builtins(self._head), arrays))
        return self._blocks.parts() | {"head": head}

    def _take(self, partial: Partial) -> list[WindowSums]:
        """What a partial adds to the totals: nothing if it is a repeat."""
        serial, version = self._head.taken[partial.partition]
        if (partial.serial, partial.version) <= (serial, version):
            return []
        if partial.serial > serial + 1:
            _log.error("Kafka lost partials of shard %d; run `hushmeter audit`", partial.partition)
        places = key_slots(partial.cells.keys)
        keys = partial.cells.keys - places + self._feeders.add(partial.feeders)[places]
        replaced, cells = (
            self._partials[partial.partition],
            WindowSums.summed(keys, partial.cells.values),
        )
        self._partials[partial.partition] = cells
        self._head.taken[partial.partition] = (partial.serial, partial.version)
        return [cells, replaced.negated()] if partial.serial == serial else [cells]

    def _add(self, changes: WindowSums) -> None:
        is_late = self._closed.meters(changes.keys) > 0
        if is_late.any():
            late, changes = changes.take(is_late), changes.take(~is_late)
            of_feeders = key_slots(late.keys) != _FLEET_SLOT
            self._head.late += int(late.values[row.METERS, of_feeders].sum())
            self._emit(*self._closed.revise(late))
        self._open.add(changes)

    def _close(self, limits: Limits) -> None:
        if limits.if_unbroken > limits.regardless:
            start = max(limits.regardless, self._head.unbroken_to)
            steps = key_steps(self._open.through(limits.if_unbroken).keys)
            ahead = np.unique(steps[steps > start])
            end = start + int(np.count_nonzero(ahead == start + 1 + np.arange(len(ahead))))
            self._head.unbroken_to, limits = end, Limits(max(limits.if_complete, end), end)
        if not len(ready := self._open.through(limits.if_complete)):
            return
        closed = ready.take(self._may_close(ready, key_steps(ready.keys) <= limits.regardless))
        if len(closed):
            self._open.remove(closed.keys)
            self._closed.add(closed)
            self._emit(closed, np.ones(len(closed), np.int64))
            self.changed_offset = self.offset

    def _may_close(self, ready: WindowSums, overdue: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Overdue windows, and complete ones whose predecessors are closed or closing.

        A window is complete when it has as many meters as the feeder's window before it.
        """
        meters, before = ready.values[row.METERS], ready.keys - ONE_STEP
        places, follows_open = ready.find(before)
        expected = np.where(follows_open, meters[places], self._closed.meters(before))
        complete = (meters >= expected) & (expected > 0)
        # Along each feeder, a complete window that follows an open one shares its fate.
        order = np.argsort(key_slots(ready.keys), kind="stable")
        decides = (overdue | ~complete | ~follows_open)[order]
        decider = np.maximum.accumulate(np.where(decides, np.arange(len(order)), 0))
        closing = np.empty(len(order), dtype=bool)
        closing[order] = (overdue | complete)[order][decider]
        return closing

    def _emit(self, cells: WindowSums, revisions: Int64s) -> None:
        values = cells.values
        self._outputs.append(
            Windows(
                feeder=decode_ids(self._feeders.ids[key_slots(cells.keys)]),
                time_s=key_steps(cells.keys) * self._deployment.interval_s,
                revision=revisions,
                meters=values[row.METERS],
                watts=values[row.WATTS],
                scale_squares_w2=values[row.SCALE_SQUARES],
                max_scale_w=values[row.MAX_SCALE],
                digest=values[row.DIGEST] & 0xFFFFFFFF,
            )
        )

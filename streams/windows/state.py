"""The partials topic, folded into a window for each feeder and step, and for the whole fleet.

Like a shard, this is a function of its input records alone, revision numbers included.
"""

import logging

import msgspec
import numpy as np
from numpy.typing import NDArray

from hushmeter.deployment import Deployment
from hushmeter.errors import DecodeError
from hushmeter.ids import decode_ids
from hushmeter.limits import MAX_TIME_S
from hushmeter.sorting import distinct
from hushmeter.wire.messages import Int64s, ShardStatus, Status, Windows
from hushmeter.wire.packing import pack, unpack
from streams.state import sums as row
from streams.state.blocks import Part
from streams.state.partials import ShardProgress
from streams.state.snapshots import LazyPart
from streams.state.sums import ONE_STEP, WindowSums, key_slots, key_steps
from streams.windows.closed import FLEET_SLOT, ClosedWindows
from streams.windows.fleet_clock import FleetClock, Limits
from streams.windows.intake import PartialIntake
from streams.windows.open import OpenWindows
from streams.windows.unsent import UnsentWindows

_log = logging.getLogger(__name__)
_DIGEST_BITS = 0xFFFFFFFF


class _WindowsHead(msgspec.Struct):
    """The plain values of the windows' state."""

    clock: FleetClock
    offset: int = 0
    late: int = 0
    # How far windows past the fleet's clock have been closed, in an unbroken run.
    unbroken_to: int = 0


class WindowState:
    """Every window back to the horizon, restored from a snapshot's `parts`, which it empties."""

    def __init__(self, deployment: Deployment, parts: dict[str, Part]) -> None:
        self._deployment = deployment
        header, arrays = unpack(parts.pop("head").data) if parts else ({}, {})
        if header:
            self._head = msgspec.convert(header, _WindowsHead)
            self._open = OpenWindows(WindowSums(arrays["keys/open"], arrays["values/open"]))
        else:
            shards = [ShardProgress(ShardStatus(shard)) for shard in range(deployment.partitions)]
            self._head = _WindowsHead(FleetClock(shards))
            self._open = OpenWindows(WindowSums.empty())
        self._intake = PartialIntake(header, arrays)
        self._closed = ClosedWindows(header.get("journal", {}), parts, self.offset)
        self._unsent = UnsentWindows()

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
        self._head.offset = offset + 1
        try:
            changes, reports, is_version_1 = self._intake.take(value)
        except DecodeError as error:
            _log.error("passing over offset %d of the partials topic: %s", offset, error)
            return
        if len(changes):
            self._add(changes.with_totals(FLEET_SLOT))
        if reports:
            old_floor = self.clock.floor
            self.clock.hear(reports)
            # Revisions of these windows may be published already, and a replay must give each the
            # same number. So an old record closes windows by the rules that it was first read by.
            self._close(self.clock.limits(self._deployment, not is_version_1), is_version_1)
            # One step more than the horizon, since a window is compared with the one before it.
            self._closed.forget(old_floor - 1, self.clock.floor - 1)

    def pass_to(self, offset: int) -> None:
        """Note that the topic has no record before `offset` left to take."""
        self._head.offset = offset

    @property
    def has_outputs_due(self) -> bool:
        """Whether `take_outputs` should be called now, and not left to gather more revisions."""
        return self._unsent.is_due

    def take_outputs(self) -> list[bytes]:
        """The records of the windows that have closed or changed since the last call, in order."""
        if not self._unsent:
            return []
        keys, values, revisions = self._unsent.take()
        firsts, places = distinct(slots := key_slots(keys))
        names = np.array(decode_ids(self._intake.feeders.ids[slots[firsts]]), object)
        return Windows(
            feeder=names[places].tolist(),
            time_s=key_steps(keys) * self._deployment.interval_s,
            revision=revisions,
            meters=values[row.METERS],
            watts=values[row.WATTS],
            scale_squares_w2=values[row.SCALE_SQUARES],
            max_scale_w=values[row.MAX_SCALE],
            digest=values[row.DIGEST] & _DIGEST_BITS,
        ).encode()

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

    def parts(self) -> dict[str, Part | LazyPart]:
        """The whole state, for a snapshot."""
        header, arrays = self._intake.stored()
        header["journal"], closed = self._closed.stored()
        still_open = self._open.through(MAX_TIME_S)
        arrays |= {"keys/open": still_open.keys, "values/open": still_open.values}
        head = pack(msgspec.to_builtins(self._head) | header, arrays)
        return {**closed, "head": Part(self.offset, head)}

    def _add(self, changes: WindowSums) -> None:
        closed, revisions = self._closed.read(changes.keys)
        if (is_late := revisions > 0).any():
            late, changes = changes.take(is_late), changes.take(~is_late)
            of_feeders = key_slots(late.keys) != FLEET_SLOT
            self._head.late += int(late.values[row.METERS, of_feeders].sum())
            self._publish(closed.take(is_late).plus(late), revisions[is_late] + 1)
        self._open.add(changes)

    def _close(self, limits: Limits, by_count: bool) -> None:
        if limits.if_unbroken > limits.regardless:
            start = max(limits.regardless, self._head.unbroken_to)
            steps = key_steps(self._open.through(limits.if_unbroken).keys)
            ahead = np.unique(steps[steps > start])
            end = start + int(np.count_nonzero(ahead == start + 1 + np.arange(len(ahead))))
            self._head.unbroken_to, limits = end, Limits(max(limits.if_complete, end), end)
        if not len(ready := self._open.through(limits.if_complete)):
            return
        closing = key_steps(ready.keys) <= limits.regardless
        if not closing.all():
            closing = self._with_complete(ready, closing, by_count)
        if len(closed := ready.take(closing)):
            self._open.remove(closed.keys)
            self._publish(closed, np.ones(len(closed), np.int64))

    def _with_complete(
        self, ready: WindowSums, overdue: NDArray[np.bool_], by_count: bool
    ) -> NDArray[np.bool_]:
        """The overdue windows, and the complete ones whose predecessors are closed or closing.

        A window is complete when it has the very meters of the feeder's window before it. As many
        meters are not enough: where different ones are missing at each step, more are on the way.
        """
        places, follows_open = ready.find(ready.keys - ONE_STEP)
        before = ready.values.take(places, axis=1)
        before[:, ~follows_open] = self._closed.read(ready.keys[~follows_open] - ONE_STEP)[0].values
        meters, expected = ready.values[row.METERS], before[row.METERS]
        if by_count:
            complete = (meters >= expected) & (expected > 0)
        else:
            same_digest = (ready.values[row.DIGEST] - before[row.DIGEST]) & _DIGEST_BITS == 0
            complete = (meters == expected) & same_digest
        if not complete.any():
            return overdue
        # Along each feeder, a complete window that follows an open one closes only if that does.
        order = np.argsort(key_slots(ready.keys), kind="stable")
        decides = (overdue | ~complete | ~follows_open)[order]
        decider = np.maximum.accumulate(np.where(decides, np.arange(len(order)), 0))
        closing = np.empty(len(order), dtype=bool)
        closing[order] = (overdue | complete)[order][decider]
        return closing

    def _publish(self, sums: WindowSums, revisions: Int64s) -> None:
        """Keep windows that have closed or changed, and queue them for `take_outputs`."""
        self._closed.write(sums, revisions, self.offset - 1)
        self._unsent.add(sums, revisions)

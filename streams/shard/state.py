"""One partition of the readings topic, folded into deduplication state, energy and partials.

The state is a function of the partition's records and nothing else: no wall clock, no batching, no
chance. Whichever worker folds up to an offset, and however often, gets the same state and sends
the same outputs. Recovery rests on that.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import msgspec

from hushmeter.deployment import Deployment
from hushmeter.errors import DecodeError
from hushmeter.ids import Ids
from hushmeter.limits import MAX_LEAD_S
from hushmeter.tariff.history import TariffTerms
from hushmeter.wire import controls, settlement
from hushmeter.wire.energy_page import EnergyPage
from hushmeter.wire.frames import Frame
from hushmeter.wire.messages import Rejection, ShardStatus
from hushmeter.wire.packing import pack, unpack
from streams.shard.billing.accounts import Accounts
from streams.shard.clock import ClockState, ShardClock
from streams.shard.counting import FrameCounter
from streams.shard.members import Members
from streams.shard.rejections import Refusal, refused_readings
from streams.shard.seen import SeenReadings
from streams.state.blocks import Blocks, Part
from streams.state.partials import Partial, ShardProgress, cut_partials

_UNPACKED_BYTES = 12 << 20
_RETIRED = "the meter is retired or erased"


class _Head(msgspec.Struct):
    """The plain values of a shard's state."""

    offset: int = 0
    clock: ClockState = msgspec.field(default_factory=ClockState)
    # The offset of the last frame that gave partials. It is stored under release 1's name.
    partial_offset: int = msgspec.field(default=0, name="open_version")
    data_ms: int = 0
    read_to_ms: int = 0
    flush: int = 0
    # How many `Retire` records have been taken.
    retire_records: int = 0
    readings: int = 0
    duplicates: int = 0
    rejected: int = 0
    limits: controls.Limits = controls.Limits()


@dataclass
class Outputs:
    """The records from folding that must be sent, in order, before the state is saved."""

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
        self._clock = ShardClock(deployment, self._head.clock, arrays)
        self._members = Members(
            partition, deployment.partitions, parts.pop("members", None), self.limits
        )
        self._seen = SeenReadings(parts)
        self._blocks = Blocks(parts, _UNPACKED_BYTES)
        self._accounts = Accounts(
            self._blocks, deployment, partition, self._members, self._clock, self.remove_meters
        )
        self._counter = FrameCounter(deployment, self._clock, self._seen, self._accounts.energy)
        self._outputs = Outputs()

    @property
    def offset(self) -> int:
        """The input before this offset is complete in the state."""
        return self._head.offset

    @property
    def flushed(self) -> bool:
        """Whether the feed has said that it has ended."""
        return bool(self._head.flush)

    @property
    def limits(self) -> controls.Limits:
        """The limits in force."""
        return self._head.limits

    @property
    def retire_records(self) -> int:
        """How many records have retired or erased meters."""
        return self._head.retire_records

    @property
    def output_bytes(self) -> int:
        """The size of the outputs not yet taken, which can be fifty times their input's."""
        partials = (partial.cells.values.nbytes for partial in self._outputs.partials)
        return sum(partials) + sum(map(len, self._outputs.rejections))

    def fold(self, offset: int, timestamp_ms: int, value: bytes) -> None:
        """Take the partition's next record."""
        head = self._head
        head.offset, self._blocks.version = offset + 1, offset
        self._seen.begin(offset)
        old_floor = head.clock.floor
        try:
            if value.startswith(controls.MAGIC):
                self._obey(controls.decode_control(value), timestamp_ms)
            elif value.startswith(settlement.MAGIC):
                newest = self._newest_allowed(timestamp_ms)
                self._accounts.settle(settlement.Settlements.decode(value), newest)
            else:
                self._fold_frame(Frame.decode(value, self._members.decode_roster), timestamp_ms)
        except DecodeError as error:
            self._reject([Rejection.of_record(error, self._topic, self.partition, offset, value)])
        self._clock.advance(timestamp_ms, self._head.readings)
        if not self._clock.is_held(timestamp_ms):
            head.read_to_ms = max(head.read_to_ms, timestamp_ms)
        if (floor := head.clock.floor) > old_floor:
            self._seen.forget(old_floor, floor)
            self._outputs.final_pages += self._accounts.finish(floor, head.offset)

    def remove_meters(self, meters: Ids) -> None:
        """Free all that is kept of these meters, as a part of folding a record.

        New meters take their slots. One that reports again is new, and its readings count again.
        """
        if len(slots := self._members.remove(meters, self._blocks.version)):
            self._seen.clear(slots)
            self._clock.clear(slots)
            self._accounts.clear(slots)

    def pass_to(self, offset: int) -> None:
        """Note that the partition has no record before `offset` left to take."""
        self._head.offset = offset

    def take_outputs(self) -> Outputs:
        """Everything not yet taken."""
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
        return ShardProgress(
            status,
            head.data_ms,
            clock.step,
            clock.floor,
            steps,
            lag,
            head.flush,
            clock.regular,
        )

    def pages(self) -> list[EnergyPage]:
        """The sums of every period that can still change."""
        return self._accounts.pages(self.offset)

    def parts(self) -> dict[str, Part]:
        """The whole state, packed."""
        head = pack(msgspec.to_builtins(self._head), self._clock.arrays())
        return {
            **self._blocks.parts(),
            **self._seen.parts(),
            "members": self._members.part(),
            "head": Part(self.offset, head),
        }

    def _obey(self, control: controls.Control, timestamp_ms: int) -> None:
        if isinstance(control, controls.Hold):
            self._clock.hold(control, timestamp_ms)
        elif isinstance(control, controls.FleetTime):
            self._clock.raise_floor(min(control.step, self._newest_allowed(timestamp_ms)))
        elif isinstance(control, controls.Limits):
            self._head.limits = control
            self._members.set_limits(control)
        elif isinstance(control, TariffTerms):
            self._accounts.add_terms(control)
        elif isinstance(control, controls.Retire):
            self._accounts.retire(control)
            self._head.retire_records += 1
        else:
            self._head.flush = control.id
            self._clock.end_feed()

    def _newest_allowed(self, timestamp_ms: int) -> int:
        return (timestamp_ms // 1000 + MAX_LEAD_S) // self._deployment.interval_s

    def _fold_frame(self, frame: Frame, timestamp_ms: int) -> None:
        if frame.interval_s != self._deployment.interval_s:
            raise DecodeError(
                "wrong_interval",
                f"the frame's interval is {frame.interval_s} s, and the deployment's "
                f"{self._deployment.interval_s} s",
            )
        head, newest = self._head, self._newest_allowed(timestamp_ms)
        source = (self._topic, self.partition, self.offset - 1)
        in_service, retired = self._accounts.retired.screen(frame, newest)
        rejections: list[Rejection] = []
        if retired is not None:
            rejections += refused_readings(frame, [Refusal(retired, "retired", _RETIRED)], *source)
            self._reject(rejections)
        if in_service is None:
            return
        columns = self._members.columns(in_service.roster, self._blocks.version)
        counted = self._counter.count(in_service, columns, newest, len(self._members.meters))
        latest, offset = self._clock.latest, self._blocks.version
        if moves := self._members.note_declared(in_service, columns, latest, offset):
            self._accounts.note_moves(*moves)
        head.readings += counted.readings
        head.duplicates += counted.duplicates
        self._reject(refused_readings(in_service, counted.refusals, *source, len(rejections)))
        if counted.readings:
            head.data_ms, head.flush = timestamp_ms, 0
        if len(counted.cells):
            previous, head.partial_offset = head.partial_offset, self.offset - 1
            self._outputs.partials += cut_partials(
                self.partition, self.offset - 1, previous, counted.cells, self._members.feeders.ids
            )

    def _reject(self, rejections: Iterable[Rejection]) -> None:
        for rejection in rejections:
            self._head.rejected += rejection.count
            self._outputs.rejections.append(msgspec.json.encode(rejection))

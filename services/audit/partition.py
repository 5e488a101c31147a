"""Replaying one partition of `readings` through the checks, a batch of frames at a time."""

from collections.abc import Iterable, Mapping, Sequence

from hushmeter.errors import DecodeError
from hushmeter.kafka.clients import Record
from hushmeter.tariff.history import TariffTerms
from hushmeter.wire import controls, settlement
from hushmeter.wire.frames import Frame
from hushmeter.wire.messages import Rejection, decode_json
from services.audit.bills import BillCheck
from services.audit.noise import NoiseCheck
from services.audit.readings import ReadingFilter
from services.audit.windows import WindowCheck

BATCH_READINGS = 400_000
# A small frame takes about as much memory as this many readings do.
_FRAME_OVERHEAD = 50


class PartitionReplay:
    """A reader of one partition, which hands each record that counts to the checks.

    `rejections` holds the records of `rejected` about this partition, by the offset that they name.
    The workers had put every record before `counted_offset` into windows.
    """

    def __init__(
        self,
        interval_s: int,
        bills: BillCheck,
        windows: WindowCheck,
        rejections: Mapping[int, Sequence[bytes]],
        counted_offset: int,
        noise: NoiseCheck | None = None,
    ) -> None:
        self._filter = ReadingFilter(interval_s)
        self._bills, self._windows, self._noise = bills, windows, noise
        self._rejections, self._counted_offset = rejections, counted_offset
        self._frames: dict[int, Frame] = {}
        self._refusals: list[Rejection] = []
        self._batch_size = 0
        self.readings = 0

    def replay(self, records: Iterable[Record]) -> None:
        """Take all the partition's records, in order."""
        for record in records:
            refusals = [decode_json(r, Rejection) for r in self._rejections.get(record.offset, ())]
            # A rejection that lists no readings is of the whole record.
            if not all(refusal.readings for refusal in refusals):
                continue
            try:
                self._take(record, refusals)
            except DecodeError:
                # The workers have not come to it yet, and will reject it.
                continue
        self._flush()

    def _take(self, record: Record, refusals: list[Rejection]) -> None:
        if record.value.startswith(settlement.MAGIC):
            self._bills.add_settlements(record.offset, settlement.Settlements.decode(record.value))
        elif record.value.startswith(controls.MAGIC):
            self._obey(record.offset, controls.decode_control(record.value))
        else:
            self._frames[record.offset] = frame = Frame.decode(record.value)
            self._refusals += refusals
            self._batch_size += max(len(frame), len(frame.roster)) + _FRAME_OVERHEAD
            if self._batch_size >= BATCH_READINGS:
                self._flush()

    def _obey(self, offset: int, control: controls.Control) -> None:
        if isinstance(control, controls.FleetTime):
            self._bills.retirements.see_step(control.step)
        # The next two apply only to later readings, so the earlier ones are summed first.
        elif isinstance(control, TariffTerms):
            self._flush()
            self._bills.tariffs.add(control)
        elif isinstance(control, controls.Retire):
            self._flush()
            self._bills.retire(offset, control)
            if control.erase:
                self._filter.forget(control.meters)

    def _flush(self) -> None:
        if self._frames:
            readings = self._filter.counted(self._frames, self._refusals)
            self.readings += len(readings)
            self._bills.add_readings(readings)
            self._windows.add_readings(readings, self._counted_offset)
            if self._noise:
                self._noise.add_readings(readings)
        self._frames, self._refusals, self._batch_size = {}, [], 0

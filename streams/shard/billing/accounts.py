"""All of one shard's state that bills are made from, and the pages that publish it."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hushmeter.deployment import Deployment
from hushmeter.errors import DecodeError
from hushmeter.ids import Ids, encode_ids, hash_ids, partition_of
from hushmeter.limits import MAX_ID_BYTES
from hushmeter.tariff.history import TariffTerms
from hushmeter.units import format_time
from hushmeter.wire.controls import Retire
from hushmeter.wire.energy_page import NOT_RETIRED, READINGS, EnergyPage
from hushmeter.wire.messages import Int64s
from hushmeter.wire.settlement import Settlements
from streams.shard.billing.by_period import ByPeriod
from streams.shard.billing.rates import OpenPeriod
from streams.shard.billing.retired import RetiredMeters
from streams.shard.billing.settled import SettledSums
from streams.shard.clock import ShardClock
from streams.shard.energy import Energy
from streams.shard.members import METER_LIMIT, Members
from streams.state.blocks import Blocks, with_room
from streams.state.id_index import ABSENT, VACANT

# Before compression, which can only help. The rest of a record's 1 MB is for the calendar.
_PAGE_BYTES = 720_000


class Accounts:
    """A shard's energy sums with its tariff terms, settlements and retirements.

    `remove_meters` takes ids out of the whole shard, and calls `clear` with their slots.
    """

    def __init__(
        self,
        blocks: Blocks,
        deployment: Deployment,
        partition: int,
        members: Members,
        clock: ShardClock,
        remove_meters: Callable[[Ids], None],
    ) -> None:
        self._blocks, self._deployment, self._partition = blocks, deployment, partition
        self._members, self._clock, self._remove_meters = members, clock, remove_meters
        self.energy = Energy(blocks, deployment, members.meters)
        self.retired = RetiredMeters(blocks)
        self._settled = SettledSums(blocks)
        self._late_terms = ByPeriod(blocks, "late-terms/", "late", np.zeros(0, bool))
        # For a meter that has moved since the period ended, 1 + the slot of its feeder until then.
        self._left = ByPeriod(blocks, "left/", "feeders", np.zeros(0, np.int64))
        self._by_period = self._late_terms, self._left, self.energy.unwindowed

    def add_terms(self, terms: TariffTerms) -> None:
        """Price by `terms` from now on, and mark the meters whose readings came before them."""
        for period, step in self.energy.rates.add(terms).items():
            if (ahead := self._latest() >= step).any():
                self._late_terms.put(period, self._late_terms.get(period, len(ahead)) | ahead)

    def note_moves(self, slots: Int64s, left: Int64s) -> None:
        """Keep meters that have moved on their old feeders in the periods that had ended."""
        for period in self.energy.rates.periods:
            if (is_past := self._clock.latest[slots] >= period.steps.stop).any():
                feeders = self._left.get(period.name, len(self._members.meters))
                is_first = is_past & (feeders[slots] == 0)
                feeders[slots[is_first]] = left[is_first]
                self._left.put(period.name, feeders)

    def settle(self, settlements: Settlements, newest: int) -> None:
        """Count settlements that end by the step `newest`, or raise why none of them can count."""
        deployment, interval_s = self._deployment, self._deployment.interval_s
        self._check_partition(settlements.meters)
        if settlements.interval_s != interval_s:
            raise DecodeError("wrong_interval", f"the deployment's interval is {interval_s} s")
        first, end = settlements.start_s // interval_s, settlements.end_s // interval_s
        steps = deployment.period_steps(deployment.period_of(settlements.start_s))
        about = (
            f"{len(settlements):,} settled, {settlements.meters[0].decode()!r} first, from "
            f"{format_time(settlements.start_s)} to {format_time(settlements.end_s)}"
        )
        for is_refused, reason, cause in (
            (end > steps.stop, "wrong_period", "not one period; check the zone and billing day"),
            (end - 1 > newest, "future", "the end is more than a day ahead"),
            (steps.stop <= self._clock.state.floor, "too_old", "the period's bills are final"),
        ):
            if is_refused:
                raise DecodeError(reason, f"{about}: {cause}")
        settlements = settlements.take(~self.retired.is_erased(hash_ids(settlements.meters)))
        if len(settlements):
            slots = self._members.admit(settlements.meters, self._blocks.version)
            self._clock.grow(meters := len(self._members.meters))
            if (has_room := slots != ABSENT).any():
                self._settled.add(
                    self.energy.open(first), settlements.take(has_room), slots[has_room], meters
                )
            if not has_room.all():
                raise DecodeError(*METER_LIMIT)

    def retire(self, control: Retire) -> None:
        """Take meters out of service, and erase them if that is asked."""
        meters = np.unique(encode_ids(control.meters))
        self._check_partition(meters)
        slots = self._members.meters.find(meters)
        known = slots != ABSENT
        latest, feeders = np.zeros(len(meters), np.int64), np.zeros(len(meters), f"S{MAX_ID_BYTES}")
        latest[known] = self._latest()[slots[known]]
        feeders[known] = self._members.feeder_of(slots[known])
        # The monitor learns of a retirement from the pages of one period: that of the meter's last
        # reading, or the oldest one that is not final.
        announced = np.maximum(latest, self._clock.state.floor)
        for step in np.unique(announced[latest > 0]).tolist():
            self.energy.open(step)
        step = -(-control.time_s // self._deployment.interval_s)
        self.retired.add(meters, feeders, step, latest, announced, control.erase)
        if control.erase:
            self._remove_meters(meters)

    def clear(self, slots: Int64s) -> None:
        """Zero all that is kept for meters that are removed."""
        self.energy.clear(slots)
        self._settled.clear(slots)
        for arrays in self._by_period:
            arrays.clear(slots, len(self._members.meters))

    def pages(self, version: int) -> list[EnergyPage]:
        """The pages of every period that can still change."""
        periods = self.energy.rates.periods
        return [page for period in periods for page in self._pages(period, version, final=False)]

    def finish(self, floor: int, version: int) -> list[EnergyPage]:
        """The final pages of the periods that lie wholly before `floor`, which are then dropped.

        Retired meters go with the last period that they were heard in.
        """
        pages: list[EnergyPage] = []
        for period in self.energy.rates.periods:
            if period.steps.stop <= floor:
                pages += self._pages(period, version, final=True)
                self.energy.close(period)
                self._settled.close(period)
                for arrays in self._by_period:
                    arrays.close(period.name)
        if len(self.retired.entries):
            deployment = self._deployment
            oldest_open = deployment.period_steps(
                deployment.period_of(floor * deployment.interval_s)
            )
            if len(gone := self.retired.forget_before(oldest_open.start)):
                self._remove_meters(gone)
        return pages

    def _pages(self, period: OpenPeriod, version: int, final: bool) -> Iterator[EnergyPage]:
        ids, entries = self._members.meters.ids, self.retired.entries
        (readings, watts, squares), priced = self.energy.sums(period, len(ids))
        settled = self._settled.columns(period, len(ids))
        service, has_begun = self._service(period)
        feeders = self._members.feeder_of(slice(len(ids)), self._left.get(period.name, len(ids)))
        unwindowed = self.energy.unwindowed.get(period.name, len(ids))
        if settled:
            has_begun |= settled["settled"][READINGS] > 0
        whole = EnergyPage(
            *(self._partition, 0, period.name, version, final, ids, readings, watts, squares),
            calendar=period.calendar if period.calendar.serial else None,
            service=service,
            priced=priced,
            feeders=feeders,
            scale_w=self._members.scales_w(),
            batched=self._clock.is_batched(len(ids)),
            unwindowed=unwindowed if unwindowed.any() else None,
            **settled,  # type: ignore[arg-type]
        )
        announced = entries["announced_step"]
        in_period = (announced >= period.steps.start) & (announced < period.steps.stop)
        leaving = entries[in_period & (entries["feeder"] != b"")]
        # Meters on a page. It never rises within a period, so the pages never get fewer. A page
        # that was no longer written would stay in the topic with old sums.
        numbers = replace(whole, unwindowed=unwindowed).numbers_per_meter
        meter_bytes = MAX_ID_BYTES + feeders.itemsize + 1 + 8 * numbers
        size = _PAGE_BYTES // (meter_bytes + (MAX_ID_BYTES + 8) * bool(len(leaving)))
        listed = has_begun & (ids != VACANT)
        for number, start in enumerate(range(0, max(len(ids), len(leaving)), size)):
            rows = slice(start, start + size)
            page = whole.take(rows if listed[rows].all() else start + np.flatnonzero(listed[rows]))
            if len(some := leaving[rows]):
                times_s = some["step"] * self._deployment.interval_s
                page = replace(page, retired_feeders=some["feeder"], retired_times_s=times_s)
            yield replace(page, page=number)

    def _service(self, period: OpenPeriod) -> tuple[Int64s, NDArray[np.bool_]]:
        """The pages' `service` for every slot, and which slots were heard by the period's end."""
        meters, entries = len(self._members.meters), self.retired.entries
        first, last = self.energy.first.steps(), self._latest()
        # A meter that was last heard before an upgrade from release 1 may have no first step.
        first = np.where(last > 0, np.minimum(first, last), first)
        retired = np.full(meters, NOT_RETIRED)
        if len(entries := entries[entries["meter"] != b""]):
            slots = self._members.meters.find(entries["meter"])
            entries, slots = entries[slots != ABSENT], slots[slots != ABSENT]
            retired[slots] = entries["step"]
            last[slots] = np.maximum(last[slots], entries["heard_step"])
        heard = np.clip([first, last], period.steps.start - 1, period.steps.stop)
        service = np.vstack([heard, retired, self._late_terms.get(period.name, meters)])
        return service, first < period.steps.stop

    def _latest(self) -> Int64s:
        """A copy of each slot's newest counted step, or 0."""
        meters = len(self._members.meters)
        return with_room(self._clock.latest, meters)[:meters].astype(np.int64)

    def _check_partition(self, meters: Ids) -> None:
        if (partition_of(hash_ids(meters), self._deployment.partitions) != self._partition).any():
            raise DecodeError("wrong_partition", "the record has meters of another partition")

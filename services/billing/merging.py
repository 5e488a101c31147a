"""Energy pages of any age and order, merged into one page for each period, sorted by meter."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from hushmeter.deployment import Deployment
from hushmeter.errors import HushmeterError
from hushmeter.ids import Ids
from hushmeter.tariff.calendar import RateCalendar, own_calendar
from hushmeter.wire.energy_page import (
    END_STEP,
    FIRST_STEP,
    LAST_STEP,
    LATE_TERMS,
    NOT_RETIRED,
    READINGS,
    RETIRED_STEP,
    SETTLED_ROWS,
    START_STEP,
    EnergyPage,
)
from hushmeter.wire.messages import Int64s

# Pages, each with where its meters stand among all meters.
_Placed = list[tuple[EnergyPage, NDArray[np.intp]]]

_BY_RATE = ("readings", "watts", "scale_squares_w2", "priced", "exported_watts")
_BY_BAND = ("import_watts", "export_watts")


@dataclass(frozen=True)
class PeriodSums:
    """One period's sums for the meters that it bills. Arrays are as in `EnergyPage`."""

    steps: range
    calendar: RateCalendar
    page: EnergyPage
    service: Int64s
    final: NDArray[np.bool_]
    truth: EnergyPage | None

    def steps_missing(self, due_stop: int, readings: Int64s) -> Int64s:
        """Each meter's steps in service before `due_stop`, beyond so many `readings`."""
        first = np.maximum(self.service[FIRST_STEP], self.steps.start)
        if (settled := self.page.settled) is not None:
            # A meter's first readings may have been lost, but its settlement says when it began.
            first = np.where(settled[READINGS], np.minimum(first, settled[START_STEP]), first)
        due = np.minimum(due_stop, self.service[RETIRED_STEP]) - first
        missing: Int64s = (due - readings).clip(min=0)
        return missing

    def take(self, meters: slice | NDArray[np.intp]) -> "PeriodSums":
        """The same for some of the meters."""
        return replace(
            self,
            page=self.page.take(meters),
            service=self.service[:, meters],
            final=self.final[meters],
            truth=self.truth and self.truth.take(meters),
        )


def newest_pages(pages: Iterable[EnergyPage]) -> list[EnergyPage]:
    """The highest version of each page, lowest version first."""
    newest: dict[tuple[str, int, int], EnergyPage] = {}
    for page in pages:
        key = page.period, page.partition, page.page
        if key not in newest or page.version > newest[key].version:
            newest[key] = page
    return sorted(newest.values(), key=lambda page: page.version)


def merge_periods(
    pages: list[EnergyPage],
    truth: list[EnergyPage] | None,
    deployment: Deployment,
    clock_s: int | None,
    only: str | None,
) -> Iterator[PeriodSums]:
    """The period `only`, or else each that has pages and the one that `clock_s` is in.

    A meter is billed from the period of its first reading until it is retired, so one that falls
    silent shows as a gap.
    """
    every = [*pages, *(truth or ())]
    ids = np.concatenate([np.empty(0, "S1"), *(page.meters for page in every)])
    meters, places = np.unique(ids, return_inverse=True)
    noisy: defaultdict[str, _Placed] = defaultdict(list)
    true: defaultdict[str, _Placed] = defaultdict(list)
    for number, page in enumerate(every):
        own, places = np.split(places, [len(page.meters)])
        (noisy if number < len(pages) else true)[page.period].append((page, own))
    names = {*noisy, *true}
    if only or clock_s is not None:
        names.add(only or deployment.period_of(clock_s or 0))
    in_service, retired = np.zeros(len(meters), bool), np.full(len(meters), NOT_RETIRED)
    for name in sorted(names):
        if only and name > only:
            return
        steps = deployment.period_steps(name)
        service = _service(noisy[name], true[name], steps, in_service, retired)
        retired = service[RETIRED_STEP]
        in_service = (service[FIRST_STEP] < steps.stop) & (retired > steps.start)
        if only and name < only:
            continue
        calendar = _calendar([page for page, _ in noisy[name] + true[name]], deployment, name)
        last_chance_s = (steps.stop + deployment.horizon_steps) * deployment.interval_s
        final = np.full(len(meters), clock_s is not None and clock_s >= last_chance_s)
        for page, own in noisy[name]:
            final[own] = page.final
            missed = _first_missed_step(page.calendar or own_calendar(deployment, name), calendar)
            service[LATE_TERMS, own] |= service[LAST_STEP, own] >= missed
        merged = PeriodSums(
            steps,
            calendar,
            _merge(noisy[name], meters, calendar, deployment, name),
            service,
            final,
            None if truth is None else _merge(true[name], meters, calendar, deployment, name),
        )
        yield merged if in_service.all() else merged.take(np.flatnonzero(in_service))


def _service(
    pages: _Placed, truth: _Placed, steps: range, in_service: NDArray[np.bool_], retired: Int64s
) -> Int64s:
    """`EnergyPage.service` for every meter, given how each stood in the period before."""
    service = np.zeros((4, len(retired)), np.int64)
    service[FIRST_STEP], service[LAST_STEP] = steps.stop, steps.start - 1
    service[RETIRED_STEP] = retired
    for page, own in pages:
        if page.service is not None:
            service[:, own] = page.service
        else:
            # Release 1 charged a meter for the whole of any period in which it was heard.
            service[:2, own[page.readings.any(axis=0)]] = [[steps.start], [steps.stop]]
        if page.settled is not None:
            # So many readings cannot have begun later, or ended sooner, than this.
            has_settled = page.settled[READINGS] > 0
            start, end, count = page.settled[[START_STEP, END_STEP, READINGS]][:, has_settled]
            own = own[has_settled]
            service[FIRST_STEP, own] = np.minimum(service[FIRST_STEP, own], end - count)
            service[LAST_STEP, own] = np.maximum(service[LAST_STEP, own], start + count - 1)
    for page, own in truth:
        own = own[page.readings.any(axis=0)]
        service[FIRST_STEP, own[service[FIRST_STEP, own] == steps.stop]] = steps.start
    service[FIRST_STEP, in_service & (retired > steps.start)] = steps.start - 1
    return service


def _calendar(pages: list[EnergyPage], deployment: Deployment, period: str) -> RateCalendar:
    """The calendar of the newest terms, with any rates that only other partitions have used."""
    calendars = [page.calendar or own_calendar(deployment, period) for page in pages]
    calendars.sort(key=lambda calendar: -calendar.serial)
    if not calendars:
        return own_calendar(deployment, period)
    rates = dict.fromkeys(rate for calendar in calendars for rate in calendar.rates)
    return msgspec.structs.replace(calendars[0], rates=tuple(rates))


def _first_missed_step(own: RateCalendar, newest: RateCalendar) -> int:
    """The first step that a partition would rate otherwise if it had been sent the newest terms."""
    if own.serial == newest.serial:
        return NOT_RETIRED
    steps = np.union1d(own.change_steps, newest.change_steps)
    rows = np.array([newest.rates.index(rate) for rate in own.rates])
    return int(steps[rows[own.rows_at(steps)] != newest.rows_at(steps)].min(initial=NOT_RETIRED))


def _merge(
    pages: _Placed, meters: Ids, calendar: RateCalendar, deployment: Deployment, period: str
) -> EnergyPage:
    """One page for all `meters`, in the calendar's rows. Later pages replace earlier ones."""
    rates, bands = calendar.rates, calendar.bands
    arrays: dict[str, Any] = {
        name: np.zeros((len(rates), len(meters)), np.int64) for name in _BY_RATE[:3]
    }
    for page, own in pages:
        theirs = page.calendar or own_calendar(deployment, period)
        if len(page.watts) != len(theirs.rates):
            raise HushmeterError("an energy page does not have the bands of this deployment")
        for name, part in page.by_meter().items():
            if name in _BY_RATE:
                size, rows = len(rates), list(map(rates.index, theirs.rates))
            elif name in _BY_BAND:
                size, rows = len(bands), list(map(bands.index, theirs.bands))
            elif name == "settled":
                size, rows = SETTLED_ROWS, list(range(len(part)))
            else:
                continue
            if name not in arrays:
                arrays[name] = np.zeros((*part.shape[:-2], size, len(meters)), np.int64)
            arrays[name][..., np.array(rows)[:, None], own] = part
    return EnergyPage(0, 0, period, 0, False, meters, **arrays)

"""Bills from the stream's energy sums, each with its uncertainty and its coverage."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
from fractions import Fraction
from typing import Any, Literal, get_args

import msgspec
import numpy as np
from numpy.typing import NDArray

from hushmeter.deployment import Deployment
from hushmeter.errors import HushmeterError
from hushmeter.ids import decode_ids
from hushmeter.limits import MIN_TIME_S
from hushmeter.periods import day_starts_s
from hushmeter.tails import Floats
from hushmeter.tariff.model import Tariff
from hushmeter.wire.energy_page import (
    FIRST_STEP,
    LAST_STEP,
    LATE_TERMS,
    NOT_RETIRED,
    RETIRED_STEP,
    EnergyPage,
)
from hushmeter.wire.messages import Int64s
from services.billing.amounts import JOULES_PER_KWH, Prices, money
from services.billing.merging import PeriodSums, merge_periods, newest_pages
from services.billing.quality import Flag, Quality, grade
from services.billing.repricing import repriced, warn_of_split_intervals
from services.billing.settled import SettledMeters
from services.billing.usage import RatePrices, Usage

Basis = Literal["readings", "exact_settlement", "noisy_settlement"]

_ROWS_AT_ONCE = 16_384
_BASES = np.array(get_args(Basis), object)


class Bill(msgspec.Struct, gc=False):
    """One meter's bill for one period, with 95% intervals.

    Amounts come from the meter's settlement, or else cover the readings received, and are null if
    there is neither. Cost is also null with no tariff, or if any reading is unpriced.
    """

    meter: str
    period: str
    readings: int
    readings_expected: int
    # Intervals in service that the amounts leave out.
    readings_missing: int
    # Readings at times for which the tariff has no price.
    readings_unpriced: int
    final: bool
    basis: Basis
    quality: Quality
    flags: tuple[Flag, ...]
    energy_kwh: float | None
    energy_low_kwh: float | None
    energy_high_kwh: float | None
    # The sum of the noisy readings, whatever the basis.
    noisy_energy_kwh: float | None
    # Known only from a settlement.
    import_kwh: float | None
    export_kwh: float | None
    # Those that the standing charge counts.
    days: int
    currency: str | None
    cost: Decimal | None
    cost_low: Decimal | None
    cost_high: Decimal | None
    # It is a part of `cost`, and is due even where that is not known.
    standing_charge: Decimal | None


class BillWithTruth(Bill, gc=False):
    """A bill with the true amounts, which are None unless a simulation gave them."""

    true_energy_kwh: float | None
    true_cost: Decimal | None


class PeriodBills:
    """One period's bills, sorted by meter, worked out a batch at a time."""

    def __init__(
        self, sums: PeriodSums, deployment: Deployment, clock_s: int | None, is_repriced: bool
    ) -> None:
        self._is_repriced = is_repriced
        self.sums, self.meters, calendar = sums, sums.page.meters, sums.calendar
        interval_s, period = deployment.interval_s, sums.page.period
        # A clock that has lost its time starts again in the year 2000.
        self._is_unset_clock = (
            period < "2001" and deployment.period_of(clock_s or MIN_TIME_S) > "2002"
        )
        self._kwh_per_watt = interval_s / JOULES_PER_KWH
        self._prices = None if calendar.currency is None else Prices(calendar, interval_s)
        # With no clock the whole period is due, so that no gap is hidden.
        due_stop = sums.steps.stop if clock_s is None else clock_s // interval_s + 1
        self._due_stop = min(max(due_stop, sums.steps.start), sums.steps.stop)
        starts_s = np.array(day_starts_s(period, deployment.timezone, deployment.billing_day))
        # The first step of each day, and of the next period.
        self._day_steps = np.append(-(-starts_s // interval_s), sums.steps.stop)

    def batches(self) -> Iterator[PeriodSums]:
        """The sums, a few thousand meters at a time."""
        for row in range(0, len(self.meters), _ROWS_AT_ONCE):
            yield self.sums.take(slice(row, row + _ROWS_AT_ONCE))

    def energy_kwh(self, sums: PeriodSums, true: bool) -> Floats:
        """Each meter's energy, or its true energy; NaN where it has none."""
        usage = _true_usage(sums) if true else _usage(sums)[0]
        return self._kwh(usage.net_watts, usage.readings > 0)

    def total_cost(self, sums: PeriodSums, true: bool) -> Fraction | None:
        """The unrounded sum of the costs, or of the true costs, if all are known."""
        usage = _true_usage(sums) if true else _usage(sums)[0]
        return self._prices.total(usage, self._days(sums)) if self._prices else None

    def columns(self, sums: PeriodSums) -> dict[str, list[Any]]:
        """A list for each field of `BillWithTruth`."""
        page, count = sums.page, len(sums.page.meters)
        (usage, settled), days = _usage(sums), self._days(sums)
        readings = page.readings.sum(axis=0)
        energy = self._kwh(usage.net_watts, usage.readings > 0)
        spread = usage.energy_error.margin() * self._kwh_per_watt
        due_stop = np.minimum(self._due_stop, sums.service[RETIRED_STEP])
        missing = sums.steps_missing(self._due_stop, usage.readings)
        qualities, flags = grade(self._flags(sums, usage, settled, missing))
        columns: dict[str, list[Any]] = dict.fromkeys(
            BillWithTruth.__struct_fields__, [None] * count
        ) | {
            "meter": decode_ids(page.meters),
            "period": [page.period] * count,
            "readings": readings.tolist(),
            # A meter may be a little ahead of the fleet.
            "readings_expected": np.maximum(readings, due_stop - sums.steps.start).tolist(),
            "readings_missing": missing.tolist(),
            "readings_unpriced": [0] * count,
            "final": sums.final.tolist(),
            "basis": _BASES[settled.is_used * (2 - settled.is_exact)].tolist(),
            "quality": qualities,
            "flags": flags,
            "energy_kwh": _kwh_list(energy),
            "energy_low_kwh": _kwh_list(energy - spread),
            "energy_high_kwh": _kwh_list(energy + spread),
            "noisy_energy_kwh": _kwh_list(self._kwh(page.watts.sum(axis=0), readings > 0)),
            "import_kwh": _kwh_list(self._kwh(settled.import_watts, settled.is_used)),
            "export_kwh": _kwh_list(self._kwh(settled.export_watts, settled.is_used)),
            "days": (days[1] - days[0]).tolist(),
        }
        if sums.truth:
            columns["true_energy_kwh"] = _kwh_list(self.energy_kwh(sums, true=True))
        if prices := self._prices:
            columns["currency"] = [sums.calendar.currency or None] * count
            columns["readings_unpriced"] = usage.readings_unpriced.tolist()
            costs = prices.costs_with_intervals(usage, days)
            columns["cost"], columns["cost_low"], columns["cost_high"] = costs
            columns["standing_charge"] = prices.standing_charges(days)
            if sums.truth:
                columns["true_cost"] = prices.costs(_true_usage(sums), days)
        return columns

    def _flags(
        self, sums: PeriodSums, usage: Usage, settled: SettledMeters, missing: Int64s
    ) -> dict[Flag, NDArray[np.bool_]]:
        has_export_price = [rate.export_price_per_kwh is not None for rate in sums.calendar.rates]
        may_export = sums.page.readings[has_export_price].any(axis=0)
        last = np.minimum(sums.service[LAST_STEP], sums.steps.stop - 1)
        return {
            "disagrees": settled.disagrees,
            "partial_settlement": settled.is_partial,
            "export_unsettled": ~settled.is_used & may_export,
            "late_terms": sums.service[LATE_TERMS] > 0,
            "read_after_retirement": last >= sums.service[RETIRED_STEP],
            "missing_readings": (missing > 0) | (usage.readings == 0),
            "unpriced_readings": (usage.readings_unpriced > 0) & (self._prices is not None),
            "noisy_readings": ~settled.is_used & (usage.readings > 0),
            "noisy_settlement": settled.is_used & ~settled.is_exact,
            "split_estimated": usage.is_split_estimated,
            "guessed_readings": settled.is_guessed,
            "second_settlement": settled.is_contradicted,
            "repriced": np.full(len(missing), self._is_repriced),
            "unset_clock": np.full(len(missing), self._is_unset_clock),
        }

    def _days(self, sums: PeriodSums) -> Int64s:
        """Each meter's first day in the period, and the first that it is not charged for.

        The day of a retirement is not charged, so that a swap's is charged once, to the new meter.
        """
        service, days = sums.service, len(self._day_steps) - 1
        first, last, retired, due = (
            self._day_steps.searchsorted(steps, side="right") - 1
            for steps in (*service[[FIRST_STEP, LAST_STEP, RETIRED_STEP]], self._due_stop - 1)
        )
        stop = np.where(service[RETIRED_STEP] == NOT_RETIRED, last + 1, retired)
        first = first.clip(0, days)
        return np.stack([first, np.maximum(first, stop.clip(max=due + 1))])

    def _kwh(self, watts: Int64s, is_known: Any) -> Floats:
        return np.where(is_known, watts * self._kwh_per_watt, np.nan)


@dataclass(frozen=True)
class Bills:
    """Bills in order of period, then meter. Iterating gives each as a `BillWithTruth`."""

    periods: list[PeriodBills]
    # None if no period has a tariff. It is empty where the tariff names no currency.
    currency: str | None
    has_truth: bool

    def __len__(self) -> int:
        return sum(len(period.meters) for period in self.periods)

    def __iter__(self) -> Iterator[BillWithTruth]:
        for columns in self.batches():
            yield from map(BillWithTruth, *columns.values())

    def batches(self) -> Iterator[dict[str, list[Any]]]:
        """A few thousand bills at a time, as a list for each field of `BillWithTruth`."""
        return (period.columns(sums) for period in self.periods for sums in period.batches())

    def energy_kwh(self, *, true: bool = False) -> Floats:
        """Each bill's energy, or its true energy. NaN where there is none."""
        parts = (p.energy_kwh(sums, true) for p in self.periods for sums in p.batches())
        return np.concatenate([np.empty(0), *parts])

    def total_cost(self, *, true: bool = False) -> Decimal | None:
        """The sum of the costs before each is rounded, itself rounded once.

        None with no tariff, or if any reading is unpriced.
        """
        totals = [p.total_cost(sums, true) for p in self.periods for sums in p.batches()]
        if self.currency is None or None in totals:
            return None
        decimals = self.periods[-1].sums.calendar.currency_decimals if self.periods else 2
        return money(sum(filter(None, totals)), decimals)


def compute_bills(
    pages: Iterable[EnergyPage],
    deployment: Deployment,
    clock_s: int | None,
    *,
    period: str | None = None,
    meter: str | None = None,
    tariff: Tariff | None = None,
    truth: Iterable[EnergyPage] | None = None,
) -> Bills:
    """Bills for `period`, or for every period of the pages and the one that `clock_s` is in.

    Give the pages of all periods, in any order and with any old versions. `meter` keeps one meter
    alone. `tariff` reprices the sums. `truth` holds true sums, paged in any way.
    """
    noisy, true = _of_meter(pages, meter), None if truth is None else _of_meter(truth, meter)
    in_use, periods = tariff or deployment.tariff, []
    currency = in_use.currency if in_use else None
    for sums in merge_periods(noisy, true, deployment, clock_s, period):
        name = sums.page.period
        if tariff:
            sums = replace(sums, calendar=repriced(sums.calendar, tariff, deployment, name))
        if in_use and (tariff or not sums.calendar.serial):
            warn_of_split_intervals(in_use, deployment, name)
        currency = sums.calendar.currency if currency is None else currency
        periods.append(PeriodBills(sums, deployment, clock_s, tariff is not None))
    return Bills(periods, currency, truth is not None)


def _of_meter(pages: Iterable[EnergyPage], meter: str | None) -> list[EnergyPage]:
    if meter is None:
        return newest_pages(pages)
    wanted = meter.encode(errors="surrogatepass")
    return [page.take(page.meters == wanted) for page in newest_pages(pages)]


def _usage(sums: PeriodSums) -> tuple[Usage, SettledMeters]:
    prices, settled = RatePrices(sums.page, sums.calendar), SettledMeters(sums)
    usage = Usage.of_readings(sums.page, prices, settled.is_used)
    settled.apply(usage, prices)
    usage.split_at_tier_changes(sums)
    return usage, settled


def _true_usage(sums: PeriodSums) -> Usage:
    if sums.truth is None:
        raise HushmeterError("these bills were made without the truth")
    usage = Usage.of_readings(sums.truth, RatePrices(sums.truth, sums.calendar))
    usage.split_at_tier_changes(sums)
    return usage


def _kwh_list(kwh: Floats) -> list[float | None]:
    # Nine decimals keep the total of a million rows exact to 0.001 kWh.
    values = (kwh.round(9) + 0.0).astype(object)
    values[np.isnan(kwh)] = None
    return list(values)

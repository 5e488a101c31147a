"""Bills from the stream's energy sums, each with its uncertainty and its coverage."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from itertools import chain
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from hushmeter.deployment import Deployment
from hushmeter.errors import HushmeterError
from hushmeter.ids import Ids, decode_ids
from hushmeter.periods import period_bounds_s, period_of, period_steps
from hushmeter.tails import Floats
from hushmeter.tariff.model import Tariff
from hushmeter.units import parse_zone
from hushmeter.wire.energy_page import EnergyPage
from hushmeter.wire.messages import Int64s
from services.billing.amounts import JOULES_PER_KWH, Prices, Sums, margin, money

_ROWS_AT_ONCE = 16_384


class Bill(msgspec.Struct, gc=False):
    """One meter's bill for one period. Amounts cover the readings received, and are None if none.

    `low` and `high` bound a 95% interval. Cost is also None with no tariff, or if any reading is
    unpriced. The true amounts are known only to a simulation.
    """

    meter: str
    period: str
    readings: int
    readings_expected: int
    final: bool
    energy_kwh: float | None
    energy_low_kwh: float | None
    energy_high_kwh: float | None
    currency: str | None
    cost: Decimal | None
    cost_low: Decimal | None
    cost_high: Decimal | None
    # Readings at times that the tariff's schedule leaves out.
    readings_unpriced: int
    true_energy_kwh: float | None
    true_cost: Decimal | None


@dataclass(frozen=True)
class PeriodBills:
    """One period's bills as columns, sorted by meter."""

    period: str
    interval_s: int
    meters: Ids
    # The intervals that the fleet's clock has reached.
    steps_due: int
    final: NDArray[np.bool_]
    sums: Sums
    true_sums: Sums | None
    prices: Prices | None

    def energy_kwh(self, sums: Sums) -> Floats:
        """Each meter's energy in `sums`, or NaN where it has no readings."""
        kwh = sums.watts.sum(axis=0) * float(self.interval_s) / JOULES_PER_KWH
        return np.where(sums.readings.any(axis=0), kwh, np.nan)

    def columns(self, rows: slice) -> dict[str, list[Any]]:
        """A list for each field of `Bill`."""
        sums = self.sums.take(rows)
        readings = sums.readings.sum(axis=0)
        energy = self.energy_kwh(sums)
        spread = margin(sums, np.full(len(sums.watts), self.interval_s / JOULES_PER_KWH))
        columns: dict[str, list[Any]] = dict.fromkeys(
            Bill.__struct_fields__, [None] * len(readings)
        ) | {
            "meter": decode_ids(self.meters[rows]),
            "period": [self.period] * len(readings),
            "readings": readings.tolist(),
            # A meter may be a little ahead of the fleet.
            "readings_expected": np.maximum(readings, self.steps_due).tolist(),
            "final": self.final[rows].tolist(),
            "energy_kwh": _kwh_list(energy),
            "energy_low_kwh": _kwh_list(energy - spread),
            "energy_high_kwh": _kwh_list(energy + spread),
            "readings_unpriced": [0] * len(readings),
        }
        if self.true_sums:
            columns["true_energy_kwh"] = _kwh_list(self.energy_kwh(self.true_sums.take(rows)))
        if prices := self.prices:
            columns["currency"] = [prices.tariff.currency or None] * len(readings)
            columns["readings_unpriced"] = prices.unpriced(sums).tolist()
            columns["cost"] = prices.costs(sums)
            columns["cost_low"], columns["cost_high"] = prices.intervals(sums)
            if self.true_sums:
                columns["true_cost"] = prices.costs(self.true_sums.take(rows))
        return columns


@dataclass(frozen=True)
class Bills:
    """Bills in order of period, then meter. Iterating gives each as a `Bill`."""

    periods: list[PeriodBills]
    tariff: Tariff | None
    has_truth: bool

    def __len__(self) -> int:
        return sum(len(period.meters) for period in self.periods)

    def __iter__(self) -> Iterator[Bill]:
        for columns in self.batches():
            yield from map(Bill, *columns.values())

    def batches(self) -> Iterator[dict[str, list[Any]]]:
        """A few thousand bills at a time, as a list for each field of `Bill`."""
        for period in self.periods:
            for row in range(0, len(period.meters), _ROWS_AT_ONCE):
                yield period.columns(slice(row, row + _ROWS_AT_ONCE))

    def energy_kwh(self, *, true: bool = False) -> Floats:
        """Each bill's energy, or its true energy. NaN where there are no readings."""
        parts = [period.energy_kwh(self._sums(period, true)) for period in self.periods]
        return np.concatenate([np.empty(0), *parts])

    def total_cost(self, *, true: bool = False) -> Decimal | None:
        """The sum of the costs before each is rounded, itself rounded once.

        None with no tariff, or if any reading is unpriced.
        """
        totals = [
            period.prices.total(self._sums(period, true)) if period.prices else None
            for period in self.periods
        ]
        if self.tariff is None or None in totals:
            return None
        return money(sum(filter(None, totals)), self.tariff.currency_decimals)

    @staticmethod
    def _sums(period: PeriodBills, true: bool) -> Sums:
        sums = period.true_sums if true else period.sums
        if sums is None:
            raise HushmeterError("these bills were made without the truth")
        return sums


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

    Give the pages of all periods, in any order and with any old versions: a meter is billed from
    the period of its first reading on, so that one that falls silent shows as a gap. `meter` keeps
    one meter alone. `tariff` reprices the sums, in place of the deployment's. `truth` holds true
    sums, with a row for each band as in `pages`, but paged in any way.
    """
    noisy, true = _by_period(pages, meter), _by_period(truth or (), meter)
    tariff = tariff or deployment.tariff
    bands = len(deployment.tariff.bands) if deployment.tariff else 1
    meters, since = _roster(list(chain(*noisy.values(), *true.values())))
    names = {*noisy, *true}
    if clock_s is not None:
        names.add(period_of(clock_s, deployment.timezone))
    periods = []
    for name in sorted(names) if period is None else [period]:
        steps_due, days, is_past = _progress(name, deployment, clock_s)
        billed = np.flatnonzero(since <= _ordinal(name))
        final = np.full(len(meters), is_past)
        for page in noisy[name]:
            final[page.places] = page.final
        true_sums = None if truth is None else _gather(true[name], bands, len(meters)).take(billed)
        periods.append(
            PeriodBills(
                period=name,
                interval_s=deployment.interval_s,
                meters=meters[billed],
                steps_due=steps_due,
                final=final[billed],
                sums=_gather(noisy[name], bands, len(meters)).take(billed),
                true_sums=true_sums,
                prices=Prices.of(tariff, deployment, name, days) if tariff else None,
            )
        )
    return Bills(periods, tariff, truth is not None)


@dataclass
class _Page:
    period: str
    meters: Ids
    sums: Sums
    final: bool
    # Where each of the meters stands in the roster.
    places: NDArray[np.intp] = field(init=False)


def _by_period(pages: Iterable[EnergyPage], meter: str | None) -> defaultdict[str, list[_Page]]:
    """The newest version of each page, cut down to `meter` if one is given."""
    newest: dict[tuple[str, int, int], EnergyPage] = {}
    for page in pages:
        key = page.period, page.partition, page.page
        if key not in newest or page.version > newest[key].version:
            newest[key] = page
    wanted = meter and meter.encode(errors="surrogatepass")
    grouped = defaultdict(list)
    for page in newest.values():
        kept = slice(None) if meter is None else np.flatnonzero(page.meters == wanted)
        sums = Sums(page.readings, page.watts, page.scale_squares_w2).take(kept)
        grouped[page.period].append(_Page(page.period, page.meters[kept], sums, page.final))
    return grouped


def _roster(pages: list[_Page]) -> tuple[Ids, Int64s]:
    """Every known meter, sorted, and the period of its first reading; 0 if none is in sight."""
    every = np.concatenate([np.empty(0, dtype="S1"), *(page.meters for page in pages)])
    meters, places = np.unique(every, return_inverse=True)
    since = np.zeros(len(meters), dtype=np.int64)
    for page in pages:
        page.places, places = np.split(places, [len(page.meters)])
    for page in sorted(pages, key=lambda page: page.period, reverse=True):
        since[page.places[page.sums.readings.any(axis=0)]] = _ordinal(page.period)
    return meters, since


def _ordinal(period: str) -> int:
    return int(period.replace("-", ""))


def _gather(pages: list[_Page], bands: int, meters: int) -> Sums:
    """One period's sums for the whole roster."""
    sums = Sums(*np.zeros((3, bands, meters), dtype=np.int64))
    for page in pages:
        if len(page.sums.watts) != bands:
            raise HushmeterError("an energy page does not have the bands of this deployment")
        for total, part in zip(sums, page.sums, strict=True):
            total[:, page.places] += part
    return sums


def _progress(period: str, deployment: Deployment, clock_s: int | None) -> tuple[int, int, bool]:
    """The period's intervals and local days that have begun, and whether it is past the horizon.

    With no clock, all of them are due, so that no gap is hidden.
    """
    start_s, end_s = period_bounds_s(period, deployment.timezone)
    steps = period_steps(period, deployment.timezone, deployment.interval_s)
    now_s = end_s - 1 if clock_s is None else min(clock_s, end_s - 1)
    if now_s < start_s:
        return 0, 0, False
    days = datetime.fromtimestamp(now_s, parse_zone(deployment.timezone)).day
    last_chance_s = (steps.stop + deployment.horizon_steps) * deployment.interval_s
    is_past = clock_s is not None and clock_s >= last_chance_s
    return now_s // deployment.interval_s + 1 - steps.start, days, is_past


def _kwh_list(kwh: Floats) -> list[float | None]:
    # Nine decimals keep the total of a million rows exact to 0.001 kWh.
    values = (kwh.round(9) + 0.0).astype(object)
    values[np.isnan(kwh)] = None
    return list(values)

"""What each meter is billed for, in a form that is ready to price."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hushmeter.accuracy import noise_sd
from hushmeter.tails import Floats
from hushmeter.tariff.calendar import RateCalendar
from hushmeter.tariff.model import price_decimals
from hushmeter.wire.energy_page import (
    FIRST_STEP,
    LAST_STEP,
    PRICE_SQUARE_SHIFT,
    PRICE_SQUARES,
    PRICES,
    EnergyPage,
)
from hushmeter.wire.messages import Int64s
from services.billing.merging import PeriodSums
from services.billing.uncertainty import Uncertainty


class RatePrices:
    """The price of a kWh at each rate, as floats, for estimates and intervals."""

    def __init__(self, page: EnergyPage, calendar: RateCalendar) -> None:
        rates = calendar.rates
        self.by_interval = np.array([rate.by_interval for rate in rates])
        self.is_priced = self.by_interval | [rate.price_per_kwh is not None for rate in rates]
        self.has_export = np.array([rate.export_price_per_kwh is not None for rate in rates])
        self.export = np.array([float(rate.export_price_per_kwh or 0) for rate in rates])
        # Rates of one kind differ only in their band's name.
        pairs = [(rate.price_per_kwh, rate.export_price_per_kwh) for rate in rates]
        self.kind = np.array(list(map(pairs.index, pairs)))
        # The price of one of the whole units that interval prices are in.
        self.unit = 10.0 ** -price_decimals(calendar.currency_decimals)
        # By rate and meter, over the meter's readings; over the period where it has none.
        self.mean, self.variance = np.zeros((2, *page.readings.shape))
        self.mean += np.array([float(rate.price_per_kwh or 0) for rate in rates])[:, None]
        for row in np.flatnonzero(self.by_interval).tolist():
            mean, variance = self.mean[row], self.variance[row]
            mean[:], variance[:] = calendar.price_mean, calendar.price_variance
            if page.priced is not None:
                heard = page.readings[row] > 0
                means = page.priced[:, row, heard] / page.readings[row, heard]
                mean[heard] = means[PRICES]
                squares = means[PRICE_SQUARES] * 2.0**PRICE_SQUARE_SHIFT
                variance[heard] = (squares - mean[heard] ** 2).clip(min=0)
            mean *= self.unit
            variance *= self.unit**2


@dataclass
class Usage:
    """Some meters' energy in one period. Energy is in Σ watts, and cost in that × a kWh's price."""

    # How many readings the amounts stand for, and how many of those have no price.
    readings: Int64s
    readings_unpriced: Int64s
    net_watts: Int64s
    # What the tiers count: the import where export has a price of its own, else the net energy.
    tiered_watts: Int64s
    # By rate: what is charged at its price, and what is credited at its export price.
    watts: Int64s
    exported_watts: Int64s
    # In place of `watts` at rates by interval: the first two layers of `EnergyPage.priced`.
    interval_costs: Int64s | None
    # The part of the cost that is an estimate, and so need not be exact.
    estimated_cost: Floats
    # Whether a settled sum had to be split among several prices.
    is_split_estimated: NDArray[np.bool_]
    energy_error: Uncertainty
    cost_error: Uncertainty
    # For each change of the tiers: what they had counted by then, and how far that may be off.
    tiered_before: list[tuple[Int64s, Int64s]] = field(default_factory=list)

    @classmethod
    def of_readings(
        cls, page: EnergyPage, prices: RatePrices, is_settled: NDArray[np.bool_] | bool = False
    ) -> "Usage":
        """The usage that a page's readings give. Settled meters are left with no uncertainty."""
        meters = len(page.meters)
        exported = np.zeros_like(page.watts) if page.exported_watts is None else page.exported_watts
        by_interval = prices.by_interval[:, None]
        usage = cls(
            readings=page.readings.sum(axis=0),
            readings_unpriced=page.readings[~prices.is_priced].sum(axis=0),
            net_watts=(page.watts - exported).sum(axis=0),
            tiered_watts=page.watts.sum(axis=0),
            watts=page.watts.copy(),
            exported_watts=exported.copy(),
            interval_costs=None if page.priced is None else page.priced[:PRICES] * by_interval,
            estimated_cost=np.zeros(meters),
            is_split_estimated=np.zeros(meters, bool),
            energy_error=Uncertainty(meters),
            cost_error=Uncertainty(meters),
        )
        noise = np.where(is_settled, 0, page.scale_squares_w2)
        usage.energy_error.add_noise(noise, page.readings)
        usage.cost_error.add_noise((prices.mean**2 + prices.variance) * noise, page.readings)
        return usage

    def split_at_tier_changes(self, sums: PeriodSums) -> None:
        """Work out `tiered_before` from the energy at each rate, taking use within one as steady.

        Use on one side of a change may differ from that on the other by as much as their mean.
        """
        before = sums.calendar.steps_before
        first = sums.service[FIRST_STEP].clip(sums.steps.start, sums.steps.stop)
        stop = (sums.service[LAST_STEP] + 1).clip(first, sums.steps.stop)
        for change_step, _ in sums.calendar.tier_changes:
            steps = before(stop) - before(first)
            earlier = before(np.clip(change_step, first, stop)) - before(first)
            # The last row is for the energy that is known by no rate.
            watts = np.vstack([self.watts, self.tiered_watts - self.watts.sum(axis=0)])
            earlier, steps = (np.vstack([rows, rows.sum(axis=0)]) for rows in (earlier, steps))
            share = earlier / steps.clip(min=1)
            margin = (np.abs(watts) * share * (1 - share)).sum(axis=0)
            spans_it = (first < change_step) & (change_step < stop)
            margin += spans_it * noise_sd(sums.page.scale_squares_w2.sum(axis=0))
            counted = (watts * share).sum(axis=0)
            self.tiered_before.append((counted.round().astype(int), np.ceil(margin).astype(int)))
            self.is_split_estimated |= spans_it

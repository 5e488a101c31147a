"""The cost of one settled sum: a band's, or the total.

The sum covers a group of rates. Where they have one price, that gives its cost. Otherwise the noisy
readings say how the energy was spread over the prices, and what the settlement adds to their sum is
charged at the mean price.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hushmeter.tails import Floats
from hushmeter.wire.messages import Int64s
from services.billing.usage import RatePrices, Usage

# A reading that is lost or guessed is taken to be the home's mean. Its standard deviation, in
# means, has a part of its own and a part that it shares with the others of its rate.
_OWN_SD, _SHARED_SD = 1.5, 0.5


def unknown_means2(readings: Floats) -> Floats:
    """The variance of the sum of so many unknown readings, in the home's mean reading squared."""
    return readings * _OWN_SD**2 + (readings * _SHARED_SD) ** 2


@dataclass(frozen=True)
class SettledSum:
    """One sum of each of `meters`. Arrays of two dimensions have a row for each of `rates`."""

    rates: NDArray[np.intp]
    meters: NDArray[np.intp]
    import_watts: Int64s
    export_watts: Int64s
    # The scale of the noise on a released sum, and how many of those this one adds up.
    scale_w: Int64s
    parts: Int64s
    # The steps that the settlement spans, the readings that are believed, and those that are not
    # there to be believed.
    steps: Int64s
    received: Int64s
    lost: Floats
    # Σ scale² of the believed readings.
    scale_squares_w2: Int64s


class SumPricing:
    """The steps that turn a settled sum into `usage`."""

    def __init__(self, settled: SettledSum, prices: RatePrices, usage: Usage) -> None:
        self._sum, self._prices, self._usage = settled, prices, usage
        rates = settled.rates
        self._cells = np.ix_(rates, settled.meters)
        self._occurs = prices.is_priced[rates, None] & (settled.steps + settled.received > 0)
        self._first_rate = rates[self._occurs.argmax(axis=0)]
        differs = prices.kind[rates, None] != prices.kind[self._first_rate]
        self._is_mixed = (self._occurs & (differs | prices.by_interval[rates, None])).any(axis=0)
        self._own_export_price = prices.has_export[rates, None]
        self._has_export_price = (self._occurs & self._own_export_price).any(axis=0)

        counts = (settled.received + settled.lost) * self._occurs
        counts = np.where(counts.any(axis=0), counts, self._occurs)
        self._count = counts.sum(axis=0).clip(min=1)
        self._shares = counts / counts.sum(axis=0).clip(min=1e-12)
        price = prices.mean[self._cells]
        self._mean_price = self._mean(price)
        self._off_mean = (price - self._mean_price) * self._occurs * self._is_mixed
        # What a kWh of export gets less than a kWh of import costs.
        self._export_gap = (price - prices.export[rates, None]) * self._own_export_price
        self._mean_export_gap = self._mean(self._export_gap)

    def apply(self) -> None:
        """Charge the sum, and add what is uncertain about its cost."""
        self._count_unpriced()
        self._leave_export_out_of_tiers()
        self._keep_readings_where_prices_differ()
        self._charge_at_the_one_price()
        self._charge_the_rest_at_the_mean_price()
        self._allow_for_the_settlements_noise()
        self._allow_for_unknown_timing()

    def _count_unpriced(self) -> None:
        settled = self._sum
        unpriced = (settled.received + settled.lost) * ~self._prices.is_priced[settled.rates, None]
        self._usage.readings_unpriced[settled.meters] += np.ceil(unpriced.sum(axis=0)).astype(int)

    def _leave_export_out_of_tiers(self) -> None:
        """Tiers count the import alone where export has a price of its own."""
        settled = self._sum
        self._usage.tiered_watts[settled.meters] += settled.export_watts * self._has_export_price

    def _keep_readings_where_prices_differ(self) -> None:
        usage, settled = self._usage, self._sum
        keeps = self._is_mixed & settled.received.any(axis=0)
        usage.watts[self._cells] *= keeps
        if usage.interval_costs is not None:
            usage.interval_costs[:, settled.rates[:, None], settled.meters] *= keeps

    def _charge_at_the_one_price(self) -> None:
        settled, has_one_price = self._sum, ~self._is_mixed
        cells = np.s_[self._first_rate[has_one_price], settled.meters[has_one_price]]
        credited = settled.export_watts * self._has_export_price
        netted = settled.export_watts - credited
        self._usage.watts[cells] = (settled.import_watts - netted)[has_one_price]
        self._usage.exported_watts[cells] = credited[has_one_price]

    def _charge_the_rest_at_the_mean_price(self) -> None:
        usage, settled = self._usage, self._sum
        net = settled.import_watts - settled.export_watts
        beyond_readings = self._mean_price * (net - usage.watts[self._cells].sum(axis=0))
        # Lost readings are known to have had their own rates' prices, and not the mean.
        of_lost = (settled.lost * self._off_mean).sum(axis=0) * net / self._count
        # The net energy credits export at the import price, which is taken back.
        of_export = self._mean_export_gap * settled.export_watts
        estimate = beyond_readings + of_lost + of_export
        usage.estimated_cost[settled.meters] += estimate * self._is_mixed
        usage.is_split_estimated[settled.meters] |= self._is_mixed

    def _allow_for_the_settlements_noise(self) -> None:
        settled = self._sum
        import_and_export = np.stack([self._mean_price, self._mean_price - self._mean_export_gap])
        squares = settled.parts * (import_and_export * settled.scale_w) ** 2
        self._usage.cost_error.add_noise(squares, settled.parts, settled.meters)

    def _allow_for_unknown_timing(self) -> None:
        """Noise, lost readings and export each hide at which price some energy flowed."""
        settled, error = self._sum, self._usage.cost_error
        within_rate = self._prices.variance[self._cells] * self._occurs * self._is_mixed
        price_squares = self._off_mean**2 + within_rate
        error.add_noise(price_squares * settled.scale_squares_w2, settled.received, settled.meters)

        mean_watts = (np.abs(settled.import_watts) + np.abs(settled.export_watts)) / self._count
        of_lost = (price_squares * unknown_means2(settled.lost)).sum(axis=0) * mean_watts**2
        gap_squares = (self._export_gap - self._mean_export_gap) ** 2
        gap_variance = self._mean(gap_squares + within_rate * self._own_export_price)
        of_export = gap_variance * self._is_mixed * settled.export_watts.astype(float) ** 2
        error.add_guess(of_lost + of_export, settled.meters)

    def _mean(self, by_rate: NDArray[Any]) -> Floats:
        mean: Floats = (by_rate * self._shares).sum(axis=0)
        return mean

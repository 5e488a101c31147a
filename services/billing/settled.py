"""Usage from settlements, and the check of a meter's readings against its settlement.

A settlement gives the energy of a group of rates: those of one band, or all. Where the group has
one price, that gives its cost. Otherwise the noisy readings say how the energy was spread over the
prices, and what the settlement adds to their sum is charged at the mean price.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hushmeter.tails import Floats, noise_quantile
from hushmeter.wire.energy_page import (
    BY_BAND,
    END_STEP,
    FIRST_STEP,
    LAST_STEP,
    READINGS,
    RETIRED_STEP,
    SCALE_W,
    START_STEP,
    SUMS,
)
from hushmeter.wire.messages import Int64s
from services.billing.merging import PeriodSums
from services.billing.usage import RatePrices, Usage

# The most often that noise alone makes a sound meter disagree with its settlement.
FALSE_ALARM_RATE = 1e-4
# That check allows m lost readings to hold 2m + 20√m of the home's mean reading.
_LOST_MEANS, _LOST_BURST_MEANS = 2, 20
# In a cost, a lost reading is taken to be the home's mean. Its standard deviation, in means, has
# a part of its own and a part that it shares with the others of its rate.
_LOST_OWN_SD, _LOST_SHARED_SD = 1.5, 0.5


class SettledMeters:
    """The settlements of some meters in one period. Each array has a place for every meter."""

    def __init__(self, sums: PeriodSums) -> None:
        self._sums, page = sums, sums.page
        nothing = np.zeros((len(sums.calendar.bands), len(page.meters)), np.int64)
        self._details = (
            np.zeros((6, len(page.meters)), np.int64) if page.settled is None else page.settled
        )
        self._imports = nothing if page.import_watts is None else page.import_watts
        self._exports = nothing if page.export_watts is None else page.export_watts
        self.import_watts, self.export_watts = self._imports.sum(axis=0), self._exports.sum(axis=0)
        self.is_exact = self._details[SCALE_W] == 0
        self._first = np.maximum(sums.service[FIRST_STEP], sums.steps.start)
        self._last = np.minimum(sums.service[LAST_STEP], sums.steps.stop - 1)
        end = np.minimum(self._details[END_STEP], sums.service[RETIRED_STEP])
        covers = (self._details[START_STEP] <= self._first) & (self._last < end)
        # The sums cannot be split, so a settlement must cover the meter's whole time in service.
        self.is_used = covers & (self._details[READINGS] > 0)
        self.is_partial = ~covers & (self._details[READINGS] > 0)
        self.disagrees = self.is_used & self._disagrees() if self.is_used.any() else self.is_used

    def apply(self, usage: Usage, prices: RatePrices) -> None:
        """Replace the usage of the meters whose settlement is used."""
        used, details, calendar = self.is_used, self._details, self._sums.calendar
        if not used.any():
            return
        usage.readings[used] = details[READINGS, used]
        usage.readings_unpriced[used] = 0
        usage.net_watts[used] = (self.import_watts - self.export_watts)[used]
        usage.tiered_watts[used] = usage.net_watts[used]
        terms = 2 * details[SUMS, used]
        usage.energy_error.add_noise(terms * details[SCALE_W, used] ** 2, terms, used)

        by_band = np.flatnonzero(used & (details[BY_BAND] == 1))
        in_total = np.flatnonzero(used & (details[BY_BAND] == 0))
        band_of_rate = np.array([calendar.bands.index(rate.band) for rate in calendar.rates])
        for meters, group_of_rate in ((by_band, band_of_rate), (in_total, 0 * band_of_rate)):
            if len(meters):
                steps, lost = self._steps_and_lost(meters)
                for group in np.unique(group_of_rate).tolist():
                    rates = np.flatnonzero(group_of_rate == group)
                    self._price(usage, prices, group, rates, meters, steps[rates], lost[rates])

    def _disagrees(self) -> NDArray[np.bool_]:
        """Whether the readings' sum is further from the settlement than noise and gaps explain."""
        page, details = self._sums.page, self._details
        received, squares = page.readings.sum(axis=0), page.scale_squares_w2.sum(axis=0)
        largest_scale = np.maximum(np.sqrt(squares / received.clip(min=1)), details[SCALE_W])
        largest_scale = largest_scale.clip(min=1)
        squares = squares + 2.0 * details[SUMS] * details[SCALE_W] ** 2
        squares = np.maximum(squares, largest_scale**2)
        noise = noise_quantile(FALSE_ALARM_RATE / 2, squares, largest_scale)
        lost = (details[READINGS] - received).clip(min=0)
        means = _LOST_MEANS * lost + _LOST_BURST_MEANS * np.sqrt(lost)
        share = (means / details[READINGS].clip(min=1)).clip(max=1)
        unexplained = self.import_watts - self.export_watts - page.watts.sum(axis=0)
        disagrees: NDArray[np.bool_] = (received > 0) & (
            (unexplained > noise + share * self.import_watts.clip(min=0))
            | (unexplained < -noise - share * self.export_watts.clip(min=0))
            | (received > details[READINGS])
        )
        return disagrees

    def _steps_and_lost(self, meters: NDArray[np.intp]) -> tuple[Int64s, Floats]:
        """By rate: the steps that the settlement spans, and an estimate of the readings lost.

        The readings of a meter that disagrees with its settlement all count as lost.
        """
        before, details = self._sums.calendar.steps_before, self._details[:, meters]
        steps = before(details[END_STEP]) - before(details[START_STEP])
        received = self._sums.page.readings[:, meters] * ~self.disagrees[meters]
        in_service = before(self._last[meters] + 1) - before(self._first[meters])
        gaps = (in_service - received).clip(min=0)
        gaps = np.where(gaps.any(axis=0), gaps, steps)
        return steps, gaps / gaps.sum(axis=0) * (details[READINGS] - received.sum(axis=0))

    def _price(
        self,
        usage: Usage,
        prices: RatePrices,
        group: int,
        rates: NDArray[np.intp],
        meters: NDArray[np.intp],
        steps: Int64s,
        lost: Floats,
    ) -> None:
        """Price one group of `rates` for `meters`. `steps` and `lost` have a row for each rate."""
        page, cells = self._sums.page, np.ix_(rates, meters)
        imported, exported = self._imports[group, meters], self._exports[group, meters]
        received = page.readings[cells] * ~self.disagrees[meters]
        is_priced = prices.is_priced[rates, None]
        unpriced = np.ceil(((received + lost) * ~is_priced).sum(axis=0))
        usage.readings_unpriced[meters] += unpriced.astype(np.int64)

        occurs = is_priced & (steps + received > 0)
        first = rates[occurs.argmax(axis=0)]
        has_one_price = ~(occurs & (prices.kind[rates, None] != prices.kind[first])).any(axis=0)
        has_one_price &= ~(occurs & prices.by_interval[rates, None]).any(axis=0)
        has_export = (occurs & prices.has_export[rates, None]).any(axis=0)
        usage.tiered_watts[meters] += exported * has_export

        # Where there is one price, the readings have nothing to add.
        keeps_readings = ~has_one_price & ~self.disagrees[meters]
        usage.watts[cells] *= keeps_readings
        if usage.interval_costs is not None:
            usage.interval_costs[:, rates[:, None], meters] *= keeps_readings
        exact = np.s_[first[has_one_price], meters[has_one_price]]
        usage.watts[exact] = (imported - exported * ~has_export)[has_one_price]
        usage.exported_watts[exact] = (exported * has_export)[has_one_price]

        counts = (received + lost) * occurs
        counts = np.where(counts.any(axis=0), counts, occurs)
        shares = counts / counts.sum(axis=0).clip(min=1e-12)
        price, variance = prices.mean[cells], prices.variance[cells]
        mean_price = _mean(price, shares)
        # What a kWh of export gets less than a kWh of import costs. When it flowed is not known.
        own_price = prices.has_export[rates, None]
        spread = (price - prices.export[rates, None]) * own_price
        mean_spread = _mean(spread, shares)
        terms = np.where(self._details[BY_BAND, meters], 1, self._details[SUMS, meters])
        weights = np.stack([mean_price, mean_price - mean_spread])
        scales = weights * self._details[SCALE_W, meters]
        usage.cost_error.add_noise(terms * scales**2, terms, meters)

        mixed = ~has_one_price
        off_mean = (price - mean_price) * occurs * mixed
        variance = variance * occurs * mixed
        net, count = imported - exported, counts.sum(axis=0).clip(min=1)
        usage.estimated_cost[meters] += mixed * (
            mean_price * (net - usage.watts[cells].sum(axis=0))
            + (lost * off_mean).sum(axis=0) * net / count
            + mean_spread * exported
        )
        noise = page.scale_squares_w2[cells] * keeps_readings
        usage.cost_error.add_noise((off_mean**2 + variance) * noise, received, meters)
        lost_means2 = lost * _LOST_OWN_SD**2 + (lost * _LOST_SHARED_SD) ** 2
        lost_variance = ((off_mean**2 + variance) * lost_means2).sum(axis=0)
        spread_variance = _mean((spread - mean_spread) ** 2 + variance * own_price, shares) * mixed
        gross = np.abs(imported) + np.abs(exported)
        usage.cost_error.add_guess(
            lost_variance * (gross / count) ** 2 + spread_variance * exported.astype(float) ** 2,
            meters,
        )


def _mean(values: NDArray[Any], shares: Floats) -> Floats:
    mean: Floats = (values * shares).sum(axis=0)
    return mean

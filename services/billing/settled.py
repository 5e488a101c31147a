"""Usage from settlements, and the check of a meter's readings against its settlement."""

import numpy as np
from numpy.typing import NDArray

from hushmeter.tails import Floats, noise_quantile
from hushmeter.wire.energy_page import (
    BY_BAND,
    CONTRADICTED,
    DOUBTED,
    END_STEP,
    FIRST_STEP,
    LAST_STEP,
    READINGS,
    RETIRED_STEP,
    SCALE_W,
    SETTLED_ROWS,
    SPREAD,
    START_STEP,
    SUMS,
)
from hushmeter.wire.messages import Int64s
from services.billing.merging import PeriodSums
from services.billing.settled_cost import SettledSum, SumPricing, unknown_means2
from services.billing.usage import RatePrices, Usage

# The most often that noise alone makes a sound meter disagree with its settlement.
FALSE_ALARM_RATE = 1e-4
# That check allows m lost readings to hold 2m + 20√m of the home's mean reading.
_LOST_MEANS, _LOST_BURST_MEANS = 2, 20


class SettledMeters:
    """The settlements of some meters in one period. Each array has a place for every meter."""

    def __init__(self, sums: PeriodSums) -> None:
        self._sums, page = sums, sums.page
        nothing = np.zeros((len(sums.calendar.bands), len(page.meters)), np.int64)
        self.details = (
            np.zeros((SETTLED_ROWS, len(page.meters)), np.int64)
            if page.settled is None
            else page.settled
        )
        self._imports = nothing if page.import_watts is None else page.import_watts
        self._exports = nothing if page.export_watts is None else page.export_watts
        self.import_watts, self.export_watts = self._imports.sum(axis=0), self._exports.sum(axis=0)
        self.is_exact = self.details[SCALE_W] == 0
        self._first = np.maximum(sums.service[FIRST_STEP], sums.steps.start)
        self._last = np.minimum(sums.service[LAST_STEP], sums.steps.stop - 1)
        end = np.minimum(self.details[END_STEP], sums.service[RETIRED_STEP])
        covers = (self.details[START_STEP] <= self._first) & (self._last < end)
        # The sums cannot be split, so a settlement must cover the meter's whole time in service.
        self.is_used = covers & (self.details[READINGS] > 0)
        self.is_partial = ~covers & (self.details[READINGS] > 0)
        self.disagrees = self.is_used & self._disagrees() if self.is_used.any() else self.is_used
        self.is_contradicted = self.details[CONTRADICTED] > 0
        # Whether the home's guesses bear on an amount. That depends on the prices: see `apply`.
        self.is_guessed = np.zeros_like(self.is_used)

    def apply(self, usage: Usage, prices: RatePrices) -> None:
        """Replace the usage of the meters whose settlement is used."""
        used, details, calendar = self.is_used, self.details, self._sums.calendar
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
                    settled = self._sum(group, rates, meters, steps[rates], lost[rates])
                    SumPricing(settled, prices, usage).apply()
        if len(guessing := np.flatnonzero(used & details[[SPREAD, DOUBTED]].any(axis=0))):
            self._allow_for_guesses(usage, prices, guessing)

    def _disagrees(self) -> NDArray[np.bool_]:
        """Whether the readings' sum is further from the settlement than noise and gaps explain."""
        page, details = self._sums.page, self.details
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
        before, details = self._sums.calendar.steps_before, self.details[:, meters]
        steps = before(details[END_STEP]) - before(details[START_STEP])
        received = self._sums.page.readings[:, meters] * ~self.disagrees[meters]
        in_service = before(self._last[meters] + 1) - before(self._first[meters])
        gaps = (in_service - received).clip(min=0)
        gaps = np.where(gaps.any(axis=0), gaps, steps)
        return steps, gaps / gaps.sum(axis=0) * (details[READINGS] - received.sum(axis=0))

    def _sum(
        self,
        group: int,
        rates: NDArray[np.intp],
        meters: NDArray[np.intp],
        steps: Int64s,
        lost: Floats,
    ) -> SettledSum:
        page, cells, details = self._sums.page, np.ix_(rates, meters), self.details[:, meters]
        is_believed = ~self.disagrees[meters]
        return SettledSum(
            rates,
            meters,
            self._imports[group, meters],
            self._exports[group, meters],
            details[SCALE_W],
            parts=np.where(details[BY_BAND], 1, details[SUMS]),
            steps=steps,
            received=page.readings[cells] * is_believed,
            lost=lost,
            scale_squares_w2=page.scale_squares_w2[cells] * is_believed,
        )

    def _allow_for_guesses(
        self, usage: Usage, prices: RatePrices, meters: NDArray[np.intp]
    ) -> None:
        """Widen the intervals for readings whose energy the home spread over a gap, or doubts."""
        details, (steps, _) = self.details[:, meters], self._steps_and_lost(meters)
        shares, price = steps / steps.sum(axis=0), prices.mean[:, meters]
        mean_price = (shares * price).sum(axis=0)
        # Spread energy may have flowed at another price, or have been netted against export.
        price_squares = (price - mean_price) ** 2 + prices.variance[:, meters]
        price_squares += ((price - prices.export[:, None]) * prices.has_export[:, None]) ** 2
        guesses = shares * (details[SPREAD] + details[DOUBTED])
        of_timing = (price_squares * unknown_means2(guesses)).sum(axis=0)
        of_amount = unknown_means2(details[DOUBTED].astype(float))
        gross = np.abs(self.import_watts[meters]) + np.abs(self.export_watts[meters])
        mean_squares_w2 = (gross / details[READINGS]) ** 2
        usage.energy_error.add_guess(of_amount * mean_squares_w2, meters)
        variance = (of_timing + of_amount * mean_price**2) * mean_squares_w2
        usage.cost_error.add_guess(variance, meters)
        # Rounding leaves a trace where all prices are equal.
        self.is_guessed[meters] = (of_amount > 0) | (of_timing > 1e-20)

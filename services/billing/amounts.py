"""The money in bills: exact until one rounding for each amount."""

import math
from decimal import Decimal
from fractions import Fraction
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hushmeter.tails import Floats
from hushmeter.tariff.calendar import RateCalendar
from hushmeter.tariff.model import price_decimals
from hushmeter.wire.energy_page import COST_HIGH, COST_LOW, PRICE_SPLIT_BITS
from hushmeter.wire.messages import Int64s
from services.billing.usage import Usage

JOULES_PER_KWH = 3_600_000
# Estimates and margins are rounded to the denominator, so it is made at least this fine.
_FINEST = 1_000_000

# Arrays of Python's integers, which cannot overflow.
_Integers = NDArray[Any]
_round = np.frompyfunc(round, 1, 1)


def money(amount: Fraction | int, decimals: int) -> Decimal:
    """`amount` to so many decimals, with a half rounded away from zero."""
    units = _nearest(np.array([amount.numerator * 10**decimals], dtype=object), amount.denominator)
    return Decimal(units[0]).scaleb(-decimals)


class Prices:
    """One period's prices as whole numbers over one denominator, so that cost is exact.

    `days` has two rows: the first of the period's days that each meter is charged for, counted
    from 0, and the first that it is not.
    """

    def __init__(self, calendar: RateCalendar, interval_s: int) -> None:
        self._decimals = calendar.currency_decimals
        kwh, rates = Fraction(interval_s, JOULES_PER_KWH), calendar.rates
        extras = [Fraction(0), *(Fraction(tier.extra_per_kwh) for tier in calendar.tiers)]
        rises = [extra - before for before, extra in pairwise(extras)]
        thresholds = [Fraction(tier.above_kwh) for tier in calendar.tiers]
        groups = (
            [Fraction(rate.price_per_kwh or 0) * kwh for rate in rates],
            [Fraction(rate.export_price_per_kwh or 0) * kwh for rate in rates],
            [kwh / 10 ** price_decimals(self._decimals)],
            [Fraction(0), *accumulate(map(Fraction, calendar.standing_charges))],
            [rise * kwh for rise in rises],
            [rise * threshold for rise, threshold in zip(rises, thresholds, strict=True)],
        )
        denominators = (part.denominator for group in groups for part in group)
        self._denominator = math.lcm(_FINEST * 10**self._decimals, *denominators)
        self._per_watt, self._export_per_watt, self._per_unit, self._standing, *tiers = (
            np.array([int(part * self._denominator) for part in group], object) for group in groups
        )
        self._tiers = list(zip((math.floor(t / kwh) for t in thresholds), *tiers, strict=True))
        # From Σ watts × the price of a kWh.
        self._to_numerator = float(kwh * self._denominator)

    def costs(self, usage: Usage, days: Int64s) -> list[Decimal | None]:
        """Each meter's cost, rounded once. None if it has no readings, or any unpriced."""
        return self._rounded(self._linear(usage, days) + self._tiered(usage.tiered_watts), usage)

    def costs_with_intervals(self, usage: Usage, days: Int64s) -> list[list[Decimal | None]]:
        """The costs, then the low and the high ends of their 95% intervals."""
        linear, spread = self._linear(usage, days), self._whole(usage.cost_error.margin())
        energy_spread: Any = usage.energy_error.margin().round().astype(int) if self._tiers else 0
        return [
            self._rounded(
                numerators + self._tiered(usage.tiered_watts + side * energy_spread), usage
            )
            for side, numerators in ((0, linear), (-1, linear - spread), (1, linear + spread))
        ]

    def standing_charges(self, days: Int64s) -> list[Decimal]:
        """Each meter's standing charge alone, rounded."""
        return list(self._amounts(self._standing[days[1]] - self._standing[days[0]]))

    def total(self, usage: Usage, days: Int64s) -> Fraction | None:
        """The unrounded cost of all meters that have readings. None if any reading is unpriced."""
        if usage.readings_unpriced.any():
            return None
        numerators = self._linear(usage, days) + self._tiered(usage.tiered_watts)
        return Fraction(numerators[usage.readings > 0].sum(), self._denominator)

    def _linear(self, usage: Usage, days: Int64s) -> _Integers:
        """The numerator of each cost, but for the tiers."""
        standing = self._standing[days[1]] - self._standing[days[0]]
        numerators: _Integers = self._per_watt @ usage.watts.astype(object) + standing
        if usage.exported_watts.any():
            numerators -= self._export_per_watt @ usage.exported_watts.astype(object)
        if usage.interval_costs is not None:
            parts = usage.interval_costs.sum(axis=1).astype(object)
            numerators += (
                (parts[COST_HIGH] << PRICE_SPLIT_BITS) + parts[COST_LOW]
            ) * self._per_unit
        if usage.estimated_cost.any():
            numerators += self._whole(usage.estimated_cost)
        return numerators

    def _tiered(self, watts: Int64s) -> _Integers | int:
        return sum(
            np.where(watts > threshold, watts.astype(object) * per_watt - free, 0)
            for threshold, per_watt, free in self._tiers
        )

    def _whole(self, cost: Floats) -> _Integers:
        whole: _Integers = _round(cost * self._to_numerator)
        return whole

    def _amounts(self, numerators: _Integers) -> NDArray[Any]:
        units = _nearest(numerators, self._denominator // 10**self._decimals)
        amounts: NDArray[Any] = units * Decimal(1).scaleb(-self._decimals)
        return amounts

    def _rounded(self, numerators: _Integers, usage: Usage) -> list[Decimal | None]:
        amounts = self._amounts(numerators)
        amounts[(usage.readings == 0) | (usage.readings_unpriced > 0)] = None
        return list(amounts)


def _nearest(numerators: _Integers, denominator: int) -> _Integers:
    size = (2 * np.abs(numerators) + denominator) // (2 * denominator)
    units: _Integers = np.where(numerators < 0, -size, size)
    return units

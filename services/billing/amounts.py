"""The money in bills: exact until one rounding for each amount."""

import math
from decimal import Decimal
from fractions import Fraction
from itertools import accumulate, pairwise, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hushmeter.tails import Floats
from hushmeter.tariff.calendar import RateCalendar
from hushmeter.tariff.model import Tier, price_decimals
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
        tiers = [calendar.tiers, *(later for _, later in calendar.tier_changes)]
        rises = list(map(_rises, tiers))
        groups = (
            [Fraction(rate.price_per_kwh or 0) * kwh for rate in rates],
            [Fraction(rate.export_price_per_kwh or 0) * kwh for rate in rates],
            [kwh / 10 ** price_decimals(self._decimals)],
            [Fraction(0), *accumulate(map(Fraction, calendar.standing_charges))],
            [rise * part for some in rises for above, rise in some for part in (kwh, above)],
        )
        denominators = (part.denominator for group in groups for part in group)
        self._denominator = math.lcm(_FINEST * 10**self._decimals, *denominators)
        self._per_watt, self._export_per_watt, self._per_unit, self._standing, _ = (
            np.array([int(part * self._denominator) for part in group], object) for group in groups
        )
        # For each set of tiers and each tier: the watts that it starts at, its price for each
        # watt, and that price of the watts below it.
        self._tiers = [
            [
                (
                    math.floor(above / kwh),
                    *(int(rise * x * self._denominator) for x in (kwh, above)),
                )
                for above, rise in some
            ]
            for some in rises
        ]
        # From Σ watts × the price of a kWh.
        self._to_numerator = float(kwh * self._denominator)

    def costs(self, usage: Usage, days: Int64s) -> list[Decimal | None]:
        """Each meter's cost, rounded once. None if it has no readings, or any unpriced."""
        return self._rounded(self._linear(usage, days) + self._tiered(usage), usage)

    def costs_with_intervals(self, usage: Usage, days: Int64s) -> list[list[Decimal | None]]:
        """The costs, then the low and the high ends of their 95% intervals."""
        linear, spread = self._linear(usage, days), self._whole(usage.cost_error.margin())
        low, high = linear - spread, linear + spread
        if any(self._tiers):
            off_by = usage.energy_error.margin().round().astype(int)
            sides = (-1, 0, 1) if usage.tiered_before else (0,)
            low += np.min([self._tiered(usage, -off_by, side) for side in sides], axis=0)
            high += np.max([self._tiered(usage, off_by, side) for side in sides], axis=0)
        return [self._rounded(one, usage) for one in (linear + self._tiered(usage), low, high)]

    def standing_charges(self, days: Int64s) -> list[Decimal]:
        """Each meter's standing charge alone, rounded."""
        return list(self._amounts(self._standing[days[1]] - self._standing[days[0]]))

    def total(self, usage: Usage, days: Int64s) -> Fraction | None:
        """The unrounded cost of all meters that have readings. None if any reading is unpriced."""
        if usage.readings_unpriced.any():
            return None
        numerators = self._linear(usage, days) + self._tiered(usage)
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

    def _tiered(self, usage: Usage, more_watts: Any = 0, side: int = 0) -> _Integers:
        """What the tiers add: each set of them charges the energy that was used while it held.

        `side` is -1 or 1 for the least or the most that may have been used before each change.
        """
        before = [watts + side * margin for watts, margin in usage.tiered_before]
        counts = [0 * usage.tiered_watts, *before, usage.tiered_watts + more_watts]
        numerators = np.zeros(len(usage.tiered_watts), object)
        for tiers, ends in zip(self._tiers, pairwise(counts), strict=True):
            for (threshold, per_watt, free), (sign, watts) in product(
                tiers, zip((-1, 1), ends, strict=True)
            ):
                past = watts > threshold
                numerators[past] += sign * (watts[past].astype(object) * per_watt - free)
        return numerators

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


def _rises(tiers: tuple[Tier, ...]) -> list[tuple[Fraction, Fraction]]:
    """The kWh at which each tier starts, and by how much it raises the price of the one before."""
    extras = pairwise([Fraction(0), *(Fraction(tier.extra_per_kwh) for tier in tiers)])
    return [(Fraction(t.above_kwh), b - a) for t, (a, b) in zip(tiers, extras, strict=True)]


def _nearest(numerators: _Integers, denominator: int) -> _Integers:
    size = (2 * np.abs(numerators) + denominator) // (2 * denominator)
    units: _Integers = np.where(numerators < 0, -size, size)
    return units

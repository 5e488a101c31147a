"""The arithmetic of bills: exact money, and the 95% interval that the declared noise allows."""

import logging
import math
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hushmeter.accuracy import noise_sd
from hushmeter.deployment import Deployment
from hushmeter.errors import InputError
from hushmeter.periods import period_steps
from hushmeter.tails import Floats, laplace_sum_quantile
from hushmeter.tariff.model import Tariff
from hushmeter.units import format_time
from hushmeter.wire.messages import Int64s

log = logging.getLogger(__name__)

JOULES_PER_KWH = 3_600_000
_TAIL = 0.025


class Sums(NamedTuple):
    """A row for each band and a column for each meter."""

    readings: Int64s
    watts: Int64s
    scale_squares_w2: Int64s

    def take(self, meters: slice | NDArray[np.intp]) -> "Sums":
        """The same for some of the meters."""
        return Sums(*(array[:, meters] for array in self))


def margin(sums: Sums, weights: Floats) -> Floats:
    """Half the width of the 95% interval of Σ weight·watts, with a weight for each band.

    Exact where a meter's readings share one weight and one scale. Otherwise the noise is taken as
    the sum of equal Laplace variables that has the same variance and fourth moment.
    """
    squares = weights[:, None] ** 2 * sums.scale_squares_w2
    total = squares.sum(axis=0)
    fourth = (squares**2 / np.maximum(sums.readings, 1)).sum(axis=0)
    terms = np.divide(total**2, fourth, out=np.ones_like(total), where=fourth > 0).clip(min=1)
    spread: Floats = noise_sd(total) * laplace_sum_quantile(_TAIL, terms) / np.sqrt(2 * terms)
    return spread


def money(amount: Fraction | int, decimals: int) -> Decimal:
    """`amount` to so many decimals, with a half rounded away from zero."""
    units = _nearest(np.array([amount.numerator * 10**decimals], dtype=object), amount.denominator)
    return Decimal(units[0]).scaleb(-decimals)


@dataclass(frozen=True)
class Prices:
    """One period's prices as whole numbers over one denominator, so that cost is exact."""

    tariff: Tariff
    # Cost in the currency's smallest unit is (Σ per_watt × watts + standing) / denominator.
    per_watt: tuple[int, ...]
    standing: int
    denominator: int
    is_unpriced: NDArray[np.bool_]

    @classmethod
    def of(cls, tariff: Tariff, deployment: Deployment, period: str, days: int) -> "Prices":
        """What `tariff` charges for the deployment's bands in `period`, and for so many days."""
        prices = _band_prices(tariff, deployment, period)
        unit = 10**tariff.currency_decimals
        kwh = Fraction(deployment.interval_s, JOULES_PER_KWH)
        parts = [Fraction(price or 0) * kwh * unit for price in prices]
        parts.append(Fraction(tariff.standing_charge_per_day) * days * unit)
        denominator = math.lcm(*(part.denominator for part in parts))
        *per_watt, standing = (int(part * denominator) for part in parts)
        is_unpriced = np.array([price is None for price in prices])
        return cls(tariff, tuple(per_watt), standing, denominator, is_unpriced)

    def unpriced(self, sums: Sums) -> Int64s:
        """Each meter's readings in bands that have no price."""
        counts: Int64s = sums.readings[self.is_unpriced].sum(axis=0)
        return counts

    def costs(self, sums: Sums) -> list[Decimal | None]:
        """Each meter's cost, rounded once. None if it has no readings, or any unpriced."""
        return self._decimals(_nearest(self._numerators(sums), self.denominator), sums)

    def intervals(self, sums: Sums) -> tuple[list[Decimal | None], list[Decimal | None]]:
        """The low and high ends of each cost's 95% interval, rounded as the cost is."""
        numerators = self._numerators(sums)
        spread = np.frompyfunc(round, 1, 1)(margin(sums, np.array(self.per_watt, dtype=float)) * 64)
        # In 64ths, since with round prices one step of the numerator can be a whole penny.
        low, high = (
            self._decimals(_nearest(64 * numerators + shift, 64 * self.denominator), sums)
            for shift in (-spread, spread)
        )
        return low, high

    def total(self, sums: Sums) -> Fraction | None:
        """The unrounded cost of all meters that have readings. None if any reading is unpriced."""
        if self.unpriced(sums).any():
            return None
        numerator = self._numerators(sums)[sums.readings.any(axis=0)].sum()
        return Fraction(numerator, self.denominator * 10**self.tariff.currency_decimals)

    def _numerators(self, sums: Sums) -> NDArray[Any]:
        # Python's integers, which cannot overflow.
        per_watt = np.array(self.per_watt, dtype=object)
        numerators: NDArray[Any] = per_watt @ sums.watts.astype(object) + self.standing
        return numerators

    def _decimals(self, units: NDArray[Any], sums: Sums) -> list[Decimal | None]:
        amounts = units * Decimal(1).scaleb(-self.tariff.currency_decimals)
        amounts[~sums.readings.any(axis=0) | (self.unpriced(sums) > 0)] = None
        return list(amounts)


def _nearest(numerators: NDArray[Any], denominator: int) -> NDArray[Any]:
    size = (2 * np.abs(numerators) + denominator) // (2 * denominator)
    units: NDArray[Any] = np.where(numerators < 0, -size, size)
    return units


@lru_cache(maxsize=256)
def _band_prices(tariff: Tariff, deployment: Deployment, period: str) -> tuple[Decimal | None, ...]:
    zone, interval_s = deployment.timezone, deployment.interval_s
    steps = period_steps(period, zone, interval_s)
    starts_s = np.arange(steps.start, steps.stop, dtype=np.int64) * interval_s
    if (tariff.band_of(starts_s, zone) != tariff.band_of(starts_s + interval_s - 1, zone)).any():
        log.warning(
            "in %s the tariff changes band within an interval, which is priced by its start", period
        )
    if tariff == deployment.tariff:
        return tariff.prices_per_kwh
    return _prices_for(tariff, deployment.tariff, starts_s, zone)


def _prices_for(
    tariff: Tariff, recorded: "Tariff | None", time_s: NDArray[np.int64], zone: str
) -> tuple[Decimal | None, ...]:
    """This tariff's price for each band of `recorded`, under which the sums were kept.

    A sum cannot be split, so over `time_s` each recorded band must have one price here.
    """
    names = recorded.bands if recorded else ("",)
    kept = recorded.band_of(time_s, zone) if recorded else np.zeros_like(time_s)
    own = tariff.band_of(time_s, zone)
    prices: list[Decimal | None] = []
    for index, name in enumerate(names):
        bands, first = np.unique(own[kept == index], return_index=True)
        when = {
            tariff.prices_per_kwh[band]: format_time(int(time))
            for band, time in zip(bands, time_s[kept == index][first], strict=True)
        }
        if len(when) > 1:
            one, another = sorted(when.values())[:2]
            summed = f"both in its band {name!r}" if recorded else "them together"
            raise InputError(
                f"the tariff prices {one} and {another} differently, but the deployment "
                f"summed {summed}; use the same band times as the deployment, or a flat price"
            )
        prices.append(next(iter(when), None))
    return tuple(prices)

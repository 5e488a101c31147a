"""One billing period's tariff, resolved to all that a bill needs.

A shard sends its calendar with its sums, so a bill is priced by the very terms that it was summed
under, and needs nothing but the page.
"""

from collections.abc import Sequence
from decimal import Decimal
from functools import cached_property, lru_cache
from itertools import pairwise

import msgspec
import numpy as np
from numpy.typing import NDArray

from hushmeter.deployment import Deployment
from hushmeter.periods import day_starts_s
from hushmeter.tariff.history import Rate, TariffHistory
from hushmeter.tariff.model import NO_PRICE, Tier


class RateCalendar(msgspec.Struct, frozen=True, kw_only=True, dict=True):
    """Which rate each step of a period has, and the period's other charges."""

    # That of the newest terms that are in force within the period; 0 for the deployment's own.
    serial: int
    # A period's sums have a row for each of these. The list only grows.
    rates: tuple[Rate, ...]
    # The steps at which the rate changes, from the period's first, and the rate from then on.
    change_steps: tuple[int, ...]
    change_rates: tuple[int, ...]
    # The mean and the variance of the period's interval prices, in their whole units.
    price_mean: float
    price_variance: float
    # None if no tariff is in force at any time in the period.
    currency: str | None
    currency_decimals: int
    # One for each local day.
    standing_charges: tuple[Decimal, ...]
    # Those of its first tariff; then each step from which others hold, with those. All count the
    # energy from the period's start.
    tiers: tuple[Tier, ...]
    tier_changes: tuple[tuple[int, tuple[Tier, ...]], ...] = ()

    @classmethod
    def of(
        cls, history: TariffHistory, deployment: Deployment, period: str, known: Sequence[Rate] = ()
    ) -> "RateCalendar":
        """The calendar of `period`. The `known` rates keep their rows."""
        steps, zone = deployment.period_steps(period), deployment.timezone
        times_s = np.arange(steps.start, steps.stop, dtype=np.int64) * deployment.interval_s
        rates, index, units = history.rates_at(times_s, zone, known, deployment.interval_s)
        changes = np.flatnonzero(np.diff(index, prepend=-1))
        units = units[units != NO_PRICE]
        start_s, end_s = deployment.period_bounds_s(period)
        spans = history.spans(start_s, end_s)
        first = spans[0][1] if spans else None
        daily = map(history.at, day_starts_s(period, zone, deployment.billing_day))
        return cls(
            serial=max((t.serial for t in history.terms if t.from_s < end_s), default=0),
            rates=rates,
            change_steps=tuple((steps.start + changes).tolist()),
            change_rates=tuple(index[changes].tolist()),
            price_mean=float(units.mean()) if len(units) else 0.0,
            price_variance=float(units.var()) if len(units) else 0.0,
            currency=first.currency if first else None,
            currency_decimals=first.currency_decimals if first else 2,
            standing_charges=tuple(t.standing_charge_per_day if t else Decimal(0) for t in daily),
            tiers=first.tiers if first else (),
            tier_changes=tuple(
                (-(-seconds.start // deployment.interval_s), later.tiers)
                for (_, earlier), (seconds, later) in pairwise(spans)
                if later.tiers != earlier.tiers
            ),
        )

    @cached_property
    def _changes(self) -> NDArray[np.int64]:
        return np.array([self.change_steps, self.change_rates], np.int64)

    @property
    def bands(self) -> tuple[str, ...]:
        """The names of the rates' bands, each once."""
        return tuple(dict.fromkeys(rate.band for rate in self.rates))

    def rows_at(self, steps: NDArray[np.int64]) -> NDArray[np.int64]:
        """The place in `rates` of each step of the period."""
        starts, rows = self._changes
        found: NDArray[np.int64] = rows[starts.searchsorted(steps, side="right") - 1]
        return found

    def steps_before(self, steps: NDArray[np.int64]) -> NDArray[np.int64]:
        """How many of the period's steps before each of `steps` have each rate: a row for each."""
        starts, rows = self._changes
        lengths = np.zeros((len(self.rates), len(starts)), np.int64)
        lengths[rows[:-1], np.arange(1, len(starts))] = np.diff(starts)
        change = starts.searchsorted(steps, side="right") - 1
        counts: NDArray[np.int64] = lengths.cumsum(axis=1)[:, change]
        counts[rows[change], np.arange(len(steps))] += steps - starts[change]
        return counts


@lru_cache(maxsize=256)
def own_calendar(deployment: Deployment, period: str) -> RateCalendar:
    """A period's calendar if no terms have been added to the deployment's own tariff."""
    return RateCalendar.of(TariffHistory(deployment.tariff), deployment, period)

"""Other prices for sums that are already made, as `hushmeter bills --tariff` asks."""

import logging
from functools import lru_cache

import numpy as np
from msgspec.structs import replace

from hushmeter.deployment import Deployment
from hushmeter.errors import InputError
from hushmeter.tariff.calendar import RateCalendar
from hushmeter.tariff.history import Rate, rates_of
from hushmeter.tariff.model import Tariff
from hushmeter.units import format_time
from hushmeter.wire.messages import Int64s

log = logging.getLogger(__name__)


def repriced(
    calendar: RateCalendar, tariff: Tariff, deployment: Deployment, period: str
) -> RateCalendar:
    """`calendar` with the prices of `tariff`.

    A sum cannot be split, so each recorded rate must have one price throughout. Interval prices
    went into the sums, so a tariff with a price file keeps the recorded ones.
    """
    steps = _steps(deployment, period)
    times_s, rows = steps * deployment.interval_s, calendar.rows_at(steps)
    keeps_interval_prices = tariff.interval_prices is not None
    if keeps_interval_prices and not (
        any(rate.by_interval for rate in calendar.rates)
        and tariff.currency_decimals == calendar.currency_decimals
    ):
        raise InputError(
            f"{period} was not summed with these interval prices, and they cannot be applied "
            "afterwards; add them ahead of time with `hushmeter tariff`"
        )
    bands, own = tariff.band_of(times_s, deployment.timezone), rates_of(tariff)
    rates = []
    for row, rate in enumerate(calendar.rates):
        found, first = np.unique(bands[rows == row], return_index=True)
        when = {
            own[band].price_per_kwh: format_time(int(time_s))
            for band, time_s in zip(found, times_s[rows == row][first], strict=True)
        }
        if len(when) > 1:
            one, another = sorted(when.values())[:2]
            summed = f"both in its band {rate.band!r}" if rate.band else "them together"
            raise InputError(
                f"the tariff prices {one} and {another} differently, but the deployment "
                f"summed {summed}; use the same band times as the deployment, or a flat price"
            )
        by_interval = rate.by_interval and keeps_interval_prices
        flat_price = own[0].price_per_kwh if len(tariff.bands) == 1 else None
        price = None if by_interval else next(iter(when), flat_price)
        rates.append(Rate(rate.band, price, tariff.export_price_per_kwh, by_interval))
    return replace(
        calendar,
        rates=tuple(rates),
        currency=tariff.currency,
        currency_decimals=tariff.currency_decimals,
        standing_charges=(tariff.standing_charge_per_day,) * len(calendar.standing_charges),
        tiers=tariff.tiers,
        tier_changes=(),
    )


@lru_cache(maxsize=256)
def warn_of_split_intervals(tariff: Tariff, deployment: Deployment, period: str) -> None:
    """Say so, once, if the tariff's bands are finer than the deployment's intervals."""
    starts_s, zone = _steps(deployment, period) * deployment.interval_s, deployment.timezone
    ends_s = starts_s + deployment.interval_s - 1
    if (tariff.band_of(starts_s, zone) != tariff.band_of(ends_s, zone)).any():
        log.warning(
            "in %s the tariff changes band within an interval, which is priced by its start", period
        )


def _steps(deployment: Deployment, period: str) -> Int64s:
    steps = deployment.period_steps(period)
    return np.arange(steps.start, steps.stop, dtype=np.int64)

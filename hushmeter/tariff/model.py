"""Tariffs: which band each moment is in, and what each band costs."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike, NDArray

from hushmeter.errors import InputError
from hushmeter.limits import MAX_TIME_S
from hushmeter.units import DAY_S, parse_zone

WEEK_S = 7 * DAY_S
# The band of a time that a dated schedule leaves out. It has no price.
UNSCHEDULED = "unscheduled"
# In `Tariff.dated_bands`: the weekly bands apply.
WEEKLY = -1
# A worker keeps 24 bytes for each band, meter and open period.
MAX_BANDS = 32
MAX_BAND_CHARACTERS = 64
# A price for one interval is a whole number of units (see `price_decimals`), so that the workers
# can sum price × watts exactly. It fits in 32 bits, and the lowest value means "none".
MAX_PRICE_UNITS = 2**31 - 1
NO_PRICE = -(2**31)

_FIRST_MONDAY_S = 4 * DAY_S
_Seconds = Annotated[int, msgspec.Meta(ge=0, le=2 * MAX_TIME_S)]
_PriceUnits = Annotated[int, msgspec.Meta(ge=-MAX_PRICE_UNITS, le=MAX_PRICE_UNITS)]


def price_decimals(currency_decimals: int) -> int:
    """The decimals of an interval price: 7, or fewer for a currency whose unit is worth little."""
    return min(currency_decimals, 2) + 5


class Tier(msgspec.Struct, frozen=True):
    """A step in the price: each kWh of a period past `above_kwh` costs `extra_per_kwh` more.

    The extra is over the band's price, and holds up to the next tier.
    """

    above_kwh: Decimal
    extra_per_kwh: Decimal


class IntervalPrices(msgspec.Struct, frozen=True, dict=True):
    """A price for each `step_s` from `first_s`, in whole units. None marks a hole."""

    first_s: _Seconds
    step_s: Annotated[int, msgspec.Meta(ge=1, le=MAX_TIME_S)]
    units: tuple[_PriceUnits | None, ...]

    @cached_property
    def _padded(self) -> NDArray[np.int64]:
        units = (NO_PRICE if price is None else price for price in (None, *self.units, None))
        return np.fromiter(units, np.int64)

    def at(self, time_s: NDArray[np.int64]) -> NDArray[np.int64]:
        """The price at each time, or `NO_PRICE`."""
        return self._padded.take((time_s - self.first_s) // self.step_s + 1, mode="clip")

    def mean_from(self, time_s: NDArray[np.int64], length_s: int) -> NDArray[np.int64]:
        """The mean price of `length_s` from each time, or `NO_PRICE` if it starts with none."""
        first = self.at(time_s)
        if not length_s:
            return first
        total, priced_s = self._running(time_s + length_s) - self._running(time_s)
        return np.where(first == NO_PRICE, first, (total + priced_s // 2) // priced_s.clip(min=1))

    @cached_property
    def _sums(self) -> NDArray[np.int64]:
        """For each entry of `_padded`: its price and 1 if it has one, then those sums before it."""
        own = np.stack([self._padded, np.ones_like(self._padded)]) * (self._padded != NO_PRICE)
        return np.stack([own, own.cumsum(axis=1) - own])

    def _running(self, time_s: NDArray[np.int64]) -> NDArray[np.int64]:
        """Up to each time: the integral of the price over seconds, and the seconds with a price."""
        place, into_s = np.divmod(time_s - self.first_s, self.step_s)
        own, before = self._sums.take(place + 1, axis=2, mode="clip")
        running: NDArray[np.int64] = before * self.step_s + own * into_s
        return running

    def since(self, time_s: int) -> "IntervalPrices":
        """The same without the prices that end by `time_s`."""
        past = max((time_s - self.first_s) // self.step_s, 0)
        return IntervalPrices(self.first_s + past * self.step_s, self.step_s, self.units[past:])


@dataclass(frozen=True)
class _Changes:
    """A band that changes at sorted times. `bands` has one more entry, for before the first."""

    starts_s: NDArray[np.int64]
    bands: NDArray[np.int64]

    @classmethod
    def of(cls, starts_s: tuple[int, ...], bands: tuple[int, ...]) -> "_Changes":
        return cls(np.array(starts_s, dtype=np.int64), np.array((WEEKLY, *bands), dtype=np.int64))

    def at(self, time_s: NDArray[np.int64]) -> NDArray[np.int64]:
        return self.bands[self.starts_s.searchsorted(time_s, side="right")]


class Tariff(msgspec.Struct, frozen=True, kw_only=True, dict=True):
    """Prices, and the times at which each applies. `load_tariff` makes one from a file."""

    version: Literal[1] = 1
    currency: str = ""
    currency_decimals: Annotated[int, msgspec.Meta(ge=0, le=4)] = 2
    standing_charge_per_day: Decimal = Decimal(0)
    bands: tuple[str, ...] = ("flat",)
    # One for each band; None where the band has no price.
    prices_per_kwh: tuple[Decimal | None, ...]
    # Each change of band, in seconds after Monday 00:00 on the local clock, and the band's index.
    weekly_starts_s: tuple[_Seconds, ...] = (0,)
    weekly_bands: tuple[int, ...] = (0,)
    # If true, the above hold twelve weeks end to end: January's, then February's, and so on.
    weekly_by_month: bool = False
    # The clock that weekly bands follow, if it is not the deployment's.
    weekly_timezone: str | None = None
    # Changes in Unix seconds. These override the weekly bands, except where they are `WEEKLY`.
    dated_starts_s: tuple[_Seconds, ...] = ()
    dated_bands: tuple[int, ...] = ()
    # These override the band's price.
    interval_prices: IntervalPrices | None = None
    # If None, export is credited at the price of import.
    export_price_per_kwh: Decimal | None = None
    tiers: tuple[Tier, ...] = ()

    def __post_init__(self) -> None:
        if not 1 <= len(self.bands) <= MAX_BANDS:
            raise InputError(
                f"a tariff has 1 to {MAX_BANDS} bands, counting {UNSCHEDULED!r} where a dated "
                f"schedule has no default_band; this has {len(self.bands)}"
            )
        indices = set(range(len(self.bands)))
        thresholds = [tier.above_kwh for tier in self.tiers]
        if not all(Decimal(amount).is_finite() for amount in self.amounts):
            raise InputError("the tariff has an amount that is not a number")
        if not (
            len(self.prices_per_kwh) == len(self.bands) == len(set(self.bands))
            and max(map(len, self.bands)) <= MAX_BAND_CHARACTERS
            and len(self.weekly_starts_s) == len(self.weekly_bands)
            and len(self.dated_starts_s) == len(self.dated_bands)
            and self.weekly_starts_s[:1] == (0,)
            and set(self.weekly_bands) <= indices
            and set(self.dated_bands) <= indices | {WEEKLY}
            and all(map(_rises, (self.weekly_starts_s, self.dated_starts_s, thresholds)))
        ):
            raise InputError("the tariff's bands, prices and times do not match")
        if self.weekly_timezone is not None:
            parse_zone(self.weekly_timezone)

    @property
    def amounts(self) -> list[Decimal]:
        """Every decimal number in the tariff: its charge, prices and tiers."""
        amounts = [self.standing_charge_per_day, self.export_price_per_kwh, *self.prices_per_kwh]
        amounts += [n for tier in self.tiers for n in (tier.above_kwh, tier.extra_per_kwh)]
        return [amount for amount in amounts if amount is not None]

    @cached_property
    def _weekly(self) -> _Changes:
        return _Changes.of(self.weekly_starts_s, self.weekly_bands)

    @cached_property
    def _dated(self) -> _Changes:
        return _Changes.of(self.dated_starts_s, self.dated_bands)

    def band_of(self, time_s: ArrayLike, zone: str) -> NDArray[np.int64]:
        """The index in `bands` of each time.

        Weekly bands follow the clock in `zone`, unless the tariff names a zone of its own.
        """
        times = np.asarray(time_s, dtype=np.int64)
        dated = self.dated_bands_at(times)
        if len(self.weekly_bands) == 1:
            return np.where(dated == WEEKLY, self.weekly_bands[0], dated)
        local_s = times + _utc_offsets_s(times, self.weekly_timezone or zone)
        in_week_s = (local_s - _FIRST_MONDAY_S) % WEEK_S
        if self.weekly_by_month:
            months = local_s.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64)
            in_week_s += months % 12 * WEEK_S
        return np.where(dated == WEEKLY, self._weekly.at(in_week_s), dated)

    def price_units_at(self, time_s: NDArray[np.int64], length_s: int = 0) -> NDArray[np.int64]:
        """The mean interval price of `length_s` from each time; `NO_PRICE` for the band's."""
        if (prices := self.interval_prices) is None:
            return np.full(len(time_s), NO_PRICE)
        return prices.mean_from(time_s, length_s)

    def dated_bands_at(self, time_s: NDArray[np.int64]) -> NDArray[np.int64]:
        """The dated band of each time, or `WEEKLY` where there is none."""
        return self._dated.at(time_s)

    def is_dated(self, time_s: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Whether a schedule or a price file speaks of each time."""
        has_price = self.price_units_at(time_s) != NO_PRICE
        dated: NDArray[np.bool_] = has_price | (self.dated_bands_at(time_s) != WEEKLY)
        return dated

    def dated_changes_s(self) -> NDArray[np.int64]:
        """The times at which a dated band or an interval price may begin or end."""
        times_s = np.array(self.dated_starts_s, np.int64)
        if prices := self.interval_prices:
            return np.append(
                times_s, prices.first_s + prices.step_s * np.arange(len(prices.units) + 1)
            )
        return times_s

    def undated(self) -> "Tariff":
        """What stays the same while a schedule or a price file grows."""
        return replace(self, dated_starts_s=(), dated_bands=(), interval_prices=None)

    def since(self, time_s: int) -> "Tariff":
        """The same from `time_s` on, without the dated bands and prices before it."""
        past = max(bisect_right(self.dated_starts_s, time_s) - 1, 0)
        return replace(
            self,
            dated_starts_s=self.dated_starts_s[past:],
            dated_bands=self.dated_bands[past:],
            interval_prices=self.interval_prices and self.interval_prices.since(time_s),
        )


def _rises(values: Sequence[Any]) -> bool:
    return all(earlier < later for earlier, later in pairwise(values))


def _utc_offsets_s(time_s: NDArray[np.int64], zone: str) -> NDArray[np.int64]:
    days, inverse = np.unique(time_s // DAY_S, return_inverse=True)
    table = np.array([_offsets_on(day, zone) for day in days.tolist()], dtype=np.int64)
    before, change_s, after = table.reshape(-1, 3).T
    return np.where(time_s < change_s[inverse], before[inverse], after[inverse])


@lru_cache(maxsize=4096)
def _offsets_on(day: int, zone: str) -> tuple[int, int, int]:
    """The zone's offset at the start of a UTC day, when it changes, and the offset after."""

    def offset_s(time_s: int) -> int:
        offset = datetime.fromtimestamp(time_s, parse_zone(zone)).utcoffset()
        return int(offset.total_seconds()) if offset else 0

    early, late = day * DAY_S, (day + 1) * DAY_S
    before, after = offset_s(early), offset_s(late)
    while before != after and late - early > 1:
        middle = (early + late) // 2
        early, late = (middle, late) if offset_s(middle) == before else (early, middle)
    return before, late, after

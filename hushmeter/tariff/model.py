"""Tariffs: which band each moment is in, and what each band costs."""

from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from functools import cached_property, lru_cache
from typing import Literal

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray

from hushmeter.errors import InputError
from hushmeter.units import DAY_S, format_time, parse_zone

WEEK_S = 7 * DAY_S
# The band of a time that a dated schedule leaves out. It has no price.
UNSCHEDULED = "unscheduled"
# In `Tariff.dated_bands`: the weekly bands apply.
WEEKLY = -1
# A worker keeps 24 bytes for each band, meter and open period.
MAX_BANDS = 32
# At 14 bytes each, these keep the deployment's record under 1 MB.
MAX_DATED_CHANGES = 50_000

_FIRST_MONDAY_S = 4 * DAY_S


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
    currency_decimals: int = 2
    standing_charge_per_day: Decimal = Decimal(0)
    bands: tuple[str, ...] = ("flat",)
    # One for each band; None for `UNSCHEDULED`.
    prices_per_kwh: tuple[Decimal | None, ...]
    # Each change of band, in seconds after Monday 00:00 on the local clock, and the band's index.
    weekly_starts_s: tuple[int, ...] = (0,)
    weekly_bands: tuple[int, ...] = (0,)
    # The same in Unix seconds. These override the weekly bands, except where they are `WEEKLY`.
    dated_starts_s: tuple[int, ...] = ()
    dated_bands: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if not 1 <= len(self.bands) <= MAX_BANDS:
            raise InputError(
                f"a tariff has 1 to {MAX_BANDS} bands, counting {UNSCHEDULED!r} where a dated "
                f"schedule has no default_band; this has {len(self.bands)}"
            )
        if len(self.dated_starts_s) > MAX_DATED_CHANGES:
            raise InputError(f"a schedule may change band at most {MAX_DATED_CHANGES:,} times")
        indices = set(range(len(self.bands)))
        if not (
            len(self.prices_per_kwh) == len(self.bands)
            and len(self.weekly_starts_s) == len(self.weekly_bands)
            and len(self.dated_starts_s) == len(self.dated_bands)
            and self.weekly_starts_s[:1] == (0,)
            and set(self.weekly_bands) <= indices
            and set(self.dated_bands) <= indices | {WEEKLY}
        ):
            raise InputError("the tariff's bands, prices and times do not match")

    @cached_property
    def _weekly(self) -> _Changes:
        return _Changes.of(self.weekly_starts_s, self.weekly_bands)

    @cached_property
    def _dated(self) -> _Changes:
        return _Changes.of(self.dated_starts_s, self.dated_bands)

    def band_of(self, time_s: ArrayLike, zone: str) -> NDArray[np.int64]:
        """The index in `bands` of each time. Weekly bands follow the clock in `zone`."""
        times = np.asarray(time_s, dtype=np.int64)
        dated = self._dated.at(times)
        if len(self.weekly_bands) == 1:
            return np.where(dated == WEEKLY, self.weekly_bands[0], dated)
        in_week_s = (times + _utc_offsets_s(times, zone) - _FIRST_MONDAY_S) % WEEK_S
        return np.where(dated == WEEKLY, self._weekly.at(in_week_s), dated)

    def prices_for(
        self, recorded: "Tariff | None", time_s: NDArray[np.int64], zone: str
    ) -> tuple[Decimal | None, ...]:
        """This tariff's price for each band of `recorded`, under which the sums were kept.

        A sum cannot be split, so over `time_s` each recorded band must have one price here.
        """
        names = recorded.bands if recorded else ("",)
        kept = recorded.band_of(time_s, zone) if recorded else np.zeros_like(time_s)
        own = self.band_of(time_s, zone)
        prices: list[Decimal | None] = []
        for index, name in enumerate(names):
            bands, first = np.unique(own[kept == index], return_index=True)
            when = {
                self.prices_per_kwh[band]: format_time(int(time))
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

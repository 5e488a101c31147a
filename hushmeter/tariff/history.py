"""A deployment's tariff over time: the one it was created with, then the terms added since."""

from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Annotated, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from hushmeter.errors import InputError
from hushmeter.limits import MAX_TIME_S
from hushmeter.tariff.model import NO_PRICE, Tariff

_END_OF_TIME_S = 2 * MAX_TIME_S
# Every energy page repeats the terms' currency, amounts and tiers, and must still fit a record.
_MAX_TEXT_CHARACTERS = 100
_MAX_TIERS = 100


class TariffTerms(msgspec.Struct, frozen=True, tag="terms"):
    """A tariff that replaces all earlier ones from `from_s` on."""

    # Terms apply in this order, whatever the order in which they arrive. The first is 1 or more.
    serial: Annotated[int, msgspec.Meta(ge=1, lt=2**50)]
    from_s: Annotated[int, msgspec.Meta(ge=0, le=MAX_TIME_S)]
    tariff: Tariff
    # They only carry on the schedule or the prices of the terms before them.
    extends: bool = False

    def __post_init__(self) -> None:
        tariff = self.tariff
        if len(tariff.tiers) > _MAX_TIERS:
            raise InputError(f"added terms may have at most {_MAX_TIERS} tiers")
        if max(map(len, [tariff.currency, *map(str, tariff.amounts)])) > _MAX_TEXT_CHARACTERS:
            raise InputError(
                f"the tariff's currency and amounts may each be at most {_MAX_TEXT_CHARACTERS} "
                "characters long"
            )


class Rate(msgspec.Struct, frozen=True, array_like=True):
    """A band at one price. Energy is summed by rate, so a new price starts a new sum."""

    band: str = ""
    price_per_kwh: Decimal | None = None
    export_price_per_kwh: Decimal | None = None
    # Each interval has its own price, and so `price_per_kwh` is None.
    by_interval: bool = False


class RatedTimes(NamedTuple):
    """The rates in force at some times."""

    rates: tuple[Rate, ...]
    # For each time, its place in `rates`, and its interval price or `NO_PRICE`.
    index: NDArray[np.int64]  # type: ignore[assignment]
    price_units: NDArray[np.int64]


class TariffHistory:
    """The tariff in force at each time. With no tariff, all times have one rate and no price."""

    def __init__(self, tariff: Tariff | None, terms: Iterable[TariffTerms] = ()) -> None:
        self._first = tariff
        self.terms = sorted(terms, key=lambda added: added.serial)

    def add(self, terms: TariffTerms) -> bool:
        """Take new terms. Returns False if they are known already."""
        if any(known.serial == terms.serial for known in self.terms):
            return False
        self.terms = sorted([*self.terms, terms], key=lambda added: added.serial)
        return True

    def forget_before(self, time_s: int) -> None:
        """Drop the terms that later ones had replaced by `time_s`."""
        begun = [place for place, terms in enumerate(self.terms) if terms.from_s <= time_s]
        self.terms = self.terms[max(begun, default=0) :]

    def spans(self, start_s: int = 0, end_s: int = _END_OF_TIME_S) -> list[tuple[range, Tariff]]:
        """Each tariff in force within [start_s, end_s), with its seconds, oldest first."""
        spans = []
        starts = [(0, self._first), *((terms.from_s, terms.tariff) for terms in self.terms)]
        for from_s, tariff in reversed(starts):
            if tariff and (seconds := range(max(from_s, start_s), end_s)):
                spans.append((seconds, tariff))
            end_s = min(end_s, from_s)
        return spans[::-1]

    def at(self, time_s: int) -> Tariff | None:
        """The tariff in force at one time."""
        return next((tariff for _, tariff in self.spans(time_s, time_s + 1)), None)

    def rates_at(
        self, times_s: NDArray[np.int64], zone: str, known: Sequence[Rate] = (), interval_s: int = 0
    ) -> RatedTimes:
        """The rate at each of some sorted times. The `known` rates keep their places.

        Every band of a tariff gets a place, used or not, so with one tariff the places are its own.
        Interval prices are the means of the `interval_s` that starts at each time.
        """
        places = {rate: place for place, rate in enumerate(known)}
        index, units = np.full(len(times_s), -1), np.full(len(times_s), NO_PRICE)
        spans = self.spans(int(times_s[0]), int(times_s[-1]) + 1) if len(times_s) else []
        for seconds, tariff in spans:
            rows = slice(*np.searchsorted(times_s, [seconds.start, seconds.stop]))
            own = np.array([places.setdefault(rate, len(places)) for rate in rates_of(tariff)])
            units[rows] = tariff.price_units_at(times_s[rows], interval_s)
            bands = tariff.band_of(times_s[rows], zone)
            index[rows] = own[np.where(units[rows] == NO_PRICE, bands, -1)]
        if (index < 0).any():
            index[index < 0] = places.setdefault(Rate(), len(places))
        return RatedTimes(tuple(places), index, units)


def rates_of(tariff: Tariff | None) -> tuple[Rate, ...]:
    """A rate for each band, in order, then one for the interval prices if there are any."""
    if tariff is None:
        return (Rate(),)
    export = tariff.export_price_per_kwh
    bands = zip(tariff.bands, tariff.prices_per_kwh, strict=True)
    rates = tuple(Rate(band, price, export) for band, price in bands)
    if tariff.interval_prices is None:
        return rates
    return (*rates, Rate(tariff.bands[0], None, export, by_interval=True))

"""The `energy` topic's record: all that the bills of some meters need for one period."""

import math
import zlib
from dataclasses import dataclass, replace
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from hushmeter.errors import DecodeError
from hushmeter.ids import Ids, decode_ids
from hushmeter.tariff.calendar import RateCalendar
from hushmeter.wire.messages import Int64s
from hushmeter.wire.packing import pack, unpack

# The rows of `EnergyPage.service`. The first and the last step at which the meter was heard are
# held to one step outside the period, and a meter that is not retired has `NOT_RETIRED`.
# `LATE_TERMS` is 1 if terms arrived after a reading that they would have priced.
FIRST_STEP, LAST_STEP, RETIRED_STEP, LATE_TERMS = range(4)
NOT_RETIRED = 2**40

# The layers of `EnergyPage.priced`. With each price p split as p = high × 2¹⁶ + low, so that no sum
# can overflow, they are Σ high × watts, Σ low × watts, Σ p, and Σ ⌊p² / 2²³⌋.
COST_HIGH, COST_LOW, PRICES, PRICE_SQUARES = range(4)
PRICE_SPLIT_BITS = 16
PRICE_SQUARE_SHIFT = 23

# The rows of `EnergyPage.settled`, which are all 0 for a meter that has not settled. The span is in
# steps. `SUMS` is how many bands the home released. `BY_BAND` is 0 if only the totals can be used.
# `SPREAD` and `DOUBTED` count the readings that it guessed, and `CONTRADICTED` is 1 if it has sent
# another settlement that differs. Pages from before release 3 lack those three.
SETTLED_ROWS = 9
START_STEP, END_STEP, READINGS, SCALE_W, SUMS, BY_BAND, SPREAD, DOUBTED, CONTRADICTED = range(9)

_NOT_BY_METER = ("retired_feeders", "retired_times_s")


@dataclass(frozen=True)
class EnergyPage:
    """One period's sums for some of one partition's meters: a record of the `energy` topic.

    The last axis of each array is the meter, whose `readings` may be 0. A meter can move to another
    page of its partition, so where two pages have it, the higher version stands. A record with no
    value is the removal of an outdated version, and means nothing to a reader.
    """

    partition: int
    page: int
    period: str
    # Of two records for one (partition, page, period), the higher version stands.
    version: int
    # The period has passed the horizon, and only an erasure can change it.
    final: bool
    meters: Ids
    # These three have a row for each of the calendar's rates.
    readings: Int64s
    # Σ watts: energy in kWh is this × interval_s / 3,600,000.
    watts: Int64s
    scale_squares_w2: Int64s
    # None if the deployment's own tariff holds throughout. The rates are then its `rates_of`.
    calendar: RateCalendar | None = None
    # None on pages from release 1.
    service: Int64s | None = None
    # With interval prices: four layers, each with a row for each rate.
    priced: Int64s | None = None
    # With settlements: their details, and their Σ watts with a row for each of the calendar's
    # `bands`. Totals are in the first row.
    settled: Int64s | None = None
    import_watts: Int64s | None = None
    export_watts: Int64s | None = None
    # An entry for each retirement that this period announces, of an erased meter too.
    retired_feeders: Ids | None = None
    retired_times_s: Int64s | None = None
    # Only on a simulation's pages of true sums: by rate, the export that has a price of its own.
    # `watts` and `priced` then leave it out.
    exported_watts: Int64s | None = None
    # The feeder that each meter last reported under by the period's end, its newest noise scale or
    # 0, and whether its newest readings came in a batch. None on pages from before release 3.
    feeders: Ids | None = None
    scale_w: Int64s | None = None
    batched: NDArray[np.bool_] | None = None
    # The part of `readings`, `watts` and `scale_squares_w2` that was too noisy for the windows.
    unwindowed: Int64s | None = None

    @property
    def key(self) -> bytes:
        """The record's key. It holds the version, so a stale write cannot replace a newer page."""
        return f"{self.partition}|{self.period}|{self.page}|{self.version}".encode()

    @property
    def retirements(self) -> list[tuple[str, int]]:
        """The feeder and the time of each retirement. Over the newest pages, each stands once."""
        if self.retired_feeders is None or self.retired_times_s is None:
            return []
        feeders, times_s = decode_ids(self.retired_feeders), self.retired_times_s.tolist()
        return list(zip(feeders, times_s, strict=True))

    @property
    def numbers_per_meter(self) -> int:
        """How many numbers the page holds for each meter."""
        return sum(math.prod(a.shape[:-1]) for a in self.by_meter().values() if a.dtype.kind == "i")

    def by_meter(self) -> dict[str, NDArray[Any]]:
        """The arrays whose last axis is the meter, by name."""
        return {name: a for name, a in self._arrays().items() if name not in _NOT_BY_METER}

    def take(self, columns: NDArray[np.intp] | NDArray[np.bool_] | slice) -> "EnergyPage":
        """The same page with only the chosen meters."""
        arrays = {name: array[..., columns] for name, array in self.by_meter().items()}
        return replace(self, **arrays)  # type: ignore[arg-type]

    def checksum(self) -> int:
        """A number that changes when anything but the version does."""
        checksum = zlib.crc32(msgspec.msgpack.encode([self.final, self.calendar]))
        for array in self._arrays().values():
            checksum = zlib.crc32(array.tobytes(), checksum)
        return checksum

    def encode(self) -> bytes:
        """The record's value."""
        arrays = self._arrays()
        header = {k: v for k, v in vars(self).items() if k not in arrays and v is not None}
        return pack(header, arrays)

    @classmethod
    def decode(cls, data: bytes) -> "EnergyPage":
        """The page in one record."""
        header, arrays = unpack(data)
        values: dict[str, Any] = header | arrays
        try:
            values["calendar"] = msgspec.convert(header.get("calendar"), RateCalendar | None)
            return cls(**values)
        except (TypeError, msgspec.ValidationError):
            raise DecodeError("bad_record", "this is not an energy page") from None

    def _arrays(self) -> dict[str, NDArray[Any]]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}


def price_layers(price_units: Int64s) -> Int64s:
    """What a reading at each price adds to the layers of `priced`; the first two for each watt."""
    high, low = np.divmod(price_units, 1 << PRICE_SPLIT_BITS)
    return np.stack([high, low, price_units, price_units**2 >> PRICE_SQUARE_SHIFT])

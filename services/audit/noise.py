"""Finding meters whose readings vary too little for the noise that they declare.

Whatever a home uses, two readings with Laplace noise of scale s are within d·s of each other with
a chance of at most 1 - (1 + d / 2)·exp(-d). Each pair of readings thus gives a p-value, and
Fisher's method joins a week of them. So the rate of false alarms holds for any load.
"""

from collections import Counter
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.special import gammaincc

from hushmeter.units import DAY_S, format_time

# The most often that an honest meter is named, for each week of its readings.
FALSE_ALARM_RATE = 1e-7
# Each week is tested alone and with the one before, so a year of honest readings hides nothing.
_WEEK_S = 7 * DAY_S
_METER = np.dtype(
    [
        ("unpaired_watts", "<f8"),
        ("unpaired_scale_w", "<f8"),
        ("least_scale_w", "<f8"),
        ("is_heard", "?"),
    ]
)
_WEEK = np.dtype([("pairs", "<i4"), ("surprise", "<f8"), ("change", "<f4")])


class NoiseCheck:
    """The test of one partition's meters, which takes their readings in the order of arrival."""

    def __init__(self) -> None:
        self._names = pl.Series(dtype=pl.String)
        self._meters = np.zeros(0, _METER)
        self._weeks: dict[int, NDArray[np.void]] = {}

    def add_readings(self, readings: pl.DataFrame) -> None:
        """Take readings that count, whose `meter` is a category that is numbered from 0."""
        if readings.is_empty():
            return
        numbers = readings["meter"].to_physical().to_numpy().astype(np.intp)
        order = np.lexsort((readings["time_s"].to_numpy(), numbers))
        readings, numbers = readings[order], numbers[order]
        firsts = np.flatnonzero(np.diff(numbers, prepend=-1))
        held = self._admit(numbers[firsts], readings["meter"][firsts])

        watts = readings["watts"].to_numpy().astype(float)
        scale_w = np.sqrt(readings["scale_squares_w2"].to_numpy())
        np.minimum.at(held["least_scale_w"], numbers, scale_w)

        # A reading is paired with the one before it, which an earlier batch may have left over.
        before_w, before_scale_w = np.roll(watts, 1), np.roll(scale_w, 1)
        before_w[firsts] = held["unpaired_watts"][numbers[firsts]]
        before_scale_w[firsts] = held["unpaired_scale_w"][numbers[firsts]]
        counts = np.diff(firsts, append=len(numbers))
        starts = firsts - ~np.isnan(before_w[firsts])
        is_second = (np.arange(len(numbers)) - np.repeat(starts, counts)) % 2 == 1
        lasts = firsts + counts - 1
        held["unpaired_watts"][numbers[lasts]] = np.where(is_second[lasts], np.nan, watts[lasts])
        held["unpaired_scale_w"][numbers[lasts]] = scale_w[lasts]

        # Readings are whole watts, so two that are equal may be up to one apart.
        change = (np.abs(watts - before_w) + 1) / np.minimum(scale_w, before_scale_w).clip(min=1)
        chance = -np.expm1(np.log1p(change / 2) - change)
        weeks = readings["time_s"].to_numpy() // _WEEK_S
        for week in np.unique(weeks).tolist():
            rows = np.flatnonzero((weeks == week) & is_second)
            sums = self._weeks[week] = self._week(week)
            np.add.at(sums["pairs"], numbers[rows], 1)
            np.add.at(sums["surprise"], numbers[rows], -np.log(chance[rows]))
            np.add.at(sums["change"], numbers[rows], change[rows])

    def scales_w(self) -> Counter[int]:
        """How many meters have each scale as the least that they have declared."""
        return Counter(self._meters["least_scale_w"][self._meters["is_heard"]].astype(int).tolist())

    def too_little_noise(self) -> list[dict[str, Any]]:
        """Each meter that fails in some week, with the first and the last such week."""
        found: dict[int, dict[str, Any]] = {}
        for week in sorted(self._weeks):
            own, earlier = self._week(week), self._week(week - 1)
            fails = _fails(own["pairs"], own["surprise"])
            fails |= _fails(own["pairs"] + earlier["pairs"], own["surprise"] + earlier["surprise"])
            for number in np.flatnonzero(fails & (own["pairs"] > 0)).tolist():
                # With noise alone, two readings differ by 1.5 scales on average.
                ratio = float(own["change"][number] / own["pairs"][number]) / 1.5
                first = {
                    "meter": self._names[number],
                    "noise_scale_w": int(self._meters["least_scale_w"][number]),
                    "variation_ratio": round(ratio, 3),
                    "first_week": format_time(week * _WEEK_S),
                }
                entry = found.setdefault(number, first)
                entry["last_week"] = format_time(week * _WEEK_S)
                entry["variation_ratio"] = min(entry["variation_ratio"], round(ratio, 3))
        return list(found.values())

    def _week(self, week: int) -> NDArray[np.void]:
        return _padded(self._weeks.get(week, np.zeros(0, _WEEK)), len(self._meters))

    def _admit(self, numbers: NDArray[np.intp], names: pl.Series) -> NDArray[np.void]:
        """Make room for these distinct, sorted meters, and return all meters' rows."""
        held = self._meters = _padded(self._meters, int(numbers[-1]) + 1)
        is_new = ~held["is_heard"][numbers]
        if is_new.any():
            held[numbers[is_new]] = (np.nan, 1, np.inf, True)
            self._names = self._names.extend_constant(None, len(held) - len(self._names))
            self._names.scatter(numbers[is_new], names.filter(is_new).cast(pl.String))
        return held


def _fails(pairs: NDArray[Any], surprise: NDArray[Any]) -> NDArray[np.bool_]:
    """Fisher's method, at half the rate, since each week is tested twice."""
    fails: NDArray[np.bool_] = gammaincc(pairs.clip(min=1), surprise) < FALSE_ALARM_RATE / 2
    return fails


def _padded(rows: NDArray[np.void], length: int) -> NDArray[np.void]:
    return (
        rows if len(rows) >= length else np.append(rows, np.zeros(length - len(rows), rows.dtype))
    )

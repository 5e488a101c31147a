"""The daily shape of a feeder's demand for each meter, learnt from its noisy sums.

A day's sums are gathered as whole numbers and folded into the shape when the next day starts, so
the shape never depends on how windows were batched, and never holds the window being estimated.
"""

from collections.abc import Iterator
from datetime import datetime
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from hushmeter.units import DAY_S, parse_zone

Floats = NDArray[np.float64]
Int64s = NDArray[np.int64]
States = NDArray[np.void]

_MOST_BINS = 96
# What is left of a day's weight one day later.
_DAILY_MEMORY = 0.93
# What a weekday counts for in a weekend's shape, and the reverse.
_OTHER_DAYS = 0.2
_SMOOTHING_S = 1800
# No shape, a smoothed one for where noise dominates, and a sharp one for where it does not.
FLAT, SMOOTH, SHARP = range(3)


class DailyShape:
    """Learns and predicts in the fields of a state that `fields` lists."""

    def __init__(self, interval_s: int) -> None:
        self._interval_s = interval_s
        self._bins = bins = min(DAY_S // interval_s, _MOST_BINS)
        self._bin_s = DAY_S / bins
        reach = int(3 * _SMOOTHING_S / self._bin_s)
        self._kernel = {
            shift: float(np.exp(-((shift * self._bin_s / _SMOOTHING_S) ** 2) / 2))
            for shift in range(-reach, reach + 1)
        }
        self.fields = [
            ("day", "<i8"),
            # Watts, then meters: today's, and the faded sums of past weekdays and weekends.
            ("today", "<i8", (2, bins)),
            ("past", "<f4", (2, 2, bins)),
            # SMOOTH and SHARP, for today.
            ("shape", "<f4", (2, bins)),
        ]

    def start_day(self, states: States, day: int) -> None:
        """Fold each state's last day into its past, and work out the shape of `day`."""
        past = states["past"] * np.float64(_DAILY_MEMORY)
        past[np.arange(len(states)), _is_weekend(states["day"])] += states["today"]
        weekend = int(_is_weekend(np.array(day)))
        sharp = past[:, weekend] + _OTHER_DAYS * past[:, 1 - weekend]
        smooth = np.zeros_like(sharp)
        for shift, weight in self._kernel.items():
            smooth += weight * np.roll(sharp, shift, axis=-1)
        # A time of day that has not been seen falls back on its neighbours, then on the mean.
        whole = np.ascontiguousarray(sharp).sum(axis=-1, keepdims=True)
        shape_w = whole[:, 0] / np.maximum(whole[:, 1], 1e-9)
        prior = 1e-4 * whole[:, 1] / self._bins + 1e-9
        for index, sums in enumerate((smooth, sharp)):
            shape_w = (sums[:, 0] + prior * shape_w) / (sums[:, 1] + prior)
            states["shape"][:, index] = shape_w
        states["past"], states["today"], states["day"] = past, 0, day

    def predict_w(self, states: States, clock_s: Int64s) -> Floats:
        """Each shape at each time of day, as [time, state, shape]."""
        place = (clock_s + self._interval_s / 2) / self._bin_s - 0.5
        left = np.floor(place).astype(np.int64)
        before, after = (states["shape"][:, :, (left + n) % self._bins] for n in (0, 1))
        shapes_w = np.zeros((len(clock_s), len(states), 3))
        shapes_w[..., SMOOTH:] = np.moveaxis(before + (place - left) * (after - before), -1, 0)
        return shapes_w

    def learn(self, states: States, clock_s: Int64s, watts: Int64s, meters: Int64s) -> None:
        """Add windows, as [time, state] and zero where absent, to today's sums."""
        bins = clock_s * self._bins // DAY_S
        for index, values in enumerate((watts, meters)):
            np.add.at(states["today"][:, index].T, bins, values)


def by_local_day(time_s: Int64s, timezone: str) -> Iterator[tuple[int, slice, Int64s]]:
    """For each local day among rising times: its number, its rows, and their times of day."""
    local_s = time_s + [_offset_s(timezone, t // 900) for t in time_s.tolist()]
    days, clock_s = np.divmod(local_s, DAY_S)
    starts = np.flatnonzero(np.diff(days, prepend=-1, append=-1)).tolist()
    for start, end in pairwise(starts):
        yield int(days[start]), slice(start, end), clock_s[start:end]


@lru_cache(maxsize=4096)
def _offset_s(timezone: str, quarter_hour: int) -> int:
    offset = datetime.fromtimestamp(quarter_hour * 900, parse_zone(timezone)).utcoffset()
    return int(offset.total_seconds()) if offset else 0


def _is_weekend(day: Int64s) -> Int64s:
    # 1970-01-01 was a Thursday.
    return ((day + 3) % 7 >= 5).astype(np.int64)

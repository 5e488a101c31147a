"""What the analysis finds. An episode is a span in which one statistic is out of bounds."""

from enum import IntEnum
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from services.monitor.analysis.scans import Bools, with_start
from services.view.results import Int64s

# In place of an episode's end: it has none yet.
OPEN = 2**40


class Statistic(IntEnum):
    """What can be out of bounds."""

    # The period's largest error is above the paper's bound on its mean.
    BOUND = 0
    # One window's error is too large.
    EXCURSION = 1
    # The errors have a lasting offset; and there is over half the evidence for one.
    OFFSET = 2
    LIKELY_OFFSET = 3
    # The noise is not what the meters declare.
    NOISE = 4
    # A few meters declare most of the noise.
    NOISY_METER = 5
    # There are references, or were, and no error.
    UNOBSERVED = 6
    # The head end is not believed.
    HEAD_END = 7
    # Fewer meters report than usual; and more do.
    SILENCE = 8
    JOINED = 9
    # The meters are silent, and the head end reads next to nothing.
    DARK = 10
    # The load is above the warning level; above the rating; and surely above it.
    HIGH = 11
    OVER = 12
    SURELY_OVER = 13


# What is known of these changes while they last, so their `latest` measure is kept up to date.
_FOLLOWED = (Statistic.OFFSET, Statistic.LIKELY_OFFSET, Statistic.SILENCE, Statistic.JOINED)
FOLLOWED_BITS = sum(1 << statistic for statistic in _FOLLOWED)


class Measure(msgspec.Struct, frozen=True, array_like=True):
    """A `Finding` at one step, with the count of meters that reported there."""

    meters: int
    value: float
    limit: float
    margin: float = 0.0
    reason: int = 0
    windows: int = 0


class Episode(msgspec.Struct, frozen=True, array_like=True):
    """A statistic that was out of bounds from the step `start` up to `end`."""

    statistic: Statistic
    start: int
    end: int
    opening: Measure
    latest: Measure


_Numbers = NDArray[Any] | float


class Finding(NamedTuple):
    """Where a statistic is out of bounds, its value, and the limit that it was held against."""

    active: Bools
    value: _Numbers
    limit: _Numbers
    # How far off `value` may be, or how much of it chance explains.
    margin: _Numbers = 0.0
    # A code of the statistic's own, such as a `Doubt`.
    reason: _Numbers = 0
    # How many windows `value` is the mean of.
    windows: _Numbers = 0


class Findings:
    """A block's findings. `bits_before` has a bit for each statistic that was out of bounds."""

    def __init__(
        self, steps: Int64s, meters: Int64s, bits_before: Int64s, found: dict[Statistic, Finding]
    ) -> None:
        self.steps, self._meters, self._before, self._found = steps, meters, bits_before, found
        self.bits: Int64s = np.zeros(meters.shape, np.int64)
        for statistic, finding in found.items():
            self.bits |= finding.active * (1 << statistic)

    def episodes(self, column: int, stop: int) -> list[Episode]:
        """One asset's episodes, cut to the block. Those still going at its end last to `stop`.

        One that ended just as the block began is there too, with no length.
        """
        bits = with_start(self._before[column], self.bits[:, column])
        seen, last = int(np.bitwise_or.reduce(bits)), len(self.steps) - 1
        episodes = []
        for statistic in (one for one in self._found if seen >> one & 1):
            edges = np.flatnonzero(np.diff(bits >> statistic & 1, prepend=0, append=0)) - 1
            for start, end in np.maximum(edges, 0).reshape(-1, 2).tolist():
                opening = self._measure(statistic, start, column)
                is_followed = statistic in _FOLLOWED
                latest = self._measure(statistic, min(end, last), column) if is_followed else None
                span = int(self.steps[start]), int(self.steps[end]) if end <= last else stop
                episodes.append(Episode(statistic, *span, opening, latest or _NO_MEASURE))
        return episodes

    def _measure(self, statistic: Statistic, time: int, column: int) -> Measure:
        value, limit, margin, reason, windows = (
            numbers[time, column] if isinstance(numbers, np.ndarray) else numbers
            for numbers in self._found[statistic][1:]
        )
        meters = int(self._meters[time, column])
        return Measure(meters, float(value), float(limit), float(margin), int(reason), int(windows))


_NO_MEASURE = Measure(0, 0.0, 0.0)

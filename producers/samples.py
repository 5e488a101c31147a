"""Samples of power to energy on intervals, for the live meter and the file reader alike."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

# How long a sample holds when no other follows, unless the user says otherwise.
DEFAULT_HOLD_S = 3600


@dataclass(frozen=True, repr=False)
class IntervalEnergy:
    """A row for each series and step that samples cover, in whole or in part, in their order."""

    # The index of the row's first sample, from which to look up its series or its line.
    sample: NDArray[np.intp]
    steps: NDArray[np.int64]
    energy_wh: NDArray[np.float64]
    covered_s: NDArray[np.float64]

    @property
    def mean_watts(self) -> NDArray[np.float64]:
        """The mean over the part of each interval that is covered."""
        return self.energy_wh * 3600 / self.covered_s


def integrate_power(
    time_s: ArrayLike,
    watts: ArrayLike,
    interval_s: int,
    hold_s: ArrayLike = DEFAULT_HOLD_S,
    series: ArrayLike = 0,
) -> IntervalEnergy:
    """Each sample holds until the next of its series, and for `hold_s` at most.

    Samples are sorted by series, then by time; of several at one time, the last stands. A NaN ends
    the sample before it and covers nothing. `hold_s` may differ from sample to sample, as it must
    if a series is to stop at its last one.
    """
    starts_s = np.asarray(time_s, np.float64)
    power = np.asarray(watts, np.float64)
    labels = np.broadcast_to(series, starts_s.shape)
    ends_s = starts_s + np.asarray(hold_s, np.float64)
    np.minimum(ends_s[:-1], starts_s[1:], out=ends_s[:-1], where=labels[1:] == labels[:-1])

    # Cut each sample's span at the edges of intervals.
    first_steps = np.floor(starts_s / interval_s).astype(np.int64)
    pieces = np.ceil(ends_s / interval_s).astype(np.int64) - first_steps
    pieces[np.isnan(power) | (ends_s <= starts_s)] = 0
    sample = np.repeat(np.arange(len(pieces)), pieces)
    steps = first_steps[sample] + np.arange(len(sample)) - (np.cumsum(pieces) - pieces)[sample]
    covered_s = np.minimum(ends_s[sample], (steps + 1) * interval_s)
    covered_s -= np.maximum(starts_s[sample], steps * interval_s)

    # Add up the pieces that share a series and a step.
    fresh = np.ones(len(sample), np.bool_)
    fresh[1:] = (steps[1:] != steps[:-1]) | (labels[sample[1:]] != labels[sample[:-1]])
    firsts = np.flatnonzero(fresh)
    return IntervalEnergy(
        sample[firsts],
        steps[firsts],
        np.add.reduceat(power[sample] * covered_s, firsts) / 3600,
        np.add.reduceat(covered_s, firsts),
    )

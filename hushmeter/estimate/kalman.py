"""A cleaner estimate of demand, from the noisy sums and their known variance alone.

Demand for each meter is a daily shape plus a departure from it. A bank of scalar Kalman filters
follows the departure, each with its own guess at the shape and at how fast the departure moves.
Their estimates are mixed by how well each has been predicting, so nothing needs tuning. Where
demand jumps, or noise is slight, the quickest filter takes over, and that one is the raw sum.

The filter is causal, and post-processing costs no privacy.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hushmeter.errors import InputError
from hushmeter.estimate.daily_shape import (
    FLAT,
    SHARP,
    SMOOTH,
    DailyShape,
    Floats,
    Int64s,
    States,
    by_local_day,
)
from hushmeter.units import check_interval_s

# Each filter's shape, the variance that its departure gains in a step as a share of the noise's,
# and the hours in which a departure fades.
_BANK = [
    *((FLAT, gain, np.inf) for gain in (1e-4, 3e-3, 0.03, 0.2, 1, 5, 30, 300, 1e4, 1e7, 1e13)),
    *((SMOOTH, gain, 8) for gain in (0.04, 0.12, 0.4)),
    *((SHARP, gain, 8) for gain in (0.1, 0.3, 1, 4, 20, 100)),
]
# The chance, in each step, that another filter becomes the right one: one that has often been
# right for this feeder, or any at all.
_SWITCH_TO_USUAL = 0.02
_SWITCH_TO_ANY = 1e-4
_USUAL_STEPS = 200
_BANK_FIELDS = ("departure_w", "variance_w2", "weight", "usual_weight")
# How far one home's demand is from the mean of all, which matters when only some report.
_HOME_SPREAD_W = 1000.0


class Estimate(NamedTuple):
    """The true sum of the meters that reported, and that estimate's standard deviation."""

    watts: Floats
    sd_w: Floats


def estimate_demand(
    time_s: ArrayLike,
    watts: ArrayLike,
    meters: ArrayLike,
    scale_squares_w2: ArrayLike,
    interval_s: int,
    timezone: str = "UTC",
) -> Estimate:
    """Estimates for one feeder's windows, in time order. Each uses only those up to itself."""
    times = np.asarray(time_s, np.int64)
    if times.ndim != 1 or (np.diff(times) <= 0).any():
        raise InputError("the windows' times must be a list that rises")
    try:
        sums, counts, squares = (
            np.broadcast_to(np.asarray(column, np.int64), times.shape)[:, None]
            for column in (watts, meters, scale_squares_w2)
        )
    except ValueError:
        raise InputError("watts, meters and scale_squares_w2 need a number for each time") from None
    if (counts < 1).any() or (squares < 1).any():
        raise InputError("every window needs at least one meter, and some noise")
    demand = DemandFilter(interval_s, timezone)
    expected = np.maximum.accumulate(counts).astype(np.float64)
    found = demand.update(np.zeros(1, demand.state), times, sums, counts, squares, expected)
    return Estimate(found.watts[:, 0], found.sd_w[:, 0])


class DemandFilter:
    """Runs many feeders at once. Each has a row of dtype `state`, which starts as zeros."""

    def __init__(self, interval_s: int, timezone: str = "UTC") -> None:
        self._interval_s = check_interval_s(interval_s)
        self._timezone = timezone
        self._shape = DailyShape(interval_s)
        shapes, self._gains, fade_h = np.array(_BANK).T.copy()
        self._shapes = shapes.astype(np.intp)
        self._fade = np.exp(-interval_s / 3600 / fade_h)
        bank = [(name, "<f8", len(_BANK)) for name in _BANK_FIELDS]
        self.state = np.dtype([("time_s", "<i8"), *bank, *self._shape.fields])

    def update(
        self,
        states: States,
        time_s: Int64s,
        watts: Int64s,
        meters: Int64s,
        scale_squares_w2: Int64s,
        expected_meters: Floats,
    ) -> Estimate:
        """Advance `states` over windows given as [time, feeder]; no meters means no window."""
        found = Estimate(np.zeros(watts.shape), np.zeros(watts.shape))
        for day, rows, clock_s in by_local_day(time_s, self._timezone):
            present = meters[rows] > 0
            self._start_day(states, present, day)
            sums = np.where(present, watts[rows], 0)
            count = np.maximum(meters[rows], 1).astype(np.float64)
            expected = np.maximum(expected_meters[rows], count)
            mean_w = sums / count
            noise_w2 = 2 * np.maximum(scale_squares_w2[rows], 1.0) / count**2
            # Those who reported are not quite like the whole feeder.
            sample_w2 = _HOME_SPREAD_W**2 * (1 / count - 1 / expected)
            surprise_w = mean_w[..., None] - self._shape.predict_w(states, clock_s)
            correction_w, variance_w2 = self._filter(
                states,
                time_s[rows],
                present,
                surprise_w.take(self._shapes, axis=-1),
                noise_w2 + sample_w2,
                noise_w2 * count / expected,
            )
            self._shape.learn(states, clock_s, sums, meters[rows])
            share = noise_w2 / (noise_w2 + sample_w2)
            found.watts[rows] = count * (mean_w - share * correction_w)
            found.sd_w[rows] = count * np.sqrt(share**2 * variance_w2 + share * sample_w2)
        return found

    def _start_day(self, states: States, present: np.ndarray, day: int) -> None:
        if not len(turning := np.flatnonzero(present.any(axis=0) & (states["day"] < day))):
            return
        some, midnight = states[turning], np.zeros(1, np.int64)
        before_w = self._shape.predict_w(some, midnight)[0]
        self._shape.start_day(some, day)
        # The shape changes, and the demand that each filter believes in must not.
        some["departure_w"] += (before_w - self._shape.predict_w(some, midnight)[0])[
            :, self._shapes
        ]
        states[turning] = some

    def _filter(
        self,
        states: States,
        time_s: Int64s,
        present: np.ndarray,
        surprise_w: Floats,
        noise_w2: Floats,
        usual_noise_w2: Floats,
    ) -> tuple[Floats, Floats]:
        """How much of each window's mean is noise, and the variance of what is left."""
        seen_s = np.maximum.accumulate(np.vstack([states["time_s"], present * time_s[:, None]]))
        states["time_s"] = seen_s[-1]
        # A first window follows a gap since 1970, so every filter starts out believing it.
        gap = (time_s[:, None] - seen_s[:-1]) // self._interval_s
        drift_w2 = usual_noise_w2[..., None] * self._gains
        if (gap > 1).any():
            missed = np.maximum(gap - 1, 0) * usual_noise_w2
            drift_w2 += missed[..., None] * (self._gains + 0.01)
        noise_w2 = noise_w2[..., None]
        fade, fade2 = self._fade, self._fade**2
        x, p, w, usual = (np.ascontiguousarray(states[name]) for name in _BANK_FIELDS)
        corrections, variances, weights = np.empty((3, *surprise_w.shape))
        for t, everyone in enumerate(np.logical_and.reduce(present, axis=1).tolist()):
            before = x, p, w, usual
            p = p * fade2 + drift_w2[t]
            error = surprise_w[t] - x * fade
            precision = 1 / (p + noise_w2[t])
            noise_share = noise_w2[t] * precision
            x = surprise_w[t] - np.multiply(error, noise_share, out=corrections[t])
            p = np.multiply(p, noise_share, out=variances[t])
            misfit = error * error * precision
            misfit -= misfit.min(axis=1, keepdims=True)
            w = (w + _SWITCH_TO_USUAL * usual + _SWITCH_TO_ANY / len(_BANK)) * np.sqrt(precision)
            w *= np.exp(-0.5 * np.minimum(misfit, 200))
            w = np.divide(w, w.sum(axis=1, keepdims=True), out=weights[t])
            usual = usual + (w - usual) / _USUAL_STEPS
            if not everyone:
                x, p, w, usual = np.where(present[t, :, None], (x, p, w, usual), before)
        for name, value in zip(_BANK_FIELDS, (x, p, w, usual), strict=True):
            states[name] = value
        correction = (weights * corrections).sum(axis=-1)
        spread = (corrections - correction[..., None]) ** 2
        return correction, (weights * (variances + spread)).sum(axis=-1)

"""Tomorrow's load: the daily shape that the filter uses, plus part of the last day's departure.

It learns from a head end's readings where there are any, and else from the noisy sums. The band
comes from how far the load has strayed from the shape.
"""

import numpy as np
from numpy.typing import NDArray

from hushmeter.estimate.daily_shape import (
    SHARP,
    SMOOTH,
    DailyShape,
    Floats,
    Int64s,
    States,
    by_local_day,
)
from hushmeter.estimate.kalman import Estimate
from hushmeter.units import DAY_S

# The share of the last day's mean departure that lasts into the next.
_LASTING = 0.6
# The sharp shape keeps loads that switch by the clock, and the smooth one has less noise. This is
# the sharp one's share with no noise, and the noise, as a share of the load, that halves it.
_SHARP_SHARE, _HALVING_NOISE = 0.7, 0.15
# What is left of a day's weight in the band one day later.
_BAND_MEMORY = 0.7
# Before any day has shown it, the forecast is taken to miss by this share of the mean load (s.d.).
_FIRST_MISS = 0.2
# The share of an estimate's own variance that the misses, measured against it, leave out.
_OWN_DOUBT = 0.1
# The share of a miss that is the same at any load. The rest grows with the load.
_EVEN_MISS = 0.5
# A day's sums: of steps, of departures from the shape and their squares, and of the samples' sizes
# and their noise. Powers are in units of 10 W, so that their squares stay whole numbers that fit.
_STEPS, _DEPARTURE, _SQUARE, _SIZE, _NOISE = range(5)
_UNIT_W = 10


class Forecaster:
    """Learns and predicts for many assets at once. Each has a row of `state`, at first zeros."""

    def __init__(self, interval_s: int, timezone: str) -> None:
        self._interval_s, self._timezone = interval_s, timezone
        self._shape = DailyShape(interval_s)
        sums = [("sums", "<i8", 5), ("last_sums", "<i8", 5), ("faded_sums", "<f8", 5)]
        self.state = np.dtype(
            [("steps", "<i8"), ("steps_before_today", "<i8"), *sums, *self._shape.fields]
        )

    def learn(
        self,
        states: States,
        time_s: Int64s,
        known: NDArray[np.bool_],
        sample: Estimate,
        best: Estimate,
    ) -> None:
        """Take the loads that are `known`, as [time, asset].

        The shape is learnt from `sample`, which may be noisy but does not lag as `best` can.
        """
        for day, rows, clock_s in by_local_day(time_s, self._timezone):
            if len(turning := np.flatnonzero(known[rows].any(axis=0) & (states["day"] < day))):
                some = states[turning]
                some["faded_sums"] = _BAND_MEMORY * some["faded_sums"] + some["sums"]
                some["last_sums"], some["sums"] = some["sums"], 0
                some["steps_before_today"] = some["steps"]
                self._shape.start_day(some, day)
                states[turning] = some
            # Until a whole day has been learnt there is no shape to depart from.
            counted = known[rows] & (states["steps_before_today"] * self._interval_s >= 0.8 * DAY_S)
            departure = (best.watts[rows] - self._shape_w(states, clock_s)) / _UNIT_W
            square = departure**2 + _OWN_DOUBT * (best.sd_w[rows] / _UNIT_W) ** 2
            size, noise = np.abs(best.watts[rows]) / _UNIT_W, sample.sd_w[rows] / _UNIT_W
            terms = np.stack([np.ones_like(size), departure, square, size, noise], axis=-1)
            whole = np.rint(np.minimum(terms, 2.0**50)).astype(np.int64)
            states["sums"] += (whole * counted[..., None]).sum(axis=0)
            sample_w = np.rint(sample.watts[rows] * known[rows]).astype(np.int64)
            self._shape.learn(states, clock_s, sample_w, known[rows].astype(np.int64))
            states["steps"] += known[rows].sum(axis=0)

    def is_ready(self, states: States) -> NDArray[np.bool_]:
        """Which assets have about a day to go by."""
        ready: NDArray[np.bool_] = states["steps"] * self._interval_s >= 0.9 * DAY_S
        return ready

    def predict(self, states: States, time_s: Int64s) -> tuple[Floats, Floats]:
        """The load at these times and its standard deviation, as [time, asset]."""
        load_w = np.empty((len(time_s), len(states)))
        for day, rows, clock_s in by_local_day(time_s, self._timezone):
            ahead = states.copy()
            self._shape.start_day(ahead, day)
            load_w[rows] = self._shape_w(ahead, clock_s)
        steps_a_day = DAY_S / self._interval_s
        # The last 24 hours are today so far, and the rest of them from yesterday.
        rest = np.maximum(1 - states["sums"][:, _STEPS] / steps_a_day, 0)
        recent = states["sums"] + rest[:, None] * states["last_sums"]
        load_w += _LASTING * _UNIT_W * recent[:, _DEPARTURE] / steps_a_day

        seen = states["faded_sums"] + states["sums"]
        size_w = np.maximum(np.abs(load_w).mean(axis=0), 1)
        first_steps = steps_a_day / 8
        misses_w2 = _UNIT_W**2 * seen[:, _SQUARE]
        misses_w2 += first_steps * (_FIRST_MISS * size_w) ** 2
        sd_w = np.sqrt(misses_w2 / (seen[:, _STEPS] + first_steps))
        sd_w = sd_w * (_EVEN_MISS + (1 - _EVEN_MISS) * np.abs(load_w) / size_w)
        return load_w, sd_w

    def _shape_w(self, states: States, clock_s: Int64s) -> Floats:
        shapes_w = self._shape.predict_w(states, clock_s)
        noise = states["faded_sums"][:, _NOISE] / (
            _HALVING_NOISE * states["faded_sums"][:, _SIZE] + 1
        )
        sharp = _SHARP_SHARE / (1 + noise**2)
        shape_w: Floats = sharp * shapes_w[..., SHARP] + (1 - sharp) * shapes_w[..., SMOOTH]
        return shape_w

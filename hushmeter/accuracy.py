"""What privacy noise costs, after Hale, Barooah, Parker and Yazdani, with the true values beside.

c = b/ε is the noise scale. Logarithms are natural, and maxima are of the signed error. The
functions for standard deviations and bounds broadcast over NumPy arrays.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hushmeter.errors import InputError
from hushmeter.tails import Floats, Maximum

# The paper proves its bounds on a mean maximum for at least this many errors.
MIN_BOUND_COUNT = 43
_LOWER_FACTOR = 0.478


class Bounds(NamedTuple):
    """The paper's bounds on a maximum: two on its mean, and one on its standard deviation.

    They assume Gaussian errors, and `lower` holds only from `MIN_BOUND_COUNT` errors on.
    """

    lower: Floats
    upper: Floats
    sd_upper: Floats


def noise_sd(scale_squares: ArrayLike) -> Floats:
    """√(2·Σc²): the standard deviation of the noise in a sum of readings, in the unit of c."""
    return np.sqrt(2 * _at_least(0, scale_squares, "Σc²"))


def maximum_bounds(scale_squares: ArrayLike, count: ArrayLike) -> Bounds:
    """Bounds on the largest of `count` sums, each with this Σc², in the unit of c.

    Where the sums differ, the upper bounds hold with the largest Σc², and the lower with the least.
    """
    squares = _at_least(0, scale_squares, "Σc²")
    root = np.sqrt(squares * np.log(_at_least(1, count, "the number of errors")))
    return Bounds(_LOWER_FACTOR * root, 2 * root, np.sqrt(8 * squares) + np.zeros_like(root))


def bill_sd_kwh(scale_kw: ArrayLike, steps: ArrayLike, interval_s: ArrayLike) -> Floats:
    """c·Δt·√(2K): the standard deviation of one bill's error, whose mean is zero."""
    return noise_sd(_bill_squares(scale_kw, steps, interval_s))


def settled_bill_sd_kwh(scale_kw: ArrayLike, interval_s: int, bands: int = 1) -> Floats:
    """The s.d. of a bill from a noisy settlement of scale b/εₛ: two sums for each band."""
    return bill_sd_kwh(scale_kw, 2 * bands, interval_s)


def worst_bill_bounds_kwh(
    scale_kw: ArrayLike, steps: ArrayLike, interval_s: ArrayLike, meters: ArrayLike
) -> Bounds:
    """0.478 and 2 times c·Δt·√(K log N), around the mean of the largest overcharge of N."""
    return maximum_bounds(_bill_squares(scale_kw, steps, interval_s), meters)


def worst_bill_kwh(
    scale_kw: float, steps: int, interval_s: int, meters: int, *, absolute: bool = False
) -> Maximum:
    """The true distribution of the largest overcharge, or of the largest error if `absolute`."""
    return Maximum(meters, steps, float(bill_sd_kwh(scale_kw, steps, interval_s)), absolute)


def aggregate_sd_kw(scale_kw: ArrayLike, meters: ArrayLike) -> Floats:
    """c·√(2N): the standard deviation of the error in one step's total, whose mean is zero."""
    return noise_sd(_squares(scale_kw, meters))


def max_error_bounds_kw(scale_kw: ArrayLike, meters: ArrayLike, steps: ArrayLike) -> Bounds:
    """0.478 and 2 times c·√(N log K), around the mean of the largest error in K totals."""
    return maximum_bounds(_squares(scale_kw, meters), steps)


def max_error_kw(scale_kw: float, meters: int, steps: int, *, absolute: bool = False) -> Maximum:
    """The true distribution of the largest error in `steps` totals."""
    return Maximum(steps, meters, float(aggregate_sd_kw(scale_kw, meters)), absolute)


def berry_esseen_terms(distance: float) -> int:
    """9/(8η²): terms enough to prove a sum of Laplace variables within `distance` of Gaussian.

    The paper's 9/(64η²c⁶) cubes the variance where the theorem cubes the standard deviation.
    """
    if not 0 < distance <= 1:
        raise InputError("the distance must be above 0 and at most 1")
    return math.ceil(round(9 / (8 * distance**2), 6))


def event_size_kw(power_kw: float, duration_s: float, interval_s: int) -> float:
    """P·T/Δt: an event's change to the readings, summed. With b this large, ε covers it."""
    if not (power_kw > 0 and duration_s > 0 and interval_s > 0):
        raise InputError("an event needs a power, a duration and an interval above zero")
    return power_kw * duration_s / interval_s


def event_epsilon(power_kw: float, duration_s: float, interval_s: int, scale_kw: float) -> float:
    """ε·P·(T/Δt)/b: the privacy loss at which noise of this scale protects the event."""
    if not scale_kw > 0:
        raise InputError("the noise scale must be above zero")
    return event_size_kw(power_kw, duration_s, interval_s) / scale_kw


def _squares(scale: ArrayLike, terms: ArrayLike) -> Floats:
    return _at_least(0, scale, "the noise scale") ** 2 * _at_least(0, terms, "a count")


def _bill_squares(scale_kw: ArrayLike, steps: ArrayLike, interval_s: ArrayLike) -> Floats:
    return _squares(scale_kw, steps) * (_at_least(0, interval_s, "the interval") / 3600) ** 2


def _at_least(least: int, value: ArrayLike, name: str) -> Floats:
    numbers = np.asarray(value, dtype=np.float64)
    if not (numbers >= least).all():
        raise InputError(f"{name} must be at least {least}")
    return numbers

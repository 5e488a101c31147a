"""The exact distribution of privacy noise: a sum of Laplace variables, and the largest of many.

A sum of n Laplace variables of scale 1 is √(2G)·Z, with G ~ Gamma(n) and Z standard normal. That
holds the same for every real n ≥ 1, so one integral over G serves one meter and ten million.
Every probability here is one-sided. Arguments broadcast, and a scalar gives a NumPy scalar.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import gammaln, log_ndtr, ndtri

from hushmeter.errors import InputError

Floats = NDArray[np.float64]

# Trapezoid nodes in ln G, in widths of the integrand's peak. The left side is the long one.
_NODE_STEP = 0.4
_NODES = np.arange(-28, 9, _NODE_STEP)
_ROWS_AT_ONCE = 512
# Past this many terms the sum is Gaussian to every digit that is kept.
_GAUSSIAN_TERMS = 1e14
# Past this many standard deviations every tail is zero in floating point.
_FARTHEST_SD = 1e4
_TABLE_GRID = np.linspace(0, 1, 8193)


def laplace_sum_tail(x: ArrayLike, terms: ArrayLike) -> Floats:
    """P(S > x), where S sums `terms` independent Laplace variables of scale 1."""
    n = _checked_terms(terms)
    return _tail(np.asarray(x, dtype=np.float64) / np.sqrt(2 * n), n)


def laplace_sum_quantile(tail: ArrayLike, terms: ArrayLike) -> Floats:
    """The x at which `laplace_sum_tail` is `tail`.

    For a single `tail`, a table over all `terms` is made once, and later calls only look it up.
    """
    n = _checked_terms(terms)
    p = _checked_probability(tail)
    z = np.interp(n**-0.5, _TABLE_GRID, _table(float(p))) if p.ndim == 0 else _quantile(p, n)
    return np.multiply(z, np.sqrt(2 * n))


def noise_tail(error: ArrayLike, scale_squares: ArrayLike, max_scale: ArrayLike) -> Floats:
    """P(noise > error) for a sum of readings with this Σc² and this largest c, in one unit.

    Exact where all scales are equal. Otherwise the sum is taken as fewer readings, all of the
    largest scale: the same variance with a heavier far tail, so an alarm level errs high.
    """
    terms = _equivalent_terms(scale_squares, max_scale)
    return laplace_sum_tail(np.divide(error, max_scale), terms)


def noise_quantile(tail: ArrayLike, scale_squares: ArrayLike, max_scale: ArrayLike) -> Floats:
    """The error at which `noise_tail` is `tail`."""
    quantile = laplace_sum_quantile(tail, _equivalent_terms(scale_squares, max_scale))
    return np.asarray(max_scale, dtype=np.float64) * quantile


def kolmogorov_distance(terms: float) -> float:
    """The largest gap between the distribution of the sum and a Gaussian of the same variance."""
    z = np.linspace(0, 3, 1501)
    return float(np.abs(_tail(z, _checked_terms(terms)) - np.exp(log_ndtr(-z))).max())


@dataclass(frozen=True)
class Maximum:
    """The largest of `count` independent errors, each with standard deviation `error_sd`.

    Each error sums `terms` Laplace variables; `math.inf` makes it Gaussian, as in the paper. The
    maximum is of the signed error, or of its size if `absolute`.
    """

    count: float
    terms: float
    error_sd: float = 1.0
    absolute: bool = False

    def __post_init__(self) -> None:
        if not (1 <= self.count < math.inf and self.terms >= 1 and self.error_sd >= 0):
            raise InputError("a maximum needs count ≥ 1, terms ≥ 1 and error_sd ≥ 0")

    @property
    def mean(self) -> float:
        """The maximum's expected value."""
        return self._moments[0]

    @property
    def sd(self) -> float:
        """The maximum's standard deviation."""
        return self._moments[1]

    def quantile(self, probability: ArrayLike) -> Floats:
        """The level that the maximum stays under with this probability."""
        return self._at(np.log(_checked_probability(probability)))

    def _at(self, log_probability: Floats) -> Floats:
        log_below = log_probability / self.count
        above, n = -np.expm1(log_below), np.float64(min(self.terms, _GAUSSIAN_TERMS))
        if self.absolute:
            return self.error_sd * _quantile(above / 2, n)
        # From the nearer end, so that a probability close to 1 keeps its digits.
        z = _quantile(np.minimum(above, np.exp(log_below)), n)
        return self.error_sd * np.where(above < 0.5, z, -z)[()]

    @cached_property
    def _moments(self) -> tuple[float, float]:
        # Against a Gumbel variable, which it tends to, a maximum is nearly a straight line.
        gumbel = np.arange(-3.5, 26, 0.1 if self.count >= 30 else 0.02)
        weights = np.exp(-gumbel - np.exp(-gumbel))
        levels = self._at(-np.exp(-gumbel))
        mean = float(np.average(levels, weights=weights))
        return mean, math.sqrt(np.average((levels - mean) ** 2, weights=weights))


def _checked_terms(terms: ArrayLike) -> Floats:
    n = np.asarray(terms, dtype=np.float64)
    if not ((n >= 1) & (n < math.inf)).all():
        raise InputError("a sum needs a finite number of terms, at least 1")
    return n


def _checked_probability(probability: ArrayLike) -> Floats:
    p = np.asarray(probability, dtype=np.float64)
    if not ((p > 0) & (p < 1)).all():
        raise InputError("a probability must lie between 0 and 1, exclusive")
    return p


def _equivalent_terms(scale_squares: ArrayLike, max_scale: ArrayLike) -> Floats:
    scale = np.asarray(max_scale, dtype=np.float64)
    if not (scale > 0).all():
        raise InputError("the largest noise scale must be above zero")
    terms: Floats = np.maximum(np.asarray(scale_squares, dtype=np.float64) / scale**2, 1.0)
    return terms


def _tail(z: Floats, n: Floats) -> Floats:
    """The tail at `z` standard deviations."""
    upper = np.exp(_log_tail_and_density(np.minimum(np.abs(z), _FARTHEST_SD), n)[0])
    return np.where(z < 0, 1 - upper, upper)[()]


def _quantile(tail: Floats, n: Floats | np.float64) -> Floats:
    """In standard deviations. The log tail is concave, so Newton's method converges."""
    nearer = np.minimum(tail, 1 - tail)
    z = -ndtri(nearer) + np.zeros_like(n)
    for _ in range(50):
        log_tail, log_density = _log_tail_and_density(z, n)
        step = (log_tail - np.log(nearer)) * np.exp(log_tail - log_density)
        z = np.maximum(z + step, 0)
        # The error that remains is about the square of the last step.
        if (np.abs(step) < 1e-5).all():
            break
    return np.where(tail > 0.5, -z, z)[()]


@lru_cache(maxsize=256)
def _table(tail: float) -> Floats:
    """The quantile in standard deviations, over a grid of 1/√terms, in which it is smooth."""
    curve = np.polynomial.Chebyshev.interpolate(
        lambda root: _quantile(np.asarray(tail), root**-2.0), 40, domain=[0, 1]
    )
    return np.asarray(curve(_TABLE_GRID), dtype=np.float64)


def _log_tail_and_density(z: Floats, n: Floats | np.float64) -> tuple[Floats, Floats]:
    """Both at `z` ≥ 0 standard deviations, in pieces that stay in the processor's cache."""
    z, terms = np.broadcast_arrays(z, np.minimum(n, _GAUSSIAN_TERMS))
    flat_z, flat_terms = z.reshape(-1, 1), terms.reshape(-1, 1)
    logs = np.empty((2, z.size))
    for row in range(0, z.size, _ROWS_AT_ONCE):
        rows = slice(row, row + _ROWS_AT_ONCE)
        logs[:, rows] = _integrate(flat_z[rows], flat_terms[rows])
    return logs[0].reshape(z.shape), logs[1].reshape(z.shape)


def _integrate(z: Floats, n: Floats) -> Floats:
    # In v = ln(G/n) the integrand has one peak, whose place and width are known closely.
    root = np.sqrt(1 + 2 * z**2 / n)
    width = (n * root) ** -0.5
    v = np.log((1 + root) / 2) + width * _NODES
    # n·ln n - n - ln Γ(n), by Stirling's series where the terms would cancel.
    constant = np.where(
        n < 1000, n * np.log(n) - n - gammaln(n), np.log(n / math.tau) / 2 - 1 / (12 * n)
    )
    log_weight = constant + np.log(width * _NODE_STEP) - n * (np.expm1(v) - v)
    scaled = z * np.exp(-v / 2)
    parts = log_weight + np.stack([log_ndtr(-scaled), -(scaled**2 + v + math.log(math.tau)) / 2])
    peak = parts.max(axis=-1)
    # The floor spares `exp` its slow path for results that underflow.
    total = np.exp(np.maximum(parts - peak[..., None], -700)).sum(axis=-1)
    logs: Floats = peak + np.log(total)
    return logs

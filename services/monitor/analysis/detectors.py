"""The three error alerts, which share one false-alarm budget.

A window's noise is a sum of Laplace variables: a Gaussian whose variance is itself drawn from a
Gamma distribution. Every level below allows for that, taking a feeder with mixed scales as fewer
meters of its largest scale, which has heavier tails.

Drift and noise mismatch use CUSUM: evidence adds up from window to window, is never below zero,
fires at a level, and resolves on coming back to zero.
"""

import math
from functools import cache

import numpy as np
from scipy.special import erf, erfc, gammaincinv

from hushmeter.tails import noise_quantile
from hushmeter.units import DAY_S
from hushmeter.wire.alert import AlertKind
from services.monitor.analysis.scans import Bools, Finding, hold, latch, total_since, with_start
from services.view.layout import Rows
from services.view.results import Floats, Int64s

# Shares of the budget. The rest is kept back, so that a finite trial stays within it too.
_EXCURSION_SHARE, _DRIFT_SHARE, _NOISE_SHARE = 0.15, 0.3, 0.15
_BUDGET_S = 30 * DAY_S
# Windows back within the threshold after which an excursion is over.
_CALM_WINDOWS = 12
# In standard deviations: the offset that is found soonest, and the most that one window counts.
_DRIFT_SDS = 0.5
_MOST_SDS = 4.0
# Log-likelihood ratios for noise halved and doubled, for each unit of squared error.
_LESS, _MORE = 1.5, 0.375
# The columns of evidence: drift up and down; large drift up and down, which only dates its start;
# less noise and more.
_DATING = slice(0, 4)
# Standard errors that hold a drift's true size 95% of the time when it fires. Two would not: it
# fires on a run of bad luck, and its start is a guess.
_MARGIN_ERRORS = 3
# Squared errors are summed in thousandths, since sums of whole numbers are exact.
_PARTS = 1000

STATE = np.dtype(
    [
        ("judged", "<i8"),
        ("last_error_w", "<f8"),
        ("last_tolerance_w", "<f8"),
        ("calm", "<i8"),
        ("evidence", "<f8", 6),
        # The total and count of what each column has seen since it was last zero.
        ("total", "<i8", 6),
        ("count", "<i8", 6),
        ("active", "?", 8),
    ]
)


class ErrorDetectors:
    """Runs many feeders at once. Each has a row of dtype `STATE`, which starts as zeros."""

    def __init__(self, false_alarm_budget: float, interval_s: int) -> None:
        # Each detector has two sides.
        chance = false_alarm_budget * interval_s / _BUDGET_S / 2
        self._excursion_tail = chance * _EXCURSION_SHARE
        # Siegmund's approximation to the rate of false alarms; for noise, the bound exp(-level).
        drift = math.log(_DRIFT_SDS**2 / 2 / (chance * _DRIFT_SHARE)) - 1.166 * _DRIFT_SDS
        noise = -math.log(chance * _NOISE_SHARE)
        self._levels = np.array([drift] * 4 + [noise] * 2)

    def threshold_w(self, scale_squares_w2: Int64s, max_scale_w: Int64s) -> Floats:
        """The size of error that privacy noise passes no more often than the budget allows."""
        return np.ceil(noise_quantile(self._excursion_tail, scale_squares_w2, max_scale_w))

    def update(
        self,
        states: Rows,
        judged: Bools,
        error_w: Int64s,
        scale_squares_w2: Int64s,
        max_scale_w: Int64s,
        tolerance_w: Floats,
        drift_margin_w: Floats | None = None,
    ) -> dict[AlertKind, Finding]:
        """Advance `states` over the `judged` windows, given as [time, feeder].

        The reference may be off by `tolerance_w`, in any pattern, without using up the budget.
        `drift_margin_w` is filled with how far off the size of a drift may be.
        """
        threshold_w = self.threshold_w(scale_squares_w2, max_scale_w) + tolerance_w
        beyond = judged & (np.abs(error_w) > threshold_w)
        calm = total_since(states["calm"], beyond, judged)
        excursion = latch(states["active"][:, 6], beyond, calm >= _CALM_WINDOWS)

        sd_w = np.sqrt(2.0 * scale_squares_w2)
        terms = np.maximum(scale_squares_w2 / max_scale_w.astype(np.float64) ** 2, 1)
        gains, seen, counted = _evidence(states, judged, error_w, tolerance_w, sd_w, terms)
        evidence = states["evidence"]
        # In place, each row's gain becomes the evidence after it.
        for row in gains:
            row += evidence
            evidence = np.minimum(np.maximum(row, 0, out=row), self._levels, out=row)
        spent = gains == 0
        active = latch(states["active"][:, :6], gains >= self._levels, spent)
        total = total_since(states["total"], spent, seen)
        count = total_since(states["count"], spent, counted)
        states["calm"], states["evidence"] = calm[-1], evidence
        states["total"], states["count"] = total[-1], count[-1]
        states["active"][:, :6], states["active"][:, 6] = active[-1], excursion[-1]

        mean = total / np.maximum(count, 1)
        likeliest_start = (mean * total)[..., _DATING].argmax(axis=-1, keepdims=True)
        drift_w = np.take_along_axis(mean, likeliest_start, -1)[..., 0]
        if drift_margin_w is not None:
            windows = np.maximum(np.take_along_axis(count, likeliest_start, -1)[..., 0], 1)
            drift_margin_w[:] = _MARGIN_ERRORS * sd_w / np.sqrt(windows) + tolerance_w
        ratio = np.sqrt(np.where(active[..., 4], mean[..., 4], mean[..., 5]) / _PARTS)
        return {
            "error_excursion": Finding(excursion, error_w.astype(np.float64), threshold_w),
            "error_drift": Finding(active[..., 0] | active[..., 1], drift_w, tolerance_w),
            "noise_mismatch": Finding(active[..., 4] | active[..., 5], ratio, np.ones_like(ratio)),
        }


def _evidence(
    states: Rows, judged: Bools, error_w: Int64s, tolerance_w: Floats, sd_w: Floats, terms: Floats
) -> tuple[Floats, Int64s, Bools]:
    """For each window and column: the evidence gained, what was seen, and whether it counts."""
    # Extra noise is judged on the differences within pairs of windows, which a drift leaves alone.
    number = states["judged"] + np.cumsum(judged, axis=0)
    paired = judged & (number % 2 == 0)
    states["judged"] = number[-1]
    before = []
    for name, values in (("last_error_w", error_w), ("last_tolerance_w", tolerance_w)):
        held = with_start(states[name], hold(states[name], judged, values))
        states[name] = held[-1]
        before.append(held[:-1])
    jump_w = np.maximum(np.abs(error_w - before[0]) - tolerance_w - before[1], 0)
    jump2 = np.minimum((jump_w / sd_w) ** 2 / 2, 1e9)
    z2 = np.minimum((error_w / sd_w) ** 2, 1e9)

    # With these offsets, exp(gain) has a mean of at most 1 on a healthy feeder.
    grid, less_offset, more_offset = _noise_offsets()
    drift_offset = -terms * np.log1p(-(_DRIFT_SDS**2) / 2 / terms)
    gains = np.empty((*judged.shape, 6))
    for column, sign in enumerate((1, -1)):
        z = np.clip((sign * error_w - tolerance_w) / sd_w, -_MOST_SDS, _MOST_SDS)
        gains[..., column] = _DRIFT_SDS * z - drift_offset
        gains[..., column + 2] = 2 * z - 2
    gains[..., 4] = -_LESS * z2 - np.interp(1 / terms, grid, less_offset)
    gains[..., 5] = _MORE * np.minimum(jump2, _MOST_SDS**2) - np.interp(
        1 / terms, grid, more_offset
    )
    counted = np.stack([judged] * 5 + [paired], axis=-1)
    seen = np.stack([error_w] * 4 + [(_PARTS * x).astype(np.int64) for x in (z2, jump2)], axis=-1)
    return gains * counted, seen * counted, counted


@cache
def _noise_offsets() -> tuple[Floats, Floats, Floats]:
    """ln E[exp(gain)] for less and for more noise, over a grid of 1/terms."""
    grid = np.linspace(1e-6, 1, 17)
    nodes, weights = np.polynomial.legendre.leggauss(64)
    # The noise's variance, relative to its mean, at evenly weighted quantiles.
    variance = gammaincinv(1 / grid[:, None], (nodes + 1) / 2) * grid[:, None]
    less = (1 + 2 * _LESS * variance) ** -0.5
    # exp(_MORE·z²) against a Gaussian up to the cap; imaginary roots give the growing case.
    root = np.sqrt((1 - 2 * _MORE * variance).astype(complex))
    cap = _MOST_SDS / np.sqrt(2 * variance)
    more = (erf(cap * root) / root).real + math.exp(_MORE * _MOST_SDS**2) * erfc(cap)
    return grid, np.log(less @ weights / 2), np.log(more @ weights / 2)

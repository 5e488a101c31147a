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
from services.monitor.analysis.errors import WindowErrors
from services.monitor.analysis.scans import Bools, Finding, latch, previous, run_length, total_since
from services.view.layout import Rows
from services.view.results import Floats, Int64s

# Shares of the budget. The rest is kept back, so that a finite trial stays within it too.
_EXCURSION_SHARE, _DRIFT_SHARE, _NOISE_SHARE = 0.15, 0.3, 0.15
_BUDGET_S = 30 * DAY_S
# Windows back within the threshold after which an excursion is over.
_CALM_WINDOWS = 12
# In standard deviations: the offset that is found soonest, and the most that one window counts.
# A completed error gets a larger one, since small offsets are what missing meters leave.
_DRIFT_SDS, _COMPLETED_DRIFT_SDS = 0.5, 0.75
_MOST_SDS = 4.0
# The offset that missing meters leave is taken to stay within this many of its own s.d.
_LASTING_SDS = 3.5
# An offset of this many standard deviations, lasting some hours, is lost in the noise.
_HIDDEN_SDS = 0.3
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
        ("tested", "<i8"),
        ("last_error_w", "<f8"),
        ("last_sensor_w", "<f8"),
        ("last_sd_w", "<f8"),
        ("calm", "<i8"),
        ("evidence", "<f8", 6),
        # The total and count of what each column has seen since it was last zero.
        ("total", "<i8", 6),
        ("count", "<i8", 6),
        ("active", "?", 8),
    ]
)


class ErrorDetectors:
    """The three tests, for many feeders at once. Each has a row of `STATE`, at first zeros."""

    def __init__(self, false_alarm_budget: float, interval_s: int) -> None:
        # Each detector has two sides.
        chance = false_alarm_budget * interval_s / _BUDGET_S / 2
        self._excursion_tail = chance * _EXCURSION_SHARE
        # Siegmund's approximation to the rate of false alarms; for noise, the bound exp(-level).
        drift = math.log(_DRIFT_SDS**2 / 2 / (chance * _DRIFT_SHARE)) - 1.166 * _DRIFT_SDS
        noise = -math.log(chance * _NOISE_SHARE)
        self._levels = np.array([drift] * 4 + [noise] * 2)

    def update(self, states: Rows, errors: WindowErrors) -> dict[AlertKind, Finding]:
        """Advance `states` over the windows that `errors.tested` marks.

        The reference may be off by its sensor error, in any pattern, without using up the budget.
        """
        tested, error_w = errors.tested, errors.error_w
        tolerance_w = errors.sensor_w + np.ceil(np.maximum(errors.above_w, errors.below_w))
        chance_w = noise_quantile(self._excursion_tail, errors.squares_w2, errors.max_scale_w)
        threshold_w = np.ceil(chance_w) + tolerance_w
        beyond = tested & (np.abs(error_w) > threshold_w)
        calm = run_length(states["calm"], tested, ~beyond)
        excursion = latch(states["active"][:, 6], beyond, calm >= _CALM_WINDOWS)

        sd_w = np.sqrt(2 * errors.squares_w2)
        offset_sds = np.where(errors.completed, _COMPLETED_DRIFT_SDS, _DRIFT_SDS)
        # An offset b multiplies the rate of false drifts by about exp(2·b·level / offset_sds).
        # Averaged over a Gaussian b, that is the same as an offset of this size.
        lasting = errors.lasting_sd_w / sd_w
        allowed = np.minimum(self._levels[0] / offset_sds * lasting, _LASTING_SDS)
        # One large home matters only where the noise is too weak to hide it.
        large_w = errors.large_home_w - _HIDDEN_SDS * sd_w
        either_w = errors.sensor_w + np.maximum(allowed * errors.lasting_sd_w, large_w)
        sides_w = either_w + errors.above_w, either_w + errors.below_w
        gains, seen, counted = _evidence(states, errors, sd_w, offset_sds, sides_w)
        evidence = states["evidence"]
        # In place, each row's gain becomes the evidence after it.
        for row in gains:
            row += evidence
            evidence = np.minimum(np.maximum(row, 0, out=row), self._levels, out=row)
        spent = gains == 0
        active = latch(states["active"][:, :6], gains >= self._levels, spent)
        total = total_since(states["total"], spent, seen)
        count = total_since(states["count"], spent, counted)
        states["evidence"] = evidence
        states["total"], states["count"] = total[-1], count[-1]
        states["active"][:, :6], states["active"][:, 6] = active[-1], excursion[-1]

        mean = total / np.maximum(count, 1)
        likeliest_start = (mean * total)[..., _DATING].argmax(axis=-1, keepdims=True)
        drift_w = np.take_along_axis(mean, likeliest_start, -1)[..., 0]
        windows = np.maximum(np.take_along_axis(count, likeliest_start, -1)[..., 0], 1)
        limit_w = np.where(drift_w > 0, *sides_w)
        margin_w = _MARGIN_ERRORS * sd_w / np.sqrt(windows) + limit_w
        ratio = np.sqrt(np.where(active[..., 4], mean[..., 4], mean[..., 5]) / _PARTS)
        return {
            "error_excursion": Finding(excursion, error_w.astype(np.float64), threshold_w),
            "error_drift": Finding(active[..., 0] | active[..., 1], drift_w, limit_w, margin_w),
            "noise_mismatch": Finding(active[..., 4] | active[..., 5], ratio, np.ones_like(ratio)),
        }


def _evidence(
    states: Rows,
    errors: WindowErrors,
    sd_w: Floats,
    offset_sds: Floats,
    sides_w: tuple[Floats, Floats],
) -> tuple[Floats, Int64s, Bools]:
    """For each window and column: the evidence gained, what was seen, and whether it counts.

    `sides_w` holds the offsets, up and down, that are no evidence of drift.
    """
    tested, error_w = errors.tested, errors.error_w
    # Extra noise is tested on the differences within pairs of windows, which a drift leaves alone.
    number = states["tested"] + np.cumsum(tested, axis=0)
    paired = tested & (number % 2 == 0)
    states["tested"] = number[-1]
    last_w = previous(states["last_error_w"], tested, error_w)
    last_sensor_w = previous(states["last_sensor_w"], tested, errors.sensor_w)
    last_sd_w = previous(states["last_sd_w"], tested, sd_w)
    jump_w = np.maximum(np.abs(error_w - last_w) - errors.sensor_w - last_sensor_w, 0)
    jump2 = np.minimum(jump_w**2 / (sd_w**2 + last_sd_w**2), 1e9)
    # The missing meters' variance is only a cautious guess, so too little noise is tested without.
    z2 = np.minimum((error_w / np.sqrt(2 * errors.noise_squares_w2)) ** 2, 1e9)

    # With these offsets, exp(gain) has a mean of at most 1 on a healthy feeder.
    terms = np.maximum(errors.squares_w2 / errors.max_scale_w**2, 1)
    grid, less_offset, more_offset = _noise_offsets()
    drift_offset = -terms * np.log1p(-(offset_sds**2) / 2 / terms)
    gains = np.empty((*tested.shape, 6))
    for column, sign in enumerate((1, -1)):
        z = np.clip((sign * error_w - sides_w[column]) / sd_w, -_MOST_SDS, _MOST_SDS)
        gains[..., column] = offset_sds * z - drift_offset
        gains[..., column + 2] = 2 * z - 2
    gains[..., 4] = -_LESS * z2 - np.interp(1 / terms, grid, less_offset)
    gains[..., 5] = _MORE * np.minimum(jump2, _MOST_SDS**2) - np.interp(
        1 / terms, grid, more_offset
    )
    counted = np.stack([tested] * 5 + [paired], axis=-1)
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

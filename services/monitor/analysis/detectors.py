"""The three tests of the error, which share one false-alarm budget.

A window's noise is a sum of Laplace variables: a Gaussian whose variance is itself drawn from a
Gamma distribution. Every level below allows for that, taking a feeder with mixed scales as fewer
meters of its largest scale, which has heavier tails.

An offset and a noise mismatch use CUSUM: evidence adds up from window to window, is never below
zero, and fires at a level. Noise mismatch ends when its evidence is back at zero. An offset can be
too small to keep its evidence up, so it ends only on evidence that it has gone.
"""

import math
from enum import IntFlag
from functools import cache

import numpy as np
from scipy.special import erf, erfc, gammaincinv

from hushmeter.tails import noise_quantile
from hushmeter.units import DAY_S
from services.monitor.analysis.episodes import Finding, Statistic
from services.monitor.analysis.errors import WindowErrors
from services.monitor.analysis.scans import Bools, hold, latch, previous, run_length, total_since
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
# The columns of evidence: that there is an offset, up or down; that there is a large one, which
# only dates its start; that there is less noise or more; and that an offset has gone.
_UP, _DOWN, _FAR_UP, _FAR_DOWN, _LESS_NOISE, _MORE_NOISE, _UP_GONE, _DOWN_GONE = range(8)
_OFFSET, _DATING = slice(_UP, _DOWN + 1), slice(_UP, _FAR_DOWN + 1)
_NOISE, _GONE = slice(_LESS_NOISE, _MORE_NOISE + 1), slice(_UP_GONE, _DOWN_GONE + 1)
# The evidence that ends an offset. One of half a standard deviation, which is about the least that
# is found, then seldom seems to end within a month.
_GONE_LEVEL = 8.0
# The share of the evidence for an offset from which one is likely.
_LIKELY_SHARE = 0.55
# Standard errors that hold a drift's true size 95% of the time when it fires. Two would not: it
# fires on a run of bad luck, and its start is a guess.
_MARGIN_ERRORS = 3
# A rare home draws so much that its silence leaves up to this many times the offset allowed.
_RARE_HOME_LIMITS = 4
# Squared errors are summed in thousandths, since sums of whole numbers are exact.
_PARTS = 1000

STATE = np.dtype(
    [
        ("tested", "<i8"),
        ("last_error_w", "<f8"),
        ("last_sensor_w", "<f8"),
        ("last_sd_w", "<f8"),
        ("limit_w", "<f8"),
        ("margin_w", "<f8"),
        ("calm", "<i8"),
        ("evidence", "<f8", 8),
        # The total and count of what each column has seen since it was last zero.
        ("total", "<i8", 8),
        ("count", "<i8", 8),
        ("excursion", "?"),
        *((name, "?", 2) for name in ("noise", "offset", "likely_offset")),
        # The errors' total and count since ever, and where those stood when an offset began.
        *((name, "<i8") for name in ("errors_w", "errors_before_w", "tested_before")),
    ]
)


class AlsoFits(IntFlag):
    """What could leave a shortfall of an offset's size, other than unmetered load."""

    LOSSES = 1
    SILENT_HOMES = 2


class ErrorDetectors:
    """The three tests, for many assets at once. Each has a row of `STATE`, at first zeros."""

    def __init__(self, false_alarm_budget: float, interval_s: int) -> None:
        # Each detector has two sides.
        chance = false_alarm_budget * interval_s / _BUDGET_S / 2
        self._excursion_tail = chance * _EXCURSION_SHARE
        # Siegmund's approximation to the rate of false alarms; for noise, the bound exp(-level).
        drift = math.log(_DRIFT_SDS**2 / 2 / (chance * _DRIFT_SHARE)) - 1.166 * _DRIFT_SDS
        noise = -math.log(chance * _NOISE_SHARE)
        self._levels = np.array([drift] * 4 + [noise] * 2 + [_GONE_LEVEL] * 2)

    def update(self, states: Rows, errors: WindowErrors) -> dict[Statistic, Finding]:
        """Advance `states` over the windows that `errors.tested` marks.

        The reference may be off by its sensor error, in any pattern, without using up the budget.
        """
        sd_w = np.sqrt(2 * errors.squares_w2)
        offset_sds = np.where(errors.completed, _COMPLETED_DRIFT_SDS, _DRIFT_SDS)
        sides_w = self._allowed_w(errors, sd_w, offset_sds)
        number = total_since(states["tested"], np.zeros_like(errors.tested), errors.tested)
        evidence, seen, counted = _evidence(states, errors, number, sd_w, offset_sds, sides_w)
        # In place, each row's gain becomes the evidence after it.
        held = states["evidence"]
        for row in evidence:
            row += held
            held = np.minimum(np.maximum(row, 0, out=row), self._levels, out=row)
        states["evidence"] = held
        spent, shares = evidence == 0, evidence / self._levels
        total = total_since(states["total"], spent, seen)
        count = total_since(states["count"], spent, counted)

        noise = latch(states["noise"], shares[..., _NOISE] >= 1, spent[..., _NOISE])
        squares = total[..., _NOISE] / np.maximum(count[..., _NOISE], 1) / _PARTS
        ratio = np.sqrt(np.where(noise[..., 0], squares[..., 0], squares[..., 1]))
        return {
            Statistic.EXCURSION: self._excursion(states, errors),
            Statistic.NOISE: Finding(_either(noise), ratio, 1.0),
            **_offsets(states, errors, number, shares, (total, count), sd_w, sides_w),
        }

    def _excursion(self, states: Rows, errors: WindowErrors) -> Finding:
        tolerance_w = errors.sensor_w + np.ceil(np.maximum(errors.above_w, errors.below_w))
        chance_w = noise_quantile(self._excursion_tail, errors.squares_w2, errors.max_scale_w)
        threshold_w = np.ceil(chance_w) + tolerance_w
        beyond = errors.tested & (np.abs(errors.error_w) > threshold_w)
        calm = run_length(states["calm"], errors.tested, ~beyond)
        active = latch(states["excursion"], beyond, calm >= _CALM_WINDOWS)
        return Finding(active, errors.error_w, threshold_w)

    def _allowed_w(
        self, errors: WindowErrors, sd_w: Floats, offset_sds: Floats
    ) -> tuple[Floats, Floats]:
        """The offsets, up and down, that are no evidence of anything."""
        # An offset b multiplies the rate of false drifts by about exp(2·b·level / offset_sds).
        # Averaged over a Gaussian b, that is the same as an offset of this size.
        lasting = errors.lasting_sd_w / sd_w
        allowed = np.minimum(self._levels[_UP] / offset_sds * lasting, _LASTING_SDS)
        # One large home matters only where the noise is too weak to hide it.
        large_w = errors.large_home_w - _HIDDEN_SDS * sd_w
        either_w = errors.sensor_w + np.maximum(allowed * errors.lasting_sd_w, large_w)
        return either_w + errors.above_w, either_w + errors.below_w


def _offsets(
    states: Rows,
    errors: WindowErrors,
    number: Int64s,
    shares: Floats,
    seen: tuple[Int64s, Int64s],
    sd_w: Floats,
    sides_w: tuple[Floats, Floats],
) -> dict[Statistic, Finding]:
    """An offset, likely or sure, with its mean and its total since it probably began."""
    gone, was_sure = shares[..., _GONE] >= 1, _either(states["offset"])
    # What is left of the evidence for an offset that has gone must not start another.
    evidence = shares[..., _OFFSET] * (shares[..., _GONE] <= 0.5)
    likely = latch(states["likely_offset"], evidence >= _LIKELY_SHARE, gone)
    sure = _either(latch(states["offset"], evidence >= 1, gone))

    # Its start is dated afresh at each window until it is sure, and then stays.
    totals, counts = (values[..., _DATING] for values in seen)
    likeliest = (totals / np.maximum(counts, 1) * totals).argmax(axis=-1, keepdims=True)
    total_w, count = (np.take_along_axis(v, likeliest, -1)[..., 0] for v in (totals, counts))
    dating = ~np.concatenate([was_sure[None], sure[:-1]])
    all_w = total_since(states["errors_w"], np.zeros_like(sure), errors.error_w * errors.tested)
    before_w = hold(states["errors_before_w"], dating, all_w - total_w)
    before = hold(states["tested_before"], dating, number - count)
    states["errors_before_w"], states["tested_before"] = before_w[-1], before[-1]

    total_w, windows = all_w - before_w, np.maximum(number - before, 1)
    # A step with a reference and no window yet has no allowance of its own.
    limit_w = hold(states["limit_w"], errors.tested, np.where(total_w > 0, *sides_w))
    margin_w = hold(
        states["margin_w"], errors.tested, _MARGIN_ERRORS * sd_w / np.sqrt(windows) + limit_w
    )
    states["limit_w"], states["margin_w"] = limit_w[-1], margin_w[-1]
    mean_w = total_w / windows
    fits = AlsoFits.LOSSES * (-mean_w <= errors.most_losses_w)
    fits += AlsoFits.SILENT_HOMES * (errors.completed & (-mean_w <= _RARE_HOME_LIMITS * limit_w))
    found = Finding(sure, mean_w, limit_w, margin_w, fits, windows)
    return {
        Statistic.OFFSET: found,
        Statistic.LIKELY_OFFSET: found._replace(active=_either(likely)),
    }


def _either(sides: Bools) -> Bools:
    return sides[..., 0] | sides[..., 1]


def _evidence(
    states: Rows,
    errors: WindowErrors,
    number: Int64s,
    sd_w: Floats,
    offset_sds: Floats,
    sides_w: tuple[Floats, Floats],
) -> tuple[Floats, Int64s, Bools]:
    """For each window and column: the evidence gained, what was seen, and whether it counts.

    `number` counts the windows that have been tested.
    """
    tested, error_w = errors.tested, errors.error_w
    # Extra noise is tested on the differences within pairs of windows, which a drift leaves alone.
    paired = tested & (number % 2 == 0)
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
    gains = np.empty((*tested.shape, 8))
    for side, sign in (_UP, 1), (_DOWN, -1):
        z = np.clip((sign * error_w - sides_w[side]) / sd_w, -_MOST_SDS, _MOST_SDS)
        gains[..., side] = offset_sds * z - drift_offset
        gains[..., _FAR_UP + side] = 2 * z - 2
        # An offset has gone if the errors are nearer to none than to the least that is found.
        # What the sensor or a wrong count of meters could leave is as good as none.
        none_w = errors.sensor_w + (errors.above_w, errors.below_w)[side]
        least_w = np.maximum(_DRIFT_SDS * sd_w, sides_w[side] - none_w)
        short_sds = (none_w + least_w / 2 - sign * error_w) / sd_w
        gains[..., _UP_GONE + side] = _DRIFT_SDS * np.clip(short_sds, -_MOST_SDS, _MOST_SDS)
    gains[..., _LESS_NOISE] = -_LESS * z2 - np.interp(1 / terms, grid, less_offset)
    more = _MORE * np.minimum(jump2, _MOST_SDS**2)
    gains[..., _MORE_NOISE] = more - np.interp(1 / terms, grid, more_offset)

    counted = np.repeat(tested[..., None], 8, axis=-1)
    counted[..., _MORE_NOISE] = paired
    seen = np.zeros(counted.shape, np.int64)
    seen[..., _DATING] = error_w[..., None]
    seen[..., _LESS_NOISE], seen[..., _MORE_NOISE] = _PARTS * z2, _PARTS * jump2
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

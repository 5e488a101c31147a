"""Each window's error against its reference, and how large chance alone can make it.

A head end measures every home, and some meters are always missing. So the noisy sum is first
completed: scaled up to the meters that the reference covers.
"""

from typing import NamedTuple

import numpy as np

from hushmeter.estimate.whole_feeder import completed_w, missing_variance_w2
from hushmeter.wire.reference import UNKNOWN
from services.monitor.analysis.coverage import Coverage, unseen_meters
from services.monitor.analysis.reference import Reference
from services.monitor.analysis.scans import Bools
from services.monitor.analysis.supply import Supply
from services.monitor.analysis.witness import LEAST_SHARE
from services.view.layout import Rows
from services.view.results import Floats, Int64s

# A stated count may be out of date. Past this multiple of it, the reference is some other's.
_MOST_SHARE = 1.1
# A home that is missing now tends to stay missing. This share of the spread between homes lasts,
# and the missing homes as a group may differ from the rest by this share of their load.
_LASTING_SPREAD, _GROUP_DIFFERENCE = 0.5, 0.05
# Homes' sizes have a long tail. One with storage heaters is this many spreads up for hours on end.
_LARGE_HOME_SPREADS = 8
# Line losses are at most this share of the load.
_MOST_LOSSES = 0.2


class WindowErrors(NamedTuple):
    """The errors of the windows that `observed` marks, as [time, asset]."""

    observed: Bools
    # Observed, and sure enough of the feeder's count and of who is missing to raise alerts.
    tested: Bools
    completed: Bools
    # The meters that the reference covers.
    covered: Int64s
    error_w: Int64s
    # Half the error's variance: from privacy noise alone, and with the missing meters' part.
    noise_squares_w2: Floats
    squares_w2: Floats
    # The largest Laplace scale among the error's terms, which sets how heavy its tail is.
    max_scale_w: Floats
    sensor_w: Floats
    # How far a wrong count of meters could move the error, up and down.
    above_w: Floats
    below_w: Floats
    # The standard deviation of the offset that the missing meters leave from window to window.
    lasting_sd_w: Floats
    # The offset that one very large home leaves, if any meter is missing.
    large_home_w: Floats
    # The largest offset that line losses could leave. A simulation's total has none.
    most_losses_w: Floats


def window_errors(
    rows: Rows, coverage: Coverage, reference: Reference, supply: Supply
) -> WindowErrors:
    """The error of every window that has a reference, and enough of that reference's meters."""
    meters = np.maximum(rows["meters"], 1).astype(np.int64)
    stated = reference.given & (reference.meters != UNKNOWN)
    covered = np.maximum(supply.powered(np.where(stated, reference.meters, coverage.total)), meters)
    completed = covered > meters
    observed = coverage.accepted & reference.given & (meters >= LEAST_SHARE * covered)
    observed &= ~stated | (meters <= _MOST_SHARE * reference.meters)
    observed &= completed | (reference.digest == UNKNOWN) | (reference.digest == rows["digest"])
    # Homes that fall silent together are often alike, such as those that export, or have no power.
    in_outage = coverage.newly_short & (reference.digest == UNKNOWN)

    factor, guessed = covered / meters, ~stated
    noise_squares_w2 = np.maximum(rows["scale_squares_w2"], 1) * factor**2
    missing_w2 = missing_variance_w2(meters, covered, coverage.spread_w)
    # Missing homes count as more Laplace terms, each with the spread as its scale.
    max_scale_w = np.maximum(rows["max_scale_w"], completed * coverage.spread_w)
    home_w = reference.homes_w / covered
    unseen_w = -unseen_meters(coverage) * home_w
    # If those homes have left, the head end's load is shared among fewer.
    departed_w = coverage.departed * reference.homes_w / np.maximum(covered - coverage.departed, 1)
    group_w = _GROUP_DIFFERENCE * (covered - meters) * home_w
    return WindowErrors(
        observed=observed,
        tested=observed & ~(guessed & coverage.jumped) & ~in_outage,
        completed=completed,
        covered=covered,
        error_w=completed_w(rows["watts"], meters, covered).astype(np.int64) - reference.homes_w,
        noise_squares_w2=noise_squares_w2,
        squares_w2=noise_squares_w2 + missing_w2 / 2,
        max_scale_w=np.maximum(max_scale_w * factor, 1),
        sensor_w=reference.sensor_w,
        above_w=guessed * np.maximum(unseen_w, departed_w),
        below_w=guessed * -np.minimum(unseen_w, departed_w),
        lasting_sd_w=np.sqrt(_LASTING_SPREAD**2 * missing_w2 + group_w**2),
        large_home_w=completed * _LARGE_HOME_SPREADS * coverage.spread_w,
        most_losses_w=_MOST_LOSSES * coverage.home_size_w * covered * (reference.digest == UNKNOWN),
    )

"""`overload`: from the head end's own reading where there is one, else from the meters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from hushmeter.estimate.kalman import Estimate
from hushmeter.estimate.whole_feeder import completed_w, missing_variance_w2
from hushmeter.tails import noise_quantile
from hushmeter.wire.reference import UNKNOWN
from services.monitor.analysis.coverage import Coverage
from services.monitor.analysis.errors import WindowErrors
from services.monitor.analysis.scans import Bools, Finding, latch, previous, run_length
from services.view.layout import Rows
from services.view.results import Floats

# Windows under the rating after which an overload is over.
_CALM_WINDOWS = 6

STATE = np.dtype([("calm", "<i8"), ("last_w", "<f8"), ("last_noise_w", "<f8"), ("active", "?")])


def has_head_end(rows: Rows | Mapping[str, NDArray[Any]]) -> Bools:
    """Where the reference is a head end's reading, which shows the load even with no window.

    A simulation's total, or a sum over feeders, may cover only part of the load.
    """
    found: Bools = rows["has_reference"] & ~rows["summed"] & (rows["sent_digest"] == UNKNOWN)
    return found


def find_overload(
    states: Rows,
    facts: Rows,
    rows: Rows,
    head_end_only: Bools,
    coverage: Coverage,
    errors: WindowErrors,
    total: Estimate,
    confidence: float,
) -> Finding:
    """Where the load is above the rating with this `confidence`. `total` is the whole feeder's.

    It tests the accepted windows, and the steps that `head_end_only` marks.
    """
    tested = coverage.accepted | head_end_only
    # A simulation's reference may leave out the meters that were silent.
    measured, covered = rows["has_reference"], errors.covered
    all_meters = np.maximum(coverage.total * coverage.accepted, covered)
    left_out_w = np.sqrt(missing_variance_w2(covered, all_meters, coverage.spread_w))
    measured_w = completed_w(rows["sent_watts"], covered, all_meters)
    sensor_w = errors.sensor_w * (1 + facts["loss_factor"]) + ndtri(confidence) * left_out_w

    homes_w, doubt_w = _surest_demand(states, rows, coverage, total, confidence)
    doubt_w += np.abs(homes_w) * coverage.departed / np.maximum(coverage.total, 1)
    # Export loads a feeder as import does, less its losses.
    losses = np.where(homes_w < 0, 1 - facts["loss_factor"], 1 + facts["loss_factor"])

    load_w = np.where(measured, measured_w, homes_w * losses)
    margin_w = np.where(measured, sensor_w, doubt_w * losses)
    rating_w = np.broadcast_to(1000 * facts["rating_kw"], load_w.shape)
    calm = run_length(states["calm"], tested, np.abs(load_w) <= rating_w)
    over = tested & (np.abs(load_w) - margin_w > rating_w)
    active = latch(states["active"], over, calm >= _CALM_WINDOWS)
    states["active"] = active[-1]
    return Finding(active, load_w, rating_w)


def _surest_demand(
    states: Rows, rows: Rows, coverage: Coverage, total: Estimate, confidence: float
) -> tuple[Floats, Floats]:
    """The whole feeder's demand, and how much smaller it may be, by whichever way is surest.

    The filtered estimate is best for a slow rise, but lags a sudden one. So the window's own
    completed sum is tried too, alone and averaged with the one before.
    """
    meters, squares_w2 = np.maximum(rows["meters"], 1), np.maximum(rows["scale_squares_w2"], 1)
    # The noise of few meters has a heavier tail than a Gaussian.
    noise_w = noise_quantile(1 - confidence, squares_w2, np.maximum(rows["max_scale_w"], 1))
    sds = noise_w / np.sqrt(2.0 * squares_w2)
    missing_w = sds * np.sqrt(missing_variance_w2(meters, coverage.total, coverage.spread_w))
    noise_w = noise_w * coverage.total / meters
    now_w = completed_w(rows["watts"], meters, coverage.total)
    last_w = previous(states["last_w"], coverage.accepted, now_w)
    last_noise_w = previous(states["last_noise_w"], coverage.accepted, noise_w)
    demands_w = np.stack([now_w, (now_w + last_w) / 2, total.watts])
    # Mostly the same homes are missing from both windows, so averaging does not shrink their part.
    pair_w = np.hypot(np.hypot(noise_w, last_noise_w) / 2, missing_w)
    doubts_w = np.stack([np.hypot(noise_w, missing_w), pair_w, sds * total.sd_w])
    surest = (np.abs(demands_w) - doubts_w).argmax(axis=0, keepdims=True)
    return np.take_along_axis(demands_w, surest, 0)[0], np.take_along_axis(doubts_w, surest, 0)[0]

"""The meters as a witness of an asset's load: their sum, scaled up to all of its homes."""

from typing import NamedTuple

import numpy as np

from hushmeter.estimate.whole_feeder import completed_w, missing_variance_w2
from services.monitor.analysis.coverage import Coverage
from services.monitor.analysis.episodes import Finding
from services.monitor.analysis.scans import Bools, latch, run_length
from services.view.layout import UPLOADED_BY_S, Rows
from services.view.results import Floats, Int64s

# The least share of the homes from which a sum is completed.
LEAST_SHARE = 0.25
# A few meters make most of the noise if it equals that of this many of the noisiest. Above the
# first count, that meter's scale must also be far beyond any home's load.
_ONE_METER, _FEW_METERS, _VAST_SCALE_W = 2, 8, 30_000
# Among fewer meters than this for each noisy one, any of them is a large part of the noise.
_METERS_FOR_EACH = 4
# A noisy meter misses a window now and then, or uploads once a day.
_NOISY_WINDOWS = 3

STATE = np.dtype([("noisy", "<i8"), ("quiet", "<i8"), ("active", "?")])


class MeterSum(NamedTuple):
    """Each window's completed sum and its standard deviation, where that is `usable`."""

    usable: Bools
    watts: Floats
    sd_w: Floats


def meter_sum(rows: Rows, cover: Coverage, homes: Int64s) -> MeterSum:
    """The sums of `rows`, scaled up to `homes`."""
    meters = np.maximum(rows["meters"], 1)
    noise_w2 = 2.0 * np.maximum(rows["scale_squares_w2"], 1) * (homes / meters) ** 2
    variance_w2 = noise_w2 + missing_variance_w2(meters, homes, cover.spread_w)
    usable = cover.accepted & (meters >= LEAST_SHARE * homes)
    return MeterSum(usable, completed_w(rows["watts"], meters, homes), np.sqrt(variance_w2 + 1))


def find_noisy_meter(states: Rows, rows: Rows, cover: Coverage, interval_s: int) -> Finding:
    """Where a few meters make most of the noise: the largest scale, and the noise of all."""
    scale_w, squares_w2 = rows["max_scale_w"] * 1.0, rows["scale_squares_w2"] * 1.0
    like = np.maximum(squares_w2 / np.maximum(scale_w, 1) ** 2, 1)
    few = like < np.where(scale_w >= _VAST_SCALE_W, _FEW_METERS, _ONE_METER)
    few &= rows["meters"] >= _METERS_FOR_EACH * like
    on = run_length(states["noisy"], cover.accepted, few) >= _NOISY_WINDOWS
    # A vast scale needs no second look, and its first window may already seem an overload.
    on |= cover.accepted & few & (scale_w >= _VAST_SCALE_W)
    off = run_length(states["quiet"], cover.accepted, ~few) * interval_s >= UPLOADED_BY_S
    return Finding(latch(states["active"], on, off), scale_w, np.sqrt(2 * squares_w2))

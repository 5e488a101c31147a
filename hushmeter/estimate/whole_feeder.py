"""From the sum of the meters that reported to the sum of all of a feeder's meters.

The meters that are missing are taken to be like those that reported. Which homes they are is
chance, and that adds an uncertainty of its own, which dominates where the privacy noise is weak.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hushmeter.estimate.daily_shape import Floats

Numbers = NDArray[Any]


def completed_w(watts: Numbers, meters: Numbers, all_meters: Numbers) -> Floats:
    """The sum of `meters` meters scaled to `all_meters`, in whole watts."""
    scaled: Floats = np.rint(watts * (all_meters / np.maximum(meters, 1)))
    return scaled


def missing_variance_w2(meters: Numbers, all_meters: Numbers, spread_w: Numbers) -> Floats:
    """The variance that this scaling adds, where homes lie `spread_w` (s.d.) from their mean."""
    missing = np.maximum(all_meters - meters, 0)
    variance: Floats = spread_w**2 * missing * (all_meters / np.maximum(meters, 1))
    return variance

"""A day's peak demand, with an interval, from the estimates of its windows.

The maximum of the raw sums overshoots, since it picks the luckiest noise. Filtered estimates are
already shrunk towards what was expected, so their maximum falls a little short instead.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# A 95% band reaches this many standard deviations to each side.
BAND_SDS = 1.96
# Windows close to the top raise the expected peak, by about this share of what they add to the
# interval's upper end.
_RIVALS = 0.5


class Peak(NamedTuple):
    """The highest demand, its 95% interval, and which window has it."""

    value: float
    low: float
    high: float
    window: int


def peak_with_interval(estimate: NDArray[np.float64], band: NDArray[np.float64]) -> Peak:
    """The peak of windows with these estimates and half-widths of 95% bands, in their unit.

    Each end holds however strongly neighbouring errors go together. The peak is no lower than any
    one window's demand, and it passes a level no more often than the windows' chances add up to.
    """
    from scipy.special import ndtr  # Slow to import, and most readers of the view never need it.

    sd = np.maximum(band / BAND_SDS, 1e-9)
    alone = below = float((estimate + band).max())
    above = float((estimate + 6 * sd).max())
    near = estimate + 6 * sd >= below
    for _ in range(16):
        level = (below + above) / 2
        if ndtr((estimate[near] - level) / sd[near]).sum() > 0.025:
            below = level
        else:
            above = level
    index = int(estimate.argmax())
    value = float(estimate[index]) + _RIVALS * (above - alone)
    return Peak(value, float((estimate - band).max()), above, index)

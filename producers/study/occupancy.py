"""How well a home's near-empty days can be told from its others, by each day's mean reading.

Nobody recorded who was at home, so the days are labelled from the true readings: a proxy.
"""

import numpy as np
from numpy.typing import NDArray

from hushmeter.tails import Floats

# Shares of the home's upper-quartile day. The days between the two are left out.
_NEAR_EMPTY_UNDER, _OCCUPIED_OVER = 0.35, 0.70

Days = NDArray[np.bool_]


def label_days(true_w: Floats) -> tuple[Days, Days]:
    """The near-empty days and the occupied ones, from a row for each day and a column a home.

    NaN marks a day that is not known well enough.
    """
    usual_w = np.full(true_w.shape[1], np.nan)
    known = ~np.isnan(true_w).all(axis=0)
    if known.any():
        usual_w[known] = np.nanquantile(true_w[:, known], 0.75, axis=0)
    usual_w[usual_w <= 0] = np.nan
    return true_w < _NEAR_EMPTY_UNDER * usual_w, true_w > _OCCUPIED_OVER * usual_w


def near_empty_auc(noisy_w: Floats, near_empty: Days, occupied: Days) -> float:
    """The chance that a home's near-empty day reads lower than an occupied one; 0.5 is a coin.

    It is the mean over the homes that have days of both kinds, and NaN if none has.
    """
    order = np.argsort(noisy_w, axis=0)
    near_empty, occupied = (
        np.take_along_axis(days & ~np.isnan(noisy_w), order, axis=0)
        for days in (near_empty, occupied)
    )
    in_order = (near_empty.cumsum(axis=0) * occupied).sum(axis=0)
    pairs = near_empty.sum(axis=0) * occupied.sum(axis=0)
    return float(np.mean(in_order[pairs > 0] / pairs[pairs > 0])) if pairs.any() else np.nan

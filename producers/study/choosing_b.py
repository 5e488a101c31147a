"""What a larger b buys and costs: how well it hides near-empty days, and the error of a bill."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hushmeter import accuracy
from hushmeter.privacy.mechanism import Mechanism, Privacy
from hushmeter.units import DAY_S
from producers.publish.feed import Feed
from producers.recording import Block
from producers.study.occupancy import label_days, near_empty_auc

_ADJACENCIES_KW = (0.25, 0.5, 1, 2, 4, 8, 16, 32)
# Noise is proportional to its scale, so one draw at this scale serves every b.
_DRAWN_SCALE_W = 10_000
# A day counts if it has this share of its readings.
_WHOLE_DAY = 0.8
# Data with fewer near-empty days is given some: each home's every seventh day, cut to a quarter.
_FEWEST_NEAR_EMPTY, _EVERY_DAYS, _CUT_TO = 10, 7, 0.25


def choosing_b(
    feed: Feed,
    blocks: Iterable[Block],
    privacy: Privacy,
    settlement_epsilon: float,
    keys: list[bytes],
) -> tuple[dict[str, NDArray[Any]], bool]:
    """A row for each b at the study's ε, and whether the near-empty days had to be made up.

    Each of the `keys` gives one trial. Days are those of UTC.
    """
    steps_a_day = DAY_S // feed.interval_s
    first_day = feed.steps.start // steps_a_day
    shape = (feed.steps[-1] // steps_a_day + 1 - first_day, len(feed.meters))
    counts, true, *noises = np.zeros((2 + len(keys), *shape))
    mechanisms = [Mechanism(key, feed.meters, _DRAWN_SCALE_W, feed.interval_s) for key in keys]
    for block in blocks:
        steps = block.first_step + np.arange(len(block.watts))
        days, starts = np.unique(steps // steps_a_day - first_day, return_index=True)
        present = np.ones(block.watts.shape, bool) if block.present is None else block.present
        counts[days] += np.add.reduceat(present, starts, dtype=np.int64)
        true[days] += np.add.reduceat(block.watts * present, starts, dtype=np.int64)
        for noise, mechanism in zip(noises, mechanisms, strict=True):
            drawn = mechanism.privatise(steps * feed.interval_s, block.watts) - block.watts
            noise[days] += np.add.reduceat(drawn * present, starts, dtype=np.int64)

    readings = np.where(counts >= _WHOLE_DAY * steps_a_day, counts, np.nan)
    true_w = true / readings
    is_made_up = label_days(true_w)[0].sum() < _FEWEST_NEAR_EMPTY
    if is_made_up:
        true_w[np.indices(shape).sum(axis=0) % _EVERY_DAYS == 0] *= _CUT_TO
    labels = label_days(true_w)

    adjacency_kw = np.unique([*_ADJACENCIES_KW, privacy.adjacency_kw])
    scales_kw = adjacency_kw / privacy.epsilon
    aucs = [
        [near_empty_auc(true_w + share * noise / readings, *labels) for noise in noises]
        for share in 1000 * scales_kw / _DRAWN_SCALE_W
    ]
    billed = counts.any(axis=0)
    median_kwh = np.median(true.sum(axis=0)[billed]) * feed.interval_s / 3_600_000
    percent = 100 / median_kwh if median_kwh > 0 else np.nan
    steps_billed = int(np.median(counts.sum(axis=0)[billed]))
    bill_sd_kwh = accuracy.bill_sd_kwh(scales_kw, steps_billed, feed.interval_s)
    settled_sd_kwh = accuracy.settled_bill_sd_kwh(
        adjacency_kw / settlement_epsilon, feed.interval_s
    )
    table = {
        "adjacency_kw": adjacency_kw,
        "near_empty_auc": np.mean(aucs, axis=1),
        "bill_sd_kwh": bill_sd_kwh,
        "bill_sd_percent": bill_sd_kwh * percent,
        "settled_bill_sd_kwh": settled_sd_kwh,
        "settled_bill_sd_percent": settled_sd_kwh * percent,
    }
    return table, bool(is_made_up)

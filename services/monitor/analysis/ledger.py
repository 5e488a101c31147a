"""Each asset's totals over a billing period: the windows' side of the energy balance."""

import numpy as np

from services.monitor.analysis.block import Block
from services.view.layout import Rows, Witness

# Powers are summed over the steps, so they stand for energy.
LEDGER = np.dtype(
    [
        # The period's first step, or the asset's first window if that is later. 0 is none yet.
        ("first_step", "<i8"),
        # The windows: their readings, with those readings' sum and their squared noise scales.
        *((name, "<i8") for name in ("readings", "watts")),
        ("scale_squares_w2", "<f8"),
        # The steps that a believed head end measured: what it read, that less the stated losses,
        # the most that this may be off, and the range that it kept within.
        *((name, "<i8") for name in ("measured", "head_end_w", "reference_w", "sensor_w")),
        *((name, "<i8") for name in ("lowest_w", "highest_w")),
        # The steps at which somebody stated how many meters there are, and the sum of those counts.
        *((name, "<i8") for name in ("counted", "counted_meters")),
        ("unpowered_meters", "<i8"),
    ]
)
_NO_LIMIT = 2**62


def add_to_ledgers(
    ledgers: Rows, facts: Rows, block: Block, results: Rows, period_step: int
) -> None:
    """Add the closed steps of a block, which lies in the period that starts at `period_step`."""
    is_old = (ledgers["first_step"] > 0) & (ledgers["first_step"] < period_step)
    ledgers[is_old] = 0
    ledgers["first_step"][is_old] = period_step

    # A head end that was read before any meter was has nothing to be set against.
    has_window = block.closed & (results["meters"] > 0)
    starts = (ledgers["first_step"] == 0) & has_window.any(axis=0)
    ledgers["first_step"][starts] = block.steps[has_window[:, starts].argmax(axis=0)]
    first = ledgers["first_step"]
    is_in = block.closed & (first > 0) & (block.steps[:, None] >= first)
    measured = is_in & results["referenced"] & (results["witness"] == Witness.REFERENCE)
    counted = measured & (results["counted"] | (facts["meters"] > 0))

    reference_w, is_fresh = results["reference_w"], ledgers["measured"] == 0
    for name, pick, none in (
        ("lowest_w", np.minimum, _NO_LIMIT),
        ("highest_w", np.maximum, -_NO_LIMIT),
    ):
        found = pick.reduce(np.where(measured, reference_w, none), axis=0)
        ledgers[name] = np.where(is_fresh, found, pick(ledgers[name], found))
    terms = {
        "readings": results["meters"] * is_in,
        "watts": results["watts"] * is_in,
        "scale_squares_w2": results["scale_squares_w2"] * is_in,
        "measured": measured,
        # Assets below that have a head end and no meters are no part of the balance.
        "head_end_w": np.where(measured, results["load_w"] - results["unmetered_w"], 0),
        "reference_w": reference_w * measured,
        "sensor_w": results["sensor_w"] * measured,
        "counted": counted,
        "counted_meters": results["covered_meters"] * counted,
        "unpowered_meters": results["unpowered_meters"] * is_in,
    }
    for name, values in terms.items():
        ledgers[name] += values.sum(axis=0, dtype=LEDGER[name])

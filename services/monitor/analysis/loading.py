"""An asset's load against its rating, by two witnesses: its reference, and its meters.

The rating applies to the homes plus the losses. Export loads an asset as import does.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hushmeter.estimate.kalman import Estimate
from hushmeter.estimate.peak import BAND_SDS
from hushmeter.estimate.whole_feeder import completed_w, missing_variance_w2
from hushmeter.tails import noise_quantile
from services.monitor.analysis.block import Block
from services.monitor.analysis.coverage import Coverage
from services.monitor.analysis.episodes import Finding, Statistic
from services.monitor.analysis.reference import Reference
from services.monitor.analysis.scans import Bools, latch, previous, run_length, total_since
from services.monitor.analysis.witness import LEAST_SHARE
from services.view.layout import Rows, Witness
from services.view.results import Floats, Int64s

# Steps under a level after which its episode is over.
_CALM_STEPS = 6
# The chance that noise alone takes a run of windows as far past the rating as a sure overload is.
_SURE_TAIL = 1e-8
# The same for a warning from a short window, which is tested again and again as meters upload.
_SHORT_TAIL = 1e-5
# An estimate is clearly above a level by this many half-widths of its 95% band.
_CLEARLY = 1.5
# An overload is sure only if it would stand with each missing home working against it: by this
# much, or by as much as the mean home that reports.
_CONTRARY_HOME_W = 5000

STATE = np.dtype(
    [
        # Each has a place for import, and one for export.
        *((name, "<i8", 2) for name in ("excess_w", "excess_squares_kw2")),
        *((name, "<f8") for name in ("last_w", "last_noise_w")),
        *((f"{level}_calm", "<i8") for level in ("high", "over")),
        *((name, "?") for name in ("high", "over", "sure", "had_homes")),
    ]
)


class Load(NamedTuple):
    """Each step's load by its best `Witness`, and half the width of its 95% band."""

    witness: Int64s
    watts: Floats
    band_w: Floats
    # It is an estimate, made by adding up the children's loads.
    is_summed: Bools


def best_load(
    facts: Rows, block: Block, cover: Coverage, reference: Reference, homes: Int64s, total: Estimate
) -> Load:
    """The load by the reference where there is one, and else by `total`, the homes' estimate."""
    # A simulation's reference leaves out the meters that were silent.
    covered = np.where(reference.digest < 0, homes, np.clip(reference.meters, 1, homes))
    left_out_w = np.sqrt(missing_variance_w2(covered, homes, cover.spread_w))
    measured_w = np.where(
        covered < homes, completed_w(reference.load_w, covered, homes), reference.load_w
    )
    sensor_w = np.abs(measured_w) * facts["sensor_error"] + BAND_SDS * left_out_w
    by_meters_w = _with_losses(facts, total.watts) + np.nan_to_num(block.of_children("unmetered_w"))
    band_w = BAND_SDS * total.sd_w * (1 + facts["loss_factor"])
    # One child with no head end must not cost a parent all the others. Their errors may go
    # together, so the bands are simply added.
    children = block.of_children
    is_summed = (children("measured") > 0) & (children("unwitnessed") == 0)
    is_summed &= ~reference.measured & cover.accepted & (children("load_band_w") < band_w)
    cases = [reference.measured, is_summed]
    return Load(
        np.select([reference.measured, cover.accepted], [Witness.REFERENCE, Witness.METERS]),
        np.select(cases, [measured_w, children("load_w")], by_meters_w * cover.accepted),
        np.select(cases, [sensor_w, children("load_band_w")], band_w),
        is_summed,
    )


def find_overloads(
    states: Rows,
    facts: Rows,
    block: Block,
    cover: Coverage,
    load: Load,
    homes: Int64s,
    total: Estimate,
    confidence: float,
) -> dict[Statistic, Finding]:
    """Where the load is above the warning level, above the rating, and surely above the rating."""
    if not np.isfinite(facts["rating_kw"]).any():
        for name in ("high", "over", "sure"):
            states[name] = False
        return {}
    rows, rating_w = block.rows, np.broadcast_to(1000 * facts["rating_kw"], load.watts.shape)
    others_w = np.nan_to_num(block.of_children("unmetered_w"))
    measured = load.witness == Witness.REFERENCE
    metered = cover.accepted & (rows["meters"] >= LEAST_SHARE * homes)

    demand_w, doubt_w = _surest_demand(states, rows, cover, homes, total, confidence)
    metered_w = np.where(load.is_summed, load.watts, _with_losses(facts, demand_w) + others_w)
    doubt_w = np.where(load.is_summed, _CLEARLY * load.band_w, doubt_w * (1 + facts["loss_factor"]))
    sure_w, is_sure = _sure_by_meters(states, facts, rows, metered, homes, others_w)
    # Against a head end that is believed, the meters count only when they are sure.
    by_head_end = measured & ~(is_sure & (np.abs(load.watts) - load.band_w <= rating_w))
    load_w = np.select([by_head_end, is_sure], [load.watts, sure_w], metered_w)
    least_w = np.abs(load_w) - np.select([by_head_end, is_sure], [load.band_w, 0], doubt_w)
    is_sure |= measured & (least_w > rating_w)
    tested = measured | metered
    # The load goes with the last of the meters. A head end that merely stops ends nothing.
    had_homes = latch(states["had_homes"], tested & (homes > 0), tested)
    emptied = block.closed & ~tested & (homes == 0) & had_homes

    def above(name: str, level_w: Floats, on: Bools, seen_w: Floats) -> Bools:
        calm = run_length(states[f"{name}_calm"], tested, np.abs(seen_w) <= level_w)
        return latch(states[name], tested & on, (calm >= _CALM_STEPS) | emptied)

    over = above("over", rating_w, (least_w > rating_w) | is_sure, load_w)
    witness = np.where(by_head_end, Witness.REFERENCE, Witness.METERS)
    found = Finding(over, load_w, rating_w, margin=homes, reason=witness)
    # A warning level is not urgent, so it waits for the best estimate to be clearly above it.
    level_w = rating_w * facts["warning_loading"]
    is_high = np.abs(load.watts) - load.band_w * np.where(measured, 0, _CLEARLY) > level_w
    return {
        Statistic.HIGH: Finding(
            above("high", level_w, is_high, load.watts), load.watts, rating_w, reason=load.witness
        ),
        Statistic.OVER: found,
        Statistic.SURELY_OVER: found._replace(active=latch(states["sure"], is_sure, ~over)),
    }


def _with_losses(facts: Rows, homes_w: Floats) -> Floats:
    load_w: Floats = homes_w * (1 + np.sign(homes_w) * facts["loss_factor"])
    return load_w


def _sure_by_meters(
    states: Rows, facts: Rows, rows: Rows, metered: Bools, homes: Int64s, others_w: Floats
) -> tuple[Floats, Bools]:
    """The window's completed load, and whether the run of windows up to it proves an overload.

    The proof takes the noise's exact tail, and does not take missing homes to be like the rest.
    """
    meters, sums_w = np.maximum(rows["meters"], 1), rows["watts"] * 1.0
    contrary_w = np.maximum(homes - meters, 0) * np.maximum(
        np.abs(sums_w) / meters, _CONTRARY_HOME_W
    )
    losses, counted = 1 + facts["loss_factor"], metered[..., None]
    # Noise that swings both ways must not add up, so import and export each have their own run.
    signed_w = (_with_losses(facts, sums_w) + others_w)[..., None] * [1, -1]
    excess_w = signed_w - (contrary_w * losses + 1000 * facts["rating_kw"])[..., None]
    excess_w = np.clip(excess_w, -1, 2**50) * counted
    ends = counted & (excess_w <= 0)
    run_w = total_since(states["excess_w"], ends, excess_w.astype(np.int64)).max(axis=-1)
    squares_kw2 = (-(-rows["scale_squares_w2"] // 10**6) * metered)[..., None].repeat(2, -1)
    run_squares_w2 = 1e6 * total_since(states["excess_squares_kw2"], ends, squares_kw2).max(axis=-1)
    noise_w = noise_quantile(_SURE_TAIL, run_squares_w2, np.maximum(rows["max_scale_w"], 1))
    load_w = _with_losses(facts, completed_w(sums_w, meters, homes)) + others_w
    return load_w, metered & (run_w > noise_w * losses)


def _surest_demand(
    states: Rows, rows: Rows, cover: Coverage, homes: Int64s, total: Estimate, confidence: float
) -> tuple[Floats, Floats]:
    """The homes' demand, and how much smaller it may be, by whichever way is surest.

    The filtered estimate is best for a slow rise, but lags a sudden one. So the window's own
    completed sum is tried too, alone and averaged with the one before.
    """
    meters, squares_w2 = np.maximum(rows["meters"], 1), np.maximum(rows["scale_squares_w2"], 1)
    # The noise of few meters has a heavier tail than a Gaussian.
    noise_w = noise_quantile(1 - confidence, squares_w2, np.maximum(rows["max_scale_w"], 1))
    noise_w *= np.where(
        cover.newly_short, ndtri(min(_SHORT_TAIL, 1 - confidence)) / ndtri(1 - confidence), 1
    )
    sds = noise_w / np.sqrt(2.0 * squares_w2)
    missing_w = sds * np.sqrt(missing_variance_w2(meters, homes, cover.spread_w))
    noise_w = noise_w * homes / meters
    now_w = completed_w(rows["watts"], meters, homes)
    last_w = previous(states["last_w"], cover.accepted, now_w)
    last_noise_w = previous(states["last_noise_w"], cover.accepted, noise_w)
    demands_w = np.stack([now_w, (now_w + last_w) / 2, total.watts])
    # Mostly the same homes are missing from both windows, so averaging does not shrink their part.
    pair_w = np.hypot(np.hypot(noise_w, last_noise_w) / 2, missing_w)
    doubts_w = np.stack([np.hypot(noise_w, missing_w), pair_w, sds * total.sd_w])
    doubts_w += np.abs(demands_w) * cover.departed / np.maximum(homes, 1)
    surest = (np.abs(demands_w) - doubts_w).argmax(axis=0, keepdims=True)
    return np.take_along_axis(demands_w, surest, 0)[0], np.take_along_axis(doubts_w, surest, 0)[0]

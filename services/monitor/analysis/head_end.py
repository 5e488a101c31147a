"""Whether to believe a head end. It and the meters measure one load, and either can be wrong.

A mere difference between them may be theft, and is left to the tests of the error. A head end is
doubted only where its readings bear the mark of a known fault. A reading with such a mark is set
aside at once, so that it raises nothing else while the evidence gathers.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from services.monitor.analysis.block import Block
from services.monitor.analysis.coverage import SPELL_WINDOWS, Coverage
from services.monitor.analysis.episodes import Finding
from services.monitor.analysis.reference import Reference
from services.monitor.analysis.scans import Bools, latch, previous, run_length, total_since
from services.monitor.analysis.witness import MeterSum
from services.view.layout import Rows
from services.view.results import Floats


class Doubt(IntEnum):
    """Why a head end is not believed. The last three are why its records were rejected."""

    ZERO = 1
    TOO_SMALL = 2
    TOO_LARGE = 3
    REVERSED = 4
    STUCK = 5
    WRONG_INTERVAL = 6
    OFF_GRID = 7
    UNREADABLE = 8


# A change of unit is a factor of 1,000. These shares of the typical load are well on its way.
_TINY, _HUGE = 0.005, 100
# No asset carries this many times its rating.
_HUGE_RATINGS = 20
# The meters contradict a reading, or a run of them, by this many standard deviations.
_CONTRADICTION_SDS = 4.5
# A run of tiny or equal readings this long is a fault even where the noise hides the difference.
_LONG_RUN = 12
# A head end is taken to vary once it has changed this often, and in this share of its readings.
_LEAST_CHANGES, _VARYING = 8, 0.8
# The log-likelihood ratio for a reversed sign: the most that one window adds, the level from which
# a reading is set aside, and the level at which the head end is doubted.
_MOST_GAIN, _SUSPECT_LEVEL, _REVERSED_LEVEL = 5.0, 3.0, 16.0
# Standard deviations are summed in thousandths, since sums of whole numbers are exact.
_PARTS = 1000

_COUNTS = ("readings", "changes", "tiny", "repeats", "refusals", "agreeing", "marked", "marked_sds")
STATE = np.dtype(
    [*((name, "<i8") for name in _COUNTS), ("last_w", "<f8"), ("reversal", "<f8"), ("doubted", "?")]
)


class Verdict(NamedTuple):
    """The readings that are not to be used, and where the head end is doubted."""

    set_aside: Bools
    finding: Finding


def judge_head_end(
    states: Rows, facts: Rows, block: Block, cover: Coverage, reference: Reference, sums: MeterSum
) -> Verdict:
    """Advance `states`, which are rows of `STATE`, over the block."""
    read, load_w = reference.is_head_end, reference.load_w
    refused = ~read & (block.rows["refused"] > 0)
    if not (read.any() or refused.any()):
        return Verdict(read, Finding(np.broadcast_to(states["doubted"].copy(), read.shape), 0, 0))
    compared = read & reference.given & sums.usable
    apart_sds = np.clip((sums.watts - reference.homes_w) / sums.sd_w, -1e3, 1e3) * compared
    typical_w = cover.home_size_w * cover.total

    # With the meters silent, a reading of nothing is a blackout.
    is_tiny = np.abs(load_w) <= _TINY * typical_w
    tiny = run_length(states["tiny"], read & (compared | ~is_tiny), is_tiny & compared)
    repeats = _repeats(states, read, load_w, is_tiny)
    marked = read & (((tiny > 0) & is_tiny) | (repeats > 0))
    run = total_since(states["marked"], read & ~marked, marked & compared)
    run_sds = total_since(states["marked_sds"], read & ~marked, (_PARTS * apart_sds).astype(int))
    contradicted = np.abs(run_sds) > _PARTS * _CONTRADICTION_SDS * np.sqrt(np.maximum(run, 1))
    contradicted |= np.abs(apart_sds) > _CONTRADICTION_SDS
    is_flat = (tiny >= _LONG_RUN) | ((tiny >= 2) & contradicted)

    rating_w = np.where(np.isfinite(facts["rating_kw"]), 1000 * facts["rating_kw"], 0)
    most_w = np.maximum(_HUGE * (typical_w + sums.sd_w * sums.usable), _HUGE_RATINGS * rating_w)
    reversal = _reversal(states, compared, reference.homes_w, sums)
    refusals = run_length(states["refusals"], read | refused, refused)
    faults = {
        Doubt.TOO_LARGE: read & (np.abs(load_w) > most_w) & (most_w > 0),
        Doubt.ZERO: marked & is_flat & (load_w == 0),
        Doubt.TOO_SMALL: marked & is_flat,
        Doubt.STUCK: marked & ((repeats >= _LONG_RUN) | ((repeats >= 2) & contradicted)),
        Doubt.REVERSED: compared & (reversal >= _REVERSED_LEVEL),
    }
    reason = np.select(list(faults.values()), list(faults), 0)
    reason = np.where(refused & (refusals >= SPELL_WINDOWS), block.rows["refused"], reason)

    sound = ~marked & (reason == 0) & (reversal == 0) & (np.abs(apart_sds) < _CONTRADICTION_SDS)
    # A reading that runs ahead of its window has nothing to agree with yet.
    is_early = read & sound & ~block.closed & (cover.total > 0)
    agreeing = run_length(states["agreeing"], (read | refused) & ~is_early, sound & read)
    doubted = latch(states["doubted"], reason > 0, agreeing >= SPELL_WINDOWS)
    backwards = (reversal > _SUSPECT_LEVEL) & (load_w * cover.home_w < 0)
    # Noise alone often gives this much evidence, and can make a new feeder's homes seem to export.
    # So a reading of demand is set aside only if the meters contradict it outright.
    backwards &= (load_w < 0) | contradicted
    # A coarse sensor does give one value twice.
    suspect = marked & ((repeats != 1) | contradicted)
    return Verdict(
        read & (doubted | suspect | backwards),
        Finding(doubted, load_w, sums.watts * sums.usable, reason=reason),
    )


def _repeats(states: Rows, read: Bools, load_w: Floats, is_tiny: Bools) -> np.ndarray:
    """How many times in a row a head end that used to vary has repeated its reading."""
    same = (load_w == previous(states["last_w"], read, load_w)) & ~is_tiny
    run, never = run_length(states["repeats"], read, same), np.zeros_like(read)
    changes = total_since(states["changes"], never, read & ~same & ~is_tiny)
    # A run counts once, so a head end that has been stuck for weeks is still one that varied.
    readings = total_since(states["readings"], never, read & ~is_tiny & (run <= 1))
    repeats: np.ndarray = run * ((changes >= _LEAST_CHANGES) & (changes >= _VARYING * readings))
    return repeats


def _reversal(states: Rows, compared: Bools, homes_w: np.ndarray, sums: MeterSum) -> Floats:
    """The evidence so far that the meters match the head end's negative, as a CUSUM."""
    as_sent, reversed_ = (((sums.watts - s * homes_w) / sums.sd_w) ** 2 / 2 for s in (1, -1))
    # A window that fits neither is no evidence for a reversal.
    gains = np.minimum(as_sent, 2 * _MOST_GAIN) - reversed_
    evidence: Floats = np.clip(gains, -_MOST_GAIN, _MOST_GAIN) * compared
    held = states["reversal"]
    for row in evidence:
        row += held
        held = np.minimum(np.maximum(row, 0, out=row), _REVERSED_LEVEL, out=row)
    states["reversal"] = held
    return evidence

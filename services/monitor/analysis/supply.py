"""Whether silent homes have power. Those that have none draw nothing, and are left out."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from services.monitor.analysis.block import Block
from services.monitor.analysis.coverage import SPELL_WINDOWS, Coverage
from services.monitor.analysis.episodes import Finding
from services.monitor.analysis.reference import Reference
from services.monitor.analysis.scans import Bools, hold, latch, previous, run_length, total_since
from services.monitor.analysis.witness import MeterSum
from services.view.layout import Rows
from services.view.results import Floats, Int64s


class Power(IntEnum):
    """What the head end says of the homes that have fallen silent."""

    UNKNOWN = 0
    ON = 1
    OFF = 2


# In a blackout the head end reads under this share of the typical load, and at most this share of
# the usual meters report, such as those on a battery.
_DARK_LOAD, _DARK_METERS = 0.02, 0.05
# With more of the meters than this still there, the loss of the others' load is too small to tell.
_MOST_LEFT = 0.8
# From one step to the next, load changes by about this share (s.d.).
_STEP_CHANGE = 0.15
# The log-likelihood ratio for "off": the most that one piece of evidence counts, and what decides.
# "Off" takes load off the page, and so takes more evidence than "on".
_MOST_GAIN, _OFF_LEVEL, _ON_LEVEL = 2.5, 6.0, -3.0
# Evidence is summed in thousandths, since sums of whole numbers are exact.
_PARTS = 1000

STATE = np.dtype(
    [
        *((name, "<i8") for name in ("silence", "nothing", "evidence", "power")),
        *((name, "<f8") for name in ("last_w", "homes_for_each")),
        *((name, "?") for name in ("dark", "was_short")),
    ]
)


class Supply(NamedTuple):
    """How many of an asset's homes have power, as [time, asset]."""

    # The most that have, by the asset's own head end; infinite if that shows none without.
    most: Floats
    # The sums of its children's homes with power and without.
    children_powered: Int64s
    children_unpowered: Int64s
    dark: Finding
    # The meters so far, against those usually in time. Its margin is the expected count.
    silence: Finding

    def powered(self, homes: Int64s) -> Int64s:
        """Those of `homes` that have power."""
        # Homes that were switched between two children seem to have no power in one of them, and
        # count in the other.
        below = np.maximum(
            homes - self.children_unpowered, np.minimum(homes, self.children_powered)
        )
        left: Int64s = np.minimum(below, self.most).astype(np.int64)
        return left


def judge_supply(
    states: Rows, block: Block, cover: Coverage, reference: Reference, sums: MeterSum
) -> Supply:
    """Advance `states`, which are rows of `STATE`, over the block."""
    counted, meters = cover.accepted | cover.silent, block.rows["meters"] * cover.accepted
    typical_w = cover.home_size_w * cover.total
    # A simulation's total leaves out the silent meters, and so says nothing of them.
    heard = counted & reference.given & (reference.digest < 0)
    all_silent = cover.short & (meters <= _DARK_METERS * cover.usual)
    nothing = np.abs(reference.load_w) <= _DARK_LOAD * typical_w
    dark = _dark(states, counted, heard & reference.is_head_end, all_silent, nothing)

    # Each meter that usually reports in time stands for this many homes.
    for_each = previous(
        states["homes_for_each"], counted & ~cover.short, cover.total / np.maximum(cover.usual, 1)
    )
    share = cover.closing / np.maximum(cover.usual, 1)
    gains = _evidence_of_loss(states, cover, reference, sums, heard, share, typical_w)
    gains = np.where(heard & all_silent, np.where(nothing, _MOST_GAIN, -_MOST_GAIN), gains)
    evidence = total_since(states["evidence"], counted & ~cover.short, (_PARTS * gains).astype(int))
    decided = [evidence > _PARTS * _OFF_LEVEL, evidence < _PARTS * _ON_LEVEL]
    now = np.select(decided, [Power.OFF, Power.ON], Power.UNKNOWN)
    power = hold(states["power"], cover.short, now)
    states["power"] = power[-1]

    most = np.where(now == Power.OFF, np.rint(cover.closing * for_each), np.inf)
    return Supply(
        most=np.maximum(np.where(dark, 0, most), meters),
        children_powered=block.of_children("total_meters"),
        children_unpowered=block.of_children("unpowered_meters"),
        dark=Finding(dark, reference.load_w, typical_w, margin=cover.total),
        silence=Finding(cover.low, meters, cover.usual, margin=cover.expected, reason=power),
    )


def _dark(states: Rows, counted: Bools, read: Bools, all_silent: Bools, nothing: Bools) -> Bools:
    """A blackout. Export can balance demand for a moment, so one that begins late must last."""
    silence = run_length(states["silence"], counted, all_silent)
    run = run_length(states["nothing"], read, all_silent & nothing)
    on = read & (run > 0) & ((silence <= 2) | (run >= SPELL_WINDOWS))
    return latch(states["dark"], on, (counted & ~all_silent) | (read & ~nothing))


def _evidence_of_loss(
    states: Rows,
    cover: Coverage,
    reference: Reference,
    sums: MeterSum,
    heard: Bools,
    share: Floats,
    typical_w: Floats,
) -> Floats:
    """The log-likelihood ratio that only `share` of the homes still draw power."""
    telling, homes_w = heard & cover.short & (share <= _MOST_LEFT), reference.homes_w
    # In every window, the head end matches either all the homes or only those that report.
    matching = _ratio(homes_w, sums.watts * share, sums.watts, sums.sd_w) * sums.usable
    # As the silence begins, the head end either falls by the silent share or does not.
    last_w = previous(states["last_w"], heard, homes_w * 1.0)
    begins = ~previous(states["was_short"], heard, cover.short) & (last_w != 0)
    change_w = _STEP_CHANGE * np.maximum(np.abs(last_w), typical_w / 2) + 1
    gains: Floats = telling * (
        matching + begins * _ratio(homes_w, last_w * share, last_w, change_w)
    )
    return gains


def _ratio(seen_w: Int64s, if_off_w: Floats, if_on_w: Floats, sd_w: Floats) -> Floats:
    off, on = (((seen_w - expected_w) / sd_w) ** 2 / 2 for expected_w in (if_off_w, if_on_w))
    # What fits neither, as when the silent homes were the ones that export, is no evidence.
    ratio: Floats = np.clip(on - off, -_MOST_GAIN, _MOST_GAIN) * (np.minimum(on, off) < 8)
    return ratio

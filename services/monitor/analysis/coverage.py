"""How many meters an asset has, how many usually report, and when too few do.

Three counts are kept apart:

- `total`: all of the asset's meters, reporting or not. It is stated, or else learnt.
- `expected`: those that have reported lately, however late.
- `usual`: those that have reported by the time a window closes. Batch uploads make it lower.
"""

from typing import NamedTuple

import numpy as np

from hushmeter.units import DAY_S
from hushmeter.wire.reference import UNKNOWN
from services.monitor.analysis.block import Block
from services.monitor.analysis.episodes import Finding
from services.monitor.analysis.reference import Reference
from services.monitor.analysis.scans import (
    Bools,
    hold,
    latch,
    previous,
    recent_highest,
    recent_total,
    run_length,
    total_since,
    with_start,
)
from services.view.layout import UPLOADED_BY_S, Rows
from services.view.results import Floats, Int64s

# Shares of the usual count below which coverage is low, and from which it is good again. Batch
# uploads are in the usual count after a backlog and not in a live feed, which moves it by a tenth.
LOW_SHARE, _GOOD = 0.85, 0.95
# A window with this share of the expected meters has been made good, however it closed.
_MADE_GOOD = 0.9
# A count within this many standard deviations of the usual one is not low. But one below this
# share of it is, however erratic the counts have been, as after a backlog was read unevenly.
_SCATTER_SDS, _POOR = 3, 0.75
# Windows in a row that it takes to start or end a spell of low coverage.
SPELL_WINDOWS = 3
# More meters than usual are at least this many more. After a run of windows that each have far
# more, which no batch of uploads explains, the usual count is learnt afresh.
_LEAST_RISE_METERS, _RISE_WINDOWS = 4, 8
_FAR_MORE = 1.2
_EXPECTED_FADE_S = 14 * DAY_S
_USUAL_FADE_S = 2 * DAY_S
# A learnt total is the fullest window of this era and the last, so a dead meter stays in it for
# one or two eras.
_ERA_S = 45 * DAY_S
# Meters that have been in no window for one or two of these may have moved to another feeder.
_LATELY_S = DAY_S
# Until then, a new feeder may have this share more meters than it has shown.
_FIRST_DAY_UNSEEN = 1 / 3
# The most that is assumed to go missing at random from every window.
_RANDOM_LOSS = 0.03
# A window this many steps after the one before, with next to no meters, is a wrong clock's.
_STRAY_STEPS = 3
# Homes lie about this far (s.d.) from their mean: the larger of a floor and a multiple of the mean
# load. One window's mean counts for no more than the cap, so that a wild reading does little.
_LEAST_SPREAD_W, _SPREAD_MEANS, _MOST_MEAN_W = 1000, 2, 10_000

_COUNTS = (
    "step",
    "windows",
    "stated",
    "retired",
    "short",
    "good",
    "since_spell",
    "lacking",
    "taught",
    "rise",
    "more",
)
_BY_ERA = ("fullest", "fullest_lately", "load_w", "size_w", "load_windows")
STATE = np.dtype(
    [
        *((name, "<i8") for name in _COUNTS),
        *((name, "<f8") for name in ("expected", "usual", "usual_variance", "usual_before")),
        *((name, "<i8", 2) for name in _BY_ERA),
        *((name, "?") for name in ("low", "had_spell", "joined")),
    ]
)


class Coverage(NamedTuple):
    """What is known of each window's meters, as [time, asset]."""

    # Windows that are neither absent nor stray, and the closed steps that should have had one.
    accepted: Bools
    silent: Bools
    # The meters in an accepted window as it closed.
    closing: Floats
    # `expected` is from after the window, and `usual` from before it.
    expected: Floats
    usual: Floats
    # This step has too few meters; that began within a day; a spell of such steps is under way.
    short: Bools
    newly_short: Bools
    low: Bools
    # More meters report than usual. Its margin is the expected count, which no batch moves.
    joined: Finding
    total: Int64s
    # A learnt total may be too low by `unseen` meters, or too high by `departed`.
    unseen: Floats
    departed: Floats
    # Nobody has stated the total, and the feeder is in its first day.
    unfamiliar: Bools
    # The learnt total has just jumped, so it may still be far too low.
    jumped: Bools
    # A home's mean load in recent months, the mean size of that load, and the homes' spread.
    home_w: Floats
    home_size_w: Floats
    spread_w: Floats


class _Counts(NamedTuple):
    """Which windows are accepted, and the counts. `step` and `expected` start with the state's."""

    accepted: Bools
    step: Int64s
    expected: Floats
    # The meters that leave at each step, and all that have left so far.
    leaving: Floats
    left: Int64s


class CoverageTracker:
    """The counts of many assets at once. Each has a row of `STATE`, which starts as zeros."""

    def __init__(self, interval_s: int) -> None:
        self._interval_s = interval_s

    def update(self, states: Rows, facts: Rows, block: Block, reference: Reference) -> Coverage:
        """Advance `states` over the block."""
        rows = block.rows
        meters = rows["meters"].astype(np.int64)
        stated, most = _stated(states, reference)
        counts = self._follow(states, block.steps, meters, rows["retired"], most)
        accepted, expected = counts.accepted, counts.expected
        windows = states["windows"] + np.cumsum(accepted, axis=0)
        states["windows"] = windows[-1]
        staying = np.maximum(expected[:-1] - counts.leaving, 0)
        # An asset whose only windows were a wrong clock's is not missed.
        gap = block.closed & ~accepted & (windows >= SPELL_WINDOWS)
        silent, closing = gap & (staying >= 0.5), rows["closing_meters"] * accepted * 1.0
        usual, variance, scatter, short = self._learn_usual(
            states, meters, closing, counts, staying
        )

        # No habit of uploading late explains windows that have lacked many meters for over a day.
        counted, poor = accepted | gap, accepted & (meters < _POOR * staying)
        lacking_s = run_length(states["lacking"], counted, short | silent | poor) * self._interval_s
        short |= silent | (poor & (lacking_s > UPLOADED_BY_S))
        short_run = run_length(states["short"], counted, short)
        # How near the count is to the usual one, as a share, by the most favourable measure.
        near = np.maximum(closing + np.sqrt(variance) - (1 - _GOOD) * usual, closing)
        near = np.maximum(near / np.maximum(usual, 1), meters / np.maximum(staying, 1))
        near = np.where(short, 0, np.where(accepted, near, np.inf))
        low = self._low_spells(
            states, counted, short_run >= SPELL_WINDOWS, near, usual, counts.left
        )

        turn, new_day = (
            np.diff(counts.step * self._interval_s // era_s, axis=0) > 0
            for era_s in (_ERA_S, _LATELY_S)
        )
        learnt, departed, jumped = _learn_total(states, meters, counts, turn, new_day)
        stated = np.where(stated > 0, stated, facts["meters"])
        guessed = stated <= 0
        covered = reference.meters * reference.given
        total = np.maximum(np.where(guessed, np.maximum(learnt, covered), stated), meters)
        # Where many readings go missing at random, even the fullest window lacks some.
        lost = np.minimum(variance, _RANDOM_LOSS * learnt)
        return Coverage(
            accepted,
            silent,
            closing,
            expected[1:],
            usual,
            short,
            newly_short=short & (short_run * self._interval_s <= DAY_S),
            low=low,
            joined=_joined(
                states, accepted & (windows > SPELL_WINDOWS), closing, usual, scatter, staying
            ),
            total=total * (accepted | (staying >= 0.5)),
            unseen=guessed * np.maximum(lost - 2.5 * np.sqrt(lost), 0),
            departed=np.where(guessed, departed, 0.0),
            unfamiliar=guessed & (windows * self._interval_s <= UPLOADED_BY_S),
            jumped=guessed & jumped,
            **_homes(states, facts, accepted, turn, rows["watts"], meters),
        )

    def _low_spells(
        self, states: Rows, counted: Bools, begins: Bools, near: Floats, usual: Floats, left: Int64s
    ) -> Bools:
        """Where coverage is low.

        The usual count fades during a lasting loss. So a spell ends on a return to the count from
        before it, or else once the new count has been no shortfall for a day.
        """
        calm_s = run_length(states["since_spell"], counted, ~begins) * self._interval_s
        had_spell = latch(states["had_spell"], begins, calm_s > UPLOADED_BY_S)
        before = previous(states["usual_before"], ~had_spell, usual + left) - left
        good = near >= _GOOD * np.maximum(before / np.maximum(usual, 1), 1)
        is_over = run_length(states["good"], counted, good) >= SPELL_WINDOWS
        return latch(states["low"], begins, is_over | ~had_spell)

    def _follow(
        self, states: Rows, steps: Int64s, meters: Int64s, retired: Int64s, most: Floats
    ) -> _Counts:
        """Follow the expected count. Meters leave it by retiring, or as a stated count falls."""
        accepted, leaving = meters > 0, np.empty(meters.shape)
        step = with_start(states["step"], np.empty_like(meters))
        expected = with_start(states["expected"], np.empty(meters.shape))
        fade = 1 - self._interval_s / _EXPECTED_FADE_S
        # Stray only where the feeder is expected to have at least this many meters.
        stray_from = np.where(meters > 1, 10 * meters, 4)
        for t, now in enumerate(steps.tolist()):
            accepted[t] &= (step[t] >= now - _STRAY_STEPS) | (expected[t] < stray_from[t])
            step[t + 1] = np.where(accepted[t], now, step[t])
            np.maximum(retired[t], expected[t] - most[t], out=leaving[t])
            staying = np.maximum(expected[t] - leaving[t], 0)
            expected[t + 1] = np.where(accepted[t], np.maximum(staying * fade, meters[t]), staying)
        states["step"], states["expected"] = step[-1], expected[-1]
        left = total_since(states["retired"], np.zeros_like(accepted), np.rint(leaving))
        return _Counts(accepted, step, expected, leaving, left)

    def _learn_usual(
        self, states: Rows, meters: Int64s, closing: Floats, counts: _Counts, staying: Floats
    ) -> tuple[Floats, Floats, Floats, Bools]:
        """The usual count before each window, its variance, its scatter, and which are short.

        A window is short if it closed with unusually few meters and they have not turned up since.
        Short windows teach next to nothing, so that an outage does not become a habit.
        """
        accepted = counts.accepted
        lacking = accepted & (meters < _MADE_GOOD * np.rint(staying))
        least_rate = self._interval_s / _USUAL_FADE_S
        slow_rate = self._interval_s / _EXPECTED_FADE_S
        usual, variance, scatters = np.empty((3, *closing.shape))
        short = np.empty_like(accepted)
        learnt = ("usual", "usual_variance", "taught", "rise")
        mean, spread, taught, rise = (states[name].copy() for name in learnt)
        for t in range(len(closing)):
            mean = np.maximum(mean - counts.leaving[t], 0, out=usual[t])
            gap, share = closing[t] - mean, (1 - LOW_SHARE) * mean
            scatter = np.multiply(_SCATTER_SDS, np.sqrt(spread), out=scatters[t])
            # Chance alone scatters the count of a few meters by more than any share of it.
            widest = np.maximum((1 - _POOR) * mean, _SCATTER_SDS / 2 * np.sqrt(mean))
            short[t] = lacking[t] & (-gap > np.maximum(share, np.minimum(scatter, widest)))
            rise = np.where(accepted[t], (rise + 1) * (_POOR * closing[t] > mean + 1), rise)
            if (afresh := rise >= _RISE_WINDOWS).any():
                mean = np.where(afresh, LOW_SHARE * closing[t], mean)
                taught = np.where(afresh, rise, taught)
                gap, spread, rise = closing[t] - mean, spread * ~afresh, rise * ~afresh
            taught = taught + accepted[t]
            rate = np.maximum(1 / np.maximum(taught, 1), least_rate) * (accepted[t] & ~short[t])
            mean = mean + (rate + slow_rate * short[t]) * gap
            spread = np.multiply(1 - rate, spread + rate * gap * gap, out=variance[t])
        for name, values in zip(learnt, (mean, spread, taught, rise), strict=True):
            states[name] = values
        return usual, variance, scatters, short


def ends_shortfall(states: Rows, assets: Int64s, age_steps: Int64s, meters: Int64s) -> Bools:
    """Whether revisions, this many steps before their states, make good a lacking window."""
    ends: Bools = (age_steps < states["lacking"][assets]) & (
        meters >= _POOR * states["expected"][assets]
    )
    return ends


def unseen_meters(coverage: Coverage) -> Floats:
    """How many meters a feeder may have beyond its total, allowing for its first day too."""
    return coverage.unseen + coverage.unfamiliar * _FIRST_DAY_UNSEEN * coverage.total


def _joined(
    states: Rows, tested: Bools, closing: Floats, usual: Floats, scatter: Floats, staying: Floats
) -> Finding:
    """Where more meters report than usual: clearly so for a spell, or far more than ever before."""
    more = closing - usual > _LEAST_RISE_METERS
    run = run_length(
        states["more"],
        tested,
        more & (closing - usual > np.minimum(scatter, (1 - LOW_SHARE) * usual)),
    )
    on = (run >= SPELL_WINDOWS) | (more & (closing > _FAR_MORE * staying))
    active = latch(states["joined"], tested & on, tested & ~more)
    return Finding(active, closing, usual, margin=staying)


def _stated(states: Rows, reference: Reference) -> tuple[Int64s, Floats]:
    """The references' newest count; and the count again where a head end has just lowered it."""
    # A simulation's reference, which has a digest, may cover only some of the meters.
    sent = np.where(reference.digest == UNKNOWN, reference.meters, UNKNOWN)
    stated = with_start(states["stated"], hold(states["stated"], reference.given, sent))
    states["stated"] = stated[-1]
    fell = reference.is_head_end & (stated[1:] >= 0) & (stated[1:] < stated[:-1])
    return stated[1:], np.where(fell, stated[1:], np.inf)


def _learn_total(
    states: Rows, meters: Int64s, counts: _Counts, turn: Bools, new_day: Bools
) -> tuple[Int64s, Int64s, Bools]:
    """The fullest window of recent months, how far recent days are short of it, and its jumps."""
    # Meters that left are added to every later count and taken off again, which lowers the
    # fullest window from before they left.
    left, before = counts.left, states["fullest"].max(axis=1)
    with_left = (meters + left) * counts.accepted
    fullest = recent_highest(states["fullest"], turn, with_left)
    lately = recent_highest(states["fullest_lately"], new_day, with_left)
    jumped = fullest > 1.02 * with_start(before, fullest[:-1]) + 1.5
    return fullest - left, fullest - lately, jumped


def _homes(
    states: Rows, facts: Rows, accepted: Bools, turn: Bools, watts: Int64s, meters: Int64s
) -> dict[str, Floats]:
    mean_w = np.clip(watts // np.maximum(meters, 1), -_MOST_MEAN_W, _MOST_MEAN_W) * accepted
    windows = np.maximum(recent_total(states["load_windows"], turn, accepted), 1)
    home_w = recent_total(states["load_w"], turn, mean_w) / windows
    guess_w = np.maximum(_LEAST_SPREAD_W, _SPREAD_MEANS * np.abs(home_w))
    return {
        "home_w": home_w,
        "home_size_w": recent_total(states["size_w"], turn, np.abs(mean_w)) / windows,
        "spread_w": np.where(facts["home_spread_kw"] > 0, 1000 * facts["home_spread_kw"], guess_w),
    }

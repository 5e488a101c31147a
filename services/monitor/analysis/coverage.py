"""How many meters a feeder has, how many usually report, and when too few do.

Three counts are kept apart:

- `total`: all of the feeder's meters, reporting or not. It is stated, or else learnt.
- `expected`: those that have reported lately, however late.
- `usual`: those that have reported by the time a window closes. Batch uploads make it lower.
"""

from typing import NamedTuple

import numpy as np

from hushmeter.units import DAY_S
from hushmeter.wire.reference import UNKNOWN
from services.monitor.analysis.scans import (
    Bools,
    hold,
    recent_highest,
    recent_total,
    run_length,
    with_start,
)
from services.view.layout import Rows
from services.view.results import Floats, Int64s

# Shares of the meters below which coverage is low, and from which it is good again.
_LOW, _GOOD = 0.9, 0.95
# A count within this many standard deviations of the usual one is never low.
_SCATTER_SDS = 3
# Windows in a row that it takes to start or end a spell of low coverage.
SPELL_WINDOWS = 3
_EXPECTED_FADE_S = 14 * DAY_S
_USUAL_FADE_S = 2 * DAY_S
# A learnt total is the fullest window of this era and the last, so a dead meter stays in it for
# one or two eras.
_ERA_S = 45 * DAY_S
# Meters that have been in no window for one or two of these may have moved to another feeder.
_LATELY_S = DAY_S
# Until meters that upload once a day have had their turn, there may be this share more.
_FIRST_DAY_S, _FIRST_DAY_UNSEEN = 26 * 3600, 1 / 3
# The most that is assumed to go missing at random from every window.
_RANDOM_LOSS = 0.03
# A window this many steps after the one before, with next to no meters, is a wrong clock's.
_STRAY_STEPS = 3
# Homes lie about this far (s.d.) from their mean: the larger of a floor and a multiple of the mean
# load. One window's mean counts for no more than the cap, so that a wild reading does little.
_LEAST_SPREAD_W, _SPREAD_MEANS, _MOST_MEAN_W = 1000, 2, 10_000

STATE = np.dtype(
    [
        *((name, "<i8") for name in ("step", "windows", "stated", "retired", "short", "good")),
        *((name, "<f8") for name in ("expected", "usual", "usual_variance")),
        *((name, "<i8", 2) for name in ("fullest", "fullest_lately", "load_w", "load_windows")),
    ]
)


class Coverage(NamedTuple):
    """What is known of each window's meters, as [time, feeder]."""

    # Windows that are neither absent nor stray.
    accepted: Bools
    # These have one row more than the block, for before it.
    step: Int64s
    expected: Floats
    usual: Floats
    # Coverage has been low, or good, for `SPELL_WINDOWS`; it is low, or good, in this window.
    low_spell: Bools
    good_spell: Bools
    short: Bools
    good: Bools
    total: Int64s
    # A learnt total may be too low by `unseen` meters, or too high by `departed`.
    unseen: Floats
    departed: Floats
    # Nobody has stated the total, and the feeder is in its first day.
    unfamiliar: Bools
    # The learnt total has just jumped, so it may still be far too low.
    jumped: Bools
    spread_w: Floats


class CoverageTracker:
    """The counts of many feeders at once. Each has a row of `STATE`, which starts as zeros."""

    def __init__(self, interval_s: int) -> None:
        self._interval_s = interval_s

    def update(self, states: Rows, facts: Rows, steps: Int64s, rows: Rows) -> Coverage:
        """Advance `states` over those `rows`, as [time, feeder], that are past each state."""
        present = (rows["revision"] > 0) & (steps[:, None] > states["step"])
        meters = rows["meters"].astype(np.int64)
        accepted, step, expected, retired = self._follow(
            states, steps, present, meters, rows["retired"]
        )
        windows = states["windows"] + np.cumsum(accepted, axis=0)
        states["windows"] = windows[-1]
        usual, variance, short, good = self._learn_usual(
            states, rows, accepted, windows, expected[:-1], np.diff(retired, axis=0)
        )
        turn, new_day = (
            np.diff(step * self._interval_s // era_s, axis=0) > 0 for era_s in (_ERA_S, _LATELY_S)
        )

        # Retired meters are added to every later count and taken off again, which lowers the
        # fullest window from before they left.
        before = states["fullest"].max(axis=1)
        counts = (meters + retired[1:]) * accepted
        fullest = recent_highest(states["fullest"], turn, counts)
        lately = recent_highest(states["fullest_lately"], new_day, counts)
        learnt = fullest - retired[1:]
        # A simulation's reference, which has a digest, may cover only some of the meters.
        sent = np.where(rows["sent_digest"] == UNKNOWN, rows["sent_meters"], UNKNOWN)
        stated = hold(states["stated"], accepted & rows["has_reference"], sent)
        states["stated"] = stated[-1]
        stated = np.where(stated > 0, stated, facts["meters"])
        covered = rows["sent_meters"] * rows["has_reference"]
        guessed = stated <= 0
        # Where many readings go missing at random, even the fullest window lacks some.
        lost = np.minimum(variance, _RANDOM_LOSS * learnt)
        return Coverage(
            accepted,
            step,
            expected,
            usual,
            low_spell=accepted & (run_length(states["short"], accepted, short) >= SPELL_WINDOWS),
            good_spell=accepted & (run_length(states["good"], accepted, good) >= SPELL_WINDOWS),
            short=accepted & short,
            good=accepted & good,
            total=np.maximum(np.where(guessed, np.maximum(learnt, covered), stated), meters),
            unseen=np.where(guessed, np.maximum(lost - 2.5 * np.sqrt(lost), 0), 0.0),
            departed=np.where(guessed, fullest - lately, 0.0),
            unfamiliar=guessed & (windows * self._interval_s <= _FIRST_DAY_S),
            jumped=guessed & (fullest > 1.02 * with_start(before, fullest[:-1]) + 1.5),
            spread_w=_spread_w(states, facts, accepted, turn, rows["watts"], meters),
        )

    def _follow(
        self, states: Rows, steps: Int64s, present: Bools, meters: Int64s, leaving: Int64s
    ) -> tuple[Bools, Int64s, Floats, Int64s]:
        """Which windows are accepted; then the step, expected count and retirements so far."""
        accepted = present.copy()
        step = with_start(states["step"], np.empty_like(meters))
        expected = with_start(states["expected"], np.empty(meters.shape))
        fade = 1 - self._interval_s / _EXPECTED_FADE_S
        # Stray only where the feeder is expected to have at least this many meters.
        stray_from = np.where(meters > 1, 10 * meters, 4)
        for t, now in enumerate(steps.tolist()):
            accepted[t] &= (step[t] >= now - _STRAY_STEPS) | (expected[t] < stray_from[t])
            step[t + 1] = np.where(accepted[t], now, step[t])
            faded = np.maximum(expected[t] * fade - leaving[t], meters[t])
            expected[t + 1] = np.where(accepted[t], faded, expected[t])
        retired = np.cumsum(with_start(states["retired"], leaving * accepted), axis=0)
        states["step"], states["expected"], states["retired"] = step[-1], expected[-1], retired[-1]
        return accepted, step, expected, retired

    def _learn_usual(
        self,
        states: Rows,
        rows: Rows,
        accepted: Bools,
        windows: Int64s,
        expected: Floats,
        leaving: Int64s,
    ) -> tuple[Floats, Floats, Bools, Bools]:
        """The usual count before each window, its variance, and which windows are short or good.

        A window is short if it closed with unusually few meters and they have not turned up since.
        Short windows teach next to nothing, so that an outage does not become a habit.
        """
        closing, staying = rows["closing_meters"].astype(np.float64), expected - leaving
        lacking = rows["meters"] < _LOW * np.rint(staying)
        rate = np.maximum(1 / np.maximum(windows, 1), self._interval_s / _USUAL_FADE_S) * accepted
        slow_rate = accepted * (self._interval_s / _EXPECTED_FADE_S)
        usual, variance = np.empty((2, *closing.shape))
        short = np.empty_like(accepted)
        mean, spread = states["usual"].copy(), states["usual_variance"].copy()
        for t in range(len(closing)):
            mean = np.subtract(mean, leaving[t], out=usual[t])
            gap = closing[t] - mean
            squared = gap * gap
            unusual = (gap < (_LOW - 1) * mean) & (squared > _SCATTER_SDS**2 * spread)
            np.logical_and(unusual, lacking[t], out=short[t])
            mean = mean + np.where(short[t], slow_rate[t], rate[t]) * gap
            weight = rate[t] * ~short[t]
            spread = np.multiply(1 - weight, spread + weight * squared, out=variance[t])
        states["usual"], states["usual_variance"] = mean, spread
        good = closing >= np.minimum(_GOOD * usual, usual - np.sqrt(variance))
        return usual, variance, short, good | (rows["meters"] >= _GOOD * staying)


def note_revisions(states: Rows, feeders: Int64s, meters: Int64s) -> None:
    """Let revised windows raise their feeders' learnt totals before they are evaluated again."""
    for name in ("fullest", "fullest_lately"):
        np.maximum.at(states[name][:, 0], feeders, meters + states["retired"][feeders])


def unseen_meters(coverage: Coverage) -> Floats:
    """How many meters a feeder may have beyond its total, allowing for its first day too."""
    return coverage.unseen + coverage.unfamiliar * _FIRST_DAY_UNSEEN * coverage.total


def _spread_w(
    states: Rows, facts: Rows, accepted: Bools, turn: Bools, watts: Int64s, meters: Int64s
) -> Floats:
    mean_w = np.clip(watts // np.maximum(meters, 1), -_MOST_MEAN_W, _MOST_MEAN_W) * accepted
    windows = np.maximum(recent_total(states["load_windows"], turn, accepted), 1)
    typical_w = np.abs(recent_total(states["load_w"], turn, mean_w)) / windows
    guess_w = np.maximum(_LEAST_SPREAD_W, _SPREAD_MEANS * typical_w)
    return np.where(facts["home_spread_kw"] > 0, 1000 * facts["home_spread_kw"], guess_w)

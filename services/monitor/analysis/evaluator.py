"""Evaluate windows in time order: coverage, error, bounds, estimate, and which alerts are active.

A feeder's results depend on its own windows and references alone, not on how they are cut into
blocks or which other feeders share a block.
"""

from typing import NamedTuple

import numpy as np

from hushmeter.accuracy import MIN_BOUND_COUNT
from hushmeter.deployment import Deployment
from hushmeter.estimate.kalman import DemandFilter, Estimate
from hushmeter.estimate.peak import BAND_SDS
from hushmeter.estimate.whole_feeder import completed_w, missing_variance_w2
from hushmeter.tails import noise_quantile
from hushmeter.wire.alert import SEVERITIES, AlertKind
from hushmeter.wire.reference import UNKNOWN
from services.monitor.analysis import coverage, detectors, maxima, overload
from services.monitor.analysis.coverage import SPELL_WINDOWS, Coverage, CoverageTracker
from services.monitor.analysis.errors import LEAST_SHARE, WindowErrors, window_errors
from services.monitor.analysis.scans import (
    Bools,
    Finding,
    hold,
    latch,
    previous,
    run_length,
    with_start,
)
from services.monitor.settings import MonitorSettings
from services.view.layout import Rows
from services.view.results import Floats, Int64s

BITS: dict[AlertKind, int] = {kind: 1 << bit for bit, kind in enumerate(SEVERITIES)}
# `FeederFacts`, a row for each feeder.
FACTS = np.dtype(
    [
        *((name, "<f8") for name in ("rating_kw", "loss_factor", "sensor_error")),
        ("meters", "<i8"),
        ("home_spread_kw", "<f8"),
    ]
)

# A head end that uploads once a day is not yet missed after this long.
_NO_REFERENCE_S = 26 * 3600


class Change(NamedTuple):
    """The start or the end of an alert, with the `Finding` at that step."""

    feeder: int
    kind: AlertKind
    step: int
    active: bool
    meters: int
    value: float
    limit: float
    margin: float = 0.0
    # The window's reference less its losses, or None if it has none.
    reference_w: int | None = None
    # The reference is a simulation's exact total, which has no losses.
    simulated: bool = False


class Evaluator:
    """All of the statistics, for many feeders at once. Each has a row of `state`, at first 0."""

    def __init__(self, deployment: Deployment, settings: MonitorSettings) -> None:
        self._deployment, self._interval_s = deployment, deployment.interval_s
        self._period = range(0)
        self._confidence = settings.overload_confidence
        self._coverage = CoverageTracker(self._interval_s)
        self._detectors = detectors.ErrorDetectors(settings.false_alarm_budget, self._interval_s)
        self._filter = DemandFilter(self._interval_s, deployment.timezone)
        # A feeder with no window for longer than this has gone silent.
        self.silent_steps = deployment.grace_steps + 3
        # "step" is the newest step that has changed the state.
        whole = ("step", "firing", "period_step", "reference_step", "blind", "seeing")
        self.state = np.dtype(
            [
                *((name, "<i8") for name in whole),
                ("drift_w", "<f8"),
                ("coverage", coverage.STATE),
                ("maxima", maxima.STATE),
                ("period_maxima", maxima.STATE),
                ("detectors", detectors.STATE),
                ("overload", overload.STATE),
                ("filter", self._filter.state),
            ]
        )

    def evaluate(self, states: Rows, facts: Rows, steps: Int64s, rows: Rows) -> list[Change]:
        """Fill in the results of those `rows`, as [time, feeder], that are past each state."""
        present = (rows["revision"] > 0) & (steps[:, None] > states["coverage"]["step"])
        cover = self._coverage.update(states["coverage"], facts, steps, rows)
        errors = window_errors(rows, cover)
        findings = self._detectors.update(states["detectors"], errors)
        states["drift_w"] = findings["error_drift"].value[-1]
        threshold_w = findings["error_excursion"].limit

        period = maxima.running_maxima(
            states["period_maxima"], errors, self._new_period(states, steps, cover.accepted)
        )
        largest_w, bound_w = period["max_error_w"], period["bound_upper_w"]
        exceeded = (period["k"] >= MIN_BOUND_COUNT) & (largest_w > bound_w)
        findings["bound_exceeded"] = Finding(exceeded, largest_w, bound_w, threshold_w)

        squares_w2 = np.maximum(rows["scale_squares_w2"], 1)
        noise_band_w = noise_quantile(0.025, squares_w2, np.maximum(rows["max_scale_w"], 1))
        estimate = self._estimate(states, steps, rows, cover, noise_band_w)
        total = _whole_feeder(estimate, rows["meters"], cover)
        findings["overload"] = self._overload(states, facts, steps, rows, cover, errors, total)
        findings["error_unobserved"] = self._unobserved(states, steps, rows, cover, errors)

        results = maxima.running_maxima(states["maxima"], errors) | {
            **{f"period_{name}": values for name, values in period.items()},
            "evaluated": present,
            "observed": errors.observed,
            "covered_meters": errors.covered,
            "noise_band_w": np.rint(noise_band_w),
            "threshold_w": threshold_w,
            "estimate_band_w": np.rint(BAND_SDS * estimate.sd_w),
            "total_meters": cover.total,
            "total_w": total.watts,
            "total_band_w": np.rint(BAND_SDS * total.sd_w),
        }
        for name, values in results.items():
            np.copyto(rows[name], values, casting="unsafe", where=present)
        return self._changes(states, steps, rows, cover, findings)

    def _new_period(self, states: Rows, steps: Int64s, accepted: Bools) -> Bools:
        """Each feeder's first window of each billing period."""
        firsts = [self._period_step(step) for step in steps.tolist()]
        first = np.broadcast_to(np.array(firsts)[:, None], accepted.shape)
        starts: Bools = accepted & (first > previous(states["period_step"], accepted, first))
        return starts

    def _period_step(self, step: int) -> int:
        """The first step of the billing period that `step` is in."""
        if step not in self._period:
            period = self._deployment.period_of(step * self._interval_s)
            self._period = self._deployment.period_steps(period)
        return self._period.start

    def _estimate(
        self, states: Rows, steps: Int64s, rows: Rows, cover: Coverage, noise_band_w: Floats
    ) -> Estimate:
        """The true sum of the meters that reported. A stray window keeps its raw sum."""
        watts, accepted = rows["watts"].copy(), cover.accepted
        found = self._filter.update(
            states["filter"],
            steps * self._interval_s,
            watts,
            rows["meters"].astype(np.int64) * accepted,
            np.maximum(rows["scale_squares_w2"], 1),
            cover.expected[1:],
        )
        return Estimate(
            np.where(accepted, np.rint(found.watts), watts),
            np.where(accepted, found.sd_w, noise_band_w / BAND_SDS),
        )

    def _overload(
        self,
        states: Rows,
        facts: Rows,
        steps: Int64s,
        rows: Rows,
        cover: Coverage,
        errors: WindowErrors,
        total: Estimate,
    ) -> Finding:
        """Find overloads, also at steps with no window, and move on each state's step."""
        unseen = (steps[:, None] > states["step"]) & (cover.step[:-1] > 0)
        head_end_only = unseen & ~cover.accepted & overload.has_head_end(rows)
        was_active = states["overload"]["active"].copy()
        found = overload.find_overload(
            states["overload"], facts, rows, head_end_only, cover, errors, total, self._confidence
        )
        # Outside an overload the head end alone changes nothing, so its window needs no rewind.
        overloaded = found.active | with_start(was_active, found.active[:-1])
        changed = cover.accepted | (head_end_only & overloaded)
        states["step"] = np.maximum(states["step"], (steps[:, None] * changed).max(axis=0))
        return found

    def _unobserved(
        self, states: Rows, steps: Int64s, rows: Rows, cover: Coverage, errors: WindowErrors
    ) -> Finding:
        """Where a feeder that has had references has no error, other than by habit."""
        referenced = cover.accepted & rows["has_reference"]
        now = np.broadcast_to(steps[:, None], referenced.shape)
        last = hold(states["reference_step"], referenced, now)
        states["reference_step"] = last[-1]
        lapsed = (last > 0) & ((now - last) * self._interval_s > _NO_REFERENCE_S)
        # Meters that always upload late leave their windows unobserved only until they do.
        needed = LEAST_SHARE * errors.covered
        habit = (rows["meters"] < needed) & ~cover.short & (cover.expected[1:] >= needed)
        blind = lapsed | (referenced & ~errors.observed & ~habit)
        on = run_length(states["blind"], cover.accepted, blind) >= SPELL_WINDOWS
        off = run_length(states["seeing"], cover.accepted, errors.observed) >= SPELL_WINDOWS
        was = states["firing"] & BITS["error_unobserved"] > 0
        meters, covered = rows["meters"].astype(np.float64), errors.covered.astype(np.float64)
        stated = np.where(referenced & (rows["sent_meters"] >= 0), rows["sent_meters"], covered)
        return Finding(latch(was, on, off), meters, stated)

    def _changes(
        self,
        states: Rows,
        steps: Int64s,
        rows: Rows,
        cover: Coverage,
        findings: dict[AlertKind, Finding],
    ) -> list[Change]:
        meters, expected = rows["meters"], cover.expected[:-1]
        gap = cover.accepted & (steps[:, None] - cover.step[:-1] > self.silent_steps)
        # Not after a start that was itself a stray.
        gap &= 2 * expected >= meters
        was_low = states["firing"] & BITS["coverage_low"] > 0
        low, good = cover.low_spell | (gap & ~cover.good), cover.good_spell | (gap & cover.good)
        findings["coverage_low"] = Finding(latch(was_low, low, good), meters * 1.0, cover.usual)

        changes = []
        firing = np.zeros(len(states), np.int64)
        for kind, (active, *numbers) in findings.items():
            before = with_start(states["firing"] & BITS[kind] > 0, active[:-1])
            if kind == "coverage_low":
                for t, f in np.argwhere(gap & ~before).tolist():
                    changes.append(silence(f, int(cover.step[t, f]), float(expected[t, f])))
                before |= gap
            for t, f in np.argwhere(active != before).tolist():
                value, limit, margin = (0.0 if n is None else float(n[t, f]) for n in numbers)
                row = rows[t, f]
                reference_w = int(row["reference_w"]) if row["has_reference"] else None
                found = value, limit, margin, reference_w, bool(row["sent_digest"] != UNKNOWN)
                step, starts = int(steps[t]), bool(active[t, f])
                changes.append(Change(f, kind, step, starts, int(row["meters"]), *found))
            firing |= active[-1] * BITS[kind]
        states["firing"] = firing
        return changes


def silence(feeder: int, last_step: int, expected_meters: float) -> Change:
    """The start of `coverage_low` for a feeder that has no window after `last_step`."""
    return Change(feeder, "coverage_low", last_step + 1, True, 0, 0, expected_meters)


def _whole_feeder(estimate: Estimate, meters: Int64s, cover: Coverage) -> Estimate:
    """The estimate for the meters that reported, carried over to all of the feeder's."""
    meters = np.maximum(meters, 1)
    home_w = estimate.watts / meters
    variance_w2 = (estimate.sd_w * (cover.total / meters)) ** 2
    variance_w2 += missing_variance_w2(meters, cover.total, cover.spread_w)
    variance_w2 += (cover.unseen * home_w / BAND_SDS) ** 2
    return Estimate(completed_w(estimate.watts, meters, cover.total), np.sqrt(variance_w2))

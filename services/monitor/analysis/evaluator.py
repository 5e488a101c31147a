"""Judge windows in time order: coverage, error, bounds, estimate, and which alerts are active.

A feeder's results depend on its own windows and references alone, not on how they are cut into
blocks or which other feeders share a block.
"""

from typing import NamedTuple

import numpy as np

from hushmeter.accuracy import MIN_BOUND_COUNT, maximum_bounds
from hushmeter.deployment import Deployment
from hushmeter.estimate.kalman import DemandFilter
from hushmeter.estimate.peak import BAND_SDS
from hushmeter.tails import noise_quantile
from hushmeter.units import DAY_S
from hushmeter.wire.alert import SEVERITIES, AlertKind
from hushmeter.wire.reference import UNKNOWN
from services.monitor.analysis import detectors
from services.monitor.analysis.scans import Bools, Finding, latch, total_since, with_start
from services.monitor.settings import MonitorSettings
from services.view.layout import Rows
from services.view.results import Floats, Int64s

BITS: dict[AlertKind, int] = {kind: 1 << bit for bit, kind in enumerate(SEVERITIES)}
# `FeederFacts`, a row for each feeder.
FACTS = np.dtype(
    [("rating_kw", "<f8"), ("loss_factor", "<f8"), ("sensor_error", "<f8"), ("meters", "<i8")]
)

# Shares of the expected meters below which coverage is low, and from which it is good again.
_LOW_COVERAGE, _GOOD_COVERAGE = 0.9, 0.95
# The expected count is the highest seen, fading over this time as meters leave for good.
_EXPECTED_FADE_S = 14 * DAY_S
# A window this many steps after the one before, with next to no meters, is a wrong clock's.
_STRAY_STEPS = 3
_OVERLOAD_CALM_WINDOWS = 6


class Change(NamedTuple):
    """An alert starts or stops being active."""

    feeder: int
    kind: AlertKind
    step: int
    active: bool
    meters: int
    value: float
    limit: float
    # How far off `value` may be, where it is the size of a drift.
    margin: float = 0.0


class _Coverage(NamedTuple):
    # Windows that are neither absent nor stray.
    accepted: Bools
    # These have one row more than the block, for before it.
    step: Int64s
    expected: Floats


class Evaluator:
    """Runs many feeders at once. Each has a row of dtype `state`, which starts as zeros."""

    def __init__(self, deployment: Deployment, settings: MonitorSettings) -> None:
        self._interval_s = deployment.interval_s
        self._overload_tail = 1 - settings.overload_confidence
        self._detectors = detectors.ErrorDetectors(settings.false_alarm_budget, self._interval_s)
        self._filter = DemandFilter(self._interval_s, deployment.timezone)
        # A feeder with no window for longer than this has gone silent.
        self.silent_steps = deployment.grace_steps + 3
        whole = ["step", "firing", "k", "max_error_w", "max_abs_error_w", "calm"]
        self.state = np.dtype(
            [
                *((name, "<i8") for name in [*whole, "most_squares_w2", "least_squares_w2"]),
                ("expected_meters", "<f8"),
                ("drift_w", "<f8"),
                ("detectors", detectors.STATE),
                ("filter", self._filter.state),
            ]
        )

    def judge(self, states: Rows, facts: Rows, steps: Int64s, rows: Rows) -> list[Change]:
        """Fill in the results of those `rows`, as [time, feeder], that are past each state."""
        present = (rows["revision"] > 0) & (steps[:, None] > states["step"])
        meters, watts = rows["meters"].astype(np.int64), rows["watts"].copy()
        squares = np.maximum(rows["scale_squares_w2"], 1)
        scale_w = np.maximum(rows["max_scale_w"], 1).astype(np.int64)
        coverage = self._cover(states, steps, present, meters)
        accepted = coverage.accepted

        reference_w = np.rint(rows["sent_watts"] / (1 + facts["loss_factor"])).astype(np.int64)
        tolerance_w = np.ceil(np.abs(reference_w) * facts["sensor_error"])
        observed, sure = _same_meters(rows, facts, coverage)
        error_w = watts - reference_w
        drift_margin_w = np.empty(error_w.shape)
        findings = self._detectors.update(
            states["detectors"], sure, error_w, squares, scale_w, tolerance_w, drift_margin_w
        )
        results, findings["bound_exceeded"] = _maxima(states, observed, error_w, squares)
        findings["overload"] = self._overload(states, facts, accepted, watts, squares, scale_w)
        states["drift_w"] = findings["error_drift"].value[-1]

        estimate = self._filter.update(
            states["filter"],
            steps * self._interval_s,
            watts,
            meters * accepted,
            squares,
            coverage.expected[1:],
        )
        band_w = np.rint(noise_quantile(0.025, squares, scale_w))
        results |= {
            "judged": present,
            "observed": observed,
            "reference_w": reference_w,
            "noise_band_w": band_w,
            "threshold_w": findings["error_excursion"].limit,
            "estimate_w": np.where(accepted, np.rint(estimate.watts), watts),
            "estimate_band_w": np.where(accepted, np.rint(BAND_SDS * estimate.sd_w), band_w),
        }
        for name, values in results.items():
            np.copyto(rows[name], values, casting="unsafe", where=present)
        return self._changes(states, steps, meters, coverage, findings, drift_margin_w)

    def _cover(self, states: Rows, steps: Int64s, present: Bools, meters: Int64s) -> _Coverage:
        accepted = present.copy()
        step = with_start(states["step"], np.empty_like(meters))
        expected = with_start(states["expected_meters"], np.empty(meters.shape))
        fade = 1 - self._interval_s / _EXPECTED_FADE_S
        # Stray only where the feeder is expected to have at least this many meters.
        stray_from = np.where(meters > 1, 10 * meters, 4)
        for t, now in enumerate(steps.tolist()):
            accepted[t] &= (step[t] >= now - _STRAY_STEPS) | (expected[t] < stray_from[t])
            step[t + 1] = np.where(accepted[t], now, step[t])
            faded = np.maximum(expected[t] * fade, meters[t])
            expected[t + 1] = np.where(accepted[t], faded, expected[t])
        states["step"], states["expected_meters"] = step[-1], expected[-1]
        return _Coverage(accepted, step, expected)

    def _overload(
        self,
        states: Rows,
        facts: Rows,
        accepted: Bools,
        watts: Int64s,
        squares: Int64s,
        scale_w: Int64s,
    ) -> Finding:
        rating_w = np.broadcast_to(1000 * facts["rating_kw"], watts.shape)
        # Export loads a feeder as import does, less its losses.
        losses = np.where(watts < 0, 1 - facts["loss_factor"], 1 + facts["loss_factor"])
        load_w = watts * losses
        margin_w = noise_quantile(self._overload_tail, squares, scale_w) * losses
        calm = total_since(states["calm"], accepted & (np.abs(load_w) > rating_w), accepted)
        states["calm"] = calm[-1]
        over = accepted & (np.abs(load_w) - margin_w > rating_w)
        was = states["firing"] & BITS["overload"] > 0
        return Finding(latch(was, over, calm >= _OVERLOAD_CALM_WINDOWS), load_w, rating_w)

    def _changes(
        self,
        states: Rows,
        steps: Int64s,
        meters: Int64s,
        coverage: _Coverage,
        findings: dict[AlertKind, Finding],
        drift_margin_w: Floats,
    ) -> list[Change]:
        accepted, expected = coverage.accepted, coverage.expected[:-1]
        gap = accepted & (steps[:, None] - coverage.step[:-1] > self.silent_steps)
        # Not after a start that was itself a stray.
        gap &= 2 * expected >= meters
        good = accepted & (meters >= _GOOD_COVERAGE * expected)
        low = (accepted & (meters < _LOW_COVERAGE * np.rint(expected))) | (gap & ~good)
        was_low = states["firing"] & BITS["coverage_low"] > 0
        findings["coverage_low"] = Finding(
            latch(was_low, low, good), meters.astype(float), expected
        )

        changes = []
        firing = np.zeros(len(states), np.int64)
        for kind, (active, value, limit) in findings.items():
            before = with_start(states["firing"] & BITS[kind] > 0, active[:-1])
            if kind == "coverage_low":
                for t, f in np.argwhere(gap & ~before).tolist():
                    changes.append(silence(f, int(coverage.step[t, f]), float(expected[t, f])))
                before |= gap
            for t, f in np.argwhere(active != before).tolist():
                found = int(meters[t, f]), float(value[t, f]), float(limit[t, f])
                margin = float(drift_margin_w[t, f]) if kind == "error_drift" else 0.0
                changes.append(Change(f, kind, int(steps[t]), bool(active[t, f]), *found, margin))
            firing |= active[-1] * BITS[kind]
        states["firing"] = firing
        return changes


def silence(feeder: int, last_step: int, expected_meters: float) -> Change:
    """The start of `coverage_low` for a feeder that has no window after `last_step`."""
    return Change(feeder, "coverage_low", last_step + 1, True, 0, 0, expected_meters)


def _same_meters(rows: Rows, facts: Rows, coverage: _Coverage) -> tuple[Bools, Bools]:
    """Windows that cover their reference's meters, and those sure enough of it to raise alerts.

    Where nobody says how many meters there are, a window must have all that the feeder has been
    seen to have. One that has many more, as the first does, may still lack some.
    """
    meters, expected = rows["meters"], coverage.expected[:-1]
    stated = rows["sent_meters"] != UNKNOWN
    known = stated | (facts["meters"] > 0)
    wanted = np.where(stated, rows["sent_meters"], facts["meters"])
    observed = coverage.accepted & rows["has_reference"]
    observed &= np.where(known, meters == wanted, meters >= expected - 0.5)
    observed &= (rows["sent_digest"] == UNKNOWN) | (rows["sent_digest"] == rows["digest"])
    return observed, observed & (known | (meters <= 1.02 * expected + 0.5))


def _maxima(
    states: Rows, observed: Bools, error_w: Int64s, squares: Int64s
) -> tuple[dict[str, np.ndarray], Finding]:
    """The running maxima of the observed errors, and the paper's bounds on the signed one."""
    largest = np.iinfo(np.int64).max
    started = states["k"] > 0
    k = states["k"] + np.cumsum(observed, axis=0)
    running = {}
    for name, extreme, values, nothing in (
        ("max_error_w", np.maximum, error_w, -largest),
        ("max_abs_error_w", np.maximum, np.abs(error_w), 0),
        ("most_squares_w2", np.maximum, squares, 0),
        ("least_squares_w2", np.minimum, squares, largest),
    ):
        start = np.where(started, states[name], nothing)
        so_far = extreme(start, extreme.accumulate(np.where(observed, values, nothing)))
        running[name] = np.where(k > 0, so_far, 0)
        states[name] = running[name][-1]
    states["k"] = k[-1]
    lower_w = np.rint(maximum_bounds(running.pop("least_squares_w2"), np.maximum(k, 1)).lower)
    upper_w = np.rint(maximum_bounds(running.pop("most_squares_w2"), np.maximum(k, 1)).upper)
    exceeded = (k >= MIN_BOUND_COUNT) & (running["max_error_w"] > upper_w)
    results = running | {"k": k, "bound_lower_w": lower_w, "bound_upper_w": upper_w}
    return results, Finding(exceeded, running["max_error_w"], upper_w)

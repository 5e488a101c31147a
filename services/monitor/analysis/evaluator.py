"""Stage 3: evaluate a block of steps. It knows no alert, and neither Kafka nor Redis.

An asset's results depend on its own inputs alone, not on how they are cut into blocks or on which
other assets share a block.
"""

import numpy as np

from hushmeter.accuracy import MIN_BOUND_COUNT
from hushmeter.deployment import Deployment
from hushmeter.estimate.forecast import Forecaster
from hushmeter.estimate.kalman import DemandFilter, Estimate
from hushmeter.estimate.peak import BAND_SDS
from hushmeter.estimate.whole_feeder import completed_w, missing_variance_w2
from hushmeter.tails import noise_quantile
from hushmeter.wire.reference import UNKNOWN
from services.monitor.analysis import (
    coverage,
    detectors,
    head_end,
    ledger,
    loading,
    maxima,
    supply,
    witness,
)
from services.monitor.analysis.block import Block
from services.monitor.analysis.coverage import SPELL_WINDOWS, Coverage
from services.monitor.analysis.episodes import Finding, Findings, Statistic
from services.monitor.analysis.errors import WindowErrors, window_errors
from services.monitor.analysis.reference import Reference, reference_of
from services.monitor.analysis.scans import Bools, hold, latch, previous, run_length
from services.monitor.settings import MonitorSettings
from services.view.layout import RESULT, STANDING, UPLOADED_BY_S, WINDOW, Rows, Witness, opaque
from services.view.results import OBSERVATIONS, Floats, Int64s


class Evaluator:
    """All of the statistics, for many assets at once. Each has a row of `state`, at first 0."""

    def __init__(self, deployment: Deployment, settings: MonitorSettings) -> None:
        self._deployment, self._interval_s = deployment, deployment.interval_s
        self._period = range(0)
        self._confidence = settings.overload_confidence
        self._coverage = coverage.CoverageTracker(self._interval_s)
        self._detectors = detectors.ErrorDetectors(settings.false_alarm_budget, self._interval_s)
        self._filter = DemandFilter(self._interval_s, deployment.timezone)
        self.forecaster = Forecaster(self._interval_s, deployment.timezone)
        # "bits" has a bit for each statistic that is out of bounds.
        whole = ("bits", "period_step", "reference_step", "blind", "seeing")
        self.state = np.dtype(
            [
                *((name, "<i8") for name in whole),
                ("standing", STANDING),
                ("coverage", coverage.STATE),
                ("witness", witness.STATE),
                ("head_end", head_end.STATE),
                ("supply", supply.STATE),
                ("maxima", maxima.STATE),
                ("period_maxima", maxima.STATE),
                ("ledger", ledger.LEDGER),
                ("detectors", detectors.STATE),
                ("loading", loading.STATE),
                ("filter", self._filter.state),
                ("forecast", self.forecaster.state),
            ]
        )

    def period(self, step: int) -> range:
        """The steps of the billing period that `step` is in."""
        if int(step) not in self._period:
            period = self._deployment.period_of(int(step) * self._interval_s)
            self._period = self._deployment.period_steps(period)
        return self._period

    def evaluate(self, states: Rows, facts: Rows, block: Block) -> tuple[Rows, Findings]:
        """Advance `states` over the steps that follow them. Returns a `RESULT` for each.

        The steps lie in one billing period.
        """
        rows, results = block.rows, np.zeros(block.rows.shape, RESULT)

        # 1. Who reported, whether the head end can be believed, and who has power.
        sent = reference_of(block, facts)
        cover = self._coverage.update(states["coverage"], facts, block, sent)
        sums = witness.meter_sum(rows, cover, cover.total)
        verdict = head_end.judge_head_end(states["head_end"], facts, block, cover, sent, sums)
        reference = sent.without(verdict.set_aside)
        power = supply.judge_supply(states["supply"], block, cover, reference, sums)
        homes = np.maximum(power.powered(cover.total), rows["meters"])

        # 2. The error, its tests and its maxima.
        errors = window_errors(rows, cover, reference, power)
        found = self._detectors.update(states["detectors"], errors)
        results["threshold_w"] = found[Statistic.EXCURSION].limit
        found[Statistic.BOUND] = self._maxima(states, block, cover, errors, results)

        # 3. The demand, the load against the rating, and what that teaches of tomorrow's.
        total = self._estimate(states, block, cover, homes, results)
        load = loading.best_load(facts, block, cover, reference, homes, total)
        found |= loading.find_overloads(
            states["loading"], facts, block, cover, load, homes, total, self._confidence
        )
        self._learn_load(states["forecast"], block, cover, homes, sums, total, load)

        found |= {
            Statistic.HEAD_END: verdict.finding,
            Statistic.DARK: power.dark,
            Statistic.SILENCE: power.silence,
            Statistic.JOINED: cover.joined,
            Statistic.UNOBSERVED: self._unobserved(states, block, cover, sent, reference, errors),
            Statistic.NOISY_METER: witness.find_noisy_meter(
                states["witness"], rows, cover, self._interval_s
            ),
        }
        _note_reference(results, sent, reference, errors)
        _note_load(results, states, block, cover, reference, homes, total, load)
        period_step = self.period(block.steps[0]).start
        ledger.add_to_ledgers(states["ledger"], facts, block, results, period_step)
        _advance_standing(states["standing"], block, cover, results, found[Statistic.OFFSET])
        findings = Findings(block.steps, rows["meters"], states["bits"].copy(), found)
        states["bits"] = findings.bits[-1]
        return results, findings

    def _maxima(
        self, states: Rows, block: Block, cover: Coverage, errors: WindowErrors, results: Rows
    ) -> Finding:
        """Fill in the running maxima, and find where the period's is above the paper's bound."""
        first = np.full(cover.accepted.shape, self.period(block.steps[0]).start)
        restart = cover.accepted & (first > previous(states["period_step"], cover.accepted, first))
        period = maxima.running_maxima(states["period_maxima"], errors, restart)
        for name, values in maxima.running_maxima(states["maxima"], errors).items():
            results[name], results[f"period_{name}"] = values, period[name]
        largest_w, bound_w = period["max_error_w"], period["bound_upper_w"]
        exceeded = (period["k"] >= MIN_BOUND_COUNT) & (largest_w > bound_w)
        return Finding(exceeded, largest_w, bound_w, results["threshold_w"])

    def _estimate(
        self, states: Rows, block: Block, cover: Coverage, homes: Int64s, results: Rows
    ) -> Estimate:
        """The demand of all `homes`. A stray window keeps its raw sum."""
        rows, accepted = block.rows, cover.accepted
        watts, meters = rows["watts"].copy(), rows["meters"].astype(np.int64)
        squares_w2 = np.maximum(rows["scale_squares_w2"], 1)
        noise_band_w = noise_quantile(0.025, squares_w2, np.maximum(rows["max_scale_w"], 1))
        times_s = block.steps * self._interval_s
        found = self._filter.update(
            states["filter"], times_s, watts, meters * accepted, squares_w2, cover.expected
        )
        watts = np.where(accepted, np.rint(found.watts), watts)
        sd_w = np.where(accepted, found.sd_w, noise_band_w / BAND_SDS)
        results["noise_band_w"] = np.rint(noise_band_w) * (meters > 0)
        results["estimate_band_w"] = np.rint(BAND_SDS * sd_w) * (meters > 0)

        # The estimate is of the meters that reported, and is carried over to the others.
        meters = np.maximum(meters, 1)
        variance_w2 = (sd_w * (homes / meters)) ** 2
        variance_w2 += missing_variance_w2(meters, homes, cover.spread_w)
        variance_w2 += (cover.unseen * watts / meters / BAND_SDS) ** 2
        return Estimate(completed_w(watts, meters, homes), np.sqrt(variance_w2))

    def _learn_load(
        self,
        states: Rows,
        block: Block,
        cover: Coverage,
        homes: Int64s,
        sums: witness.MeterSum,
        total: Estimate,
        load: loading.Load,
    ) -> None:
        """Teach the forecast. An outage says nothing of tomorrow."""
        measured = load.witness == Witness.REFERENCE
        known = (homes == cover.total) & (measured | (sums.usable & ~cover.short))
        raw_w = load.watts + (sums.watts - total.watts) * ~measured
        sample = Estimate(raw_w, sums.sd_w * ~measured)
        best = Estimate(load.watts, load.band_w / BAND_SDS)
        self.forecaster.learn(states, block.steps * self._interval_s, known, sample, best)

    def _unobserved(
        self,
        states: Rows,
        block: Block,
        cover: Coverage,
        sent: Reference,
        believed: Reference,
        errors: WindowErrors,
    ) -> Finding:
        """Where an asset that has had references has no error, other than by habit."""
        meters, referenced = block.rows["meters"], cover.accepted & believed.given
        now = np.broadcast_to(block.steps[:, None], referenced.shape)
        last = hold(states["reference_step"], cover.accepted & sent.given, now)
        states["reference_step"] = last[-1]
        lapsed = (last > 0) & ((now - last) * self._interval_s > UPLOADED_BY_S)
        # Meters that always upload late leave their windows unobserved only until they do.
        needed = witness.LEAST_SHARE * errors.covered
        habit = (meters < needed) & ~cover.short & (cover.expected >= needed)
        blind = lapsed | (referenced & ~errors.observed & ~habit)
        on = run_length(states["blind"], cover.accepted, blind) >= SPELL_WINDOWS
        off = run_length(states["seeing"], cover.accepted, errors.observed) >= SPELL_WINDOWS
        was = states["bits"] >> Statistic.UNOBSERVED & 1 > 0
        stated = np.where(referenced & (believed.meters >= 0), believed.meters, errors.covered)
        return Finding(latch(was, on, off), meters, stated, reason=referenced)


def _note_reference(
    results: Rows, sent: Reference, believed: Reference, errors: WindowErrors
) -> None:
    cases: dict[str, Bools] = {
        "observed": errors.observed,
        "other_meters": believed.given,
        "reference_doubted": sent.given,
    }
    codes = [OBSERVATIONS.index(name) for name in cases]
    results["observation"] = np.select(
        list(cases.values()), codes, OBSERVATIONS.index("no_reference")
    )
    results["referenced"] = believed.given
    results["reference_w"] = believed.homes_w * believed.given
    results["sensor_w"] = believed.sensor_w * believed.given
    results["covered_meters"] = errors.covered


def _note_load(
    results: Rows,
    states: Rows,
    block: Block,
    cover: Coverage,
    reference: Reference,
    homes: Int64s,
    total: Estimate,
    load: loading.Load,
) -> None:
    rows = block.rows
    for name in (*(name for name, _ in WINDOW), "retired"):
        results[name] = rows[name]
    results["summed"] = block.of_children("summed")
    results["counted"] = reference.given & (reference.meters != UNKNOWN)
    results["total_meters"], results["unpowered_meters"] = homes, np.maximum(cover.total - homes, 0)
    results["witness"], results["load_w"] = load.witness, np.rint(load.watts)
    results["load_band_w"] = np.rint(load.band_w) * (load.witness != Witness.NOTHING)

    # With no window, a head end stands in for the meters.
    has_window, has_homes = rows["meters"] > 0, cover.total > 0
    stands_in = ~has_window & reference.measured & (reference.digest == UNKNOWN)
    results["shown"] = has_window | (stands_in & (block.closed | ~has_homes))
    results["total_w"] = np.where(has_window, total.watts, results["reference_w"])
    band_w: Floats = np.where(has_window, np.rint(BAND_SDS * total.sd_w), results["sensor_w"])
    results["total_band_w"] = band_w

    has_been_read = hold(states["standing"]["load_step"] > 0, stands_in, stands_in)
    own_w = np.where(stands_in, load.watts, np.where(has_been_read, np.nan, 0))
    results["unmetered_w"] = np.where(has_homes, block.of_children("unmetered_w"), own_w)


def _advance_standing(
    standing: Rows, block: Block, cover: Coverage, results: Rows, offset: Finding
) -> None:
    has_window, steps = results["meters"] > 0, block.steps
    shown = results["shown"] & (cover.accepted | ~has_window)
    some, last = _last_where(shown)
    opaque(standing["latest"])[some] = opaque(results)[last, some]
    standing["step"][some] = steps[last]
    new = some[standing["first_step"][some] == 0]
    standing["first_step"][new] = steps[shown.argmax(axis=0)[new]]
    some, last = _last_where(results["witness"] != Witness.NOTHING)
    standing["load_step"][some] = steps[last]
    for name in ("load_w", "witness"):
        standing[name][some] = results[name][last, some]
    standing["windows"] += has_window.sum(axis=0)
    standing["expected_meters"] = cover.expected[-1]
    standing["drift_w"] = np.asarray(offset.value)[-1]


def _last_where(flags: Bools) -> tuple[Int64s, Int64s]:
    """The assets that have any of `flags` set, and the time of each one's last."""
    some = np.flatnonzero(flags.any(axis=0))
    return some, len(flags) - 1 - flags[::-1].argmax(axis=0)[some]

"""A short form of benchmarks/alert_statistics.py."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.alert_statistics import ERRORS, SCALE_W, Months, Pool, Trial
from producers.simulation.field import FLAWLESS as TIDY
from producers.simulation.field import FieldTraits
from services.monitor.analysis.detectors import STATE, ErrorDetectors
from services.monitor.analysis.episodes import Statistic
from services.monitor.analysis.errors import WindowErrors

FIELD = FieldTraits(dead=0.05)


@cache
def months(homes, traits, interval_s=7200, days=30, count=400):
    return Months(Pool.synthetic(interval_s, days), homes, traits, count, seed=1)


@pytest.mark.parametrize(("homes", "traits"), [(1, TIDY), (300, TIDY), (40, FIELD), (300, FIELD)])
@pytest.mark.parametrize(("scale_w", "count"), [(SCALE_W, True), (SCALE_W // 10, False)])
def test_false_alarms_keep_to_the_budget(homes, traits, scale_w, count):
    # A large budget and short months give counts worth testing. At most 60% of it is spent: 48
    # alarms in 400 months, and more than 80 has a chance under 1e-5.
    trial = Trial(months(homes, traits), scale_w, count, budget=0.2)
    assert (traits == TIDY) <= trial.fired(ERRORS, final=False) <= 80


@pytest.mark.parametrize("homes", [40, 300])
def test_no_healthy_feeder_is_surely_overloaded(homes):
    # Each has a rating 1% above its peak, and one of the troubles that can deceive.
    healthy = months(homes, FIELD)
    rating_kw = 1.01 * 1.04 * abs(healthy.true_w).max(axis=0) / 1000
    trial = Trial(healthy, head_end=False, rating_kw=rating_kw, troubles=True)
    assert trial.fired((Statistic.SURELY_OVER,), False) == 0 < trial.fired((Statistic.OVER,), False)


@pytest.mark.parametrize("traits", [TIDY, FIELD])
@pytest.mark.parametrize(
    ("kind", "fault", "windows"),
    [
        (Statistic.EXCURSION, {"theft_w": 300_000}, 1),
        (Statistic.OFFSET, {"theft_w": 45_000}, 70),
        (Statistic.NOISE, {"noise_share": 0.5}, 70),
        (Statistic.NOISE, {"noise_share": 2}, 70),
    ],
)
def test_most_faults_are_caught_in_time(traits, kind, fault, windows):
    # The true shares are above 70%, which is over five standard errors from a half.
    trial = replace(Trial(months(300, traits, 1800, 3, 200), fault_at=48), **fault)
    first = trial.evaluate(final=False)[1][kind]
    assert (first < 48 + windows).mean() > 0.5


@pytest.mark.parametrize("final", [False, True])
def test_the_whole_feeders_band_holds_the_truth(final):
    # Over 50 feeders of 10 days the share has a standard error under 0.4%.
    held, _ = Trial(months(300, FieldTraits(), 1800, 10, 50)).evaluate(final)
    assert 0.92 < held.mean() < 0.98


def test_an_offset_ends_once_homes_that_have_left_could_explain_it():
    # The sum is 20 kW high throughout, and from step 100 the count is known to allow for that.
    steps = np.arange(300)[:, None]
    errors = WindowErrors(*[0 * steps] * len(WindowErrors._fields))._replace(
        tested=steps >= 0,
        error_w=20_000 + 0 * steps,
        noise_squares_w2=np.full(steps.shape, 1e8),
        squares_w2=np.full(steps.shape, 1e8),
        max_scale_w=np.full(steps.shape, 1e3),
        above_w=20_000.0 * (steps >= 100),
    )
    found = ErrorDetectors(0.01, 1800).update(np.zeros(1, STATE), errors)
    assert found[Statistic.OFFSET].active[[99, -1], 0].tolist() == [True, False]

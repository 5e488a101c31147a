"""A short form of benchmarks/alert_statistics.py."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.alert_statistics import KINDS, SCALE_W, TIDY, Months, Pool, Trial
from producers.simulation.field import FieldTraits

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
    fired = np.isfinite(trial.first_alarms(final=False)).any(axis=0)
    assert (traits == TIDY) <= fired.sum() <= 80


@pytest.mark.parametrize("traits", [TIDY, FIELD])
@pytest.mark.parametrize(
    ("kind", "fault", "windows"),
    [
        ("error_excursion", {"theft_w": 300_000}, 1),
        ("error_drift", {"theft_w": 45_000}, 70),
        ("noise_mismatch", {"noise_share": 0.5}, 70),
        ("noise_mismatch", {"noise_share": 2}, 70),
    ],
)
def test_most_faults_are_caught_in_time(traits, kind, fault, windows):
    # The true shares are above 70%, which is over five standard errors from a half.
    trial = replace(Trial(months(300, traits, 1800, 3, 200), fault_at=48), **fault)
    first = trial.first_alarms(final=False)[KINDS.index(kind)]
    assert (first < 48 + windows).mean() > 0.5


@pytest.mark.parametrize("final", [False, True])
def test_the_whole_feeders_band_holds_the_truth(final):
    # Over 50 feeders of 10 days the share has a standard error under 0.4%.
    held, _ = Trial(months(300, FieldTraits(), 1800, 10, 50)).evaluate(final)
    assert 0.92 < held.mean() < 0.98

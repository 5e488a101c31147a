"""A short form of benchmarks/false_alarms.py."""

from argparse import Namespace

import numpy as np
import pytest

from benchmarks.false_alarms import FAULTS, FLEETS, Feeders


@pytest.mark.parametrize("fleet", [{1443: 1}, *FLEETS.values()])
def test_false_alarms_keep_to_the_budget(fleet):
    # A large budget and short months give counts worth testing. At most 60% of it is spent: 48
    # alarms in 400 months, and more than 80 has a chance under 1e-5.
    feeders = Feeders(fleet, 400, Namespace(seed=1, budget=0.2, interval_s=7200))
    fired = np.isfinite([when for when, _ in feeders.run(360).values()]).any(axis=0)
    assert 0 < fired.sum() <= 80


@pytest.mark.parametrize(
    ("fault", "steps", "share"), [("7σ", 1, 0.9), ("0.5σ", 110, 0.5), ("noise halved", 70, 0.5)]
)
def test_faults_are_caught_in_time(fault, steps, share):
    # The true shares are over four standard errors above these.
    feeders = Feeders(FLEETS["300 meters"], 600, Namespace(seed=1, budget=0.01, interval_s=300))
    kind, apply = FAULTS[fault]
    assert np.isfinite(feeders.run(steps, apply)[kind][0]).mean() >= share

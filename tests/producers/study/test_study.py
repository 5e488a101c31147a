import numpy as np
import pytest

from hushmeter.ids import encode_ids
from hushmeter.privacy.mechanism import Mechanism, Privacy, simulation_key
from producers.publish.feed import Feed
from producers.recording import Recording
from producers.simulation.fleet import SyntheticFleet
from producers.study import experiments as study_module
from producers.study.experiments import run_study

FIRST_STEP = 480_000
FEED = Feed.synthetic(SyntheticFleet(50, 1, 3600, seed=1), FIRST_STEP, 120)


@pytest.fixture(scope="module")
def study():
    return run_study(FEED, Privacy(), trials=400, seed=1)


@pytest.mark.parametrize(("name", "unit"), [("worst_bill", "kwh"), ("max_error", "kw")])
def test_the_mechanism_gives_the_predicted_maxima(study, name, unit):
    table = {key.removesuffix(f"_{unit}"): value for key, value in getattr(study, name).items()}
    # Five standard errors at under 30 points: a false failure once in 50,000.
    assert (np.abs(table["mean"] - table["predicted_mean"]) < 5 * table["mean_error"]).all()
    assert table["mean_error"][-1] < table["mean"][-1] / 50
    np.testing.assert_allclose(table["sd"], table["predicted_sd"], rtol=0.3)
    assert table["lower"][-1] < table["mean"][-1] < table["upper"][-1]


def test_resampling_one_set_of_homes_understates_the_worst_bill(study):
    assert study.worst_bill["resampled_mean_kwh"][-1] < study.worst_bill["mean_kwh"][-1]
    assert study.worst_bill["resampled_mean_kwh"][0] == pytest.approx(0, abs=0.8)


def test_the_traces_are_the_mechanisms_output(study):
    true = FEED.block(FIRST_STEP, 96).watts
    mechanism = Mechanism(simulation_key(1), FEED.meters, Privacy().scale_w, 3600)
    noisy = mechanism.privatise(3600 * (FIRST_STEP + np.arange(96)), true)
    np.testing.assert_array_equal(study.home_day["true_kw"], true[:24, 0] / 1000)
    np.testing.assert_array_equal(study.home_day["private_kw"], noisy[:24, 0] / 1000)
    np.testing.assert_array_equal(study.aggregate["private_kw"], noisy.sum(axis=1) / 1000)


def test_a_fleet_too_large_to_keep_gives_the_same_numbers(monkeypatch):
    whole = run_study(FEED, Privacy(), trials=2, seed=5)
    monkeypatch.setattr(study_module, "_KEPT_READINGS", 1000)
    monkeypatch.setattr(study_module, "_BLOCK_READINGS", 350)
    shares = []
    pieces = run_study(FEED, Privacy(), trials=2, seed=5, on_progress=shares.append)
    np.testing.assert_equal(vars(pieces), vars(whole))
    assert shares == sorted(shares)
    assert shares[-1] == 1


def test_a_missing_reading_gets_no_noise_and_is_no_zero():
    ids, steps = encode_ids(["a", "b"]), FIRST_STEP + np.array([0, 1, 5, 5])
    recording = Recording(3600, ids, ids, np.array([1, 1, 1, 0]), steps, np.full(4, 700))
    study = run_study(Feed.recorded(recording), Privacy(epsilon=1000), trials=2, seed=1)
    assert (study.meters, study.steps, study.readings) == (2, 3, 4)
    assert study.aggregate["meters"].tolist() == [1, 1, 2]
    assert study.aggregate["private_kw"] == pytest.approx([0.7, 0.7, 1.4], abs=0.02)
    assert study.home_day["true_kw"].tolist() == [0.7] * 3

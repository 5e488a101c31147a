"""The check of noise names bare meters, and keeps to its rate of false alarms."""

import numpy as np
import polars as pl
import pytest

from services.audit import noise


def checked(watts, steps_at_once):
    """`watts` is [step, meter], at 30 minutes and a declared scale of 1,000 W."""
    steps, meters = np.indices(watts.shape)
    readings = pl.DataFrame(
        {
            "meter": pl.Series(meters.ravel())
            .cast(pl.String)
            .cast(pl.Categorical(pl.Categories.random())),
            "time_s": 1800 * steps.ravel(),
            "watts": np.rint(watts).astype(np.int64).ravel(),
            "scale_squares_w2": 1000**2,
        }
    )
    check = noise.NoiseCheck()
    for batch in readings.iter_slices(steps_at_once * watts.shape[1]):
        check.add_readings(batch)
    return check


def test_an_empty_home_is_named_no_more_often_than_is_stated(monkeypatch):
    monkeypatch.setattr(noise, "FALSE_ALARM_RATE", 0.02)
    watts = np.random.default_rng(1).laplace(0, 1000, (336, 2000))
    # Within one week the two tests are the same, so 20 are expected. Outside these: 1 in 10,000.
    assert 5 <= len(checked(watts, 50).too_little_noise()) <= 40


@pytest.mark.parametrize("steps_at_once", [1, 7, 2000])
def test_a_bare_week_is_found_after_honest_ones_however_it_arrives(steps_at_once):
    random = np.random.default_rng(2)
    noise_w = random.laplace(0, 1000, (4 * 336, 3))
    noise_w[3 * 336 :, 1] = 0
    check = checked(random.gamma(2, 200, noise_w.shape) + noise_w, steps_at_once)
    (found,) = check.too_little_noise()
    assert (found["meter"], found["first_week"]) == ("1", "1970-01-22T00:00:00Z")
    assert found["variation_ratio"] < 0.3 and check.scales_w() == {1000: 3}

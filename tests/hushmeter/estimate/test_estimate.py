import numpy as np
import pytest

from benchmarks.estimate_accuracy import scores
from hushmeter.errors import InputError
from hushmeter.estimate.kalman import estimate_demand
from hushmeter.estimate.peak import peak_with_interval

SCALE_W = 1443


def noisy_days(steps, interval_s, meters=300, scale_w=SCALE_W):
    time_s = 1_501_545_600 + interval_s * np.arange(steps)
    true_w = meters * (600 + 300 * np.sin(time_s * 2 * np.pi / 86_400))
    gammas = np.random.default_rng(3).gamma(meters, size=(2, steps))
    return time_s, true_w, np.rint(true_w + scale_w * (gammas[0] - gammas[1])).astype(int)


def rms(errors):
    return np.sqrt(np.mean(errors**2))


# Means of 8 seeds. Each limit is over five standard errors from the mean of 200 seeds.
def test_london(shared_data):
    found = {name: s.mean() for name, s in scores(shared_data, "London", 8).items()}
    assert found["Estimate's, as a share of that"] <= 0.5
    assert found["Peak's RMS error, kW"] <= 15
    assert 92 <= found["Band holds the truth, %"] <= 98
    assert found["Peak's interval holds, %"] >= 92
    assert found["Share of a 5σ step in its third window"] >= 0.7


def test_swiss(shared_data):
    assert scores(shared_data, "Swiss", 4)["Estimate's, as a share of that"].max() <= 1


@pytest.mark.parametrize("interval_s", [1, 300, 3600])
@pytest.mark.parametrize(("meters", "scale_w", "most"), [(300, SCALE_W, 0.6), (10**6, 1, 1.02)])
def test_it_helps_where_it_can_and_never_harms(interval_s, meters, scale_w, most):
    time_s, true_w, raw_w = noisy_days(600, interval_s, meters, scale_w)
    found = estimate_demand(time_s, raw_w, meters, meters * scale_w**2, interval_s)
    assert rms(found.watts - true_w) <= most * rms(raw_w - true_w)


def test_it_is_causal():
    time_s, _, raw_w = noisy_days(700, 300)
    whole, start = (
        estimate_demand(time_s[:end], raw_w[:end], 300, 300 * SCALE_W**2, 300, "Europe/London")
        for end in (700, 450)
    )
    assert np.array_equal(np.array(whole)[:, :450], start)


def test_gaps_and_lost_meters_do_not_upset_it():
    time_s, true_w, raw_w = noisy_days(1500, 300)
    meters = np.full(1500, 300)
    _, few_true_w, few_raw_w = noisy_days(1500, 300, meters=100)
    meters[700:800], true_w[700:800], raw_w[700:800] = 100, few_true_w[700:800], few_raw_w[700:800]
    time_s[1100:] += 200 * 86_400
    found = estimate_demand(time_s, raw_w, meters, meters * SCALE_W**2, 300)
    for part in (slice(700, 800), slice(800, 900), slice(1100, 1200)):
        assert rms((found.watts - true_w)[part]) < 0.6 * rms((raw_w - true_w)[part])


def test_a_lone_peak_has_its_windows_band_and_rivals_raise_it():
    band = np.full(3, 10.0)
    lone = peak_with_interval(np.array([0.0, 100, 0]), band)
    assert lone == pytest.approx((100, 90, 110, 1), abs=0.01)
    crowded = peak_with_interval(np.array([100.0, 100, 100]), band)
    assert crowded.high == pytest.approx(100 + 2.394 * 10 / 1.96, abs=0.01)
    assert lone.value < crowded.value < crowded.high


@pytest.mark.parametrize(
    ("time_s", "watts", "meters"), [([300, 0], [1, 1], 5), ([0, 300], [1] * 3, 5), ([0], [1], 0)]
)
def test_nonsense_is_refused(time_s, watts, meters):
    with pytest.raises(InputError):
        estimate_demand(time_s, watts, meters, 100, 300)

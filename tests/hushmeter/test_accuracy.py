"""Reference values, computed apart from this code, at b = 1, ε = ln 2 and 5 minutes."""

import math

import numpy as np
import pytest
from pytest import approx

from hushmeter import accuracy
from hushmeter.errors import InputError
from hushmeter.tails import Maximum, kolmogorov_distance

C, K, DT = 1 / math.log(2), 8928, 300


def test_one_bill():
    assert accuracy.bill_sd_kwh(2, [2880, 43_200], [900, 60]) == approx([37.95, 9.80], abs=0.005)
    assert accuracy.bill_sd_kwh(C, K, DT) == approx(16.065, abs=0.0005)


def test_the_worst_of_250_bills():
    worst = accuracy.worst_bill_kwh(C, K, DT, 250)
    bounds = accuracy.worst_bill_bounds_kwh(C, K, DT, 250)
    assert (worst.mean, worst.sd) == approx((45.29, 6.31), abs=0.005)
    assert bounds == approx((12.76, 53.39, 32.13), abs=0.005)
    assert (bounds.upper + 3 * bounds.sd_upper) * 0.129 == approx(19.32, abs=0.005)


def test_the_aggregate_of_300():
    sd_kw = accuracy.aggregate_sd_kw(C, 300)
    gaussian = Maximum(K, math.inf, sd_kw)
    assert sd_kw == approx(35.339, abs=0.0005)
    assert (gaussian.mean, gaussian.sd) == approx((135.1, 10.8), abs=0.05)
    assert accuracy.max_error_bounds_kw(C, 300, K)[:2] == approx((36.03, 150.73), abs=0.005)


def test_distance_to_a_gaussian():
    distances = [kolmogorov_distance(m) for m in (1, 6, 7, 22)]
    assert distances == approx([0.0620, 0.0115, 0.0098, 0.0031], abs=0.00005)
    assert accuracy.berry_esseen_terms(0.01) == 11_250


@pytest.mark.parametrize(
    ("meters", "mean"), [(1, 8.99), (2, 10.87), (5, 14.62), (22, 26.88), (300, 94.2)]
)
def test_the_mean_maximum_of_small_groups(meters, mean):
    # These references are means of 1,500 trials: allow two of their standard errors.
    maximum = accuracy.max_error_kw(1, meters, K)
    assert maximum.mean == approx(mean, abs=2 * maximum.sd / math.sqrt(1500))
    assert (maximum.mean > accuracy.max_error_bounds_kw(1, meters, K).upper) == (meters <= 5)


def test_bounds_broadcast_from_summed_squares():
    squares, steps = np.array([300 * C**2, 1200 * C**2]), np.array([[K], [1]])
    bounds = accuracy.maximum_bounds(squares, steps)
    np.testing.assert_allclose(bounds.upper, [[150.73, 301.47], [0, 0]], atol=0.005)
    assert bounds.sd_upper.shape == (2, 2)


def test_an_event_is_protected_less_at_a_shorter_interval():
    assert accuracy.event_epsilon(2, 300, 300, C) == approx(1.39, abs=0.005)
    assert accuracy.event_epsilon(2, 300, 60, C) == approx(10 * math.log(2))


@pytest.mark.parametrize(
    "call",
    [
        lambda: accuracy.noise_sd(-1),
        lambda: accuracy.maximum_bounds(1, 0),
        lambda: accuracy.bill_sd_kwh(math.nan, K, DT),
        lambda: accuracy.berry_esseen_terms(0),
        lambda: accuracy.event_epsilon(2, 0, DT, C),
    ],
)
def test_nonsense_is_refused(call):
    with pytest.raises(InputError):
        call()

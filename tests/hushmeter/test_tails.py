import math

import numpy as np
import pytest
from scipy import stats

from hushmeter.errors import InputError
from hushmeter.tails import (
    Maximum,
    laplace_sum_quantile,
    laplace_sum_tail,
    noise_quantile,
    noise_tail,
)

# Each statistical check allows five standard errors, so it fails falsely once in 1.7 million.
Z = 5
TAILS = np.array([0.4, 0.025, 1e-6, 1e-12])


def series_tail(x, n):
    """The closed form for whole n: a negative-binomial mixture of gamma tails."""
    k = np.arange(max(0, n - 100_000), n)
    return stats.nbinom.pmf(k, n, 0.5) @ stats.gamma.sf(x, n - k)


def laplace_sums(random, n, size):
    return random.gamma(n, size=size) - random.gamma(n, size=size)


@pytest.mark.parametrize("n", [1, 2, 5, 22, 300, 999, 1000, 8928, 10_000_000])
def test_tail_and_quantile_match_the_closed_form(n):
    for tail, x in zip(TAILS, laplace_sum_quantile(TAILS, n), strict=True):
        assert series_tail(x, n) == pytest.approx(tail, rel=1e-6, abs=0)
        assert laplace_sum_tail(x, n) == pytest.approx(tail, rel=1e-6, abs=0)


def test_one_meter_is_the_laplace_distribution():
    x = np.array([-3, 0, 0.001, 1, 30, 600])
    np.testing.assert_allclose(laplace_sum_tail(x, 1), stats.laplace.sf(x), rtol=1e-7)
    assert laplace_sum_quantile(0.975, 1) == pytest.approx(-math.log(20))
    assert laplace_sum_tail([math.inf, -math.inf], 3).tolist() == [0, 1]


@pytest.mark.parametrize("tail", TAILS)
def test_the_table_of_quantiles_inverts_the_tail(tail):
    terms = np.geomspace(1, 1e8, 2000)
    np.testing.assert_allclose(
        laplace_sum_tail(laplace_sum_quantile(tail, terms), terms), tail, rtol=1e-5
    )


@pytest.mark.parametrize("n", [1.3, 2.5, 7.9])
def test_a_fraction_of_a_term_matches_simulation(n):
    sums = laplace_sums(np.random.default_rng(1), n, 400_000)
    for tail in (0.2, 0.025, 0.001):
        seen = np.mean(sums > laplace_sum_quantile(tail, n))
        assert abs(seen - tail) < Z * math.sqrt(tail / len(sums))


def test_equal_scales_are_exact_in_any_unit():
    level = noise_quantile(1e-6, 5 * 1443**2, 1443)
    assert series_tail(level / 1443, 5) == pytest.approx(1e-6, rel=1e-5)
    assert noise_tail(level, 5 * 1443**2, 1443) == pytest.approx(1e-6, rel=1e-5)


@pytest.mark.parametrize("scales", [[1, 2], [1, 1.1, 1.2, 5], [3, 4, 5, 6, 7], [1, 2, 9, 10]])
def test_mixed_scales_err_on_the_safe_side(scales):
    c = np.array(scales, dtype=float)
    # Partial fractions give the exact tail where all scales differ.
    weights = [np.prod(one**2 / (one**2 - c[c != one] ** 2)) for one in c]
    for tail in (1e-3, 1e-6, 1e-12):
        level = noise_quantile(tail, c @ c, c.max())
        assert tail / 100 < weights @ np.exp(-level / c) / 2 <= tail


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize(("count", "terms"), [(1, 1), (3, 2), (50, 1), (40, 300)])
def test_a_maximum_matches_simulation(count, terms, absolute):
    trials = 20_000
    errors = laplace_sums(np.random.default_rng(2), terms, (trials, count))
    peaks = (np.abs(errors) if absolute else errors).max(axis=1)
    maximum = Maximum(count, terms, math.sqrt(2 * terms), absolute)
    assert abs(peaks.mean() - maximum.mean) < Z * maximum.sd / math.sqrt(trials)
    # The kurtosis is at most an exponential variable's, 9.
    assert peaks.std() == pytest.approx(maximum.sd, rel=Z * math.sqrt(2 / trials))
    for p in (0.05, 0.5, 0.99):
        assert abs(np.mean(peaks <= maximum.quantile(p)) - p) < Z * math.sqrt(p * (1 - p) / trials)


def test_gaussian_maxima_match_known_values():
    pair = Maximum(2, math.inf)
    assert (pair.mean, pair.sd) == pytest.approx((math.pi**-0.5, math.sqrt(1 - 1 / math.pi)))
    assert Maximum(10**7, math.inf).quantile(0.5) == pytest.approx(
        stats.norm.isf(math.log(2) / 1e7)
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda: laplace_sum_tail(1, 0.5),
        lambda: laplace_sum_tail(1, math.nan),
        lambda: laplace_sum_quantile(0, 3),
        lambda: noise_tail(1, 0, 0),
        lambda: Maximum(0, 1),
        lambda: Maximum(3, 1).quantile(1),
    ],
)
def test_nonsense_is_refused(call):
    with pytest.raises(InputError):
        call()

"""The noise is what the privacy argument says it is.

Each statistical test is seeded, and would fail a right sampler with probability `FALSE_FAILURE`.
"""

import math
from decimal import Decimal, localcontext

import numpy as np
import pytest
from scipy import stats

from hushmeter.errors import InputError
from hushmeter.ids import encode_ids
from hushmeter.limits import MAX_SCALE_W, MAX_TRUE_WATTS, MAX_WATTS
from hushmeter.privacy import sampler
from hushmeter.privacy.mechanism import Mechanism, Privacy, new_key, simulation_key

FALSE_FAILURE = 1e-6
METERS = encode_ids([f"m{number}" for number in range(2000)])
TIMES = np.arange(2000) * 300


def released(true_watts, scale_w):
    """Four million noisy readings of one true value."""
    mechanism = Mechanism(simulation_key(1), METERS, scale_w, 300)
    return mechanism.privatise(TIMES, np.full((len(TIMES), len(METERS)), true_watts)).ravel()


def fits(noise, scale_w):
    edges = np.unique(np.round(np.linspace(-9, 9, 91) * scale_w))
    expected = np.diff([0, *stats.dlaplace.cdf(edges, 1 / scale_w), 1]) * len(noise)
    counts = np.bincount(np.searchsorted(edges, noise), minlength=len(expected))
    return stats.chisquare(counts, expected).pvalue > FALSE_FAILURE


def keeps_epsilon(first, second, epsilon):
    """No set "at most t" or "above t" is over e^ε times likelier for one input than the other."""
    edges = np.arange(-8000, 9001, 1000)
    below = [np.searchsorted(np.sort(outputs), edges, side="right") for outputs in (first, second)]
    above = [len(first) - counts for counts in below]
    likelier, other = np.concatenate([below, above[::-1]], axis=1)
    # Given their sum, one of two Poisson counts is binomial; that is cautious for these counts.
    chance = stats.binom.sf(likelier - 1, likelier + other, 1 / (1 + math.exp(-epsilon)))
    return chance.min() > FALSE_FAILURE / len(chance)


@pytest.mark.parametrize("scale_w", [1, 7, 1443, MAX_SCALE_W])
def test_the_noise_fits_the_discrete_laplace_distribution(scale_w):
    assert fits(released(500, scale_w) - 500, scale_w)


def test_the_fit_fails_for_samplers_that_are_slightly_wrong(monkeypatch):
    assert not fits(released(0, 1457), 1443)
    assert not fits(np.clip(released(0, 1443), -8 * 1443, 8 * 1443), 1443)
    assert not fits(np.rint(np.random.default_rng(1).laplace(0, 1, 4_000_000)), 1)
    monkeypatch.setattr(sampler, "_rounding_offset", lambda scale_w: 0)
    assert not fits(released(0, 7), 7)


def test_adjacent_inputs_keep_within_the_ratio():
    assert keeps_epsilon(released(0, 1443), released(1000, 1443), math.log(2))


def test_the_ratio_fails_for_noise_two_percent_too_small_or_gaussian():
    assert not keeps_epsilon(released(0, 1414), released(1000, 1414), math.log(2))
    normal = np.random.default_rng(1).normal(0, 1443 * math.sqrt(2), (2, 4_000_000))
    assert not keeps_epsilon(normal[0], normal[1] + 1000, math.log(2))


@pytest.mark.parametrize("scale_w", [1, 1443, MAX_SCALE_W])
def test_each_probability_is_as_near_the_ideal_as_documented(scale_w):
    """Counts, by bisection, exactly how many of the generator's outputs give each size."""
    sizes = np.unique(np.linspace(1, 42 * scale_w, 60).astype(np.int64))
    scales, bits = np.array([scale_w]), 54
    at_least = []
    for size in (sizes, sizes + 1):
        total = np.zeros(len(sizes), dtype=object)
        for halvings in range(64):
            first = np.full(len(sizes), 1 << halvings, np.uint64).view(np.int64)
            low, high = np.zeros(len(sizes), np.int64), np.full(len(sizes), 1 << bits)
            for _ in range(bits + 1):
                middle = np.minimum((low + high) // 2, (1 << bits) - 1)
                draws = sampler.discrete_laplace(
                    first, middle, scales, sampler.rounding_offsets(scales)
                )
                low, high = (
                    np.where(draws >= size, middle + 1, low),
                    np.where(draws >= size, high, middle),
                )
            total += low.astype(object) << max(62 - halvings, 0)
        at_least.append(total)
    with localcontext(prec=50):
        q = (Decimal(-1) / scale_w).exp()
        for size, count in zip(sizes.tolist(), at_least[0] - at_least[1], strict=True):
            ideal = 2 * (1 - q) / (1 + q) * q**size
            assert abs(Decimal(count) / 2 ** (63 + bits) / ideal - 1) < scale_w * 1e-10


def test_the_largest_draw_fits_the_limit_on_readings():
    scales, zero = np.array([MAX_SCALE_W]), np.zeros(1, np.int64)
    (largest,) = sampler.discrete_laplace(zero, zero, scales, sampler.rounding_offsets(scales))
    assert 44 * MAX_SCALE_W < largest < MAX_WATTS - MAX_TRUE_WATTS


def test_a_resend_is_identical_and_any_change_gets_unrelated_noise():
    key, true = simulation_key(2), np.zeros((len(TIMES), 1), int)

    def noise(key=key, meter="a", scale_w=1443, interval_s=300, times=TIMES, true=true):
        mechanism = Mechanism(key, encode_ids([meter]), scale_w, interval_s)
        return (mechanism.privatise(times, true) - true)[:, 0]

    among_others = Mechanism(key, encode_ids(["a longer id, past 16 bytes", "a"]), [5, 1443], 300)
    assert (among_others.privatise(TIMES[::-1], true.repeat(2, 1))[::-1, 1] == noise()).all()
    changes = [
        {"key": simulation_key(3)},
        {"meter": "b"},
        {"meter": "a" * 64},
        {"scale_w": 1444},
        {"interval_s": 60},
        {"times": TIMES + 1},
        {"true": true + 1},
    ]
    for change in changes:
        assert stats.spearmanr(noise(), noise(**change)).pvalue > FALSE_FAILURE / len(changes)


@pytest.mark.parametrize(
    ("epsilon", "adjacency_kw", "scale_w"),
    [(math.log(2), 1, 1443), (1, 0.1, 100), (3, 1, 334), (1e9, 1, 1)],
)
def test_the_scale_is_rounded_up(epsilon, adjacency_kw, scale_w):
    assert Privacy(epsilon, adjacency_kw).scale_w == scale_w


@pytest.mark.parametrize("bad", [0, -1, math.nan, math.inf, 1e-300, "1", None, True])
def test_nonsense_parameters_are_refused(bad):
    with pytest.raises(InputError, match="epsilon"):
        Privacy(epsilon=bad)
    with pytest.raises(InputError, match="adjacency_kw"):
        Privacy(adjacency_kw=bad)


def test_bad_readings_are_refused_without_being_quoted():
    mechanism = Mechanism(new_key(), METERS[:1], 1443, 300)
    for watts in ([[1.5]], [[12_345_678]], [[1, 2]]):
        with pytest.raises(InputError) as refusal:
            mechanism.privatise([0], watts)
        assert str(watts[0][0]) not in str(refusal.value).replace(",", "")


def test_a_stored_key_gives_the_noise_that_it_always_gave():
    """Otherwise a reading sent again after an upgrade would get fresh noise."""
    mechanism = Mechanism(bytes(range(32)), encode_ids(["A17"]), 1443, 300)
    assert mechanism.privatise([0, 300, 600], [[250]] * 3).ravel().tolist() == [22, 645, 254]

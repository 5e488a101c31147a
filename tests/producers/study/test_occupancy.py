import numpy as np
import pytest
from scipy.stats import mannwhitneyu, norm

from hushmeter import Privacy
from hushmeter.ids import encode_ids
from hushmeter.privacy.mechanism import simulation_key
from producers.publish.feed import Feed
from producers.recording import Block
from producers.study.choosing_b import choosing_b
from producers.study.occupancy import label_days, near_empty_auc


def test_the_auc_is_the_mean_of_each_homes_own():
    true = np.array([[100, 100, 100, 90, 50, 30, 10, np.nan]] * 3).T * [1, 50, 0]
    near_empty, occupied = label_days(true)
    assert (near_empty.sum(axis=0).tolist(), occupied.sum(axis=0).tolist()) == (
        [2, 2, 0],
        [4, 4, 0],
    )
    noisy = true + np.random.default_rng(1).normal(0, 300, true.shape)
    own = [mannwhitneyu(noisy[:4, home], noisy[5:7, home]).statistic / 8 for home in (0, 1)]
    assert near_empty_auc(noisy, near_empty, occupied) == pytest.approx(np.mean(own))


@pytest.mark.parametrize("is_made_up", [False, True])
def test_the_auc_falls_with_b_as_theory_says(is_made_up):
    homes, days = encode_ids([str(home) for home in range(200)]), np.arange(28 * 24) // 24
    away = (days % 7 == 0) & (not is_made_up)
    watts = np.where(away[:, None], 200, np.full(len(homes), 800)).astype(np.int32)
    steps = range(480_000, 480_000 + len(days))
    feed = Feed(homes, homes, 3600, steps, None)
    keys = [simulation_key(seed) for seed in range(3)]
    table, made_up = choosing_b(feed, [Block(steps.start, watts, None)], Privacy(1, 3), 0.1, keys)
    assert made_up == is_made_up
    b_kw = table["adjacency_kw"]
    # Each of the 600 AUCs has a standard error under 0.16, so this is five of their mean's.
    assert table["near_empty_auc"] == pytest.approx(norm.cdf(0.6 / (2 * b_kw / 24**0.5)), abs=0.033)
    assert table["settled_bill_sd_kwh"] == pytest.approx(20 * b_kw)

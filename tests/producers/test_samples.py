import numpy as np
import pytest

from producers.samples import integrate_power


def test_a_value_holds_across_the_edges_of_intervals():
    result = integrate_power([0, 570, 630], [200, 2000, 200], 300, hold_s=[3600, 3600, 270])
    assert result.steps.tolist() == [0, 1, 2]
    assert result.mean_watts == pytest.approx([200, 380, 380])
    assert result.sample.tolist() == [0, 0, 1]


def test_no_samples_give_no_rows():
    assert len(integrate_power([], [], 300).mean_watts) == 0


def test_it_agrees_with_a_count_second_by_second():
    random = np.random.default_rng(1)
    series = np.repeat([0, 1, 2], 200)
    time_s = np.sort(random.integers(0, 6000, (3, 200))).ravel()
    watts = np.where(random.random(600) < 0.1, np.nan, random.normal(0, 1000, 600))
    seconds = np.full((3, 6060), np.nan)
    for row, start_s, value in zip(series, time_s, watts, strict=True):
        seconds[row, start_s:] = np.nan
        seconds[row, start_s : start_s + 45] = value
    by_minute = seconds.reshape(3, -1, 60)
    covered_s = np.isfinite(by_minute).sum(axis=2)
    rows, steps = np.nonzero(covered_s)

    result = integrate_power(time_s, watts, 60, 45, series)

    assert series[result.sample].tolist() == rows.tolist()
    assert result.steps.tolist() == steps.tolist()
    assert result.covered_s.tolist() == covered_s[rows, steps].tolist()
    assert result.energy_wh == pytest.approx(np.nansum(by_minute, axis=2)[rows, steps] / 3600)

from dataclasses import fields

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from services.view.results import WindowColumns
from services.web.series import series_of


def windows_at(time_s):
    random = np.random.default_rng(len(time_s))
    columns = {f.name: random.normal(0, 50, len(time_s)).round(3) for f in fields(WindowColumns)}
    columns["error_kw"][::3] = np.nan
    meters = random.integers(1, 300, len(time_s))
    return WindowColumns(**columns | {"time_s": np.array(time_s, np.int64), "meters": meters})


@settings(deadline=None, max_examples=60)
@given(
    gaps=st.lists(st.sampled_from([1, 1, 1, 2, 50, 10_000]), max_size=200),
    interval_s=st.sampled_from([60, 300, 1800, 86_400]),
    points=st.integers(2, 60),
)
def test_each_point_keeps_the_extremes_of_its_windows(gaps, interval_s, points):
    windows = windows_at(np.cumsum(gaps) * interval_s)
    series = series_of(windows, interval_s, points)
    assert len(series.time_s) <= points
    assert sum(series.windows) == len(windows)
    for point, start_s in enumerate(series.time_s):
        own = windows[windows.time_s // series.bucket_s == start_s // series.bucket_s]
        errors = own.error_kw[~np.isnan(own.error_kw)].tolist()
        assert series.error_min_kw[point] == min(errors, default=None)
        assert series.error_max_kw[point] == max(errors, default=None)
        assert series.demand_min_kw[point] == min(own.demand_kw)
        assert series.demand_max_kw[point] == max(own.demand_kw)
        assert series.meters_min[point] == min(own.meters)
        assert series.max_error_kw[point] == own.max_error_kw[-1]
        assert abs(series.estimate_kw[point] - own.estimate_kw.mean()) < 0.001


def test_a_year_keeps_one_spike_and_its_points_stay_put_as_it_grows():
    windows = windows_at(np.arange(105_120) * 300)
    windows.error_kw[54_321] = -9999
    series = series_of(windows, 300, 1000)
    assert 500 < len(series.time_s) <= 1000
    assert min(series.error_min_kw) == -9999
    assert series_of(windows[5:-500], 300, 1000).time_s[1:700] == series.time_s[1:700]

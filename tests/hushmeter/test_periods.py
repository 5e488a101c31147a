from itertools import pairwise

import pytest

from hushmeter.periods import day_starts_s, period_bounds_s, period_of
from hushmeter.units import parse_time_s


@pytest.mark.parametrize("billing_day", [1, 15, 31])
@pytest.mark.parametrize("zone", ["UTC", "America/St_Johns", "America/Havana", "America/Asuncion"])
def test_periods_tile_the_years(zone, billing_day):
    names = [f"{year}-{month:02}" for year in (2009, 2020, 2023) for month in range(1, 13)]
    for name, following in pairwise(names):
        start_s, end_s = period_bounds_s(name, zone, billing_day)
        times_s = (start_s, start_s + 1800, start_s + 3600, end_s - 1)
        assert {period_of(time_s, zone, billing_day) for time_s in times_s} == {name}
        assert name.endswith("12") or period_of(end_s, zone, billing_day) == following
        days_s = day_starts_s(name, zone, billing_day)
        assert (days_s[0], len(days_s)) == (start_s, round((end_s - start_s) / 86_400))


def test_a_short_month_starts_its_period_on_its_last_day():
    bounds_s = parse_time_s("2024-02-29"), parse_time_s("2024-03-31")
    assert period_bounds_s("2024-02", "UTC", 31) == bounds_s

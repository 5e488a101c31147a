"""One wild value or date."""

import pytest

WATTS = [300 + 37 * hour % 500 for hour in range(48)]


def hourly(values, name="W", moved=None):
    times = {hour: 1705104000 + 3600 * hour for hour in range(len(values))} | (moved or {})
    return "\n".join([f"time,{name}", *(f"{times[n]},{value}" for n, value in enumerate(values))])


@pytest.mark.parametrize("wild", [65_535, -8_000_000])
def test_a_wild_value_is_named_by_its_line_and_a_flag_skips_it(read, wild):
    text = hourly([*WATTS[:9], wild, *WATTS[10:]])
    assert "a.csv line 11 (--skip-outliers" in read(text).notes
    assert str(abs(wild)) not in read(text).notes.rpartition("a.csv")[2]
    assert read(text, skip_outliers=True).watts == WATTS[:9] + WATTS[10:]


def test_a_rare_value_beyond_the_limit_is_skipped_and_counted(read):
    result = read(hourly([*WATTS, 2**31 - 1]))
    assert result.watts == WATTS
    assert result.skipped == {"wild_value": 1}


def test_many_values_beyond_the_limit_stop_with_the_same_flag(read, refusal):
    text = hourly([*WATTS, *[2**31 - 1] * 4])
    assert "line 50" in refusal(text)
    assert "--skip-outliers" in refusal(text)
    assert read(text, skip_outliers=True).watts == WATTS


def test_a_car_charger_is_no_outlier(read):
    watts = [*WATTS[:44], 2500, 11_000, 11_000, 400]
    assert read(hourly(watts), skip_outliers=True).watts == watts


def test_a_wild_date_is_named_by_its_line_and_a_flag_skips_it(read):
    text = hourly(WATTS, moved={20: 2_000_001_600})
    assert "line 22 (--skip-outliers" in read(text).notes
    assert read(text, skip_outliers=True).watts == WATTS[:20] + WATTS[21:]


@pytest.mark.parametrize("moved", [{0: 946_688_400}, {47: 1_750_000_000 // 3600 * 3600}])
def test_a_register_with_a_wild_date_fills_in_nothing(read, moved):
    result = read(hourly([9000 + hour / 2 for hour in range(48)], "register kWh", moved))
    assert (result.watts, result.skipped) == ([500] * 46, {"far_date": 1})


def test_a_register_that_really_ran_through_a_long_gap_is_spread(read):
    counts = [9000 - 1200, *(9000 + hour / 2 for hour in range(47))]
    result = read(hourly(counts, "register kWh", {0: 1705104000 - 2399 * 3600}))
    assert result.watts == [500] * 2446


def test_a_wild_end_time(read, refusal):
    def with_late_end(late):
        starts_s = [1705104000 + 3600 * hour for hour in range(48)]
        rows = (f"{s},{s + 3600 * (8761 if n == late else 1)},5" for n, s in enumerate(starts_s))
        return "\n".join(["start,end,Wh", *rows])

    assert "--time-column" in refusal(with_late_end(9))
    assert read(with_late_end(9), time_column="start").watts == [5] * 48
    assert "line 49 (--skip-outliers" in read(with_late_end(47)).notes

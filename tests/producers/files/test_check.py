"""One wild value or date."""

import pytest

from hushmeter.errors import InputError
from producers.files.options import ReadOptions
from producers.files.reader import read_files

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


@pytest.mark.parametrize(
    ("watts", "doubt"),
    [
        (
            [600, 700] * 18 + [65_236, 65_230] * 6,
            "beyond what a home draws: 12, first at a.csv line 38",
        ),
        ([700] * 48, "never change: 48, first at a.csv line 2"),
        ([600, 650] * 2 + [3120] * 44, "never change: 44, first at a.csv line 6"),
        ([60, 70] * 20 + [9000] + [60] * 7, "a few jumps: 1, first at a.csv line 42"),
        ([6, 7] * 24, "too small for a lived-in home: 48, first at a.csv line 2"),
    ],
)
def test_a_total_that_no_home_could_have_is_doubted(read, tmp_path, watts, doubt):
    (warning,) = read(hourly(watts, "W")).report.warnings
    assert doubt in warning.replace(f"{tmp_path}/", "")


def test_a_register_that_stands_still_is_no_energy(read, refusal):
    text = hourly([132.1] * 4, "Import kWh")
    assert "--cumulative" in refusal(text)
    assert read(text, cumulative=True).kwh == 0


def test_a_power_of_ten_neither_shifts_times_nor_goes_unapplied(read, refusal):
    text = hourly([f"{10 * watts},-1" for watts in WATTS], "Wh,powerOfTenMultiplier")
    assert "power of ten" in refusal(text)
    assert read(text, multiplier="0.1").rows == read(hourly(WATTS)).rows
    assert read(text.replace("powerOfTenMultiplier", "x")).clocks == read(hourly(WATTS)).clocks


def test_advice_names_what_leads_to_the_right_total(read, refusal):
    assert "'m3'" in refusal(hourly(["0.2,m3", "0.3,m3"], "Usage,Unit"), unit="kWh")
    assert "'column 2', 'column 3'" in refusal(hourly(["1,2", "3,5"], "Usage,Usage"))
    tariffs = hourly(
        ["5,0,0,1", "0,7,2,0"], "Stroom 1,Stroom 2,Stroom 1 Returned,Stroom 2 Returned"
    )
    assert "'Stroom 1', 'Stroom 2', 'Stroom 1 Returned'" in refusal(tariffs)
    days = "2025-10-19 00:00 to 2025-10-20 00:00", "2025-10-20 00:00 to 2025-10-21 00:00"
    peak = f"period,Usage (kWh)\n{days[0]},20\n{days[1]},12\n\nperiod,Usage (kW)\n{days[0]},5\n"
    assert "--value-column" in refusal(peak, column_interval_s=86400)
    assert read(peak, value_columns=("Usage (kWh)",)).kwh == pytest.approx(32, abs=0.05)


def test_a_file_whose_name_is_too_long_for_an_id(tmp_path):
    (path := tmp_path / f"{'x' * 70}.csv").write_text(hourly(WATTS))
    with pytest.raises(InputError, match="--meter-id"):
        read_files([path], ReadOptions())


def test_inclusive_ends_through_the_repeated_hour(read):
    hours = ["00", "01", "01", "02"]
    rows = (
        f"2023-11-05,{h}:{m}0,{h}:{m + 2}9,{n + 100}" for n, h in enumerate(hours) for m in (0, 3)
    )
    result = read(
        "\n".join(["date,start time,end time,Wh", *rows]),
        timezone="America/Los_Angeles",
        cumulative=False,
    )
    assert result.watts == [200, 200, 202, 202, 204, 204, 206, 206]


def test_a_column_of_exponents_is_no_multiplier(refusal):
    rows = "".join(f"2024-01-15 0{hour}:00,{2070 + hour % 2},-1\n" for hour in range(8))
    assert "power of ten" in refusal(f"time,Wh,exponent\n{rows}", multiplier="exponent")


def test_a_column_of_signs_is_a_multiplier(read):
    rows = "".join(
        f"2024-01-15 0{hour}:00,{(500, 900)[hour % 2]},{(-1) ** hour}\n" for hour in range(4)
    )
    assert read(f"time,Wh,sign\n{rows}", multiplier="sign").watts == [500, -900, 500, -900]

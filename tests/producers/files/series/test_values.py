"""Numbers, missing values, registers and rounding."""

from itertools import accumulate

import pytest

from hushmeter.errors import InputError


def hourly(values, name="kWh", separator=","):
    rows = (f"{1705104000 + 3600 * n}{separator}{value}" for n, value in enumerate(values))
    return "\n".join([f"time{separator}{name}", *rows])


@pytest.mark.parametrize(
    "values",
    [
        ("1,234.5", "0.5"),
        ("1.234,5", "0,5"),
        ("1\xa0234,5", ",5"),
        ("1'234.5", " .5 "),
        ("1.2345E3", "5e-1"),
        ("１２３４.５", "+0.5"),
    ],
)
def test_ways_to_write_numbers(read, values):
    assert read(hourly(values, "kW", ";")).watts == [1_234_500, 500]


@pytest.mark.parametrize("grouped", ["1,234", "1.234"])
def test_thousands_among_whole_watts(read, grouped):
    assert read(hourly([850, grouped], "W", ";")).watts == [850, 1234]


def test_a_missing_value_is_counted_and_is_never_zero(read):
    result = read(hourly([1, "Null", "?", "", -9999, "about 3", 0, 2], "kW") + "\n\nTotal,3")
    assert (result.watts, result.clocks) == ([1000, 0, 2000], ["00:00", "06:00", "07:00"])
    assert result.skipped == {"missing": 4, "bad_value": 1, "blank": 1, "not_data": 1}


def test_export_does_not_make_a_missing_import_zero(read):
    result = read(hourly(["5,1", ",2", ",0", "3,"], "import_W,export_W"))
    assert (result.watts, result.skipped["export_alone"]) == ([4, 3], 2)


@pytest.mark.parametrize(
    ("register", "watts"),
    [
        ([9000, 9001, 9003, 9004], [1000, 2000, 1000]),
        ([9000, 9001, 0, 9003, 9004], [1000] * 4),
        ([9000, 9001, 0, 0, 9004, 9005], [1000] * 5),
        ([0, 9000, 9001, 9002, 0], [1000, 1000]),
        ([9000, 9001, 17, 9003, 9004], [1000] * 4),
        ([9000, 9001, 99999, 9003, 9004], [1000] * 4),
        ([9000, 9001, 9002, 0, 1, 3], [1000, 1000, 1000, 2000]),
        ([9000, 9001, 9002, 2, 3, 4], [1000] * 4),
        ([9000, 9001, 9002, 50000, 50001], [1000] * 3),
        ([9000, 9001, "", 9005], [1000, 2000, 2000]),
        ([9000, 9002, 9001, 9000, 9001], [2000, -1000, -1000, 1000]),
    ],
)
def test_a_register_never_gives_a_spike(read, register, watts):
    assert read(hourly(register), cumulative=True).watts == watts


def test_a_register_is_known_by_its_name_or_size_and_otherwise_asked_about(read):
    used = [0.5, 0.25, 1, 0.5, 0.75] * 3
    watts = [1000 * kwh for kwh in used]
    from_zero = list(accumulate(used, initial=0))
    assert read(hourly(accumulate(used, initial=9000))).watts == watts
    assert read(hourly(from_zero, "cumulative kWh")).watts == watts
    with pytest.raises(InputError, match="--cumulative"):
        read(hourly(from_zero))
    assert read(hourly(from_zero), cumulative=False).kwh == sum(from_zero)
    assert read(hourly([10, 11, 12, 0.5, 1.5], "register_kwh")).watts == [1000] * 3
    with pytest.raises(InputError, match="--cumulative"):
        read(hourly([40, 40.5, 41, 41.2]))
    assert read(hourly(used, "reading kWh")).watts == watts


@pytest.mark.parametrize("days", [2, 3])
def test_a_counter_that_restarts_each_day_loses_nothing(read, days):
    counts = [0, *[0.5 * hour for hour in range(1, 25)] * days]
    assert read(hourly(counts), cumulative=True).watts == [500] * 24 * days


def test_import_and_export_registers(read):
    values = [f"{9000 + 2 * n},{700 + n // 2}" for n in range(5)]
    assert read(hourly(values, "1.8.0 (kWh),2.8.0 (kWh)")).watts == [2000, 1000, 2000, 1000]


@pytest.mark.parametrize("watts", [0.4, 2.5, -7.25])
def test_rounding_does_not_bias_a_steady_load(read, watts):
    result = read(hourly([watts] * 2000, "W"))
    assert all(abs(whole - watts) < 1 for whole in result.watts)
    assert sum(result.watts) == pytest.approx(2000 * watts, abs=5)


def test_a_reading_is_rounded_alike_whatever_comes_with_it(read):
    values = [n * 0.37 for n in range(100)]
    assert read(hourly([""] * 33 + values[33:], "W")).rows == read(hourly(values, "W")).rows[33:]


def test_a_minus_sign_after_the_number(read):
    assert read("time;W\n1705104000;20,0-\n1705107600;30,0").watts == [-20, 30]


def test_a_value_that_cannot_be_read_puts_the_total_in_doubt(read):
    result = read("time,W\n1705104000,20\n1705107600,(30)\n1705111200,10")
    assert "line 3" in result.report.warnings[0]

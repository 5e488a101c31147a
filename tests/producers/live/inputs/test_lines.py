from zoneinfo import ZoneInfo

import pytest

from hushmeter import InputError
from producers.live.inputs.lines import LineParser
from producers.live.inputs.values import UnusableInput

T = 1_704_067_200


def parse(lines, unit=None, zone="UTC"):
    parser = LineParser(ZoneInfo(zone), unit)
    return [sample for line in lines for sample in parser.parse(line.encode(), 1, T)]


@pytest.mark.parametrize(
    ("header", "unit", "advice"),
    [
        ("time,L1 kW", None, "--input-unit kW"),
        ("time,power_w", "kW", "--input-unit W"),
        ("time,kWh", None, "--register"),
        ("time;1.8.0", None, "--register"),
        ("t,Energy", None, "--register"),
        ("# time,kW", None, "--input-unit kW"),
        ("time,powerkw", None, "--input-unit kW"),
        ("время;кВт", None, "--input-unit kW"),
        ("时间,千瓦时", "kW", "--register"),
        ("Zeit;Wattstunden", None, "names Wh"),
        ("Zeit;Zählerstand", None, "--register"),
        ("date;index", None, "--register"),
        ("time,MWh", "Wh", "convert"),
        ("time,power_mW", "W", "convert"),
        ("time,apparent power (kVA)", None, "other than power"),
        ("time,Current (A)", None, "other than power"),
    ],
)
def test_a_header_of_another_unit_stops_it_and_says_what_to_pass(header, unit, advice):
    with pytest.raises(UnusableInput, match=advice):
        parse([header], unit)


@pytest.mark.parametrize(
    ("header", "unit", "watts"),
    [
        ("time,L1 kW", "kW", 2500),
        ("time,total power", None, 2.5),
        ("time,energy", "W", 2.5),
        ("time,energy meter (W)", None, 2.5),
        ("Zeit;Wirkwert", None, 2.5),
        ("time,current power", None, 2.5),
        ("time,kWh/h", "kW", 2500),
        ("# new sensor, the old one gave kW", None, 2.5),
    ],
)
def test_a_header_that_agrees_is_passed_over(header, unit, watts):
    assert [sample.value for sample in parse([header, f"{T},2.5"], unit)] == [watts]


def test_a_second_files_header_is_checked_too():
    assert len(parse([f"{T},1500", "time,W", f"{T + 1},1400"])) == 2
    with pytest.raises(UnusableInput, match="--input-unit kW"):
        parse([f"{T},1500", "time,kW"])


@pytest.mark.parametrize(
    ("unit", "numbers", "values"),
    [
        ("kW", "1,250 0,412 -2,5", [1250, 412, -2500]),
        ("kWh", "18234,500 18.234,750", [18_234_500, 18_234_750]),
        ("W", "412,5 1.234 1.234,5 7,125", [412.5, 1234, 1234.5, 7.125]),
        ("W", "1.125 1,234.5", [1.125, 1234.5]),
    ],
)
def test_decimal_commas_and_marks_for_thousands(unit, numbers, values):
    assert [one.value for one in parse([f"{T};{n}" for n in numbers.split()], unit)] == values


def test_a_comma_that_could_mean_either_is_not_guessed_at():
    with pytest.raises(InputError, match="decimals or thousands"):
        parse([f"{T};1,234"])


def test_values_that_look_like_kilowatts_get_a_warning(caplog):
    small = [f"{T},{value}" for value in (0.41, 2, 1.37, 0.2)]
    parse(small, "W"), parse([f"{T},300", *small])
    assert not caplog.text
    parse(["time,power", *small])
    assert "--input-unit kW" in caplog.text


def test_a_typeset_minus_is_read_and_utf_16_is_named():
    assert parse([f"{T},−38"])[0].value == -38
    with pytest.raises(UnusableInput, match="UTF-16"):
        LineParser(ZoneInfo("UTC")).parse(f"{T},38".encode("utf-16"), 1, T)


@pytest.mark.parametrize(("first", "rise"), [(4020.13, 0.05), (734.51, 0.05), (5_234_500, 40)])
def test_a_register_with_no_header_is_noticed_but_a_steady_load_is_not(first, rise):
    creeping = [f"{T + n},{first + n * rise}" for n in range(20)]
    with pytest.raises(UnusableInput, match="--register"):
        parse(creeping)
    assert len(parse(creeping, "W")) == 20
    assert len(parse([f"{T},{first + 1}", *creeping])) == 21


@pytest.mark.parametrize(
    ("clocks", "step_s"),
    [("01:30 02:00 02:30 02:00 02:30 03:00", 1800), ("00:00 01:00 02:00 02:00 03:00", 3600)],
)
def test_local_times_through_the_repeated_hour(clocks, step_s):
    samples = parse([f"2023-10-29 {clock},1" for clock in clocks.split()], zone="Europe/Paris")
    times = [sample.time_s for sample in samples]
    assert times == [times[0] + n * step_s for n in range(len(times))]

from zoneinfo import ZoneInfo

import pytest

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
    ],
)
def test_a_header_that_agrees_is_passed_over(header, unit, watts):
    assert [sample.value for sample in parse([header, f"{T},2.5"], unit)] == [watts]


def test_a_typeset_minus_is_read_and_utf_16_is_named():
    assert parse([f"{T},−38"])[0].value == -38
    with pytest.raises(UnusableInput, match="UTF-16"):
        LineParser(ZoneInfo("UTC")).parse(f"{T},38".encode("utf-16"), 1, T)


def test_a_register_with_no_header_is_noticed_but_a_steady_load_is_not():
    creeping = [f"{T + n},{4020.13 + n / 20}" for n in range(20)]
    with pytest.raises(UnusableInput, match="--register"):
        parse(creeping)
    assert len(parse(creeping, "W")) == 20
    assert len(parse([f"{T},4021", *creeping])) == 21


@pytest.mark.parametrize(
    ("clocks", "step_s"),
    [("01:30 02:00 02:30 02:00 02:30 03:00", 1800), ("00:00 01:00 02:00 02:00 03:00", 3600)],
)
def test_local_times_through_the_repeated_hour(clocks, step_s):
    samples = parse([f"2023-10-29 {clock},1" for clock in clocks.split()], zone="Europe/Paris")
    times = [sample.time_s for sample in samples]
    assert times == [times[0] + n * step_s for n in range(len(times))]

"""Power that is logged on change."""

import random

import pytest


def log(samples, header="time,W"):
    return "\n".join([header, *(f"{1705104000 + at_s},{watts}" for at_s, watts in samples)])


@pytest.mark.parametrize("order", [1, -1])
def test_each_sample_holds_until_the_next(read, order):
    draw, samples, at_s, joules = random.Random(1), [], 0, 0
    for _ in range(200):
        watts, held_s = draw.randint(50, 3000), draw.choice([2, 5, 9, 14, 31, 7200])
        samples.append((at_s, watts))
        at_s, joules = at_s + held_s, joules + watts * held_s
    result = read(log([*samples, (at_s, 0)][::order]), interval_s=300)
    assert result.kwh == pytest.approx(joules / 3.6e6, rel=1e-4)


def test_a_sample_holds_no_longer_than_the_sensor_or_the_flag_allows(read):
    samples = [(0, 600), (60, 1200), (300, "unavailable"), (420, 300), (480, 0)]
    text = log(samples, "last_changed,W")
    assert read(text, interval_s=60).watts[:6] == [600, 1200, 1200, 1200, 1200, 300]
    assert read(text, interval_s=60, hold_s=120).watts[:4] == [600, 1200, 1200, 300]


def test_the_later_of_two_states_in_a_second_holds(read):
    text = log([(0.25, 100), (60.75, 900), (60.5, 5), (120.25, 300)])
    result = read(text, interval_s=60)
    assert (result.watts, result.skipped) == ([100, 900, 300], {"superseded": 1})


def test_the_outage_of_a_polling_logger_stays_a_gap_unless_told_otherwise(read):
    text = log((10 * n + n * n % 3 + 7200 * (n >= 180), 360) for n in range(360))
    assert read(text).kwh == pytest.approx(0.36, abs=0.002)
    assert "--hold" in read(text).notes
    assert read(text, hold_s=3 * 3600).kwh == pytest.approx(1.08, abs=0.002)


@pytest.mark.parametrize("order", [1, -1])
def test_of_two_changes_of_power_in_one_whole_second_the_later_holds(read, order):
    samples = [(0, 100), (10, 100), (20, 9000), (20, 400), (30, 400), (40, 100), (50, 100)]
    rows = [f"{1705104000 + seconds},{watts}" for seconds, watts in samples][::order]
    result = read("\n".join(["time,W", *rows]), interval_s=60)
    assert (result.watts, result.skipped) == ([200], {"superseded": 1})

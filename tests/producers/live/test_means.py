from zoneinfo import ZoneInfo

import numpy as np
import pytest

from producers.live.inputs.lines import LineParser
from producers.live.means import IntervalMeans

T = 1_704_067_200
LATER = T + 10**8


def start(unit="W", hold_s=3600, **options):
    parser = LineParser(ZoneInfo("UTC"), unit)
    return IntervalMeans(parser, 300, hold_s, register=unit.endswith("h"), **options)


def lines(samples):
    return [f"{T + seconds},{value}".encode() for seconds, value in samples]


def from_file(samples, **options):
    """Each interval's watts by its seconds after T, and how many lines were skipped."""
    means = start(**options)
    given = [mean for line in lines(samples) for mean in means.take([line], LATER)]
    given += means.finish()
    assert len(dict(given)) == len(given)
    return {time_s - T: round(watts) for time_s, watts in given}, means.skipped


def live(samples, until_s, lag_s=0, arrivals=None, **options):
    """For each interval, when its reading was given and its watts, as seconds pass."""
    means, given = start(**options), {}
    arrivals = arrivals or [seconds + lag_s for seconds, _ in samples]
    for now_s in range(until_s):
        arrived = [sample for sample, at_s in zip(samples, arrivals, strict=True) if at_s == now_s]
        for time_s, watts in means.take(lines(arrived), T + now_s):
            given[time_s - T] = (now_s, round(watts))
    return given


def test_a_value_holds_across_edges_and_up_to_the_limit():
    samples = [(0, 200), (570, 2000), (630, 200), (3000, 70)]
    expected = {0: 200, 300: 380, 600: 380, 900: 200, 1200: 200, 3000: 70}
    assert from_file(samples, hold_s=600) == (expected, 0)


@pytest.mark.parametrize("wild_s", [-7 * 10**8, -400, 1500, 90_000, 5 * 10**7])
@pytest.mark.parametrize("place", [1, 2, 8])
def test_one_stale_or_wild_time_spoils_nothing_else(wild_s, place):
    good = [(60 * n, 100 * n) for n in range(15)]
    assert from_file([*good[:place], (wild_s, 9999), *good[place:]]) == (from_file(good)[0], 1)


def test_a_wild_first_or_last_time_gives_no_reading():
    good = [(0, 100), (300, 200), (600, 300)]
    assert from_file([(-7 * 10**8, 1), *good, (5 * 10**7, 1)]) == (from_file(good)[0], 2)


def test_samples_may_be_out_of_order_within_an_interval_and_the_last_of_a_time_stands():
    samples = [(0, 100), (200, 900), (100, 400), (200, 700), (300, 5)]
    assert from_file(samples) == ({0: 400, 300: 5}, 0)


def test_an_earlier_file_may_follow_a_later_one():
    first, second = ([(start_s + 300 * n, n) for n in range(6)] for start_s in (9000, 0))
    assert from_file(first + second) == (dict(first + second), 0)


def test_a_line_may_be_the_mean_of_several_intervals():
    expected = {0: 50, 300: 50, 600: 50, 1800: 7, 2100: 7, 2400: 7}
    assert from_file([(2, 50), (1801, 7)], span_s=900) == (expected, 0)


def test_live_readings_go_out_at_the_same_moments_whatever_the_load():
    empty = live([(0, 60)], 1000)
    busy = live([(0, 60), (150, 2060), (301, 60), (600, 360), (903, 0)], 1000)
    assert empty == {0: (305, 60), 300: (605, 60), 600: (905, 60)}
    assert busy == {0: (305, 1060), 300: (605, 67), 600: (905, 360)}


def test_live_readings_stop_when_the_hold_is_over_and_resume():
    assert sorted(live([(0, 60), (1500, 9)], 1900, hold_s=600)) == [0, 300, 1500]


def test_a_live_feed_ignores_any_number_of_wrong_times():
    wrong = [(-7 * 10**8 + n, 9999) for n in range(8)] + [(7200 + n, 9999) for n in range(8)]
    arrivals = [0, *range(10, 26), 150]
    assert live([(0, 100), *wrong, (150, 300)], 400, arrivals=arrivals) == {0: (305, 200)}


@pytest.mark.parametrize(("step_s", "lag_s"), [(20, 40), (300, 310)])
def test_the_clock_waits_for_a_sensor_that_lags(step_s, lag_s):
    samples = [(seconds, seconds) for seconds in range(0, 900, step_s)]
    given = live(samples, 1000, lag_s)
    assert {time_s: watts for time_s, (_, watts) in given.items()} == from_file(samples)[0]


@pytest.mark.parametrize("unit", ["W", "Wh"])
def test_a_sensor_whose_clock_is_an_hour_behind_has_all_its_samples_used(unit):
    samples = [(seconds, seconds**2 // 1000) for seconds in range(0, 1210, 10)]
    given, expected = live(samples, 4900, 3600, unit=unit), from_file(samples, unit=unit)[0]
    # At the very first sample, nothing shows yet that more will come for its interval.
    assert all(given[time_s][1] == expected[time_s] for time_s in (300, 600, 900))


def test_the_clock_waits_for_samples_that_come_in_batches():
    samples = [(60 * n, n) for n in range(30)]
    given = live(samples, 1900, arrivals=[850] * 15 + [1750] * 15)
    assert {time_s: watts for time_s, (_, watts) in given.items()} == from_file(samples)[0]


def test_a_registers_energy_is_spread_between_its_samples():
    samples = [(0, 512.0), (300, 512.05), (1200, 512.35), (1500, 512.35)]
    expected = {0: 600, 300: 1200, 600: 1200, 900: 1200, 1200: 0}
    assert from_file(samples, unit="kWh") == (expected, 0)


@pytest.mark.parametrize(
    ("values", "watts"),
    [
        ([900, 900.1, 0, 0, 900.4, 900.5], [1200] * 5),
        ([900, 900.1, 99999, 900.3, 900.4, 900.5], [1200] * 5),
        ([900, 900.1, 0, 0.1, 0.2, 0.3], [1200, 0, 1200, 1200, 1200]),
    ],
    ids=["misread as zero", "misread as huge", "reset"],
)
def test_a_register_that_falls_or_leaps_adds_no_energy(values, watts):
    given, skipped = from_file([(300 * n, value) for n, value in enumerate(values)], unit="kWh")
    assert (list(given.values()), skipped > 0) == (watts, True)


@pytest.mark.parametrize("spike_wh", [150, 900, 3000, 15_000, 10**6])
@pytest.mark.parametrize("repeats", [1, 2])
def test_a_register_that_is_misread_upwards_counts_no_more_in_the_end(spike_wh, repeats):
    counts_wh = [5000 + 100 * step for step in range(60)]
    counts_wh[5 : 5 + repeats] = [counts_wh[5] + spike_wh] * repeats
    watts, _ = from_file([(300 * step, wh) for step, wh in enumerate(counts_wh)], unit="Wh")
    assert sum(watts.values()) / 12 == pytest.approx(5900, abs=5)
    assert min(watts.values()) >= 0


def test_a_large_site_loses_nothing_to_the_check_for_wild_values():
    counts_wh = np.cumsum([5000, 100, 100, *[15_000] * 6])
    watts, skipped = from_file([(300 * step, wh) for step, wh in enumerate(counts_wh)], unit="Wh")
    assert (sum(watts.values()) / 12, skipped) == (90_200, 1)
    assert from_file([(0, 900), (300, 300_000), (600, 900)])[0][300] == 300_000
    watts, skipped = from_file([(0, 900), (299, 2_000_000), (300, 2_000_000)])
    assert (watts, skipped) == ({0: 900, 300: 2_000_000}, 1)


@pytest.mark.parametrize(
    ("unit", "quiet", "wild"),
    [("W", [900, 900, 900], [900, 8e6, 900]), ("Wh", [0, 900, 1800], [0, 90_000, 90_900])],
)
def test_a_skipped_sample_delays_no_live_reading(unit, quiet, wild):
    def sent_s(values):
        given = live(list(zip((0, 3600, 7200), values, strict=True)), 9000, unit=unit)
        return {time_s: at_s for time_s, (at_s, _) in given.items()}

    assert sent_s(wild) == sent_s(quiet)


def test_a_daily_counter_with_a_long_gap_is_still_reset():
    samples = [(0, 0), (300, 50), (86_100, 14_000), (86_700, 50), (87_000, 100), (87_300, 150)]
    watts, _ = from_file(samples, unit="Wh")
    assert sum(watts.values()) / 12 == pytest.approx(14_150, abs=15)


def test_one_wild_sample_of_power_is_skipped():
    assert from_file([(0, 400), (300, 8_000_000), (600, 500)]) == ({0: 400, 300: 400, 600: 500}, 1)


def test_a_live_register_counts_every_watt_hour_once_through_an_outage():
    random = np.random.default_rng(1)
    times_s = [0, *sorted({*random.integers(1, 900, 20), *random.integers(3000, 3900, 20)})]
    counts_wh = np.cumsum(random.integers(0, 20, len(times_s)))
    given = live(list(zip(times_s, counts_wh, strict=True)), 4000, unit="Wh", hold_s=600)
    assert sorted(given) == list(range(0, 3900, 300))
    assert [given[time_s][0] for time_s in (0, 300, 3600)] == [305, 605, 3905]
    # Each of the 13 readings is rounded to a watt.
    total_w = sum(watts for _, watts in given.values())
    assert total_w == pytest.approx(12 * (counts_wh[-1] - counts_wh[0]), abs=6.5)


def test_bad_lines_are_counted_and_never_quoted(caplog):
    bad = [b"7319", b"x,7319", b"\xff,7319,1", *lines([(0, "7319W"), (0, "nan"), (0, 7319e9)])]
    bad += lines([(10**6, 7319), (-(10**9), 7319)])
    means = start()
    means.take([b"\xef\xbb\xbftime,watts\r", *bad, b"", b"2024-01-01 00:00;12,4\r"], T)
    assert (means.finish(), means.skipped) == ([(T, 12.4)], len(bad))
    assert "line 9" in caplog.text
    assert "7319" not in caplog.text

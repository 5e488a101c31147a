"""What a home releases and what its bill then says, through real `meter` processes."""

import json
import shutil
import subprocess
import sys
from decimal import Decimal
from itertools import pairwise

import pytest

from hushmeter.units import format_time, parse_time_s
from tests.services.billing.rig import Utility
from tests.services.billing.test_settled import BANDS

JUNE_S, HOURS = parse_time_s("2024-06-01"), 30 * 24
REGISTER = ("--register", "--input-unit=kWh")


@pytest.fixture
def meter(tmp_path):
    """Runs the meter on (hour of June, value) samples: its readings, settlements and log."""

    def meter(samples, *flags):
        command = [sys.executable, "-m", "hushmeter_cli", "meter", "--meter-id=A", "--stdout"]
        done = subprocess.run(
            [*command, "--interval=1h", "--hold=1h", "--state-dir", tmp_path / "state", *flags],
            input="".join(f"{JUNE_S + 3600 * hour},{value}\n" for hour, value in samples),
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        sent = list(map(json.loads, done.stdout.splitlines()))
        return [m for m in sent if "watts" in m], [m for m in sent if "sums" in m], done.stderr

    return meter


def bill_of(tariff, readings, settlements):
    utility = Utility(tariff=tariff)
    utility.take_json(readings + settlements)
    utility.clock_s = JUNE_S + (HOURS - 1) * 3600
    (bill,) = utility.bills(period="2024-06")
    return bill


def steady(hours):
    return [(hour, 1000) for hour in hours]


@pytest.mark.parametrize("terms", [BANDS, "price_per_kwh = 0.25"])
def test_a_register_that_was_silent_for_a_week_guesses_only_the_bands(meter, load, tmp_path, terms):
    tariff, counts = load(terms), [0]
    for hour in range(HOURS):
        counts.append(counts[-1] + (0.5 if hour % 24 < 7 else 1))
    samples = [(hour, kwh) for hour, kwh in enumerate(counts) if not 240 < hour < 408]
    (path := tmp_path / "home.toml").write_text(terms)
    bill = bill_of(tariff, *meter(samples, *REGISTER, "--settle=exact", "--tariff", path)[:2])
    assert bill.energy_kwh == pytest.approx(615, abs=0.1)
    if terms == BANDS:
        assert (bill.quality, bill.flags) == ("estimated", ("guessed_readings",))
        assert bill.cost_low < Decimal("163.50") < bill.cost_high
    else:
        assert (bill.quality, bill.cost) == ("actual", Decimal("153.75"))


def test_a_gap_across_the_end_of_a_period_makes_the_total_a_guess(meter, load):
    samples = [(hour, hour) for hour in range(HOURS + 50) if abs(hour - HOURS) > 24]
    bill = bill_of(load("price_per_kwh = 1"), *meter(samples, *REGISTER, "--settle=exact")[:2])
    assert (bill.quality, bill.energy_low_kwh < 720 < bill.energy_high_kwh) == ("estimated", True)


@pytest.mark.parametrize("silent", [range(240, 408), range(552, HOURS)])
def test_a_silent_sensor_or_a_dead_meter_leaves_the_bill_incomplete(meter, load, silent):
    sent = meter(steady(h for h in range(HOURS) if h not in silent), "--settle=exact", "--final")
    bill = bill_of(load("price_per_kwh = 1"), *sent[:2])
    assert (bill.cost, bill.readings_missing) == (552, 168)
    assert (bill.quality, bill.flags) == ("incomplete", ("missing_readings",))


def test_first_readings_that_are_lost_hide_no_silence(meter, load):
    readings, settled, _ = meter(steady([*range(240), *range(288, HOURS)]), "--settle=exact")
    bill = bill_of(load("price_per_kwh = 1"), readings[48:], settled)
    assert (bill.cost, bill.readings_missing, bill.quality) == (672, 48, "incomplete")


def test_a_meter_that_dies_before_it_settles_leaves_the_bill_incomplete(meter, load):
    readings, settled, _ = meter(steady(range(400)), "--settle=exact")
    bill = bill_of(load("price_per_kwh = 1"), readings, settled)
    assert (bill.basis, bill.readings_missing, bill.quality) == ("readings", 320, "incomplete")


def test_a_replaced_meter_that_settles_again_is_flagged(meter, load, tmp_path):
    readings, first, _ = meter(steady(range(HOURS)), "--settle=exact")
    shutil.rmtree(tmp_path / "state")
    _, second, _ = meter([(hour, 900) for hour in range(HOURS)], "--settle=exact")
    bill = bill_of(load("price_per_kwh = 1"), readings, first + second)
    assert (bill.cost, bill.quality, bill.flags) == (720, "estimated", ("second_settlement",))


def test_spot_prices_with_export_give_an_estimate(meter, load, tmp_path):
    prices = [0.05 if 10 <= hour % 24 < 16 else 0.30 for hour in range(HOURS)]
    rows = (f"{format_time(JUNE_S + 3600 * hour)},{price}" for hour, price in enumerate(prices))
    (path := tmp_path / "spot.csv").write_text("\n".join(["time,price", *rows]))
    tariff = load(f"price_file = '{path}'\nexport_price_per_kwh = 0.10")
    samples = [(hour, -2000 if price < 0.1 else 1000) for hour, price in enumerate(prices)]
    bill = bill_of(tariff, *meter(samples, "--settle=exact", "--epsilon=100")[:2])
    assert (bill.quality, bill.flags) == ("estimated", ("split_estimated",))
    # 540 kWh are bought at 0.30, and 360 kWh sold at 0.10.
    assert bill.cost_low <= 126 <= bill.cost_high


@pytest.mark.parametrize(("flags", "bands"), [((), 1), (("--settle-least=1",), 21)])
def test_a_tariff_of_one_hour_bands_gets_no_single_reading(meter, tmp_path, flags, bands):
    terms = ['default_band = "rest"', "[prices_per_kwh]", "rest = 1"]
    terms += [f"b{hour} = 2" for hour in range(20)]
    for hour in range(20):
        span = f"start = 2024-06-05T{hour:02}:00:00Z\nend = 2024-06-05T{hour + 1:02}:00:00Z"
        terms.append(f'[[dated]]\nband = "b{hour}"\n{span}')
    (path := tmp_path / "probe.toml").write_text("\n".join(terms))
    _, (settled,), log = meter(steady(range(HOURS)), "--settle=exact", "--tariff", path, *flags)
    assert len(settled["sums"]) == bands
    assert sum(band["import_watts"] for band in settled["sums"]) == 720_000
    assert ("not by band" in log) == (bands == 1)


def test_a_total_of_few_readings_gets_noise(meter):
    _, (settled,), log = meter(steady(range(2)), "--settle=exact", "--final")
    assert (settled["noise_scale_w"], "with a reading's noise" in log) == (1443, True)


@pytest.mark.parametrize("zones", [("UTC", "Europe/London"), ("Europe/London", "UTC")])
def test_no_interval_is_in_two_settlements_after_a_change_of_zone(meter, zones):
    samples, settled = steady(range(2 * HOURS + 48)), {}
    for zone, hours in zip(zones, (HOURS + 5, len(samples)), strict=True):
        meter([])
        for one in meter(samples[:hours], "--settle=exact", "--timezone", zone)[1]:
            settled[one["start"], one["end"]] = one
    spans = sorted(settled)
    assert len(spans) >= 2
    assert all(end <= start for (_, end), (start, _) in pairwise(spans))
    for (start, end), one in settled.items():
        assert one["readings"] * 3600 == parse_time_s(end) - parse_time_s(start)
        assert one["noise_scale_w"] or one["readings"] >= 6


@pytest.mark.parametrize("loss", ["deleted", "emptied", "put back"])
def test_a_lost_spool_is_noticed_and_nothing_is_released_twice(meter, tmp_path, loss):
    meter(steady(range(10)), "--settle=exact")
    (spool,) = (tmp_path / "state").glob("*.spool")
    backup = spool.read_bytes()
    meter(steady(range(10, 20)), "--settle=exact")
    spool.unlink()
    if loss != "deleted":
        spool.write_bytes(backup if loss == "put back" else b"")
    other = [(hour, 7) for hour in range(30)]
    readings, settled, log = meter(other, "--settle=exact", "--final")
    assert "has been deleted, emptied or put back" in log
    assert [parse_time_s(r["time"]) for r in readings] == [JUNE_S + 3600 * h for h in range(20, 30)]
    # The sums that were put back hold time that the lost spool may have settled.
    assert [one["readings"] for one in settled] == ([] if loss == "put back" else [10])
    again, _, log = meter(other)
    assert (again, "has been deleted" in log) == (readings, False)


def test_a_spool_from_just_before_a_settlement_cannot_settle_again(meter, tmp_path):
    meter(steady(range(10)), "--settle=exact")
    (spool,) = (tmp_path / "state").glob("*.spool")
    backup = spool.read_bytes()
    assert meter([], "--settle=exact", "--final")[1]
    spool.write_bytes(backup)
    assert not meter(steady([10]), "--settle=exact", "--final")[1]


def test_a_register_that_froze_and_caught_up_is_a_guess(meter, load, tmp_path):
    samples = [(hour, 240 if 240 < hour < 408 else hour) for hour in range(HOURS + 1)]
    (path := tmp_path / "home.toml").write_text(BANDS)
    sent = meter(samples, *REGISTER, "--settle=exact", "--tariff", path, "--hold=7d")
    assert "guessed_readings" in bill_of(load(BANDS), *sent[:2]).flags

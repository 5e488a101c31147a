import csv
import io
import json
import math
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pytest

from hushmeter.deployment import Deployment
from hushmeter.errors import InputError
from hushmeter.ids import encode_ids
from hushmeter.tariff import Tariff
from hushmeter.units import parse_time_s
from hushmeter.wire.energy_page import EnergyPage
from services.billing.bills import compute_bills
from services.billing.output import spreadsheet_text, write_bills

HOURLY = Deployment(interval_s=3600)


def page(meters, readings, watts, scale_w=1000, period="2024-05", **fields):
    """`readings` and `watts` have a row for each band."""
    readings, watts = np.broadcast_arrays(np.atleast_2d(readings), np.atleast_2d(watts))
    squares = readings * np.square(scale_w)
    made = EnergyPage(0, 0, period, 1, False, encode_ids(meters), readings, watts, squares)
    return replace(made, **fields)


def flat(price, **fields):
    return Tariff(prices_per_kwh=(Decimal(price),), **fields)


def day_and_night(day, night, morning_s=7 * 3600):
    return Tariff(
        bands=("day", "night"),
        prices_per_kwh=(Decimal(day), Decimal(night)),
        weekly_starts_s=tuple(d * 86_400 + s for d in range(7) for s in (0, morning_s)),
        weekly_bands=(1, 0) * 7,
    )


def written(bills, format):
    out = io.StringIO()
    write_bills(bills, out, format)
    return out.getvalue()


def test_one_reading_has_the_laplace_interval_and_many_the_gaussian():
    one, many = compute_bills([page(["a", "b"], [1, 744], [-300, 500_000])], HOURLY, None)
    assert (one.energy_kwh, many.energy_kwh) == (-0.3, 500)
    assert one.energy_high_kwh + 0.3 == pytest.approx(math.log(20))
    assert 500 - many.energy_low_kwh == pytest.approx(1.96 * math.sqrt(2 * 744), rel=1e-3)
    assert (one.readings_expected, one.cost, one.true_energy_kwh) == (744, None, None)


def test_the_newest_page_stands_and_the_order_is_fixed():
    pages = [
        page(["z", "b"], 2, [10, 20], version=2),
        page(["z"], 1, 5),
        page(["a"], 1, 30, partition=1, final=True),
    ]
    bills = list(compute_bills(pages, HOURLY, None))
    assert [(b.meter, b.energy_kwh, b.final) for b in bills] == [
        ("a", 0.03, True),
        ("b", 0.02, False),
        ("z", 0.01, False),
    ]
    assert list(compute_bills(pages[::-1], HOURLY, None)) == bills
    assert list(compute_bills(pages, HOURLY, None, meter="b")) == bills[1:2]
    assert not compute_bills(pages, HOURLY, None, meter="nobody")
    assert not compute_bills([], HOURLY, 1_700_000_000)


def test_a_silent_meter_is_a_gap_and_a_later_one_is_not_billed():
    pages = [page(["old", "new"], [5, 0], [9, 0]), page(["new"], 3, 7, period="2024-06", page=1)]
    bills = compute_bills(pages, HOURLY, parse_time_s("2024-06-02T05:00"), tariff=flat(1))
    assert [(b.period, b.meter, b.readings, b.readings_expected) for b in bills] == [
        ("2024-05", "old", 5, 744),
        ("2024-06", "new", 3, 30),
        ("2024-06", "old", 0, 30),
    ]
    gap = list(bills)[-1]
    assert (gap.energy_kwh, gap.energy_low_kwh, gap.cost, gap.cost_high) == (None,) * 4
    assert written(bills, "csv").endswith(
        "old,2024-06,0,,,,,,,30,false,,0,readings,,,,30,0,"
        "missing_readings repriced,0.00,incomplete\n"
    )
    assert written(bills, "table").endswith("incomplete, open, no readings, repriced\n")
    later = compute_bills(pages, HOURLY, parse_time_s("2025-01-01"), period="2024-07")
    assert [(b.readings, b.final) for b in later] == [(0, True)] * 2


@pytest.mark.parametrize(
    ("period", "clock", "hours", "days"),
    [
        ("2024-03", "2024-04-20", 743, 31),
        ("2024-10", "2024-11-20", 745, 31),
        ("2024-10", "2024-10-27T23:00", 27 * 24 + 1, 27),
        ("2024-03", "2024-03-31T00:00", 30 * 24 + 1, 31),
    ],
)
def test_days_of_23_and_25_hours(period, clock, hours, days):
    tariff = flat(0, standing_charge_per_day=Decimal("0.61"))
    deployment = Deployment(interval_s=3600, timezone="Europe/London", tariff=tariff)
    clock_s = parse_time_s(clock, deployment.timezone)
    (bill,) = compute_bills([page(["a"], 1, 1, period=period)], deployment, clock_s, period=period)
    assert bill.readings_expected == hours
    assert bill.cost_low == bill.cost == bill.cost_high == days * Decimal("0.61")


def test_money_is_exact_and_rounded_once():
    deployment = Deployment(interval_s=3600, tariff=day_and_night("0.1", "0.1"))
    watts = [[40, 10_050, -10_050, -1, 10**13], [40, 0, 0, 0, 50]]
    bills = compute_bills([page(list("abcde"), 1, watts)], deployment, None)
    assert [str(bill.cost) for bill in bills] == ["0.01", "1.01", "-1.01", "0.00", "1000000000.01"]
    assert bills.total_cost() == Decimal("1000000000.01")
    (yen,) = compute_bills(
        [page(["a"], 1, 1500)], HOURLY, None, tariff=flat(31, currency_decimals=0)
    )
    assert str(yen.cost) == "47"


def test_repricing_needs_one_price_for_each_recorded_band():
    deployment = Deployment(interval_s=3600, tariff=day_and_night("0.3", "0.1"))
    pages = [page(["a"], 1, [[10_000], [1000]])]

    def cost(tariff):
        return compute_bills(pages, deployment, None, tariff=tariff).total_cost()

    assert [cost(None), cost(day_and_night(2, 1)), cost(flat(1))] == [Decimal("3.1"), 21, 11]
    with pytest.raises(InputError, match="both in its band 'day'"):
        cost(day_and_night(2, 1, morning_s=8 * 3600))
    with pytest.raises(InputError, match="summed them together"):
        compute_bills([page(["a"], 1, 1)], HOURLY, None, tariff=day_and_night(2, 1))


def test_readings_outside_a_schedule_leave_the_cost_open():
    tariff = Tariff(
        bands=("day", "unscheduled"),
        prices_per_kwh=(Decimal(1), None),
        weekly_bands=(1,),
        dated_starts_s=(parse_time_s("2024-05-01"), parse_time_s("2024-05-20")),
        dated_bands=(0, -1),
    )
    deployment = Deployment(interval_s=3600, tariff=tariff)
    pages = [page(["a", "b"], [[5, 5], [0, 2]], [[1000, 1000], [0, 500]])]
    bills = compute_bills(pages, deployment, None)
    assert [(b.energy_kwh, b.cost, b.readings_unpriced) for b in bills] == [
        (1, 1, 0),
        (1.5, None, 2),
    ]
    assert bills.total_cost() is None
    assert compute_bills(pages, deployment, None, tariff=flat(2)).total_cost() == 5


def test_a_band_that_changes_within_an_interval_is_reported(caplog):
    deployment = Deployment(interval_s=3600, tariff=day_and_night(2, 1, morning_s=27_000))
    compute_bills([page(["a"], 1, [[1], [1]])], deployment, None)
    assert "changes band within an interval" in caplog.text


@pytest.mark.parametrize("readings", [(1, 0), (1, 1), (1, 30), (3, 2)])
def test_intervals_hold_the_truth_with_few_readings(readings):
    meters, random = 40_000, np.random.default_rng(3)
    counts = np.array(readings)[:, None]
    noise = 1000 * (random.gamma(counts, size=(2, meters)) - random.gamma(counts, size=(2, meters)))
    deployment = Deployment(interval_s=3600, tariff=day_and_night(100, 10))
    pages = [page(list(map(str, range(meters))), counts, noise.round().astype(np.int64))]
    held = [
        (bill.energy_low_kwh <= 0 <= bill.energy_high_kwh, bill.cost_low <= 0 <= bill.cost_high)
        for bill in compute_bills(pages, deployment, None)
    ]
    # Five standard errors; a Gaussian interval would hold one reading 93.7% of the time.
    assert np.mean(held, axis=0) == pytest.approx(0.95, abs=0.0055)


@pytest.mark.parametrize("meter", ["=1+1", "+1", "-2", "@A1", " =x", "'quoted", '=a,"b";c'])
def test_an_id_stays_text_in_a_spreadsheet(meter):
    bills = compute_bills([page([meter], 1, -5)], HOURLY, None)
    (row,) = csv.DictReader(io.StringIO(written(bills, "csv")))
    assert (row["meter"], float(row["energy_kwh"])) == (f"'{meter}", -0.005)
    assert json.loads(written(bills, "json"))[0]["meter"] == meter
    assert spreadsheet_text("MAC-1=") == "MAC-1="


def test_csv_has_the_truth_and_its_totals_are_exact():
    ids = [f"m{i}" for i in range(20_000)]
    truth = [page(ids[::-1], 1, np.full(len(ids), 2))]
    deployment = Deployment(interval_s=1, tariff=flat("0.1"))
    bills = compute_bills([page(ids, 1, np.full(len(ids), 1))], deployment, None, truth=truth)
    rows = list(csv.DictReader(io.StringIO(written(bills, "csv"))))
    assert ",".join(rows[0]) == (
        "meter,period,readings,energy_kwh,energy_low_kwh,energy_high_kwh,true_energy_kwh,"
        "cost,cost_low,cost_high,true_cost,readings_expected,final,currency,readings_unpriced,"
        "basis,noisy_energy_kwh,import_kwh,export_kwh,readings_missing,days,flags,standing_charge,"
        "quality"
    )
    for name, watts in (("energy_kwh", 1), ("true_energy_kwh", 2)):
        total = sum(float(row[name]) for row in rows)
        assert total == pytest.approx(len(ids) * watts / 3.6e6, abs=1e-5)
    assert len(json.loads(written(bills, "json"))) == len(ids)
    assert json.loads(written(compute_bills([], HOURLY, None), "json")) == []

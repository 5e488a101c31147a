from decimal import Decimal

import msgspec
import numpy as np
import pytest

from hushmeter.errors import InputError
from hushmeter.ids import encode_ids
from hushmeter.tariff.history import TariffHistory, TariffTerms
from hushmeter.units import format_time, parse_time_s
from producers.publish.true_bills import TrueBills
from producers.recording import Block
from services.billing.terms import plan_terms
from tests.services.billing.rig import Utility, column, coverage, household_watts, names
from tests.services.billing.test_settled import BANDS

MAY_S, DAY_S = parse_time_s("2024-05-01"), 86_400
SPOT = 'price_file = "prices.csv"\ncurrency_decimals = 4\n'


def price_rows(prices, start_s=MAY_S, step_s=1800):
    rows = (f"{format_time(start_s + n * step_s)},{price:.5f}" for n, price in enumerate(prices))
    return "\n".join(["time,price", *rows])


class Operator:
    """`hushmeter tariff`, on a `Utility`."""

    def __init__(self, utility):
        self.utility, self.history = utility, TariffHistory(utility.deployment.tariff)

    def add(self, tariff, begin=None):
        deployment, clock_s = self.utility.deployment, self.utility.clock_s
        unread_s = clock_s + deployment.interval_s if clock_s else 0
        from_s = begin and parse_time_s(begin)
        if terms := plan_terms(self.history, deployment, tariff, from_s, unread_s, now_ms=1):
            self.history.add(terms)
            self.utility.add_terms(terms)
        return terms


@pytest.mark.parametrize("keeps_old_rows", [True, False])
def test_half_hourly_prices_added_a_day_at_a_time_cost_what_numpy_says(load, keeps_old_rows):
    days, meters, rng = 45, 20, np.random.default_rng(0)
    prices = rng.normal(0.15, 0.2, days * 48).round(5)
    watts = household_watts(days * 48, meters, steps_a_day=48) - 200
    utility = Utility(1800, partitions=2, horizon_s=3 * DAY_S)
    operator, start = Operator(utility), utility.step("2024-05-01")
    # Most of a day takes the shard's path for grids, and these few readings its other path.
    straggles = rng.random(watts.shape) < 0.05
    for day in range(days):
        first = 0 if keeps_old_rows else day * 48
        rows = price_rows(prices[first : (day + 1) * 48], MAY_S + first * 1800)
        terms = operator.add(tariff := load(SPOT, prices=rows))
        assert len(terms.tariff.interval_prices.units) == 48
        assert operator.add(tariff) is None or not day
        today = slice(day * 48, (day + 1) * 48)
        for present in (~straggles[today], straggles[today]):
            utility.report(names(meters), start + today.start, watts[today], present)
        if day % 10 == 0:
            utility.pages()

    truth = TrueBills(encode_ids(names(meters)), utility.deployment, operator.history)
    truth.add(Block(start, watts, None))
    bills, may = utility.bills(truth=truth.pages()), 31 * 48
    expected = np.append(prices[:may] @ watts[:may], prices[may:] @ watts[may:]) / 2000
    assert column(bills, "cost") == pytest.approx(expected, abs=0.0000501)
    assert all(bill.cost == bill.true_cost and "late_terms" not in bill.flags for bill in bills)
    assert utility.replayed().bills() == utility.bills()
    # A shard keeps the terms of its open periods alone.
    assert len(utility.shards[0].parts()["terms"].data) < 20 * 400


@pytest.mark.parametrize("settles", [False, True])
def test_intervals_hold_the_truth_under_interval_prices(load, settles):
    prices = np.random.default_rng(0).normal(0.15, 0.2, 240).round(5)
    utility = Utility(tariff=load(SPOT, prices=price_rows(prices, step_s=3600)))
    true, start = household_watts(240, 3000), utility.step("2024-05-01")
    utility.report(names(3000), start, true, scale_w=1443, seed=4)
    if settles:
        utility.settle(names(3000), start, true)
    # Five standard errors.
    assert coverage(utility.bills(), prices @ true / 1000) == pytest.approx(0.95, abs=0.02)


def test_new_prices_and_charges_apply_from_their_time(load):
    old = load("standing_charge_per_day = 1" + BANDS)
    new = load("standing_charge_per_day = 2" + BANDS.replace("0.30", "0.40"))
    utility, watts = Utility(tariff=old), np.full((31 * 24, 1), 1000)
    operator, start = Operator(utility), utility.step("2024-05-01")
    utility.report(["a"], start, watts[:100])
    with pytest.raises(InputError, match="say when it begins with --from"):
        operator.add(new)
    with pytest.raises(InputError, match=r"already summed.*--from 2024-05-05T04:00:00Z"):
        operator.add(new, "2024-05-05T03:00")
    with pytest.raises(InputError, match="bills in no named currency"):
        operator.add(load('currency = "EUR"' + BANDS), "2024-06-01")
    operator.add(new, "2024-05-11")
    utility.report(["a"], start + 100, watts[100:])
    assert operator.add(new, "2024-05-11") is None
    cost = 10 * (1 + Decimal("5.8")) + 21 * (2 + Decimal("7.5"))
    assert utility.bills()[0].cost == cost
    # The home's old tariff has the right band times, so its sums by band are still used.
    utility.settle(["a"], start, watts, tariff=old)
    assert (utility.bills()[0].basis, utility.bills()[0].cost) == ("exact_settlement", cost)
    assert utility.bills(tariff=load("price_per_kwh = 1"))[0].cost == 744


def test_a_price_file_may_not_rewrite_the_past_and_a_missed_day_stops_nothing(load, caplog):
    def tariff(*prices):
        return load(SPOT, prices=price_rows(prices, step_s=DAY_S))

    utility = Utility(tariff=tariff(1, 2))
    operator, start = Operator(utility), utility.step("2024-05-01")
    utility.report(["a"], start, np.full((3 * 24, 1), 1000))
    with pytest.raises(InputError, match="price of 2024-05-02T00:00:00Z, which is already summed"):
        operator.add(tariff(1, 9, 3, 4))
    assert operator.add(tariff(1, 2, 3, 4)).from_s == MAY_S + 3 * DAY_S
    assert "came too late" in caplog.text
    utility.report(["a"], start + 3 * 24, np.full((24, 1), 1000))
    (bill,) = utility.bills()
    assert (bill.cost, bill.readings_unpriced) == (None, 24)
    fallback = load(SPOT + "price_per_kwh = 10")
    assert utility.bills(tariff=fallback)[0].cost == 24 * (1 + 2 + 10 + 4)
    utility.deployment.check_agrees({"tariff": tariff(1, 2, 3, 4)})
    with pytest.raises(InputError, match="another tariff"):
        utility.deployment.check_agrees({"tariff": tariff(1, 9, 3, 4)})


@pytest.mark.parametrize("kind", ["prices", "bands"])
def test_a_day_that_is_added_late_or_corrected_keeps_the_days_after_it(load, kind):
    def tariff(day, price):
        span = ",".join(format_time(MAY_S + n * DAY_S) for n in (day, day + 1))
        if kind == "prices":
            return load(SPOT, prices=f"start,end,price\n{span},{price}")
        bands = "".join(f"p{n} = {n}\n" for n in range(10))
        toml = f'schedule_file = "bands.csv"\n[prices_per_kwh]\n{bands}'
        return load(toml, bands=f"start,end,band\n{span},p{price}")

    utility = Utility(tariff=tariff(0, 1))
    operator, start = Operator(utility), utility.step("2024-05-01")
    utility.report(["a"], start, np.full((24, 1), 1000))
    for day, price in (1, 2), (3, 4), (4, 5), (2, 3), (1, 9):
        assert operator.add(tariff(day, price))
    assert operator.add(tariff(3, 4)) is None
    utility.report(["a"], start + 24, np.full((4 * 24, 1), 1000))
    assert utility.bills()[0].cost == 24 * (1 + 9 + 3 + 4 + 5)


def test_readings_that_win_a_race_with_new_terms_keep_their_price_and_are_flagged(load):
    utility = Utility(partitions=2, tariff=load("price_per_kwh = 1"))
    meters, start = names(8), utility.step("2024-05-01")
    terms = TariffTerms(7, MAY_S + DAY_S, load("price_per_kwh = 2"))

    def costs_and_flags():
        return {
            (bill.cost, bill.flags[: bill.flags.count("late_terms")]) for bill in utility.bills()
        }

    utility.report(meters, start, np.full((24, 8), 1000))
    utility.add_terms(terms, partitions=[0])
    assert costs_and_flags() == {(24, ())}
    utility.report(meters, start + 24, np.full((1, 8), 1000))
    assert costs_and_flags() == {(26, ()), (25, ("late_terms",))}
    utility.add_terms(terms)
    utility.report(meters, start + 25, np.full((1, 8), 1000))
    assert costs_and_flags() == {(28, ()), (27, ("late_terms",))}
    assert utility.replayed().bills() == utility.bills()


def test_terms_apply_in_the_order_of_their_serials(load):
    utility = Utility()
    for serial, day in ((2, 1), (1, 2)):
        utility.add_terms(
            TariffTerms(serial, MAY_S + day * DAY_S, load(f"price_per_kwh = {serial}"))
        )
    utility.report(["a"], utility.step("2024-05-02"), np.full((48, 1), 1000))
    assert utility.bills()[0].cost == 96


@pytest.mark.parametrize(
    ("toml", "costs"),
    [
        (
            "price_per_kwh = 1\n"
            "tiers = [{above_kwh=20, price_per_kwh=4}, {above_kwh=10.5, price_per_kwh=2}]",
            [-5, 10.5, 11.5, 69.5],
        ),
        ("tiers = [{above_kwh = 10, extra_per_kwh = -0.05}]" + BANDS, [-0.5, 1.03, 1.05, 2]),
    ],
)
def test_tiers_go_by_the_periods_energy(load, toml, costs):
    utility = Utility(tariff=load(toml))
    utility.report(
        names(4), utility.step("2024-05-01"), [[-5000, 10_500, 11_000, 30_000]], None, 100
    )
    bills = utility.bills()
    assert column(bills, "cost").tolist() == costs
    assert all(bill.cost_low < bill.cost < bill.cost_high for bill in bills)


def test_pages_fit_a_record_with_many_rates_and_the_longest_ids(load):
    utility, meters = Utility(), [f"{number:064x}" for number in range(1500)]
    for day in range(30):
        utility.add_terms(
            TariffTerms(day + 1, MAY_S + day * DAY_S, load(BANDS.replace("0.", f"{day}.")))
        )
    watts = np.random.default_rng(0).integers(-(10**7), 10**7, (24, len(meters)))
    utility.report(meters, utility.step("2024-05-01"), watts)
    utility.settle(meters, utility.step("2024-05-01"), watts)
    pages = utility.pages()
    assert len(pages) > 2
    assert max(sum(a.nbytes for a in page.by_meter().values()) for page in pages) <= 720_000
    assert column(utility.bills(), "energy_kwh") == pytest.approx(watts.sum(axis=0) / 1000)


@pytest.mark.parametrize(
    "change",
    [{"prices_per_kwh": ["NaN"]}, {"weekly_timezone": "Mars"}, {"weekly_starts_s": [0, 10**30]}],
)
def test_terms_that_make_no_sense_are_rejected(change):
    utility = Utility()
    terms = {
        "type": "terms",
        "serial": 1,
        "from_s": 0,
        "tariff": {"prices_per_kwh": ["1"]} | change,
    }
    utility.fold(0, b"HMC\x01" + msgspec.json.encode(terms))
    assert [rejection.reason for rejection in utility.rejections] == ["bad_field"]

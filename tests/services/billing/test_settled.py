from decimal import Decimal

import numpy as np
import pytest
from scipy.stats import kstest

from hushmeter.tails import laplace_sum_tail
from hushmeter.wire.energy_page import EnergyPage
from services.billing.merging import merge_periods
from services.billing.settled import SettledMeters
from tests.services.billing.rig import Utility, column, coverage, household_watts, names

BANDS = """
default_band = "day"
prices_per_kwh = { day = 0.30, night = 0.10 }
weekly = [{ band = "night", start = "00:00", end = "07:00" }]
"""
HOURS = 29 * 24
PRICES = np.where(np.arange(HOURS) % 24 < 7, 0.10, 0.30)


def february(tariff, true, *, at_home=None, lost=0.02, scale_w=1443, settle_w=0):
    """A month of noisy readings with some lost, then settled by homes with the tariff `at_home`."""
    utility, meters = Utility(tariff=tariff, partitions=2), names(true.shape[1])
    arrived = np.random.default_rng(1).random(true.shape) >= lost
    utility.report(meters, utility.step("2024-02-01"), true, arrived, scale_w, seed=2)
    utility.settle(meters, utility.step("2024-02-01"), true, scale_w=settle_w, tariff=at_home)
    return utility


def test_an_exact_settlement_bills_to_the_penny_and_the_first_stands(load):
    tariff, true = load(BANDS), household_watts(HOURS, 50)
    utility = february(tariff, true, at_home=tariff, scale_w=11_542)
    utility.settle(names(50), utility.step("2024-02-01"), 2 * true, tariff=tariff)
    bills = utility.bills()
    assert column(bills, "cost") == pytest.approx(PRICES @ true / 1000, abs=0.00501)
    assert column(bills, "energy_kwh") == pytest.approx(true.sum(axis=0) / 1000)
    for bill in bills:
        assert (bill.basis, bill.flags) == ("exact_settlement", ("second_settlement",))
        assert bill.cost_low == bill.cost == bill.cost_high
        assert bill.readings < bill.readings_expected
        assert bill.noisy_energy_kwh != bill.energy_kwh
    assert utility.replayed().bills() == bills


def test_noisy_settlement_has_the_error_that_theory_gives(load):
    tariff, meters, scale_w = load("currency_decimals = 4" + BANDS), 12_000, 14_427
    utility, true = Utility(tariff=tariff), household_watts(48, meters)
    utility.settle(names(meters), utility.step("2024-02-01"), true, None, scale_w, 5, tariff)
    bills = utility.bills()
    true_kwh = true.sum(axis=0) / 1000
    errors = (column(bills, "energy_kwh") - true_kwh) * 1000 / scale_w
    # Two bands, each with an import and an export.
    assert kstest(errors, lambda x: 1 - laplace_sum_tail(x, 4)).pvalue > 1e-4
    held = coverage(bills, true_kwh, "energy_low_kwh", "energy_high_kwh")
    cost_held = coverage(bills, PRICES[:48] @ true / 1000)
    print(f"s.d. {errors.std() / 8**0.5:.3f} of theory's; energy {held:.2%}, cost {cost_held:.2%}")
    # One point is five standard errors.
    assert 0.94 < held < 0.96
    assert 0.94 < cost_held < 0.96
    assert {bill.basis for bill in bills} == {"noisy_settlement"}


@pytest.mark.parametrize(("lost", "scale_w"), [(0.02, 1443), (0.02, 1), (0.5, 1443), (1, 1443)])
def test_totals_are_priced_by_the_readings_with_an_honest_interval(load, lost, scale_w):
    tariff, true = load("currency_decimals = 4" + BANDS), household_watts(HOURS, 1000)
    bills = february(tariff, true, lost=lost, scale_w=scale_w).bills()
    true_costs = PRICES @ true / 1000
    assert column(bills, "energy_kwh") == pytest.approx(true.sum(axis=0) / 1000)
    # The margin is four standard errors. Where much is lost, the interval is a wide guess.
    assert 0.922 < coverage(bills, true_costs) <= (0.978 if (lost, scale_w) == (0.02, 1443) else 1)
    if lost < 1:
        unsettled_sd = (2 * (PRICES**2).sum()) ** 0.5 * 1.443
        assert (column(bills, "cost") - true_costs).std() < unsettled_sd / 2
    # One false alarm is within the stated rate in one run of ten; three are not in 6,000.
    assert sum("disagrees" in bill.flags for bill in bills) < 3


def test_a_home_with_other_band_times_is_billed_by_its_totals(load):
    stale, tariff = load(BANDS.replace("07:00", "12:00")), load(BANDS)
    true = household_watts(HOURS, 5)
    bills = february(tariff, true, at_home=stale, lost=0, scale_w=1).bills()
    assert column(bills, "cost") == pytest.approx(PRICES @ true / 1000, abs=0.03)


@pytest.mark.parametrize("knows_tariff", [True, False])
def test_a_wild_reading_is_flagged_and_not_billed(load, knows_tariff):
    tariff, true = load(BANDS), np.full((HOURS, 3), 500)
    utility, sent = Utility(tariff=tariff), true.copy()
    sent[100, 0], sent[:, 1] = 9_000_000, 100
    utility.report(names(3), start := utility.step("2024-02-01"), sent, scale_w=1443, seed=1)
    utility.settle(names(3), start, true, tariff=tariff if knows_tariff else None)
    bills = utility.bills()
    assert ["disagrees" in bill.flags for bill in bills] == [True, True, False]
    assert [bill.cost for bill in bills[:2]] == [Decimal("84.10")] * 2


def test_export_has_its_own_price_once_settled(load):
    tariff = load("price_per_kwh = 0.30\nexport_price_per_kwh = 0.05")
    utility, true = Utility(tariff=tariff), np.array([[10_000], [-4000]])
    utility.report(["solar"], start := utility.step("2024-02-01"), true)
    (before,) = utility.bills()
    utility.settle(["solar"], start, true)
    (after,) = utility.bills()
    assert (before.cost, before.flags[0]) == (Decimal("1.80"), "export_unsettled")
    assert (after.cost, after.flags) == (Decimal("2.80"), ())
    assert (after.energy_kwh, after.import_kwh, after.export_kwh) == (6, 10, 4)


def test_export_with_totals_alone_is_within_its_interval(load):
    tariff = load("export_price_per_kwh = 0.05" + BANDS)
    true = household_watts(HOURS, 200) - 1500 * (np.abs(np.arange(HOURS) % 24 - 12) < 3)[:, None]
    true_costs = (PRICES @ true.clip(min=0) + 0.05 * true.clip(max=0).sum(axis=0)) / 1000
    assert coverage(february(tariff, true).bills(), true_costs) > 0.9
    by_band = february(tariff, true, at_home=tariff).bills()
    assert column(by_band, "cost") == pytest.approx(true_costs, abs=0.00501)


def test_a_settlement_that_leaves_out_some_readings_is_not_used():
    utility, true = Utility(), np.full((HOURS, 1), 1000)
    utility.report(["a"], start := utility.step("2024-02-01"), true)
    utility.settle(["a"], start + 5, true[5:])
    (bill,) = utility.bills()
    assert (bill.basis, bill.flags[0], bill.energy_kwh) == ("readings", "partial_settlement", HOURS)


def test_a_settlement_for_another_calendar_or_a_final_period_is_refused():
    utility, true = Utility(billing_day=15, horizon_s=86_400), np.ones((3 * HOURS, 2), int)
    other = Utility()
    other.settle(["a", "b"], other.step("2024-02-01"), true[:HOURS])
    utility.fold(0, other.records[0][0])
    utility.report(["a", "b"], start := utility.step("2024-02-15"), true)
    utility.settle(["a", "b"], start, true[:HOURS])
    assert [rejection.reason for rejection in utility.rejections] == ["wrong_period", "too_old"]
    first = utility.bills()[0]
    assert (first.period, first.readings, first.final) == ("2024-02", HOURS, True)


def test_noise_alone_makes_bills_disagree_at_the_stated_rate():
    meters, rng = 500_000, np.random.default_rng(6)
    noise = 1443 * (rng.gamma(HOURS, size=meters) - rng.gamma(HOURS, size=meters))
    start, one = Utility().step("2024-02-01"), np.ones((1, meters), np.int64)
    page = EnergyPage(
        *(0, 0, "2024-02", 1, False, np.arange(meters).astype("S6")),
        *(HOURS * one, 400_000 + noise.astype(np.int64)[None], HOURS * 1443**2 * one),
        settled=np.array([[start, start + HOURS, HOURS, 0, 1, 0]]).T * one,
        import_watts=400_000 * one,
        export_watts=0 * one,
    )
    (sums,) = merge_periods([page], None, Utility().deployment, None, None)
    # Fifty are expected, and a count outside these limits comes once in 10,000 seeds.
    assert 24 < SettledMeters(sums).disagrees.sum() < 81

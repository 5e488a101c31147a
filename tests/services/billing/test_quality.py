"""A bill says how far to trust it, and is right as far as it says."""

import io
from collections import Counter
from decimal import Decimal

import numpy as np
import pytest

from hushmeter.errors import InputError
from hushmeter.ids import encode_ids
from hushmeter.privacy.mechanism import simulation_key
from hushmeter.privacy.settlement import SettlementSums
from hushmeter.tariff.history import TariffTerms
from services.billing.bills import compute_bills
from services.billing.output import write_bills
from tests.services.billing.rig import Utility, column, household_watts, names
from tests.services.billing.test_settled import BANDS
from tests.services.billing.test_terms import MAY_S, SPOT, price_rows

HOURS = 30 * 24
TIERED = "price_per_kwh = {}\ntiers = [{{ above_kwh = 400, price_per_kwh = 0.35 }}]"


def june(tariff, later=None):
    """A utility whose tariff changes to `later` after ten days of June, and June's first step."""
    utility = Utility(tariff=tariff)
    start = utility.step("2024-06-01")
    if later:
        utility.add_terms(TariffTerms(1, (start + 240) * 3600, later))
    return utility, start


@pytest.mark.parametrize("settles", [False, True])
def test_each_set_of_tiers_charges_the_energy_of_its_own_time(load, settles):
    utility, start = june(load(TIERED.format(0.12)), load(TIERED.format(0.28)))
    # Both use 900 kWh. The second uses it all in the first ten days.
    true = np.stack([np.full(HOURS, 1250), 3750 * (np.arange(HOURS) < 240)], axis=1)
    utility.report(names(2), start, true)
    if settles:
        utility.settle(names(2), start, true)
    bills = utility.bills()
    assert [bill.cost for bill in bills] == [Decimal("239.00"), Decimal("223.00")]
    assert {bill.quality for bill in bills} == {"estimated"}


def test_only_a_second_settlement_that_differs_is_flagged(load):
    (utility, start), true = june(load("price_per_kwh = 1")), np.full((HOURS, 2), 500)
    utility.settle(names(2), start, true)
    utility.settle(names(2), start, true + np.array([0, 1]))
    assert [(bill.cost, bill.quality, bill.flags) for bill in utility.bills()] == [
        (360, "actual", ()),
        (360, "estimated", ("second_settlement",)),
    ]


def test_bills_are_filtered_and_counted_by_quality(load):
    (utility, start), true = june(load("price_per_kwh = 1")), np.full((HOURS, 3), 500)
    alive = np.arange(HOURS)[:, None] < [HOURS, HOURS, 300]
    utility.report(["settles", "does-not", "dies"], start, true, alive)
    utility.settle(["settles"], start, true[:, :1])
    bills, out = compute_bills(utility.pages(), utility.deployment, None), io.StringIO()
    counts = write_bills(bills, out, "csv", ["incomplete"])
    assert counts == {"actual": 1, "estimated": 1, "incomplete": 1}
    (_, row) = out.getvalue().splitlines()
    assert row.startswith("dies,") and "missing_readings" in row


def test_an_hour_has_the_mean_of_its_quarters_prices(load, tmp_path):
    (tmp_path / "prices.csv").write_text(price_rows([0.4, 0.1, 0.2, 0.1] * 24, step_s=900))
    utility = Utility(tariff=load(SPOT))
    utility.report(["A"], MAY_S // 3600, np.full((24, 1), 1000))
    assert [bill.cost for bill in utility.bills()] == [Decimal("4.80")]


def test_a_price_file_may_be_stamped_at_the_ends(load, tmp_path):
    rows = price_rows([1, 2, 3], start_s=MAY_S + 1800)
    (tmp_path / "prices.csv").write_text(rows.replace("time", "Interval end"))
    prices = load(SPOT).interval_prices
    assert (prices.first_s, prices.step_s, prices.units[0]) == (MAY_S, 1800, 10**7)


@pytest.mark.parametrize("cells", [('"1,070"', "950"), ("1.070", "950"), ('"1,070"', '"1,200"')])
def test_a_mark_that_could_be_for_thousands_is_refused(load, tmp_path, cells):
    rows = (f"2024-05-01T0{hour}:00Z,{cell}\n" for hour, cell in enumerate(cells))
    (tmp_path / "prices.csv").write_text("".join(rows))
    with pytest.raises(InputError, match="thousands or for decimals"):
        load(f"{SPOT}price_file_factor = 0.001")


def true_costs(watts, prices, export_price, tiers):
    """Interval by interval. `tiers` is each interval's extra above 300 kWh."""
    kwh = watts / 1000
    imported = kwh.clip(min=0) if export_price else kwh
    above = np.diff((imported.cumsum(axis=0) - 300).clip(min=0), axis=0, prepend=0)
    return prices @ imported + tiers @ above - export_price * (imported - kwh).sum(axis=0)


def settle_with_gaps(utility, tariff, meter, start, watts, trouble, random):
    """Settle one home. A silent register is spread evenly, and a silent sensor is left out."""
    sums, gap = SettlementSums(encode_ids([meter]), 3600, tariff=tariff), random.integers(1, 500)
    seen, hours = watts.copy(), slice(gap, gap + random.integers(6, 200))
    present = np.ones(HOURS, bool)
    if trouble == "register":
        total, length = watts[hours].sum(), len(watts[hours])
        seen[hours] = np.diff(np.arange(length + 1) * total // length)
        sums.note_guess((start + hours.start) * 3600, (start + hours.stop) * 3600, False)
    present[hours] = trouble != "sensor"
    present[gap:] &= trouble != "dies"
    sums.add(start, seen[:, None], present[:, None])
    scale_w = 14_430 * (trouble == "noisy")
    released = sums.release(simulation_key(1), scale_w, (start + HOURS) * 3600)
    for record in released[0].records(1) if trouble not in ("dies", "unsettled") else ():
        utility.fold(*record)
    return seen, present


def test_actual_bills_are_right_and_estimated_ones_hold_the_truth(load):
    troubles = ["none", "none", "register", "sensor", "dies", "noisy", "unsettled"] * 24
    counts, held, hour = Counter(), [], np.arange(HOURS)
    for seed, (export, extra, change) in enumerate(
        [(0, 0, 0), (0.05, 0, 0), (0, 0.1, 0), (0.05, 0.1, 0), (0, 0.1, 1), (0.05, 0.1, 1)]
    ):
        head = f"export_price_per_kwh = {export}\n" * bool(export)
        tiers = "tiers = [{{ above_kwh = 300, extra_per_kwh = {} }}]".format
        tariff = load(head + BANDS + tiers(extra))
        later = load(head + BANDS.replace("0.30", "0.45") + tiers(0.02)) if change else None
        (utility, start), random = june(tariff, later), np.random.default_rng(seed)
        meters, is_later = names(len(troubles)), (hour >= 240) * change
        sun = np.sin((hour - 6) * np.pi / 12).clip(min=0)[:, None] * random.random((HOURS, 1))
        panels_w = 1500 * (random.random(len(meters)) < 0.3)
        true = household_watts(HOURS, len(meters), seed) - (sun * panels_w).astype(int)
        homes = zip(meters, true.T, troubles, strict=True)
        sent = [settle_with_gaps(utility, tariff, m, start, w, t, random) for m, w, t in homes]
        seen, present = (np.transpose(one) for one in zip(*sent, strict=True))
        arrived = random.random(true.shape) > 0.02 * (np.arange(len(meters)) % 2)
        arrived[0] = True
        utility.report(meters, start, seen, present & arrived, 1443, seed)

        prices = np.where(hour % 24 < 7, 0.10, np.where(is_later, 0.45, 0.30))
        costs = true_costs(true, prices, export, np.where(is_later, 0.02, extra))
        bills = utility.bills()
        quality = np.array([bill.quality for bill in bills])
        counts.update(quality.tolist())
        assert all(bool(bill.flags) == (bill.quality != "actual") for bill in bills)
        assert (quality[np.isin(troubles, ["sensor", "dies"])] == "incomplete").all()
        assert (abs(column(bills, "cost") - costs)[quality == "actual"] < 0.00501).all()
        low, high = column(bills, "cost_low") - 0.005, column(bills, "cost_high") + 0.005
        held += ((low <= costs) & (costs <= high))[quality == "estimated"].tolist()
    print(f"{dict(counts)}; {np.mean(held):.1%} of the estimates held the truth")
    assert min(counts.values()) > 150
    # Intervals that hold 96% of the time would fail this about once in a thousand runs.
    assert np.mean(held) >= 0.93

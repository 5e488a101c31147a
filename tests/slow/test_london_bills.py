"""London's time-of-use homes in January 2013, from UK Power Networks' Low Carbon London trial."""

import csv
from decimal import ROUND_HALF_UP, Decimal

import numpy as np
import pytest

from hushmeter import Privacy
from hushmeter.ids import encode_ids
from hushmeter.kafka import topics
from hushmeter.privacy.mechanism import Mechanism, simulation_key
from hushmeter.privacy.settlement import Settle
from hushmeter.tariff import load_tariff
from hushmeter.units import parse_time_s
from hushmeter.wire.frames import MAGIC, Frame
from producers.publish.feed import Feed
from producers.publish.sending import Sending
from producers.recording import Block
from producers.simulation.field import FieldTraits
from producers.study.occupancy import label_days, near_empty_auc
from services.billing.bills import compute_bills
from tests.services.billing.rig import Utility, coverage
from tests.services.billing.test_bills import page

START, STEPS = parse_time_s("2013-01-01") // 1800, 31 * 48
TIMES_S = 1800 * (START + np.arange(STEPS))


class London:
    def __init__(self, folder, tariff_path):
        tariff_path.write_text(
            f"schedule_file = '{folder / 'tariff_bands_2013.csv'}'\n"
            'schedule_timezone = "UTC"\n'
            "prices_per_kwh = { High = 0.672, Normal = 0.1176, Low = 0.0399 }"
        )
        self.tariff = load_tariff(tariff_path)
        _, *rows = csv.reader((folder / "time_of_use_homes_2013-01.csv").read_text().splitlines())
        self.homes = sorted({row[0] for row in rows})
        kwh = np.full((31, 48, len(self.homes)), np.nan)
        for home, day, *cells in rows:
            kwh[int(day[-2:]) - 1, :, self.homes.index(home)] = [float(c or "nan") for c in cells]
        self.present = ~np.isnan(kwh).reshape(STEPS, -1)
        self.watts = (np.nan_to_num(kwh) * 2000).round().astype(np.int32).reshape(STEPS, -1)
        self.bands = self.tariff.band_of(TIMES_S, "UTC")
        prices = np.array(self.tariff.prices_per_kwh[:3])
        self.costs = prices @ np.array(self.by_band(self.watts)[:3], object) / 2000

    def by_band(self, values):
        return [values[self.bands == band].sum(axis=0, dtype=np.int64) for band in range(4)]

    def block(self, first_step, steps):
        rows = slice(first_step - START, first_step - START + steps)
        return Block(first_step, self.watts[rows], self.present[rows])


class ToShards:
    """Stands where Kafka does."""

    def __init__(self, utility):
        self.utility = utility

    def send(self, topic, partition, value):
        if topic == topics.READINGS:
            self.utility.fold(partition, value)

    def confirm(self):
        pass


@pytest.fixture(scope="module")
def london(shared_data, tmp_path_factory):
    return London(shared_data / "london", tmp_path_factory.mktemp("london") / "tariff.toml")


def daily_mean_w(watts, present):
    sums, counts = (values.reshape(31, 48, -1).sum(axis=1) for values in (watts * present, present))
    return sums / np.where(counts >= 40, counts, np.nan)


def test_exact_settlement_bills_each_home_to_the_penny_and_hides_its_empty_days(london):
    utility, ids = Utility(1800, 2, tariff=london.tariff), encode_ids(london.homes)
    feed = Feed(ids, encode_ids(["f"] * len(ids)), 1800, range(START, START + STEPS), london.block)
    Sending(
        feed=feed,
        key=simulation_key(1),
        privacy=Privacy(adjacency_kw=8),
        traits=FieldTraits(dead=0),
        seed=1,
        settle=Settle(),
    ).send(ToShards(utility), utility.deployment)
    bills = compute_bills(utility.pages(), utility.deployment, None)
    pennies = [cost.quantize(Decimal("0.01"), ROUND_HALF_UP) for cost in london.costs]
    assert [bill.cost for bill in bills] == pennies
    # The file has no value at all for some times, so those homes' meters have not measured them.
    holes = (~london.present).sum(axis=0)
    quality = np.array([bill.quality for bill in bills])
    assert (quality[holes == 0] == "actual").all() and (quality[holes > 0] == "incomplete").all()
    print(f"{sum(quality == 'actual')} actual; {sum(holes > 0)} homes lack up to {holes.max()}")
    assert bills.total_cost() == Decimal("13035.48")
    assert 0.97 < sum(bill.readings for bill in bills) / 412_752 < 0.99

    noisy, arrived = np.zeros_like(london.watts), np.zeros_like(london.present)
    for value in (value for values in utility.records for value in values):
        if value.startswith(MAGIC):
            readings = Frame.decode(value).readings()
            cells = readings.steps - START, ids.searchsorted(readings.meters)
            noisy[cells], arrived[cells] = readings.watts, True
    labels = label_days(daily_mean_w(london.watts, london.present))
    auc = near_empty_auc(daily_mean_w(noisy, arrived), *labels)
    print(f"£{bills.total_cost()}; AUC {auc:.3f} over {labels[0].sum()} near-empty days")
    assert auc < 0.6


@pytest.mark.parametrize(
    ("mode", "epsilon"), [("bands", 0.693), ("totals", 0.693), ("totals", 1000)]
)
def test_noisy_settlement_intervals_hold_the_truth(london, mode, epsilon):
    held, flagged, scale_w = [], 0, Privacy(epsilon).scale_w
    tariff, settle_w = london.tariff if mode == "bands" else None, 10 * scale_w
    for seed in range(12):
        utility = Utility(1800, tariff=london.tariff)
        arrived = london.present & (np.random.default_rng(seed).random(london.watts.shape) > 0.02)
        utility.report(london.homes, START, london.watts, arrived, scale_w, seed)
        utility.settle(london.homes, START, london.watts, london.present, settle_w, seed, tariff)
        bills, true_kwh = utility.bills(), london.watts.sum(axis=0) / 2000
        true_costs = london.costs.astype(float).round(2)
        energy = coverage(bills, true_kwh, "energy_low_kwh", "energy_high_kwh")
        held.append([energy, coverage(bills, true_costs)])
        flagged += sum("disagrees" in bill.flags for bill in bills)
    energy, cost = np.mean(held, axis=0)
    print(f"{mode}, ε = {epsilon}: energy {energy:.1%}, cost {cost:.1%}, {flagged} flagged")
    # Four standard errors. With almost no noise, a cost's interval is all a guess at what was lost.
    assert energy == pytest.approx(0.95, abs=0.015)
    assert 0.935 < cost < (0.965 if epsilon < 1 else 1)
    # At the stated rate, three or more come once in 200 runs at the most.
    assert flagged < 3


def test_unsettled_intervals_hold_the_truth(london):
    deployment, scale_w = Utility(1800, tariff=london.tariff).deployment, Privacy().scale_w

    def pages(watts):
        sums = map(london.by_band, (london.present, watts))
        return [page(london.homes, *sums, scale_w, "2013-01")]

    truth, held = pages(london.watts), []
    for seed in range(50):
        mechanism = Mechanism(simulation_key(seed), encode_ids(london.homes), scale_w, 1800)
        noisy = pages(mechanism.privatise(TIMES_S, london.watts) * london.present)
        bills = compute_bills(noisy, deployment, None, truth=truth)
        held += [
            (
                bill.energy_low_kwh <= bill.true_energy_kwh <= bill.energy_high_kwh,
                bill.cost_low <= bill.true_cost <= bill.cost_high,
            )
            for bill in bills
        ]
    energy, cost = np.mean(held, axis=0)
    print(f"of {len(held):,}: energy {energy:.2%}, cost {cost:.2%}")
    assert bills.energy_kwh(true=True).sum() == pytest.approx(98_427.329, abs=0.001)
    assert bills.total_cost(true=True) == Decimal("13035.48")
    # One point is five standard errors.
    assert 0.94 < energy < 0.96
    assert 0.94 < cost < 0.96

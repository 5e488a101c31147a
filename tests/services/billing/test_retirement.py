from decimal import Decimal

import numpy as np
import pytest

from hushmeter.wire.packing import unpack
from streams.shard.members import Members
from tests.services.billing.rig import Utility

DAY = 24


@pytest.fixture
def utility(load):
    tariff = load("price_per_kwh = 0\nstanding_charge_per_day = 1")
    return Utility(tariff=tariff, horizon_s=5 * 86_400)


def report(utility, meters, start, end):
    first, stop = utility.step(start), utility.step(end)
    utility.report(meters, first, np.full((stop - first, len(meters)), 1000))


def summary(utility, *meters):
    bills = [bill for bill in utility.bills() if bill.meter in meters]
    return [(bill.period[-2:], bill.meter, bill.days, bill.readings_missing) for bill in bills]


def stored_ids(utility):
    parts = [part for shard in utility.shards for part in shard.parts().values()]
    arrays = [array for part in parts for array in unpack(part.data)[1].values()]
    return {text for array in arrays if array.dtype.kind == "S" for text in array.tolist()}


def test_the_standing_charge_runs_from_the_first_day_to_the_last(utility):
    report(utility, ["old", "away", "x", "y"], "2024-05-01", "2024-05-11")
    report(utility, ["new", "x", "y"], "2024-05-11", "2024-06-02")
    assert summary(utility, "away")[0] == ("05", "away", 10, 21 * DAY)
    report(utility, ["new", "away", "x", "y"], "2024-06-02", "2024-06-03")
    assert summary(utility, "old", "new", "away") == [
        ("05", "away", 31, 21 * DAY),
        ("05", "new", 21, 0),
        ("05", "old", 10, 21 * DAY),
        ("06", "away", 2, DAY),
        ("06", "new", 2, 0),
        ("06", "old", 0, 2 * DAY),
    ]
    assert [bill.cost for bill in utility.bills()[:3]] == [Decimal(31), Decimal(21), Decimal(10)]


def test_a_silent_period_has_its_standing_charge_and_no_cost(utility):
    report(utility, ["away", "x", "y"], "2024-05-30", "2024-06-01")
    report(utility, ["x", "y"], "2024-06-01", "2024-07-01")
    report(utility, ["away", "x", "y"], "2024-07-01", "2024-07-02")
    bills = [(bill.cost, bill.standing_charge) for bill in utility.bills() if bill.meter == "away"]
    assert bills == [(2, 2), (None, 30), (1, 1)]


def test_a_late_reading_can_be_the_first(utility):
    report(utility, ["a", "b"], "2024-05-04", "2024-05-06")
    only_a = np.zeros((DAY, 2), bool)
    only_a[[3, 9], 0] = True
    utility.report(["a", "b"], utility.step("2024-05-02"), np.ones((DAY, 2)), only_a)
    assert summary(utility, "a", "b") == [("05", "a", 4, 2 * DAY - 5), ("05", "b", 2, 0)]


def test_a_swap_is_charged_once_and_the_old_meter_is_then_freed(utility):
    report(utility, ["old", "x", "y"], "2024-05-01", "2024-05-10T11:00")
    utility.retire("old", "2024-05-10T11:00")
    report(utility, ["new", "x", "y"], "2024-05-10T11:00", "2024-06-03")
    may = [("05", "new", 22, 0), ("05", "old", 9, 0)]
    assert summary(utility, "old", "new") == [*may, ("06", "new", 2, 0)]
    assert b"old" in stored_ids(utility)

    report(utility, ["new", "x", "y"], "2024-06-03", "2024-06-08")
    report(utility, ["newer"], "2024-06-07", "2024-06-08")
    assert b"old" not in stored_ids(utility)
    assert summary(utility, "old", "new", "newer") == [
        *may,
        ("06", "new", 7, 0),
        ("06", "newer", 1, 0),
    ]
    announced = [entry for page in utility.pages() for entry in page.retirements]
    assert announced == [("north", utility.step("2024-05-10T11:00") * 3600)]
    assert utility.replayed().bills() == utility.bills()


def test_a_retired_meter_that_goes_on_reporting_is_refused_for_as_long(utility):
    report(utility, ["old", "x", "y"], "2024-05-01", "2024-05-03")
    utility.retire("old", "2024-05-04T06:00")
    report(utility, ["old", "x", "y"], "2024-05-03", "2024-07-20")
    (bill,) = (bill for bill in utility.bills() if bill.meter == "old")
    assert (bill.readings, bill.readings_expected, bill.energy_kwh) == (78, 78, 78)
    assert bill.flags == ("read_after_retirement", "noisy_readings")
    assert {rejection.reason for rejection in utility.rejections} == {"retired"}
    sent = utility.step("2024-07-20") - utility.step("2024-05-01")
    assert sum(rejection.count for rejection in utility.rejections) == sent - 78
    assert sum(bill.readings for bill in utility.bills() if bill.meter == "x") == sent


def test_a_retirement_can_be_moved(utility):
    report(utility, ["old", "x"], "2024-05-29", "2024-06-02")
    utility.retire("old", "2024-05-30")
    assert [period for period, *_ in summary(utility, "old")] == ["05"]
    utility.retire("old", "2024-06-02")
    assert summary(utility, "old") == [("05", "old", 3, 0), ("06", "old", 1, 0)]
    assert sum(len(page.retirements) for page in utility.pages()) == 1


def test_an_erased_meter_leaves_no_trace_and_cannot_come_back(utility):
    meters, start = ["gone", "x", "y"], utility.step("2024-05-30")
    report(utility, meters, "2024-05-30", "2024-06-02")
    utility.settle(meters, start, np.full((2 * DAY, 3), 1000))
    others = [bill for bill in utility.bills() if bill.meter != "gone"]
    utility.retire("gone", "2024-06-02", erase=True)
    report(utility, meters, "2024-05-30", "2024-06-02")
    utility.report(meters, start, np.ones((1, 3)), np.array([[False, True, True]]))
    utility.settle(meters, start, np.full((2 * DAY, 3), 1000))
    assert utility.bills() == others
    assert b"gone" not in stored_ids(utility)

    report(utility, ["next"], "2024-06-01", "2024-06-02")
    (heir,) = (bill for bill in utility.bills() if bill.meter == "next")
    assert (heir.period, heir.readings, heir.basis) == ("2024-06", DAY, "readings")
    assert sum(len(page.retirements) for page in utility.pages()) == 1


@pytest.mark.parametrize("erase", [False, True])
def test_a_steady_roster_that_lists_a_retired_meter_is_looked_up_once(utility, monkeypatch, erase):
    meters = ["old", "x", "y"]
    report(utility, meters, "2024-05-01", "2024-05-03")
    utility.retire("old", "2024-05-03", erase)
    report(utility, meters, "2024-05-03", "2024-05-04")
    with monkeypatch.context() as patch:
        patch.delattr(Members, "admit")
        report(utility, meters, "2024-05-04", "2024-05-07")
    assert sum(rejection.count for rejection in utility.rejections) == 4 * DAY
    assert summary(utility, "x", "y") == [("05", "x", 6, 0), ("05", "y", 6, 0)]

"""The energy balance, from real shards and a real monitor, with no broker."""

import numpy as np
import pytest

from hushmeter.ids import FLEET, encode_ids
from hushmeter.kafka import topics
from hushmeter.privacy.mechanism import simulation_key
from hushmeter.privacy.settlement import SettlementSums
from hushmeter.units import parse_time_s
from hushmeter.wire.frames import Readings
from hushmeter.wire.framing import frames_of
from hushmeter.wire.reference import UNKNOWN, References
from services.meters import list_meters
from services.monitor.analysis.ledger import LEDGER
from services.monitor.balance.homes import HOMES as HOMES_ROW
from services.monitor.balance.reckoning import reckon
from services.monitor.feeder_file import FeederFacts, Feeders
from services.monitor.network import Network
from tests.services.billing.rig import household_watts, names
from tests.services.monitor.rig import Rig, story
from tests.streams.driver import MemoryPipeline

HOMES, HOURS, SCALE_W = 80, 720, 11_542
JUNE = parse_time_s("2023-06-01") // 3600
REGISTER = """
[defaults]
loss_factor = 0.04
[feeders.north]
parent = "sub"
[feeders.south]
parent = "sub"
"""


class Grid:
    """Half of the homes are on north and half on south, until `feeder` says otherwise."""

    def __init__(self, connection, register=REGISTER, history_s=None, **settings):
        self.pipeline = MemoryPipeline(interval_s=3600, **settings)
        monitor = {"stall_after_s": np.inf, "history_s": history_s}
        self.rig = Rig(connection, self.pipeline.deployment, register, **monitor)
        self.ids, self.sent = encode_ids(names(HOMES)), {topics.AGGREGATES: 0}
        self.scale_w = np.full(HOMES, SCALE_W, np.int32)
        self.begin(JUNE, HOURS)

    def begin(self, first_step, hours):
        self.first_step = first_step
        self.true_w = household_watts(hours, HOMES, seed=first_step)
        self.feeder = np.tile(np.repeat([b"north", b"south"], HOMES // 2), (hours, 1))
        self.arrives, self.settles = np.ones(self.true_w.shape, bool), np.ones(HOMES, bool)
        self.measured, self.theft_w, self.count = np.ones(hours, bool), 0, UNKNOWN

    def run(self):
        pipeline, hours = self.pipeline, len(self.true_w)
        noise = np.random.default_rng(self.first_step).laplace(0, self.scale_w, self.true_w.shape)
        noisy_w = np.rint(self.true_w + noise).astype(np.int32)
        for day in range(0, hours, 24):
            rows, homes = np.nonzero(self.arrives[day : day + 24])
            at = (rows + day, homes)
            readings = Readings(
                self.ids[homes],
                self.feeder[at],
                self.first_step + at[0],
                noisy_w[at],
                np.broadcast_to(self.scale_w, noisy_w.shape)[at],
            )
            for partition, frame in frames_of(readings, 3600, 2):
                pipeline.append(topics.READINGS, partition, frame.encode())
        sums = SettlementSums(self.ids[self.settles], 3600)
        sums.add(self.first_step, self.true_w[:, self.settles])
        for settled in sums.release(simulation_key(0), 0, (self.first_step + hours) * 3600):
            for record in settled.records(2):
                pipeline.append(topics.READINGS, *record)
        pipeline.finish()
        windows = pipeline.values(topics.AGGREGATES)
        self.rig.append(*((topics.AGGREGATES, w) for w in windows[self.sent[topics.AGGREGATES] :]))
        self.sent[topics.AGGREGATES] = len(windows)
        pages = ((topics.ENERGY, page.encode()) for page in pipeline.pages())
        self.rig.send(self._head_end("north", self.theft_w), self._head_end("south", 0), *pages)
        return self

    def _head_end(self, name, theft_w):
        watts = ((self.true_w * (self.feeder == name.encode())).sum(axis=1) + theft_w) * 1.04
        steps = np.flatnonzero(self.measured)
        unknown = np.full(len(steps), UNKNOWN)
        times_s, read_w = (self.first_step + steps) * 3600, np.rint(watts[steps]).astype(np.int64)
        return References([name] * len(steps), times_s, read_w, 0 * unknown + self.count, unknown)

    def balance(self, name="north"):
        return self.rig.view.balances(name)[-1]

    def holds(self, kwh, name="north"):
        return (
            self.balance(name).unaccounted_low_kwh <= kwh <= self.balance(name).unaccounted_high_kwh
        )


@pytest.fixture
def make(redis_connection):
    made = []
    yield lambda *a, **k: made.append(Grid(redis_connection, *a, **k)) or made[-1]
    for grid in made:
        grid.rig.close()


def test_a_theft_that_the_noise_hides_raises_one_warning_until_it_ends(make):
    grid = make()
    grid.theft_w = 1000
    north = grid.run().balance()
    assert north.homes_kwh == pytest.approx(grid.true_w[:, :40].sum() / 1000)
    assert north.unaccounted_kwh == pytest.approx(HOURS, abs=1)
    assert north.losses_kwh == pytest.approx(north.head_end_kwh * 0.04 / 1.04, abs=1)
    assert (north.homes, north.homes_settled, grid.balance("sub").homes) == (40, 40, 80)
    assert grid.holds(0, "south") and grid.holds(HOURS, "sub") and grid.holds(HOURS, FLEET)
    ranked = grid.rig.view.feeders(order="unaccounted").items
    assert (ranked[0].feeder, ranked[0].unaccounted_low_kwh) == ("north", north.unaccounted_low_kwh)

    grid.begin(JUNE + HOURS, 744)
    grid.theft_w = 1000
    grid.run().rig.restart()
    assert [(a.kind, a.feeder) for a in grid.rig.said()] == [("energy_unaccounted", "north")]
    before = grid.rig.view.balances("north")
    grid.rig.empty_redis()
    grid.rig.restart()
    assert grid.rig.view.balances("north") == before and len(before) == 2

    grid.begin(JUNE + HOURS + 744, 744)
    assert story(grid.run().rig.said())[1:] == [("energy_unaccounted", "resolved")]


@pytest.mark.parametrize(("scale_w", "theft_w"), [(SCALE_W, 1000), (1443, 10_000)])
def test_a_loss_is_not_told_again_when_it_leaves_the_history(make, scale_w, theft_w):
    grid = make(history_s=35 * 86_400)
    grid.scale_w[:], grid.theft_w = scale_w, theft_w
    grid.run()
    for first, hours in (HOURS, 744), (HOURS + 744, 744), (HOURS + 1488, 720), (HOURS + 2208, 744):
        grid.begin(JUNE + first, hours)
        grid.run()
    assert [alert.state for alert in grid.rig.said()] == ["firing", "resolved"]
    assert not [alert for alert in grid.rig.view.alerts().items if alert.severity != "info"]


def test_a_theft_that_the_windows_show_is_not_told_twice(make):
    grid = make()
    grid.scale_w[:], grid.theft_w = 1443, 10_000
    assert story(grid.run().rig.said()) == [("error_drift", "firing")]
    assert grid.balance().unaccounted_low_kwh > 0


def test_a_home_that_moves_counts_where_it_was_at_each_time(make):
    grid = make()
    grid.scale_w[:] = 1443
    grid.feeder[400:, :10] = b"south"
    grid.run()
    moved_kwh = grid.true_w[:400, :10].sum() / 1000
    for name in ("north", "south", "sub"):
        assert grid.holds(0, name) and grid.balance(name).unaccounted_high_kwh < moved_kwh / 2
    assert not grid.rig.said("energy_unaccounted")


def test_dead_and_unmetered_homes_are_no_theft(make):
    grid = make()
    grid.arrives[200:, :3] = grid.arrives[:, 3:6] = grid.settles[:6] = False
    grid.count = 40
    assert grid.run().holds(0) and grid.balance().homes_settled == 34
    assert not grid.rig.said("energy_unaccounted")


def test_gaps_in_the_head_end_widen_the_interval_and_then_leave_none(make):
    grid = make()
    grid.measured[18::24] = False
    assert grid.run().holds(0) and abs(grid.balance().unaccounted_kwh) > 200
    grid.begin(JUNE + HOURS, 744)
    grid.measured[300:] = False
    assert grid.run().balance().unaccounted_kwh is None and grid.balance().homes_kwh > 0


def test_losses_that_are_poorly_known_widen_the_interval(make):
    grid = make(REGISTER.replace("0.04", "0.03\nloss_error = 0.5"))
    assert grid.run().holds(0) and grid.balance().unaccounted_kwh > 100


def test_a_meter_that_is_too_noisy_is_billed_and_missing_from_windows(make):
    grid = make(most_scale_w=SCALE_W)
    grid.scale_w[0] = 500_000
    grid.run()
    assert {meters for meters, _ in grid.pipeline.windows("north").values()} == {39}
    assert grid.pipeline.bills()["m00000", "2023-06"][0] == HOURS
    assert grid.balance().unaccounted_kwh == pytest.approx(0, abs=1)


def test_a_meter_that_turns_too_noisy_is_counted_once(make):
    grid = make(most_scale_w=SCALE_W)
    grid.scale_w = np.full((HOURS, HOMES), SCALE_W, np.int32)
    grid.scale_w[300:324, 0] = grid.scale_w[500:, 1] = 500_000
    grid.scale_w[-1, 2] = 10
    balance = grid.run().balance()
    assert balance.unaccounted_kwh == pytest.approx(0, abs=1)
    assert balance.unaccounted_high_kwh < 200
    meters = list_meters(grid.pipeline.pages(), grid.pipeline.deployment, (JUNE + HOURS) * 3600)
    assert meters["noise_scale_w"][:3].to_list() == [SCALE_W, 500_000, 10]


def test_a_later_move_leaves_a_periods_balance_as_it_was(make):
    grid = make()
    june = grid.run().balance()
    grid.begin(JUNE + HOURS, 48)
    grid.feeder[24:, :10] = b"south"
    assert grid.run().rig.view.balances("north")[0] == june
    assert grid.balance().homes == 30


def test_homes_that_only_the_register_counts_are_no_theft(make):
    grid = make(REGISTER.replace("[feeders.south]", "meters = 40\n[feeders.south]"))
    grid.arrives[:, :6] = grid.settles[:6] = False
    assert grid.run().holds(0) and not grid.rig.said("energy_unaccounted")


def test_the_list_of_meters_tells_silence_from_batches():
    pipeline, start = MemoryPipeline(interval_s=3600, partitions=1), JUNE + HOURS - 30
    for step in range(start, start + 59):
        rows = [(f"m{n}", step, 1) for n in range(10)]
        rows += [("died", step, 1, "south", 99)] * (step < start + 20)
        rows += [("just-died", step, 1)] * (step < start + 52)
        if (step - start) % 24 == 23:
            rows += [("batches", old, 1) for old in range(step - 23, step + 1)]
        pipeline.send(rows)
    pipeline.finish()
    meters = list_meters(pipeline.pages(), pipeline.deployment, step * 3600)
    assert meters.filter("silent")["meter"].to_list() == ["died", "just-died"]
    assert meters.row(1) == (
        "died",
        "south",
        "2023-06-30T13:00:00Z",
        round(20 / 59, 4),
        99,
        False,
        True,
    )


def test_late_readings_that_only_the_fleet_has_taken_in_are_no_loss_on_a_feeder():
    network = Network(Feeders(FeederFacts()), [FLEET, "north"])
    ledgers, homes = np.zeros(2, LEDGER), np.zeros(2, HOMES_ROW)
    # 100 homes draw 2 kW for 100 steps. The feeder's windows still lack a tenth of the readings.
    ledgers["first_step"], ledgers["measured"], ledgers["readings"] = 1, 100, [10_000, 9000]
    ledgers["watts"] = 2000 * ledgers["readings"]
    ledgers["head_end_w"] = ledgers["reference_w"] = 2000 * 10_000
    homes["readings"] = homes["billed_readings"] = 10_000
    homes["watts"] = homes["billed_watts"] = 2000 * 10_000
    _, north = reckon(ledgers, homes, network, 101, 3600, 3.0)
    assert north["unaccounted_kwh"] == pytest.approx(2000)
    assert north["margin_kwh"] >= north["unaccounted_kwh"]

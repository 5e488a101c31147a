import json
import sqlite3
from contextlib import ExitStack, closing
from dataclasses import replace
from zoneinfo import ZoneInfo

import pytest

from hushmeter import HushmeterError, InputError, Meter, Privacy
from hushmeter.deployment import Deployment
from hushmeter.privacy.settlement import Settle
from producers.live import spool as spool_module
from producers.live.home import Home, HomeSettings
from producers.live.inputs.lines import LineParser
from producers.live.means import IntervalMeans
from producers.live.spool import ON_STDOUT, Spool
from producers.live.state_folder import open_spool

# The start of February 2024.
T = 1_706_745_600
EXACT = Settle(least_readings=1)


@pytest.fixture
def meter(tmp_path):
    return Meter("A", key_file=tmp_path / "meter.key")


@pytest.fixture
def start(tmp_path):
    """Starts a home as a new process would, and returns it with its spool."""
    settings = HomeSettings("A", tmp_path / "meter.key", Privacy())
    with ExitStack() as opened:

        def start(destination="one", folder=tmp_path, **changes):
            spool = open_spool(folder, settings.key_file, "A", destination)
            opened.callback(spool.close)
            return Home(replace(settings, **changes), spool), spool

        yield start


def send(spool):
    batch = spool.unsent(100)
    spool.mark_sent(batch)
    return [json.loads(message) for message in batch.values()]


def settlements(spool):
    return [message for message in send(spool) if "sums" in message]


def test_one_key_releases_one_value_wherever_it_is_sent(start, tmp_path):
    starts = [("one", tmp_path), ("one", tmp_path), ("two", tmp_path), ("one", tmp_path / "other")]
    for number, (destination, folder) in enumerate(starts):
        home, spool = start(destination, folder, feeder=destination, privacy=Privacy(number + 1))
        home.store([(T, 100 + number)])
        first = Meter("A", key_file=tmp_path / "meter.key", privacy=Privacy(1)).privatise(T, 100)
        assert send(spool) == [first | {"feeder": destination}]


def test_each_destination_has_its_own_queue(start):
    (one, one_spool), (two, two_spool) = start("one"), start("two")
    one.store([(T, 1), (T + 300, 2)])
    two.store([(T, 1)])
    assert (len(send(two_spool)), one_spool.waiting()) == (1, 2)


def test_the_spool_forgets_only_what_is_old_and_still_sends_it(start, meter, monkeypatch):
    monkeypatch.setattr(spool_module, "KEPT_READINGS", 2)
    home, spool = start()
    times = [T + 300 * n for n in range(5)]
    for time in times:
        home.store([(time, 1)])
    assert send(spool) == [meter.privatise(time, 1) for time in times]
    home.store([(time, 2) for time in times])
    assert send(spool) == list(map(meter.privatise, times, [2, 2, 1, 1, 1]))


def test_sums_last_through_restarts_and_a_period_is_settled_once(start):
    means = [(T - 900, 500), (T - 600, -200), (T - 300, 40.4), (T, 9)]
    for mean in [means[0], (T - 900, 9999), *means[1:]]:
        home, spool = start(settle=EXACT)
        home.store([mean])
    (settlement,) = settlements(spool)
    assert settlement["sums"] == [{"import_watts": 540, "export_watts": 200}]
    assert (settlement["readings"], settlement["end"]) == (3, "2024-02-01T00:00:00Z")

    home, spool = start("two", settle=Settle(0.1))
    home.store([(time, 1) for time, _ in means])
    assert settlements(spool) == [settlement]


def test_a_failure_while_storing_changes_neither_readings_nor_sums(start, monkeypatch):
    home, spool = start(settle=EXACT)
    home.store([(T - 600, 100)])
    with monkeypatch.context() as patch:
        patch.setattr(Spool, "set_sums", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            home.store([(T - 300, 7000)])
    assert len(send(spool)) == 1
    home.store([(T - 300, 20)])
    assert settlements(spool)[0]["sums"][0]["import_watts"] == 120


def test_a_home_that_leaves_settles_early(start):
    start(settle=EXACT)[0].store([(T, 100), (T + 300, 50)])
    home, spool = start(settle=EXACT)
    home.settle_early()
    assert [(one["end"], one["readings"]) for one in settlements(spool)] == [
        ("2024-02-01T00:10:00Z", 2)
    ]


def test_running_without_settlement_erases_only_that_destinations_sums(start):
    home, spool = start(settle=EXACT)
    home.store([(T, 100)])
    start("two")
    assert spool.sums(300)
    start()
    assert spool.sums(300) is None


def test_printing_takes_neither_the_sums_nor_the_settlement_from_the_utility(start):
    home, spool = start(settle=EXACT)
    home.store([(T - 900, 100)])
    start("one" + ON_STDOUT, settle=EXACT)[0].store([(T - 600, 20)])
    start("one" + ON_STDOUT)
    printing, printed = start("one" + ON_STDOUT, settle=EXACT)
    printing.store([(T - 300, 3)])
    (settlement,) = settlements(spool)
    assert (settlement["sums"][0]["import_watts"], settlements(printed)) == (123, [settlement])


def run_register(home, samples, killed):
    parser = LineParser(ZoneInfo("UTC"), "Wh")
    means = IntervalMeans(parser, 300, 3600, register=True, saved=home.checkpoint())
    for time_s, count_wh in samples:
        home.store(means.take([f"{time_s},{count_wh}".encode()], 2 * T), means.checkpoint())
    if not killed:
        home.store(means.finish(), means.checkpoint())


@pytest.mark.parametrize("killed", [True, False])
@pytest.mark.parametrize("missed", [0, 1, 40, -3])
def test_a_register_is_settled_in_full_through_a_restart(start, killed, missed):
    samples = [(T - 6000 + 60 * n, 50_000 + n * n) for n in range(101)]
    run_register(start(settle=EXACT)[0], samples[:33], killed)
    home, spool = start(settle=EXACT)
    run_register(home, samples[33 + missed :], killed=False)
    (settlement,) = settlements(spool)
    # Each of the 20 readings is rounded to a watt.
    assert settlement["sums"][0]["import_watts"] == pytest.approx(12 * 100**2, abs=10)
    assert settlement["readings"] == 20


def test_a_registers_count_is_on_disk_only_while_the_home_settles(start):
    samples = [(T + 300 * n, 7_310_001) for n in range(3)]
    for settle in (EXACT, None):
        home, spool = start(settle=settle)
        run_register(home, samples, killed=False)
        assert (b"7310001" in spool.path.read_bytes()) == bool(settle)


def test_other_billing_periods_are_refused_and_the_advice_works(start):
    home, spool = start(settle=EXACT)
    home.store([(T, 100)])
    london = Deployment(timezone="Europe/London", billing_day=15)
    with pytest.raises(InputError, match="without --settle"):
        home.check(london)
    start()
    home, spool = start(settle=EXACT)
    home.check(london)
    home.store([(T + 14 * 86_400 - 300, 5)])
    assert settlements(spool)[0]["end"] == "2024-02-15T00:00:00Z"


def test_a_newer_or_damaged_spool_is_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / "newer")) as database:
        database.execute("PRAGMA user_version = 3")
    (tmp_path / "damaged").write_text("not a database" * 20)
    for name, cause in (("newer", "upgrade"), ("damaged", "cannot use the spool")):
        with pytest.raises(HushmeterError, match=cause):
            Spool(tmp_path / name, "one")

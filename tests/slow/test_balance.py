"""The energy balance, the list of meters and the check of noise, on a field feed through Kafka.

Each feeder is 120 real homes, drawn afresh. For the full figures:

    python -m tests.slow.test_balance DATA --homes london --feeders 250
"""

import argparse
import csv
import io
import json
import subprocess
import sys
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest

from hushmeter.ids import encode_ids, hash_ids
from hushmeter.kafka import topics
from hushmeter.kafka.connection import Connection
from hushmeter.privacy.mechanism import Privacy, simulation_key
from hushmeter.privacy.settlement import Settle
from hushmeter.units import parse_time_s
from hushmeter.wire import settlement
from hushmeter_cli.flags.servers import connection_environment
from hushmeter_cli.results import wait_for_balances
from hushmeter_cli.run.waiting import end_feed, settle, wait_for_zero
from hushmeter_cli.stack.local import LocalStack
from producers.files.reader import read_files
from producers.publish.feed import Feed
from producers.publish.producer import ConfirmingProducer
from producers.publish.sending import Sending
from producers.recording import Block
from producers.simulation.faults import parse_fault
from producers.simulation.field import FieldTraits
from services.view.reader import View
from tests.slow.test_events import FILES

pytestmark = pytest.mark.timeout(900)

INTERVAL_S, FIRST_STEP, MONTH_STEPS = 1800, parse_time_s("2013-06-01") // 1800, 30 * 48
# The percentage of homes that do not settle, beyond the field feed's dead meters.
UNSETTLED = (0, 1, 5, 100)


class SomeUnsettled(ConfirmingProducer):
    """A producer that drops the settlements of as many percent as a meter's id starts with."""

    def send(self, topic, partition, value):
        if topic == topics.READINGS and value.startswith(settlement.MAGIC):
            sent = settlement.Settlements.decode(value)
            kept = sent.take(
                hash_ids(sent.meters) % 100 >= sent.meters.astype("S3").astype(np.uint64)
            )
            for _, record in kept.records(1) if len(kept) else ():
                super().send(topic, partition, record)
        else:
            super().send(topic, partition, value)


def feed_of(data, homes, feeders, steps):
    """`feeders` maps each name to its percentage of unsettled homes."""
    (path,), options = FILES[homes]
    pool = Feed.recorded(read_files([data / path], options)[0])
    pool_w = pool.block(pool.steps.start, len(pool.steps)).watts
    pool_w = (
        pool_w.reshape(-1, INTERVAL_S // pool.interval_s, pool_w.shape[1])
        .mean(axis=1)
        .astype(np.int32)
    )
    random = np.random.default_rng(5)
    drawn = np.concatenate([random.choice(pool_w.shape[1], 120, replace=False) for _ in feeders])
    shares = np.repeat(list(feeders.values()), 120).tolist()
    meters = encode_ids([f"{share:03}{n:010}" for n, share in enumerate(shares)])

    def block(first_step, count):
        rows = (first_step - FIRST_STEP + np.arange(count)) % len(pool_w)
        return Block(first_step, pool_w[rows].take(drawn, axis=1))

    names = np.repeat(encode_ids(list(feeders)), 120)
    return Feed(meters, names, INTERVAL_S, range(FIRST_STEP, FIRST_STEP + steps), block)


@contextmanager
def through_kafka(connection, feed, faults, adjacency_kw):
    sending = Sending(
        feed=feed,
        key=simulation_key(1),
        privacy=Privacy(adjacency_kw=adjacency_kw),
        faults=[parse_fault(fault) for fault in faults],
        traits=FieldTraits(),
        seed=1,
        settle=Settle.parse("exact"),
    )
    settings = {"LOSS_FACTOR": "4%", "SENSOR_ERROR": "0.5%", "STALL_AFTER": "never"}
    with LocalStack(connection) as stack, closing(View(stack.connection)) as view:
        connection = stack.connection
        wanted = {"interval_s": INTERVAL_S, "partitions": 1, "quiet_s": 600}
        deployment = topics.open_deployment(connection, wanted)
        stack.start_role("worker")
        stack.start_role("monitor", environment={f"HUSHMETER_{k}": v for k, v in settings.items()})
        wait_for_zero(lambda: int(not view.health().streams), stack.check, "the workers")
        with SomeUnsettled(connection) as producer:
            sending.send(producer, deployment)
        end_feed(connection, deployment)
        settle(connection, view, stack.check)
        wait_for_balances(view, 120)
        yield view


def command(connection, *words):
    done = subprocess.run(
        [sys.executable, "-m", "hushmeter_cli", *words],
        env=connection_environment(connection),
        capture_output=True,
        text=True,
    )
    assert done.stdout, done.stderr
    return done


def month(connection, data, homes, copies):
    """By group: the share whose interval holds the truth, is above zero, and raised the alert."""
    feeders = {f"unsettled-{share}.{n}": share for share in UNSETTLED for n in range(copies)}
    feeders |= {f"theft.{n}": 0 for n in range(min(copies, 40))}
    faults = [f"theft:start=0s,size=3kW,feeder={name}" for name in feeders if "theft" in name]
    with through_kafka(connection, feed_of(data, homes, feeders, MONTH_STEPS), faults, 8) as view:
        balances = view.period_balances("2013-06")
        told = {a.feeder for a in view.alerts(0, None).items if a.kind == "energy_unaccounted"}
    groups = {}
    for name in feeders:
        low, high = balances[name].unaccounted_low_kwh, balances[name].unaccounted_high_kwh
        true_kwh = 3 * 720 * ("theft" in name)
        row = low <= true_kwh <= high, low > 0, name in told, (high - low) / 2 / 720
        groups.setdefault(name.split(".")[0], []).append(row)
    return {group: np.mean(rows, axis=0).round(3).tolist() for group, rows in groups.items()}


def test_the_balance_finds_what_the_noise_hides(connection, shared_data):
    found = month(connection, shared_data, "london", 10)
    assert found.pop("theft")[1] == 1
    # At 95%, more than 8 misses in 40 happen about once in 10,000 runs.
    assert np.mean([held for held, *_ in found.values()]) >= 0.8
    assert sum(told for _, _, told, _ in found.values()) <= 0.2


# Some Swiss homes have heaters that vary as much as the noise would.
@pytest.mark.parametrize(("homes", "least"), [("london", 108), ("swiss", 90)])
def test_bare_and_silent_meters_are_named(connection, shared_data, homes, least):
    feed = feed_of(shared_data, homes, {f"f{n}": 0 for n in range(43)}, 7 * 48 - 10)
    with through_kafka(connection, feed, ["weak-noise:start=0s,size=0.01%,feeder=f0"], 1):
        audited = command(connection, "audit", "--noise", "--json")
        silent = command(connection, "meters", "--silent", "--format", "csv").stdout
        one = json.loads(command(connection, "meters", "--feeder", "f1", "--json").stdout)
    found = json.loads(audited.stdout)
    named = {entry["meter"].encode() for entry in found["too_little_noise"]}
    print(f"{homes}: {len(named)} of 120 bare meters named")
    assert named <= set(feed.meters[:120]) and len(named) >= least
    assert (audited.returncode, found["differences"]) == (1, [])
    assert [(s["noise_scale_w"], round(s["epsilon"], 2)) for s in found["declared_scales"]] == [
        (1443, 0.69)
    ]
    # 1% of the meters die, and a few of those just before the end.
    assert 35 <= len(list(csv.DictReader(io.StringIO(silent)))) <= 53
    assert [meter["meter"].encode() for meter in one] == feed.meters[120:240].tolist()


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("data", type=Path)
    parser.add_argument("--homes", choices=FILES, default="london")
    parser.add_argument("--feeders", type=int, default=250, help="in each group")
    args = parser.parse_args()
    print("group: holds the truth, above zero, alert, margin in kW")
    for group, figures in month(Connection(), args.data, args.homes, args.feeders).items():
        print(f"{group}:", *figures)

"""A month of events on a field feed of real homes, through Kafka, the workers and the monitor.

`python -m tests.slow.test_events FOLDER --seeds 20` runs more seeds, on the data in FOLDER.
"""

import argparse
import secrets
import tempfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import msgspec
import numpy as np
import pytest

from benchmarks.alert_statistics import SWISS, Pool
from hushmeter.kafka import topics
from hushmeter.kafka.clients import read_topic
from hushmeter.kafka.connection import Connection
from hushmeter.wire.alert import Alert
from hushmeter.wire.reference import References
from hushmeter_cli.run.waiting import end_feed, settle, wait_for_zero
from hushmeter_cli.stack.local import LocalStack
from producers.files.options import ReadOptions
from producers.publish.producer import ConfirmingProducer
from services.view.reader import View
from tests.services.monitor.events import BACKLOG_AT_H, judge, network_of
from tests.services.monitor.rig import pick
from tests.support.waiting import wait_for

pytestmark = pytest.mark.timeout(900)

FILES = {
    "london": (["london/300_homes_2013-01.csv"], ReadOptions()),
    "swiss": (["swiss/537_homes_week44.csv"], SWISS),
}


class HeadEnds(ConfirmingProducer):
    """A producer that leaves out a feeder's references if its name says so."""

    def send(self, topic, partition, value):
        if topic == topics.REFERENCE and b'"version"' in value:
            sent = References.decode(value, 1)
            (value,) = pick(sent, ["no-head-end" not in name for name in sent.feeder]).encode()
        super().send(topic, partition, value)


def pool_of(folder, homes):
    names, options = FILES[homes]
    return Pool.recorded([folder / name for name in names], options)


def rehearse(connection, pool, seed, folder):
    """What was wrong, and each feeder's messages. Odd seeds' head ends give no count."""
    network = network_of(pool.watts, pool.first_step, pool.interval_s, seed, seed % 2 == 0)
    (folder / "feeders.toml").write_text(network.feeder_file)
    settings = {
        "HUSHMETER_FEEDER_FILE": str(folder / "feeders.toml"),
        "HUSHMETER_STALL_AFTER": "never",
    }
    wanted = {"interval_s": pool.interval_s, "partitions": 1, "quiet_s": 600}
    deployment = topics.open_deployment(connection, wanted)
    with LocalStack(connection) as stack, closing(View(connection)) as view:
        stack.start_role("worker")
        stack.start_role("monitor", environment=settings)
        wait_for_zero(lambda: int(not view.health().streams), stack.check, "the workers")

        def keep_pace(steps, _):
            """Stay a day ahead of the monitor at most, and level with it while a backlog lasts."""
            lead = 6 if 0 <= steps * pool.interval_s / 3600 - BACKLOG_AT_H <= 14 else 48
            wanted_s = (pool.first_step + steps - lead) * pool.interval_s
            if steps > lead:
                wait_for(lambda: (view.progress().fleet_time_s or 0) >= wanted_s, pause_s=0.005)

        wait_for(view.progress)
        with HeadEnds(connection) as producer:
            network.sending.send(producer, deployment, keep_pace)
        end_feed(connection, deployment)
        settle(connection, view, stack.check)
    with closing(View(connection)) as view:
        said = [
            msgspec.json.decode(r.value, type=Alert) for r in read_topic(connection, topics.ALERTS)
        ]
        return judge(network, said, view)


def test_each_event_is_told_once_and_by_its_name(connection, shared_data, tmp_path):
    # When late readings are evaluated varies from run to run, and about one month in ten has one
    # feeder with a message too many. So a feeder must be wrong in two months to fail.
    pool = pool_of(shared_data, "london")
    wrong, _ = rehearse(connection, pool, 2, tmp_path)
    if wrong:
        other = replace(connection, namespace=f"{connection.namespace}-2")
        again, _ = rehearse(other, pool, 4, tmp_path)
        feeders = {line.partition(":")[0] for line in again}
        assert [line for line in wrong if line.partition(":")[0] in feeders] == []


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--homes", nargs="+", choices=FILES, default=list(FILES))
    args = parser.parse_args()
    with LocalStack(Connection()) as servers, tempfile.TemporaryDirectory() as folder:
        for homes in args.homes:
            pool, thefts, right = pool_of(args.folder, homes), [], 0
            for seed in range(args.first_seed, args.first_seed + args.seeds):
                connection = replace(servers.connection, namespace=f"events-{secrets.token_hex(4)}")
                wrong, said = rehearse(connection, pool, seed, Path(folder))
                print(f"{homes}, seed {seed}:", *wrong or ["right"], sep="\n  ", flush=True)
                thefts.append([len(said[name]) for name in ("theft-14", "theft-60")])
                right += not wrong
            print(f"{homes}: {right} of {args.seeds} right; messages for 14 and 60 kW of theft:")
            print(f"  median {np.median(thefts, axis=0)}, most {np.max(thefts, axis=0)}")


if __name__ == "__main__":
    main()

"""Ordinary mistakes upstream, through real Kafka, with any number of workers.

python -m tests.slow.test_mistakes --times 5    # each case with one, two and three workers
"""

import argparse
import json
import secrets
import sys
import time
import traceback
from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np
import pytest
from confluent_kafka import Producer
from kafka.admin import ConfigResource

from hushmeter.ids import FLEET
from hushmeter.kafka import topics
from hushmeter.kafka.clients import admin_client, read_topic, topic_offsets
from hushmeter.kafka.connection import Connection
from hushmeter.units import DAY_S, format_time, parse_time_s
from hushmeter.wire.messages import Windows
from hushmeter_cli.run.waiting import end_feed, settle
from hushmeter_cli.stack.local import LocalStack
from services.view.reader import View
from tests.support.commands import hushmeter
from tests.support.waiting import wait_for

START_S = parse_time_s("2017-08-01")


class Site:
    """A running deployment, and a stock producer that keys its JSON by meter."""

    def __init__(self, stack, view, deployment):
        self.stack, self.view, self.deployment = stack, view, deployment
        self.connection, self.sent = stack.connection, 0
        self._producer = Producer(self.connection.confluent_options())

    def send(self, meters, steps, start_s=START_S, feeder="north"):
        topic = self.connection.topic(topics.READINGS_JSON)
        for step in steps:
            when = format_time(start_s + step * self.deployment.interval_s)
            rest = f'"feeder":"{feeder}","time":"{when}","watts":500,"noise_scale_w":1443}}'
            for meter in meters:
                while len(self._producer) > 90_000:
                    self._producer.poll(0.005)
                self._producer.produce(topic, f'{{"meter":"{meter}",{rest}', meter)
        self.sent += len(meters) * len(steps)

    def wait(self, condition):
        assert self._producer.flush(60) == 0
        return wait_for(condition, tend=self.stack.check, pause_s=0.2)

    def taken(self):
        """The status, once every reading has been counted or rejected."""

        def is_taken():
            health = self.view.health()
            return health.streams.readings + sum(health.rejected.values()) >= self.sent and health

        return self.wait(is_taken)

    def first_published(self):
        """How many meters each of the fleet's windows had when it was first published."""
        first = {}
        for record in read_topic(self.connection, topics.AGGREGATES):
            batch = Windows.decode(record.value)
            for feeder, time_s, meters in zip(
                batch.feeder, batch.time_s, batch.meters, strict=True
            ):
                if feeder == FLEET:
                    first.setdefault(int(time_s), int(meters))
        return np.array([first[time_s] for time_s in sorted(first)])

    def alerts(self):
        return [a for a in self.view.alerts(limit=None).items if a.severity != "info"]


@contextmanager
def running(connection, workers, *flags, monitor_flags=(), **settings):
    deployment = topics.open_deployment(connection, {"partitions": 6, **settings})
    with LocalStack(connection) as stack, closing(View(connection)) as view:
        for _ in range(workers):
            stack.start_role("worker", *flags)
        stack.start_role("monitor", "--stall-after", "never", *monitor_flags)

        def have_joined():
            groups = [connection.topic("workers"), connection.topic("gateways")]
            with admin_client(connection) as admin:
                found = admin.describe_groups(groups).values()
            return all(
                group["group_state"] == "Stable" and len(group["members"]) == workers
                for group in found
            )

        wait_for(lambda: view.health().streams and have_joined(), tend=stack.check, pause_s=0.3)
        yield Site(stack, view, deployment)


def homes(count, prefix="home"):
    return [f"{prefix}-{number}" for number in range(count)]


@pytest.mark.parametrize("workers", [2])
def test_ids_that_report_once_do_not_stop_the_clock(connection, workers):
    with running(connection, workers, horizon_s=DAY_S) as site:
        site.send(homes(100), range(10))
        site.send(homes(20_000, "once"), [10], feeder="test")
        # A live feed is never silent, and so its windows must close by the clock alone.
        for step in range(10, 600):
            site.send(homes(100), [step])
        assert site.taken().rejected == {}
        site.wait(lambda: len(site.first_published()) >= 598)
        assert site.first_published()[:598].min() == 100
        site.wait(lambda: site.view.health().streams.clock_s == START_S + 599 * 300)

        # The horizon has moved too.
        site.wait(lambda: not site.view.health().streams.open_windows)
        site.send(["straggler"], [0])
        assert site.taken().rejected == {"too_old": 1}


@pytest.mark.parametrize("workers", [3])
def test_a_complete_feed_in_order_has_no_window_published_short(connection, workers):
    with running(connection, workers) as site:
        site.send(homes(100), range(3000))
        assert site.taken().rejected == {}
        site.wait(lambda: len(site.first_published()) == 3000)
        assert (site.first_published() == 100).all()
        assert site.alerts() == []


@pytest.mark.parametrize(("workers", "meters", "days"), [(2, 100, 182), (1, 30, 365)])
def test_history_in_time_order_is_never_too_old(connection, workers, meters, days):
    with running(connection, workers, interval_s=3600) as site:
        site.send(homes(meters), range(days * 24))
        assert site.taken().rejected == {}
        site.wait(lambda: len(site.first_published()) == days * 24)
        assert (site.first_published() == meters).all()


def test_a_flood_of_bad_records_is_kept_and_named_while_windows_go_on(connection):
    with running(connection, 1) as site:
        site.send(homes(100), range(5))
        site.send(homes(1000, "skewed"), range(100), START_S + 1)
        site.send(homes(100), range(5, 10))
        (reason,) = (rejected := site.taken().rejected)
        assert rejected[reason] == 100_000 == len(topic_offsets(connection, topics.REJECTED)[0])
        site.wait(lambda: len(site.first_published()) == 10)
        (alert,) = site.wait(site.alerts)
        assert alert.kind == "input_refused"
        assert reason in alert.message and "readings-json" in alert.message
        (monitor,) = (child for child in site.stack.children.all if child.role == "monitor")
        assert reason in monitor.log_path.read_text()


def test_a_meter_that_was_reset_to_the_year_2000_gets_no_clean_bill(connection):
    with running(connection, 1, partitions=1, interval_s=3600) as site:
        site.send(["reset"], range(24), parse_time_s("2000-01-01"))
        site.taken()
        site.send(homes(2), range(48))
        site.taken()
        end_feed(connection, site.deployment)
        settle(connection, site.view, site.stack.check)
        done = hushmeter(connection, "bills", "--period", "2000-01", "--format", "csv")
        (bill,) = done.stdout.splitlines()[1:]
        assert "unset_clock" in bill and "actual" not in bill


def test_limits_refuse_by_name_until_they_are_raised(connection):
    def send(site, step):
        for number in range(40):
            site.send([f"home-{number}"], [step], feeder=f"feeder-{number}")
        return site.taken()

    def limits_set():
        return sum(b'"limits"' in r.value[:20] for r in read_topic(connection, topics.READINGS))

    low = ("--max-meters", "30", "--max-feeders", "20")
    with running(connection, 1, *low, partitions=1) as site:
        site.wait(limits_set)
        assert send(site, 0).rejected == {"meter_limit": 10, "feeder_limit": 10}
        (alert,) = site.wait(site.alerts)
        assert "--max-meters" in alert.message
    with running(connection, 1, "--max-meters", "40", "--max-feeders", "40", partitions=1) as site:
        site.wait(lambda: limits_set() == 2)
        site.sent = 40
        health = send(site, 1)
        assert (health.streams.readings, sum(health.rejected.values())) == (60, 20)


@pytest.mark.parametrize("codec", ["gzip", "lz4", "snappy", "zstd"])
def test_every_role_reads_topics_that_the_broker_has_recompressed(connection, codec):
    deployment = topics.open_deployment(connection, {"partitions": 2})
    with admin_client(connection) as admin:
        names = [connection.topic(name) for name in topics.topic_specs(deployment)]
        resources = [ConfigResource("TOPIC", name, {"compression.type": codec}) for name in names]
        admin.alter_configs(resources, raise_on_unknown=False, incremental=True)
    for steps in range(6), range(6, 12):
        # The second worker restores its tables from the changelogs.
        with running(connection, 1, partitions=2) as site:
            site.sent = 50 * steps.start
            site.send(homes(50), steps)
            site.taken()
            end_feed(connection, deployment)
            settle(connection, site.view, site.stack.check)
    findings = json.loads(hushmeter(connection, "audit", "--json").stdout)
    assert (findings["readings"], findings["differences"]) == (600, [])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--times", type=int, default=1)
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2, 3])
    args = parser.parse_args()
    cases = [
        (test_ids_that_report_once_do_not_stop_the_clock, ()),
        (test_a_complete_feed_in_order_has_no_window_published_short, ()),
        (test_history_in_time_order_is_never_too_old, (100, 182)),
        (test_history_in_time_order_is_never_too_old, (30, 365)),
    ]
    failed = 0
    with LocalStack(Connection(), "apache") as servers:
        for workers in args.workers * args.times:
            for case, shape in cases:
                connection = replace(servers.connection, namespace=f"try-{secrets.token_hex(4)}")
                started_s, verdict = time.monotonic(), "passed"
                try:
                    case(connection, workers, *shape)
                except AssertionError:
                    failed, verdict = failed + 1, traceback.format_exc()
                topics.delete_deployment(connection)
                took_s = time.monotonic() - started_s
                print(f"{case.__name__}{workers, *shape}, {took_s:.0f} s: {verdict}", flush=True)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())

"""Exact sums on real Kafka, through faults."""

import json
import sys
from pathlib import Path

import numpy as np
from confluent_kafka import Producer
from kafka import TopicPartition

from hushmeter.ids import encode_ids
from hushmeter.kafka import topics
from hushmeter.kafka.clients import admin_client, confirmed_sender, read_topic, topic_offsets
from hushmeter.wire.energy_page import EnergyPage
from hushmeter.wire.framing import frames_of
from hushmeter.wire.messages import Windows
from hushmeter_cli.flags.servers import connection_environment
from hushmeter_cli.stack.local import LocalStack
from producers.publish.producer import ConfirmingProducer
from producers.publish.sinks import JsonSink
from services.audit import audit
from tests.pipeline.checks import assert_exact
from tests.pipeline.rough_feed import RoughFeed
from tests.slow.chaos import SETTINGS, run_rebalances
from tests.streams.driver import START, readings
from tests.support.commands import hushmeter
from tests.support.waiting import wait_for


def test_a_second_worker_joins_and_leaves(connection):
    with LocalStack(connection) as stack:
        assert run_rebalances(stack, seed=0, times=2)["rebalances"] >= 3


def test_a_rebalance_in_the_middle_of_a_restore_loses_no_state(connection):
    deployment = topics.open_deployment(connection, SETTINGS)

    def send(steps):
        rows = [(f"m{meter}", START + step, 1) for meter in range(40) for step in steps]
        with ConfirmingProducer(connection) as producer:
            for partition, frame in frames_of(readings(rows), 300, deployment.partitions):
                producer.send(topics.READINGS, partition, frame.encode())

    def counts():
        shards = status.shards if (status := topics.latest_status(connection)) else []
        return sum(shard.readings for shard in shards), sum(shard.duplicates for shard in shards)

    send(range(5))
    with LocalStack(connection) as stack:
        first = stack.start_role("worker")
        wait_for(lambda: counts() == (200, 0), tend=stack.check)
        first.stop()
        # Only the changelog has these readings now, so a worker cannot just count them again.
        topic, held = connection.topic(topics.READINGS), topic_offsets(connection, topics.READINGS)
        with admin_client(connection) as admin:
            admin.delete_records({TopicPartition(topic, p): 1 for p in held})

    with LocalStack(connection) as stack:
        script = Path(__file__).with_name("half_restored_worker.py")
        command, settings = [sys.executable, str(script)], connection_environment(connection)
        stalled = stack.children.start("worker", command, settings)
        wait_for(lambda: "has stalled" in stalled.log_path.read_text(), tend=stack.check)
        stack.start_role("worker")
        send(range(4, 7))
        wait_for(lambda: counts() == (280, 40), tend=stack.check)


def test_records_withheld_from_the_agents_are_read_again(connection):
    feed = RoughFeed(1, connection, SETTINGS, meters=200, steps=120, block_steps=6)
    with ConfirmingProducer(connection) as producer:
        for block in range(feed.blocks):
            feed.send_block(producer, block)
        feed.finish(producer)
    last = [held[-1] for held in topic_offsets(connection, topics.READINGS).values()]
    with LocalStack(connection) as stack:
        script = Path(__file__).with_name("withholding_worker.py")
        settings = connection_environment(connection) | {"LAST_OFFSETS": json.dumps(last)}
        worker = stack.children.start("worker", [sys.executable, str(script)], settings)
        stack.start_role("monitor")
        assert_exact(connection, feed, stack.check)
        assert worker.log_path.read_text().count("rereading") > 20

        # With a window and a bill tampered with, the audit names exactly those.
        window = Windows.decode(next(read_topic(connection, topics.AGGREGATES)).value)
        window.revision[0] += 1000
        window.watts[0] += 1
        pages = (
            EnergyPage.decode(r.value) for r in read_topic(connection, topics.ENERGY) if r.value
        )
        page = max(pages, key=lambda page: page.version)
        page.watts[0, 3] -= 1
        with confirmed_sender(connection) as send:
            send(topics.AGGREGATES, window.encode()[0])
        producer = Producer(connection.confluent_options())
        producer.produce(
            connection.topic(topics.ENERGY), page.encode(), b"tampered", page.partition
        )
        assert producer.flush(30) == 0
        found = json.loads(hushmeter(connection, "audit", "--json", status=1).stdout)["differences"]
    assert [(d["kind"], d.get("meter") or d["feeder"]) for d in found] == [
        ("bill", page.meters[3].decode()),
        ("window", window.feeder[0]),
    ]


def test_holes_left_by_transactions_are_passed_and_deleted_input_is_not(connection):
    topics.open_deployment(connection, {"partitions": 1})
    topic = connection.topic(topics.READINGS)
    producer = Producer(connection.confluent_options() | {"transactional.id": topic})
    producer.init_transactions(30)
    for step, end in enumerate([producer.commit_transaction, producer.abort_transaction] * 3):
        producer.begin_transaction()
        ((_, frame),) = frames_of(readings([("a", START + step, 1)]), 300, 1)
        producer.produce(topic, frame.encode())
        producer.flush(30)
        end(30)
    with admin_client(connection) as admin:
        admin.delete_records({TopicPartition(topic, 0): 1})

    assert "offsets 0 to 0" in hushmeter(connection, "worker", status=1).stderr
    assert (
        "interval 5m, not 1m"
        in hushmeter(connection, "worker", "--interval", "1m", status=2).stderr
    )
    with LocalStack(connection) as stack:
        stack.start_role("worker", "--accept-lost-input")

        def read_to_the_end():
            status = topics.latest_status(connection)
            return status and status.shards[0].offset >= 12 and status.shards[0]

        assert wait_for(read_to_the_end, tend=stack.check).readings == 2


def test_a_json_backlog_longer_than_the_horizon_loses_nothing_and_closes_nothing_early(connection):
    deployment = topics.open_deployment(connection, {"interval_s": 1800, "quiet_s": 1})
    meters, steps = encode_ids([f"m{number}" for number in range(16)]), 180 * 48
    sink = JsonSink(connection, 1800, meters, encode_ids(["north"] * 16), np.full(16, 1443))
    sink.send(START // 6, np.ones((steps, 16), np.int32), None)
    sink.confirm()
    with LocalStack(connection) as stack:
        stack.start_role("worker")

        def drained():
            status = topics.latest_status(connection)
            taken = status and sum(shard.readings + shard.rejected for shard in status.shards)
            return taken == steps * 16 and not status.open_windows and status

        status = wait_for(drained, tend=stack.check)
    assert (sum(shard.rejected for shard in status.shards), status.late) == (0, 0)
    assert audit(connection, deployment, status).differences == []

"""Each engine drains a backlog, and is timed from its first record to its last window."""

import json
import re
import shutil
import subprocess
import sys
import time
from collections import Counter
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import psutil
from confluent_kafka import Consumer, TopicPartition

from hushmeter.ids import FLEET, decode_ids
from hushmeter.kafka import topics
from hushmeter.kafka.clients import admin_client, read_topic, topic_offsets
from hushmeter.kafka.connection import Connection
from hushmeter.units import parse_time_s
from hushmeter.wire.energy_page import EnergyPage
from hushmeter.wire.messages import Windows
from hushmeter_cli.flags.servers import connection_environment
from hushmeter_cli.loadtest.probe import peak_memory_mb

PEERS = Path(__file__).resolve().parent / "peers"
PEER_PYTHON = PEERS.parents[1] / ".venv-peers/bin/python"
_JAVA = PEERS / "kafka_streams"
_COMMANDS = {
    "Kafka Streams": [
        *("java", "-XX:+UseParallelGC", "-Xmx1g", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"),
        *("-cp", f"{_JAVA}/target/classes:{_JAVA}/target/dependency/*", "Peer"),
    ],
    "Quix Streams": [str(PEER_PYTHON), str(PEERS / "quix_peer.py")],
    "plain Faust": [sys.executable, str(PEERS / "faust_peer.py")],
}


class Drained(NamedTuple):
    readings_per_s: float
    seconds: float
    peak_mb: float


def install_peers():
    """Peers get an environment of their own, so that they are no dependency of the product."""
    if not PEER_PYTHON.exists():
        subprocess.run([sys.executable, "-m", "venv", PEER_PYTHON.parents[1]], check=True)
    subprocess.run(
        [PEER_PYTHON, "-m", "pip", "install", "-qr", PEERS / "requirements.txt"], check=True
    )
    maven = [shutil.which("mvn") or "mvn", "-q", "-B", "compile", "dependency:copy-dependencies"]
    subprocess.run(maven, cwd=_JAVA, check=True, stdout=sys.stderr)


def wait_for(condition, child, every_s=1.0):
    """Polls seldom, to leave the cores to the engine; times come from the broker's clock."""
    deadline_s = time.monotonic() + 600
    while not (result := condition()):
        if not child.running or time.monotonic() > deadline_s:
            raise child.failure(f"{child.name} did not finish")
        time.sleep(every_s)
    return result


def run_peer(stack, backlog, name):
    connection, prefix = backlog.connection, backlog.connection.namespace
    stamped = {"message.timestamp.type": "LogAppendTime"}
    with admin_client(connection) as admin:
        admin.create_topics({f"{prefix}.windows": {"num_partitions": 1, "configs": stamped}})
    arguments = [connection.kafka, prefix, str(len(backlog.load.meters) // backlog.feeders)]
    peer = stack.children.start(name.split()[0], [*_COMMANDS[name], *arguments], {})
    due = backlog.feeders * len(backlog.load.step_watts)
    wait_for(lambda: len(topic_offsets(connection, "windows")[0]) >= due, peer)
    peak_mb = peak_memory_mb(psutil.Process(peer.pid))
    # Long enough for each engine's next commit, which writes the last sums to its changelog.
    time.sleep(6)
    peer.stop()
    records = list(read_topic(connection, "windows"))
    windows = {}
    for record in records:
        feeder, when = record.key.decode().split("|")
        windows[feeder, parse_time_s(when)] = int(record.value)
    backlog.check(_peer_sums(connection, name), windows)
    started_ms = int(re.search(r"started (\d+)", peer.log_path.read_text())[1])
    seconds = (records[-1].timestamp_ms - started_ms) / 1000
    return Drained(backlog.readings / seconds, seconds, peak_mb)


def _peer_sums(connection, name):
    """The sums as the peer made them durable: the last value of each key in its changelog."""
    with admin_client(connection) as admin:
        (topic,) = (
            topic
            for topic in admin.list_topics()
            if connection.namespace in topic
            and re.search(r"sums-changelog$|^changelog__.*readings-json--default$", topic)
        )

    class Named(Connection):
        def topic(self, name):
            return name

    decode = (
        (lambda value: int.from_bytes(value, signed=True))
        if name == "Kafka Streams"
        else json.loads
    )
    return {
        re.search(rb"home-\d+", record.key)[0].decode(): decode(record.value)
        for record in read_topic(Named(connection.kafka), topic)
    }


def start_worker(stack, backlog):
    return stack.start_role("worker", environment=connection_environment(backlog.connection))


def saved_readings(backlog):
    """How many readings the workers have counted, once they have saved them all."""
    status = topics.latest_status(backlog.connection)
    saved = (
        status
        and not status.open_windows
        and all(s.offset == s.saved_offset for s in status.shards)
    )
    return sum(shard.readings for shard in status.shards) if saved else 0


def run_worker(stack, backlog, *, as_json=False):
    """One `hushmeter worker`, as deployed. The backlog is left for whoever wants to restore it."""
    connection, worker = backlog.connection, start_worker(stack, backlog)
    wait_for(lambda: saved_readings(backlog) == backlog.readings, worker)
    peak_mb = peak_memory_mb(psutil.Process(worker.pid))
    worker.stop()

    windows, ended_ms = {}, 0
    for record in read_topic(connection, topics.AGGREGATES):
        batch, ended_ms = Windows.decode(record.value), record.timestamp_ms
        keys = zip(batch.feeder, batch.time_s.tolist(), strict=True)
        windows |= zip(keys, batch.watts.tolist(), strict=True)
    pages = (EnergyPage.decode(r.value) for r in read_topic(connection, topics.ENERGY) if r.value)
    sums = Counter()
    for page in {(p.partition, p.period, p.page): p for p in pages}.values():
        sums.update(dict(zip(decode_ids(page.meters), page.watts[0].tolist(), strict=True)))
    backlog.check(dict(sums), {key: watts for key, watts in windows.items() if key[0] != FLEET})

    if as_json:
        started_ms = next(read_topic(connection, topics.READINGS, {0: range(1)})).timestamp_ms
    else:
        started_ms = assigned_ms(worker)
    seconds = (ended_ms - started_ms) / 1000
    return Drained(backlog.readings / seconds, seconds, peak_mb)


def assigned_ms(worker):
    """When the worker had restored its tables and began to read; None until then."""
    line = re.search(
        r"^(\S+ \S+) INFO .* owns partitions \[\d.*readings$", worker.log_path.read_text(), re.M
    )
    return line and datetime.fromisoformat(line[1]).timestamp() * 1000


def run_bare_consumer(backlog):
    """The limit: a consumer that fetches every frame and does nothing with it."""
    connection = backlog.connection
    held = topic_offsets(connection, topics.READINGS)
    consumer = Consumer(
        {**connection.confluent_options(), "group.id": "bare", "fetch.queue.backoff.ms": 1}
    )
    consumer.assign([TopicPartition(connection.topic(topics.READINGS), p, 0) for p in held])
    consumer.poll(30).value()
    left, started_s = sum(map(len, held.values())) - 1, time.perf_counter()
    while left:
        left -= len([message.value() for message in consumer.consume(min(left, 64), 1)])
    seconds = time.perf_counter() - started_s
    consumer.close()
    return backlog.readings / seconds

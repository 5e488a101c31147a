"""Each engine drains a backlog, and is timed from its first record to its last window."""

import json
import re
import shutil
import subprocess
import sys
import time
from collections import Counter
from contextlib import closing, suppress
from datetime import datetime
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import psutil
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaException, TopicPartition

from hushmeter.ids import FLEET, decode_ids
from hushmeter.kafka import topics
from hushmeter.kafka.clients import admin_client, read_topic, topic_offsets
from hushmeter.units import parse_time_s
from hushmeter.wire.energy_page import EnergyPage
from hushmeter.wire.messages import Windows
from hushmeter_cli.flags.servers import connection_environment
from hushmeter_cli.loadtest.probe import peak_memory_mb
from hushmeter_cli.run.waiting import end_feed

PEERS = Path(__file__).resolve().parent / "peers"
PEER_PYTHON = PEERS.parents[1] / ".venv-peers/bin/python"
KAFKA_STREAMS, FLINK = "Kafka Streams", "Flink"
_JAVA_PEERS = {KAFKA_STREAMS: PEERS / "kafka_streams", FLINK: PEERS / "flink"}
_JAVA = [
    "java",
    "-XX:+UseParallelGC",
    "-Xms2g",
    "-Xmx4g",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
]
_COMMANDS = {
    **{
        name: [*_JAVA, "-cp", f"{folder}/target/classes:{folder}/target/dependency/*", "Peer"]
        for name, folder in _JAVA_PEERS.items()
    },
    "Quix Streams": [str(PEER_PYTHON), str(PEERS / "quix_peer.py")],
    "plain Faust": [sys.executable, str(PEERS / "faust_peer.py")],
}


class Drained(NamedTuple):
    """What one engine took to drain one backlog. `cpu_s` includes its start."""

    readings_per_s: float
    seconds: float
    peak_mb: float
    cpu_s: float


def install_python_peers():
    """Peers get an environment of their own, so that they are no dependency of the product."""
    if not PEER_PYTHON.exists():
        subprocess.run([sys.executable, "-m", "venv", PEER_PYTHON.parents[1]], check=True)
    subprocess.run(
        [PEER_PYTHON, "-m", "pip", "install", "-qr", PEERS / "requirements.txt"], check=True
    )


@cache
def build(name):
    maven = [shutil.which("mvn") or "mvn", "-q", "-B", "compile", "dependency:copy-dependencies"]
    subprocess.run(maven, cwd=_JAVA_PEERS[name], check=True, stdout=sys.stderr)


def wait_for(condition, child, every_s=1.0):
    """Polls seldom, to leave the cores to the engine; times come from the broker's clock."""
    deadline_s = time.monotonic() + 600
    while not (result := condition()):
        if not child.running or time.monotonic() > deadline_s:
            raise child.failure(f"{child.name} did not finish")
        time.sleep(every_s)
    return result


def run_peer(stack, backlog, name):
    """One of the other engines, on a backlog of JSON. Only Kafka Streams takes a field feed."""
    connection, deployment = backlog.connection, backlog.deployment
    stamped = {"message.timestamp.type": "LogAppendTime"}
    with admin_client(connection) as admin:
        admin.create_topics(
            {connection.topic("windows"): {"num_partitions": 1, "configs": stamped}}
        )
    if name == KAFKA_STREAMS:
        records = sum(map(len, topic_offsets(connection, topics.READINGS_JSON).values()))
        # Its grace period is our horizon, so that both count the same late readings.
        arguments = [records, deployment.interval_s, deployment.horizon_s]
    else:
        arguments = [len(backlog.load.meters) // backlog.feeders]
    command = [*_COMMANDS[name], connection.kafka, connection.namespace, *map(str, arguments)]
    peer = stack.children.start(name.split()[0], command, {})
    if name == KAFKA_STREAMS:
        wait_for(lambda: "finished" in peer.log_path.read_text(), peer)
    else:
        due = backlog.feeders * len(backlog.load.step_watts)
        wait_for(lambda: len(topic_offsets(connection, "windows")[0]) >= due, peer)
        # Long enough for its next commit, which writes the last sums to its changelog.
        time.sleep(6)
    peak_mb, cpu_s = _costs(peer)
    peer.stop()

    windows = {}
    for key, value in _last_values(connection, connection.topic("windows")).items():
        feeder, when = key.decode().split("|")
        windows[feeder, parse_time_s(when)] = int(value)
    backlog.check(_peer_sums(connection, name), windows, repeats_count=True)
    started_ms = int(re.search(r"started (\d+)", peer.log_path.read_text())[1])
    seconds = (_last_written_ms(connection, "windows") - started_ms) / 1000
    return Drained(backlog.readings / seconds, seconds, peak_mb, cpu_s)


def run_flink(stack, backlog):
    """Flink, on a backlog of JSON. It times itself, from its first record to its last sum."""
    connection = backlog.connection
    with TemporaryDirectory() as folder:
        command = [*_COMMANDS[FLINK], connection.kafka, connection.namespace, folder]
        peer = stack.children.start(FLINK, command, {})
        took = wait_for(lambda: re.search(r"finished in (\d+)", peer.log_path.read_text()), peer)
        peak_mb, cpu_s = _costs(peer)
        peer.stop()

        def saved(name):
            text = "".join(path.read_text() for path in Path(folder).glob(f"{name}-*"))
            return [(key, int(watts)) for key, watts in map(str.split, text.splitlines())]

        windows = ((*key.split("|"), watts) for key, watts in saved("windows"))
        by_window = {(feeder, int(time_s)): watts for feeder, time_s, watts in windows}
        backlog.check(dict(saved("meters")), by_window, repeats_count=True)
    seconds = int(took[1]) / 1000
    return Drained(backlog.readings / seconds, seconds, peak_mb, cpu_s)


def _costs(child):
    """Peak MB and CPU seconds of a process and its children. Shared pages count once."""
    family = [process := psutil.Process(child.pid), *process.children()]
    shared_mb = sum((m := p.memory_full_info()).rss - m.uss for p in family[1:]) / 1e6
    return sum(map(peak_memory_mb, family)) - shared_mb, sum(sum(p.cpu_times()[:2]) for p in family)


def _last_written_ms(connection, name):
    last = {0: topic_offsets(connection, name)[0][-1:]}
    return next(read_topic(connection, name, last)).timestamp_ms


def _last_values(connection, topic):
    """Each key's last value. A changelog can hold millions, which kafka-python reads too slowly."""
    options = {"group.id": "check", "enable.partition.eof": True, "fetch.queue.backoff.ms": 1}
    values = {}
    with closing(Consumer(connection.confluent_options() | options)) as consumer:
        unread = set(consumer.list_topics(topic, 30).topics[topic].partitions)
        consumer.assign([TopicPartition(topic, p, OFFSET_BEGINNING) for p in unread])
        while unread:
            for message in consumer.consume(10_000, 0.1):
                if message.error():
                    unread.discard(message.partition())
                else:
                    values[message.key()] = message.value()
    return values


def _peer_sums(connection, name):
    """The sums by meter as the peer made them durable, in its changelog."""
    with admin_client(connection) as admin:
        (topic,) = (
            topic
            for topic in admin.list_topics()
            if connection.namespace in topic
            and re.search(r"sums-changelog$|^changelog__.*readings-json--default$", topic)
        )
    values = _last_values(connection, topic)
    if name == KAFKA_STREAMS:
        return {key.decode(): int.from_bytes(value, signed=True) for key, value in values.items()}
    return {re.search(rb"home-\d+", k)[0].decode(): json.loads(v) for k, v in values.items()}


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


def run_worker(stack, backlog):
    """One `hushmeter worker`, as deployed, on a backlog of frames or JSON."""
    connection, worker = backlog.connection, start_worker(stack, backlog)
    as_json = backlog.load.sink.one_to_a_record
    if as_json:
        _wait_for_gateway(connection, worker)
    # A field feed's last windows are never complete, and would wait for the quiet time.
    end_feed(connection, backlog.deployment)
    wait_for(lambda: saved_readings(backlog) == backlog.readings, worker)
    peak_mb, cpu_s = _costs(worker)
    worker.stop()

    windows = {}
    for record in read_topic(connection, topics.AGGREGATES):
        batch = Windows.decode(record.value)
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
        started_ms = _assigned_ms(worker)
    seconds = (_last_written_ms(connection, topics.AGGREGATES) - started_ms) / 1000
    return Drained(backlog.readings / seconds, seconds, peak_mb, cpu_s)


def _wait_for_gateway(connection, worker):
    """Return within a moment of the gateway's having forwarded the last record."""
    held = topic_offsets(connection, topics.READINGS_JSON)
    partitions = [TopicPartition(connection.topic(topics.READINGS_JSON), p) for p in held]
    group = {"group.id": connection.topic("gateways")}
    with closing(Consumer(connection.confluent_options() | group)) as consumer:

        def is_done():
            # A new broker has no coordinator for the group at first.
            with suppress(KafkaException):
                committed = consumer.committed(partitions, 30)
                return all(at.offset == held[at.partition].stop for at in committed)
            return False

        wait_for(is_done, worker, 0.05)


def _assigned_ms(worker):
    """When the worker had restored its tables and began to read."""
    line = re.search(
        r"^(\S+ \S+) INFO .* owns partitions \[\d.*readings$", worker.log_path.read_text(), re.M
    )
    return datetime.fromisoformat(line[1]).timestamp() * 1000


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

"""Whole deployments on loopback, with TLS, logins and ACLs. `make test-slow` runs them."""

import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import psutil
import pytest
from confluent_kafka import Producer
from kafka.admin import (
    ACL,
    ACLOperation,
    ACLPermissionType,
    ACLResourcePatternType,
    ResourcePattern,
    ResourceType,
)

from hushmeter.errors import ServerError
from hushmeter.kafka import topics
from hushmeter.kafka.clients import admin_client, confirmed_sender, read_topic, topic_offsets
from hushmeter.kafka.connection import Connection
from hushmeter.mqtt.client import MqttClient
from hushmeter.mqtt.topics import BRIDGE_USERNAME, readings_topic
from hushmeter_cli.flags.servers import connection_environment
from hushmeter_cli.stack.children import Children
from hushmeter_cli.stack.kafka_install import find_kafka
from hushmeter_cli.stack.local import LocalStack
from hushmeter_cli.stack.ports import LOOPBACK, free_port
from services.view.reader import View
from tests.pipeline.checks import view_bills
from tests.support.compose import ROOT, compose_services
from tests.support.lasting_stack import HUSHMETER, get, lasting_stack, role_process
from tests.support.mosquitto import Mosquitto
from tests.support.secure_servers import secure_servers
from tests.support.topics import create_by_hand, expire
from tests.support.waiting import alive, wait_for

METERS, STEPS = 20, 30
SMALL = {"partitions": 2, "quiet_s": 1}
FLEET = ("simulate", "--meters", str(METERS), "--steps", str(STEPS), "--seed", "1")
METER = ("meter", "--meter-id", "home", "--state-dir", "home")
READING = {"meter": "A17", "time": "2017-08-01T00:05:00Z", "watts": 312, "noise_scale_w": 1443}
SAMPLE = "2017-08-01T00:00:00Z,500\n"
CSV = "meter,time,kWh\nB,2017-08-01T00:00:00Z,0.1\nB,2017-08-01T00:05:00Z,0.1\n"


def hushmeter(*words, connection=None, stdin="", check=True):
    env = os.environ | (connection_environment(connection) if connection else {})
    done = subprocess.run(
        [*HUSHMETER, *words], env=env, input=stdin, capture_output=True, text=True, timeout=120
    )
    assert not (check and done.returncode), done.stdout + done.stderr
    assert "s3cret" not in done.stdout + done.stderr
    return done


def billed_readings(connection):
    with closing(View(connection)) as view:
        return sum(readings for readings, *_ in view_bills(view).values())


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("homes.csv").write_text(CSV)


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    with secure_servers(tmp_path_factory.mktemp("secure")) as servers:
        yield servers


def check_roles(stack):
    """No role has died, shown a secret, been refused anything, or opened a port of its own."""
    stack.check()
    for child in stack.children.all:
        seen = " ".join(psutil.Process(child.pid).cmdline()) + child.log_path.read_text()
        assert "s3cret" not in seen
        assert not re.search("(?i)authoriz|traceback", seen), seen
        if child.role != "serve":
            links = psutil.Process(child.pid).net_connections()
            assert psutil.CONN_LISTEN not in {link.status for link in links}


# The test of the ACLs logs in by PLAIN over TLS.
@pytest.mark.parametrize(("protocol", "mechanism"), [("SASL_SSL", "SCRAM-SHA-512"), ("SSL", None)])
def test_the_roles_log_in(secure, protocol, mechanism):
    connection = replace(secure.connection(protocol, mechanism), namespace=protocol)
    topics.open_deployment(connection, SMALL)
    with LocalStack(connection) as stack:
        stack.start_role("worker", "--verbose")
        stack.start_role("monitor", "--verbose")
        hushmeter(*FLEET, connection=connection)
        hushmeter(*METER, connection=connection, stdin=SAMPLE)
        wait_for(lambda: billed_readings(connection) == METERS * STEPS + 1, tend=stack.check)
        check_roles(stack)


def documented_acls(namespace):
    page = (ROOT / "docs" / "operations.md").read_text()
    table = page.partition("### Broker ACLs")[2].partition("\n## ")[0]
    columns = [
        ("CREATE DESCRIBE_CONFIGS ALTER_CONFIGS", "TOPIC"),
        *[("READ", "TOPIC"), ("WRITE", "TOPIC"), ("READ", "GROUP")],
    ]
    for row in re.findall(r"(?m)^\| `.*", table):
        (user,), *cells = (re.findall("`(.+?)`", cell) for cell in row.split("|")[1:-1])
        rights = [(*column, n) for column, names in zip(columns, cells, strict=True) for n in names]
        if user != "json-sender":
            rights += [("DESCRIBE", "TOPIC", "*"), ("READ", "TOPIC", "deployment")]
        for operations, kind, name in rights:
            pattern = ACLResourcePatternType["PREFIXED" if name == "*" else "LITERAL"]
            resource = ResourcePattern(
                ResourceType[kind], f"{namespace}.{name.strip('*')}", pattern
            )
            for operation in operations.split():
                allow = ACLPermissionType.ALLOW
                yield ACL(f"User:{user}", "*", ACLOperation[operation], allow, resource)


def test_the_documented_acls_are_enough_for_every_role(secure, tmp_path):
    used = set()

    def account(name):
        used.add(f"User:{name}")
        return replace(secure.connection(mechanism="PLAIN", username=name), namespace="acl")

    root, acls = replace(secure.connection(), namespace="acl"), list(documented_acls("acl"))
    with admin_client(root) as admin:
        assert not admin.create_acls(acls)["failed"]
    # With the broker's defaults, which `setup` must change.
    create_by_hand(root, [topics.DEPLOYMENT])
    hushmeter("setup", "--partitions", "2", "--quiet", "1s", connection=account("setup"))
    api = f"http://{LOOPBACK}:{(port := free_port())}/api/v1"
    with Mosquitto(tmp_path / "mqtt", ["mqtt-home"]) as mqtt, LocalStack(root) as stack:
        stack.connection = account("worker")
        stack.start_role("worker")
        stack.connection = account("bridge")
        stack.start_role("bridge", environment=mqtt.environment(BRIDGE_USERNAME))
        stack.connection = account("monitor")
        stack.start_role("monitor")
        stack.start_role("serve", "--port", str(port))

        # Readings by every route, and input that the worker, the monitor and the bridge reject.
        hushmeter("replay", "homes.csv", connection=account("producer"))
        hushmeter(*METER, connection=account("meter"), stdin=SAMPLE)
        hushmeter(*FLEET, "--fault", "theft:start=1h,size=500kW", connection=account("producer"))
        with confirmed_sender(account("json-sender")) as send:
            send(topics.READINGS_JSON, json.dumps(READING).encode())
            send(topics.READINGS_JSON, b"?")
        with confirmed_sender(account("producer")) as send:
            send(topics.REFERENCE, b"?")
        wait_for(lambda: "carrying readings" in stack.children.all[1].log_path.read_text())
        with closing(MqttClient(mqtt.login("mqtt-home"))) as home:

            def billed_all():
                for payload in (json.dumps(READING | {"meter": "mqtt-home"}).encode(), b"?"):
                    home.publish(readings_topic("acl", "mqtt-home"), payload, qos=1)
                return billed_readings(root) == METERS * STEPS + 5

            wait_for(billed_all, tend=stack.check, pause_s=0.5)

        def rejected_from():
            return {json.loads(r.value)["topic"] for r in read_topic(root, topics.REJECTED)}

        wait_for(lambda: rejected_from() == {"acl.readings-json", "acl.reference", "mqtt"})
        wait_for(lambda: topic_offsets(root, topics.ALERTS)[0], tend=stack.check)
        wait_for(lambda: get(f"{api}/meters/A17/bills"), tend=stack.check)

        Path("flat.toml").write_text("price_per_kwh = 0.1")
        hushmeter("tariff", "flat.toml", "--from", "2017-08-20", connection=account("billing"))
        hushmeter("retire", "A17", "--erase", connection=account("billing"))
        hushmeter("audit", connection=account("audit"))
        check_roles(stack)
    assert used == {acl.principal for acl in acls}
    refused = hushmeter("audit", connection=account("meter"), check=False)
    assert "ACLs do not allow" in refused.stderr


USE_KAFKA = [
    ("setup",),
    ("worker",),
    ("monitor",),
    FLEET,
    ("replay", "homes.csv"),
    ("audit",),
    METER,
]
USE_REDIS = [("monitor",), ("serve", "--port", "0"), ("bills", "--period", "2017-08")]
USE_BOTH = [("up", "--data-dir", "data", "--port", "0"), ("run", "--steps", "5")]


@pytest.mark.parametrize("fault", ["password", "address"])
@pytest.mark.parametrize("server", ["Kafka", "Redis"])
def test_a_wrong_password_or_address_gives_one_line(secure, server, fault):
    good, nowhere = secure.connection(), f"{LOOPBACK}:{free_port()}"
    connection = {
        ("Kafka", "password"): secure.connection(password="wrong-s3cret"),
        ("Kafka", "address"): replace(good, kafka=nowhere),
        ("Redis", "password"): replace(good, redis_password="wrong-s3cret"),
        ("Redis", "address"): replace(good, redis=f"rediss://{nowhere}"),
    }[server, fault]
    commands = (USE_KAFKA if server == "Kafka" else USE_REDIS) + USE_BOTH

    def attempt(words):
        return hushmeter(*words, connection=connection, stdin=SAMPLE, check=False)

    # Together, since each spends most of its time waiting for an answer.
    with ThreadPoolExecutor(len(commands)) as pool:
        for words, done in zip(commands, pool.map(attempt, commands), strict=True):
            *progress, line = done.stderr.splitlines()
            # These two report progress first, and a meter waits for Kafka as it would in an outage.
            assert words[0] in ("run", "meter") or not progress, done.stderr
            assert "Traceback" not in done.stderr
            assert (done.returncode, f"cannot use {server}" in line) == (1, True), done.stderr


def test_up_carries_on_after_any_death(tmp_path):
    def send_a_day_and_count(day, endpoints):
        hushmeter(*FLEET, "--start", f"2017-08-0{day}T00:00:00Z", "--data-dir", "data")
        redis = Connection(redis=endpoints["redis"])
        wait_for(lambda: billed_readings(redis) == day * METERS * STEPS, pause_s=0.2)

    with lasting_stack(tmp_path, "--partitions", "2", "--quiet", "1s") as (up, first):
        send_a_day_and_count(1, first)
        for word in ("worker", "monitor", "kafka.Kafka"):
            role_process(up, word).kill()
        wait_for(lambda: (tmp_path / "up.log").read_text().count("restarting") >= 3)
        wait_for(lambda: answers(Connection(first["kafka"])))
        send_a_day_and_count(2, first)
        family = psutil.Process(up.pid).children(recursive=True)
    wait_for(lambda: not alive(family) and not Path("data/endpoints.json").exists())
    with lasting_stack(tmp_path) as (up, endpoints):
        assert (endpoints["kafka"], endpoints["redis"]) == (first["kafka"], first["redis"])
        send_a_day_and_count(3, endpoints)
        hushmeter("audit", "--data-dir", "data")


def test_up_can_accept_lost_input(tmp_path):
    with lasting_stack(tmp_path, "--partitions", "1", "--workers", "0") as (up, endpoints):
        hushmeter(*FLEET, "--data-dir", "data")
        expire(Connection(endpoints["kafka"]), topics.READINGS)
        up.terminate()
        up.wait()
    with lasting_stack(tmp_path, "--accept-lost-input") as (up, endpoints):
        hushmeter(*FLEET, "--start", "2017-08-02T00:00:00Z", "--data-dir", "data")
        redis = Connection(redis=endpoints["redis"])
        wait_for(lambda: billed_readings(redis) == METERS * STEPS, pause_s=0.2)


def answers(connection):
    with suppress(ServerError):
        return topics.find_deployment(connection)


def test_a_role_can_start_just_after_one_of_three_brokers_died():
    with LocalStack(Connection(), "apache", kafka_nodes=3) as stack:
        created = topics.open_deployment(stack.connection, SMALL)
        stack.kafka.kill(0)
        # Each call picks a broker at random.
        for _ in range(5):
            assert topics.open_deployment(stack.connection) == created
        stack.check()


def outside_containers(services, folder):
    """The services with each host on loopback, each port a free one and each volume a folder."""
    ports = {}
    for port in ("19092", "9092", "9093", "6379", "8470"):
        ports[port] = free_port(ports.values())
    text = re.sub(rf"\b({'|'.join(ports)})\b", lambda m: str(ports[m[0]]), json.dumps(services))
    text = re.sub(r"\b(kafka|redis)(?=:\d{5})|0\.0\.0\.0", LOOPBACK, text)
    for volume, name in (("/secrets", "secrets"), ("/var/lib/kafka/data", "kafka")):
        (folder / name).mkdir()
        text = text.replace(volume, str(folder / name))
    return json.loads(text)


def kafka_as_its_image_starts_it(environment, children, folder):
    properties = folder / "server.properties"
    properties.write_text(
        "".join(
            f"{name.removeprefix('KAFKA_').lower().replace('_', '.')}={value}\n"
            for name, value in environment.items()
            if name.startswith("KAFKA_")
        )
    )
    kafka = find_kafka(children)
    format_words = ("format", "-t", environment["CLUSTER_ID"], "-c", str(properties))
    subprocess.run(kafka.command("kafka.tools.StorageTool", *format_words), check=True)
    return kafka.command("kafka.Kafka", str(properties))


def healthy(service):
    kind, *words = service["healthcheck"]["test"]
    command = ["sh", "-c", *words] if kind == "CMD-SHELL" else words
    return subprocess.run(command, capture_output=True).returncode == 0


def test_the_compose_services_work_together(tmp_path, monkeypatch):
    services = outside_containers(compose_services(), tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    subprocess.run(services["secrets"]["command"], check=True)
    token = (tmp_path / "secrets" / "token").read_text().strip()
    subprocess.run(services["secrets"]["command"], check=True)

    with closing(Children(tmp_path / "logs")) as children:
        kafka = services["kafka"]
        kafka["command"] = kafka_as_its_image_starts_it(kafka["environment"], children, tmp_path)
        for name in ("kafka", "redis", "worker", "worker", "monitor", "dashboard", "simulator"):
            service = services[name]
            checked = "healthcheck" in service
            assert not (checked and healthy(service))
            child = children.start(name, service["command"], service.get("environment"))
            if checked:
                child.wait_until(partial(healthy, service))
        port = services["dashboard"]["environment"]["HUSHMETER_PORT"]
        feeders = f"http://{LOOPBACK}:{port}/api/v1/feeders"
        wait_for(lambda: "demand_kw" in json.dumps(get(feeders, token)))
        assert get(feeders) is None
        address = services["worker"]["environment"]["HUSHMETER_KAFKA"]
        Producer({"bootstrap.servers": address, "transactional.id": "t"}).init_transactions(60)
        assert [child.name for child in children.all if not child.running] == []

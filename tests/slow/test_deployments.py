"""Whole deployments on loopback, too slow for the test suite. Run this file with pytest."""

import csv
import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import psutil
import pytest
from kafka.admin import (
    ACL,
    ACLOperation,
    ACLPermissionType,
    ACLResourcePatternType,
    ResourcePattern,
    ResourceType,
)

from hushmeter.kafka import topics
from hushmeter.kafka.clients import admin_client, confirmed_sender
from hushmeter.kafka.connection import Connection
from hushmeter_cli.flags.servers import connection_environment
from hushmeter_cli.stack.children import Children
from hushmeter_cli.stack.kafka_install import find_kafka
from hushmeter_cli.stack.local import LocalStack
from hushmeter_cli.stack.ports import LOOPBACK, free_port
from tests.support.compose import ROOT, compose_services
from tests.support.lasting_stack import HUSHMETER, get, lasting_stack, role_process
from tests.support.secure_servers import secure_servers
from tests.support.waiting import alive, wait_for

METERS, STEPS = 20, 30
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


def billed_readings(*flags, connection=None):
    words = ("bills", "--period", "2017-08", "--format", "csv", *flags)
    rows = csv.DictReader(hushmeter(*words, connection=connection, check=False).stdout.splitlines())
    return sum(int(row["readings"]) for row in rows)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("homes.csv").write_text(CSV)


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    with secure_servers(tmp_path_factory.mktemp("secure")) as servers:
        yield servers


def run_every_role(account):
    """Send by every route and read the bills, each role with the connection `account(name)`."""
    topics.open_deployment(account("setup"), {"partitions": 2})
    port = free_port()
    with LocalStack(account("worker")) as stack:
        stack.start_role("worker")
        stack.connection = account("monitor")
        stack.start_role("monitor")
        stack.start_role("serve", "--port", str(port))
        hushmeter("replay", "homes.csv", connection=account("producer"))
        hushmeter(*METER, connection=account("meter"), stdin=SAMPLE)
        with confirmed_sender(account("json-sender")) as send:
            send(topics.READINGS_JSON, json.dumps(READING).encode())
        hushmeter(*FLEET, connection=account("producer"))
        total = METERS * STEPS + 4
        wait_for(lambda: stack.check() or billed_readings(connection=account("monitor")) == total)
        wait_for(lambda: stack.check() or get(f"http://{LOOPBACK}:{port}/api/v1/meters/A17/bills"))
        hushmeter("audit", connection=account("audit"))
        for child in stack.children.all:
            seen = " ".join(psutil.Process(child.pid).cmdline()) + child.log_path.read_text()
            assert "s3cret" not in seen
            assert not re.search("(?i)authoriz|traceback", seen), seen
            if child.role != "serve":
                links = psutil.Process(child.pid).net_connections()
                assert psutil.CONN_LISTEN not in {link.status for link in links}


@pytest.mark.parametrize(
    ("protocol", "mechanism"),
    [("SASL_SSL", "SCRAM-SHA-512"), ("SASL_PLAINTEXT", "SCRAM-SHA-256"), ("SSL", None)],
)
def test_every_role_logs_in(secure, protocol, mechanism, monkeypatch):
    monkeypatch.setenv("HUSHMETER_VERBOSE", "true")
    connection = replace(secure.connection(protocol, mechanism), namespace=protocol)
    run_every_role(lambda _: connection)


def documented_acls(namespace):
    page = (ROOT / "docs" / "operations.md").read_text()
    table = page.partition("### Broker ACLs")[2].partition("\n## ")[0]
    for row in re.findall(r"(?m)^\| `.*", table):
        (user,), *cells = (re.findall("`(.+?)`", cell) for cell in row.split("|")[1:-1])
        columns = ("CREATE", "TOPIC"), ("READ", "TOPIC"), ("WRITE", "TOPIC"), ("READ", "GROUP")
        rights = [(*column, n) for column, names in zip(columns, cells, strict=True) for n in names]
        if user != "json-sender":
            rights += [("DESCRIBE", "TOPIC", "*"), ("READ", "TOPIC", "deployment")]
        for operation, kind, name in rights:
            pattern = ACLResourcePatternType["PREFIXED" if name == "*" else "LITERAL"]
            resource = ResourcePattern(
                ResourceType[kind], f"{namespace}.{name.strip('*')}", pattern
            )
            yield ACL(
                f"User:{user}", "*", ACLOperation[operation], ACLPermissionType.ALLOW, resource
            )


def test_the_documented_acls_are_enough(secure):
    def account(name):
        return replace(secure.connection(mechanism="PLAIN", username=name), namespace="acl")

    with admin_client(secure.stack.connection) as admin:
        assert not admin.create_acls(list(documented_acls("acl")))["failed"]
    run_every_role(account)
    assert (
        "ACLs do not allow"
        in hushmeter("audit", connection=account("producer"), check=False).stderr
    )


USE_KAFKA = [("worker",), ("monitor",), FLEET, ("replay", "homes.csv"), ("audit",), METER]
USE_REDIS = [("monitor",), ("serve", "--port", "0"), ("bills", "--period", "2017-08")]
USE_BOTH = [("up", "--data-dir", "data", "--port", "0"), ("run", "--steps", "5")]


@pytest.mark.parametrize("fault", ["password", "address"])
@pytest.mark.parametrize(
    ("server", "words"),
    [("Kafka", words) for words in USE_KAFKA + USE_BOTH]
    + [("Redis", words) for words in USE_REDIS + USE_BOTH],
    ids=lambda value: value if isinstance(value, str) else value[0],
)
def test_a_wrong_password_or_address_gives_one_line(secure, server, words, fault):
    good, nowhere = secure.connection(), f"{LOOPBACK}:{free_port()}"
    connection = {
        ("Kafka", "password"): secure.connection(password="wrong-s3cret"),
        ("Kafka", "address"): replace(good, kafka=nowhere),
        ("Redis", "password"): replace(good, redis_password="wrong-s3cret"),
        ("Redis", "address"): replace(good, redis=f"rediss://{nowhere}"),
    }[server, fault]
    started_s = time.monotonic()
    done = hushmeter(*words, connection=connection, stdin=SAMPLE, check=False)
    print(f"{time.monotonic() - started_s:.1f} s: {done.stderr}")
    *progress, line = done.stderr.splitlines()
    # These two report progress first, and a meter waits for Kafka as it would in an outage.
    assert words[0] in ("run", "meter") or not progress
    assert "Traceback" not in done.stderr
    assert done.returncode == 1
    assert f"cannot use {server}" in line


def test_up_carries_on_after_any_death(tmp_path):
    def send_a_day_and_count(day):
        hushmeter(*FLEET, "--start", f"2017-08-0{day}T00:00:00Z", "--data-dir", "data")
        wait_for(lambda: billed_readings("--data-dir", "data") == day * METERS * STEPS)

    with lasting_stack(tmp_path, "--workers", "2") as (up, first):
        send_a_day_and_count(1)
        for word in ("worker", "monitor", "kafka.Kafka"):
            role_process(up, word).kill()
        wait_for(lambda: hushmeter("audit", "--data-dir", "data", check=False).returncode == 0)
        send_a_day_and_count(2)
        family = psutil.Process(up.pid).children(recursive=True)
    wait_for(lambda: not alive(family) and not Path("data/endpoints.json").exists())
    for day in (3, 4):
        with lasting_stack(tmp_path) as (up, endpoints):
            assert (endpoints["kafka"], endpoints["redis"]) == (first["kafka"], first["redis"])
            send_a_day_and_count(day)
            up.send_signal(signal.SIGINT)
            assert up.wait() == 0


def test_a_role_can_start_just_after_one_of_three_brokers_died():
    with LocalStack(Connection(), "apache", kafka_nodes=3) as stack:
        created = topics.open_deployment(stack.connection)
        stack.kafka.kill(0)
        # Each call picks a broker at random.
        for _ in range(5):
            assert topics.open_deployment(stack.connection) == created
        stack.kafka.start(0)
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
        assert [child.name for child in children.all if not child.running] == []

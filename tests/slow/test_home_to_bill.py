"""A sensor, the home's Mosquitto, the meter, the utility's Mosquitto, the bridge, Kafka, a bill."""

import json
import os
import re
import signal
import sqlite3
import subprocess
from contextlib import ExitStack, closing

import numpy as np
import pytest

from hushmeter import ServerError
from hushmeter.kafka.clients import read_topic
from hushmeter.kafka.topics import READINGS_JSON, open_deployment
from hushmeter.mqtt.client import MqttBroker, MqttClient
from hushmeter.mqtt.topics import BRIDGE_USERNAME
from hushmeter.units import format_time
from hushmeter_cli.flags.servers import connection_environment
from hushmeter_cli.stack.ports import LOOPBACK, free_port
from producers.live.links.mqtt import MqttLink
from tests.support.commands import hushmeter
from tests.support.compose import ROOT, compose_services
from tests.support.lasting_stack import HUSHMETER, lasting_stack
from tests.support.mosquitto import Mosquitto
from tests.support.waiting import wait_for

# All of April 2024, in half hours.
START_S, INTERVAL_S, STEPS = 1_711_929_600, 1800, 1440
TRUE_W = np.random.default_rng(1).integers(-500, 3000, STEPS + 3).tolist()


class Process:
    """A command that can be killed and started again. Its output goes to `log`."""

    def __init__(self, log, command, environment):
        self.log, self._command, self._environment = log, command, os.environ | environment

    def start(self):
        with self.log.open("a") as log:
            self._process = subprocess.Popen(self._command, env=self._environment, stderr=log)
        return self

    def kill(self, *_):
        assert self._process.poll() is None, self.log.read_text()
        self._process.kill()
        self._process.wait()

    def reload(self):
        self._process.send_signal(signal.SIGHUP)

    def wait_for_log(self, words, times=1):
        wait_for(lambda: self.log.read_text().count(words) >= times)

    __enter__, __exit__ = start, kill


def spool_rows(state, query):
    (path,) = state.glob("*.spool")
    with closing(sqlite3.connect(path, timeout=60)) as database:
        return [row[0] for row in database.execute(query)]


def report(home, steps):
    """Publish as Tasmota does."""
    with closing(MqttClient(home.login())) as sensor:
        sensor.subscribe(["tele/mains/SENSOR"], qos=0)
        for step in steps:
            time = format_time(START_S + step * INTERVAL_S)
            payload = json.dumps({"Time": time, "ENERGY": {"Power": TRUE_W[step]}})
            sensor.publish("tele/mains/SENSOR", payload.encode(), qos=0)
            assert sensor.receive(60)


def test_every_spooled_reading_counts_once_through_kills(tmp_path):
    state, stack = tmp_path / "state", ["--data-dir", tmp_path / "data"]
    with ExitStack() as running:
        running.enter_context(lasting_stack(tmp_path, "--interval", "30m", "--partitions", "2"))
        home = running.enter_context(Mosquitto(tmp_path / "home"))
        utility = running.enter_context(Mosquitto(tmp_path / "utility", meters=["A", "B"]))
        login = utility.environment(BRIDGE_USERNAME)
        bridge = Process(tmp_path / "bridge.log", [*HUSHMETER, "bridge", *stack], login)
        running.enter_context(bridge).wait_for_log("carrying readings")
        flags = (
            f"--meter-id A --state-dir {state} --settle exact --sensor-mqtt {home.url} "
            "--sensor tele/mains/SENSOR#ENERGY.Power --sensor-time Time --input-unit W"
        )
        command = [*HUSHMETER, "meter", *flags.split()]
        meter = Process(tmp_path / "meter.log", command, utility.environment("A"))
        running.enter_context(meter).wait_for_log("listening to the sensors")

        def spooled():
            return spool_rows(state, "SELECT message FROM readings ORDER BY time_s")

        def unsent():
            return spool_rows(state, "SELECT id FROM outbox")

        # The first value for an interval stands, so B tries to get in before A, by either topic.
        forged = {"meter": "A", "time": format_time(START_S), "watts": 90_000, "noise_scale_w": 1}
        with closing(MqttClient(utility.login("B"))) as neighbour:
            neighbour.publish("hushmeter/A/readings", json.dumps(forged).encode(), qos=1)
            with pytest.raises(ServerError, match="Not authorized"):
                neighbour.receive(60)
        with MqttLink(utility.login("B"), "hushmeter", "B").open() as (_, send):
            send([json.dumps(forged).encode()])

        # The meter dies in the middle of its work, and the sensor then repeats some samples.
        report(home, range(400))
        meter.kill()
        meter.start().wait_for_log("listening to the sensors", times=2)
        report(home, range(max(0, len(spooled()) - 20), 700))

        # The broker dies with readings that it has acknowledged and that no bridge has seen.
        wait_for(lambda: len(spooled()) >= 698 and not unsent())
        bridge.kill()
        report(home, range(700, 1000))
        meter.wait_for_log("the bridge has not answered")
        utility.kill()
        utility.start()

        # The bridge dies while the meter is catching up.
        report(home, range(1000, STEPS + 3))
        wait_for(lambda: len(spooled()) > STEPS)
        backlog = len(unsent())
        bridge.start()
        wait_for(lambda: len(unsent()) < backlog)
        bridge.kill()
        bridge.start()

        wait_for(lambda: not unsent())
        noisy_w = [json.loads(message)["watts"] for message in spooled()]

        def settled_bills():
            command = [*HUSHMETER, "bills", *stack, "--period", "2024-04", "--json"]
            printed = subprocess.run(command, capture_output=True).stdout
            return [bill for bill in json.loads(printed or "[]") if bill["basis"] != "readings"]

        (bill,) = wait_for(settled_bills, pause_s=1)
        assert (bill["meter"], bill["readings"]) == ("A", STEPS)
        assert bill["energy_kwh"] == pytest.approx(sum(TRUE_W[:STEPS]) / 2000, abs=1e-3)
        assert bill["noisy_energy_kwh"] == pytest.approx(sum(noisy_w[:STEPS]) / 2000, abs=1e-3)
        hushmeter(None, "audit", *stack)


def test_the_compose_profile_carries_a_reading(connection, tmp_path):
    """Its services run here with no container: each volume a folder, and each host on loopback."""
    port, secrets = free_port(), tmp_path / "secrets"
    secrets.mkdir()
    text = json.dumps(compose_services("--profile", "mqtt"))
    text = re.sub(r"mosquitto(?=:8883)|0\.0\.0\.0", LOOPBACK, text).replace("8883", str(port))
    text = text.replace("/secrets", str(secrets)).replace(
        "/example/", f"{ROOT}/examples/mosquitto/"
    )
    # Started by root, Mosquitto would become a user that cannot read the test's folder.
    text = text.replace("exec mosquitto", "echo user $(id -un) >> mosquitto.conf; exec mosquitto")
    services = json.loads(text)
    subprocess.run(services["mqtt-secrets"]["command"], check=True)
    open_deployment(connection, {"partitions": 1})
    path = {"PATH": f"{os.environ['PATH']}:/usr/sbin"}
    environment = services["bridge"]["environment"] | connection_environment(connection)
    with (
        Process(tmp_path / "broker.log", services["mosquitto"]["command"], path) as broker,
        Process(tmp_path / "bridge.log", [*HUSHMETER, "bridge"], environment) as bridge,
    ):
        bridge.wait_for_log("carrying readings")
        subprocess.run(["mosquitto_passwd", "-b", secrets / "passwords", "A", "word"], check=True)
        broker.reload()
        login = MqttBroker.parse(f"mqtts://{LOOPBACK}:{port}", secrets / "server.crt", "A", "word")
        link = MqttLink(login, connection.namespace, "A")
        wait_for(link.deployment)
        with link.open() as (_, send):
            send([b'{"watts": 1}'])
    assert [record.key for record in read_topic(connection, READINGS_JSON)] == [b"A"]

"""How fast `hushmeter bridge` drains a backlog from Mosquitto, over TLS, into Kafka.

    python -m benchmarks.bridge [--messages 50000]

Each reading is another meter's, so each needs a receipt of its own, as on a live feed.
"""

import argparse
import json
import tempfile
import threading
import time
from contextlib import closing
from pathlib import Path

from hushmeter.kafka.clients import topic_offsets
from hushmeter.kafka.connection import Connection
from hushmeter.kafka.topics import READINGS_JSON, open_deployment
from hushmeter.mqtt.client import MqttClient
from hushmeter.mqtt.topics import BRIDGE_USERNAME, readings_topic
from hushmeter_cli.stack.local import LocalStack
from services.bridge import Bridge
from tests.support.mosquitto import Mosquitto
from tests.support.waiting import wait_for

READING = {"time": "2024-05-01T00:00:00Z", "watts": 412, "noise_scale_w": 1443, "interval_s": 300}


def queue_readings(broker: Mosquitto, namespace: str, messages: int) -> None:
    """Leave `messages` waiting in the bridge's session."""
    with closing(MqttClient(broker.login(BRIDGE_USERNAME), session="bridge")) as bridge:
        bridge.subscribe([readings_topic(namespace, "+")], qos=1)
    with closing(MqttClient(broker.login("fleet"))) as fleet:
        for number in range(messages):
            meter = f"{number:013}"
            # The broker echoes the last of each batch, which shows that it has them all.
            if last := number % 500 == 499 or number == messages - 1:
                fleet.subscribe([readings_topic(namespace, meter)], qos=0)
            payload = json.dumps({"meter": meter} | READING).encode()
            fleet.publish(readings_topic(namespace, meter), payload, qos=1)
            if last:
                fleet.receive(60)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--messages", type=int, default=50_000, help="at most 100,000")
    messages = parser.parse_args().messages
    with tempfile.TemporaryDirectory() as folder, LocalStack(Connection(), "apache") as stack:
        connection = stack.connection
        open_deployment(connection)
        broker = Mosquitto(Path(folder), meters=["fleet"])
        with (broker.folder / "acl").open("a") as acl:
            acl.write("user fleet\ntopic readwrite +/+/readings\n")
        with broker:
            queue_readings(broker, connection.namespace, messages)
            bridge, stop = Bridge(connection, broker.login(BRIDGE_USERNAME)), threading.Event()
            thread = threading.Thread(target=bridge.run, args=[stop], daemon=True)
            started_s, started_cpu_s = time.monotonic(), time.process_time()
            thread.start()
            wait_for(lambda: bridge.carried >= messages, timeout_s=600)
            wall_s, cpu_s = time.monotonic() - started_s, time.process_time() - started_cpu_s
            stop.set()
            thread.join()
        stored = sum(map(len, topic_offsets(connection, READINGS_JSON).values()))
    print(
        f"{stored:,} readings in Kafka: {messages / wall_s:,.0f} a second, "
        f"and {messages / cpu_s:,.0f} for each CPU second of the bridge"
    )


if __name__ == "__main__":
    main()

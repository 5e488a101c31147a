"""Carry the readings and settlements that meters publish over MQTT into Kafka.

A meter's id is that of its topic. A message is acknowledged only once Kafka has confirmed it.
"""

import argparse
import signal
import threading

from hushmeter.errors import InputError
from hushmeter.mqtt.topics import BRIDGE_USERNAME
from hushmeter_cli.flags.mqtt import add_broker_flags, broker_from
from hushmeter_cli.flags.servers import add_server_flags, connection_from
from services.bridge import Bridge

EXAMPLE = "hushmeter bridge --mqtt mqtts://mqtt.example.com --kafka localhost:9092"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("MQTT")
    add_broker_flags(group, "mqtt", "the broker that meters publish to", BRIDGE_USERNAME)
    add_server_flags(parser, kafka=True, redis=False)


def run(args: argparse.Namespace) -> int:
    if not args.mqtt:
        raise InputError("say where the MQTT broker is, with --mqtt mqtts://HOST:PORT")
    bridge = Bridge(connection_from(args), broker_from(args, "mqtt", BRIDGE_USERNAME))
    stop = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: stop.set())
    bridge.run(stop)
    return 0

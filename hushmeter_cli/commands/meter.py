"""Run in a home: read its power or its energy register, add noise, and send only that.

Samples are `time,watts` lines on standard input, or come from sensors over MQTT. They are averaged
over each interval. Noisy readings wait on disk through an outage or a restart.
"""

import argparse
import sys
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from hushmeter.errors import InputError
from hushmeter.ids import encode_ids
from hushmeter.kafka.connection import Connection
from hushmeter.privacy.key_file import state_folder
from hushmeter.privacy.mechanism import Privacy
from hushmeter.tariff import load_tariff
from hushmeter.units import format_duration, parse_zone
from hushmeter_cli.flags.mqtt import add_broker_flags, broker_from
from hushmeter_cli.flags.servers import add_server_flags, connection_from
from hushmeter_cli.flags.shared import SHARED, add_shared, duration_s, reword, settle_from
from producers.live.home import Home, HomeSettings
from producers.live.inputs.lines import LineParser, read_lines
from producers.live.inputs.sensors import Sensor, SensorParser, read_messages
from producers.live.inputs.values import ENERGY_UNITS, UNITS
from producers.live.links.kafka import KafkaLink
from producers.live.links.mqtt import MqttLink
from producers.live.loop import print_unsent, serve
from producers.live.means import IntervalMeans, SampleParser
from producers.live.spool import ON_STDOUT
from producers.live.state_folder import open_spool
from producers.live.uplink import Link, Uplink
from producers.samples import DEFAULT_HOLD_S

EXAMPLE = "hushmeter meter --meter-id A17 --mqtt mqtts://mqtt.example.com < samples.csv"
MAIN_FLAGS = ("meter-id", "mqtt", "sensor", "settle", "stdout")

_PATIENCE_S = 0.5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--meter-id", required=True, metavar="ID", help="this home's meter")
    add("--feeder", metavar="ID", help="the feeder that it is on")
    add_shared(parser, "epsilon", "adjacency-kw", "settle", "settle-least")
    add("--stdout", action="store_true", help="print the noisy readings instead of sending them")
    group = parser.add_argument_group("to the utility over MQTT")
    add_broker_flags(group, "mqtt", "the utility's broker", "the meter's id")
    _add_input_arguments(parser)
    add_shared(parser, "interval", "timezone", "billing-day", "tariff")
    reword(
        parser,
        interval_s="time between readings (default: the spool's or the deployment's, else 5m)",
        timezone="zone of times without an offset, and of bills if the deployment cannot be read",
        billing_day="day on which billing periods start, if the deployment cannot be read",
        tariff="the utility's tariff, as TOML, to settle by band",
    )
    add("--final", action="store_true", help="at the input's end, settle the unfinished period too")
    add(
        "--state-dir",
        type=Path,
        metavar="DIR",
        help="holds the key and the spool (default: ~/.local/state/hushmeter)",
    )
    add("--key-file", type=Path, metavar="FILE", help="made on first use (default: in --state-dir)")
    add(
        "--wait",
        type=duration_s,
        default=10,
        dest="wait_s",
        metavar="DURATION",
        help="how long to wait for the utility once the input has ended (default: 10s)",
    )
    add_server_flags(parser, kafka=True, redis=False)


def _add_input_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("input")
    add = group.add_argument
    for name, text in (
        ("sensor", "read this MQTT topic or JSON field, not standard input; several are added up"),
        ("export-sensor", "the same for export, which is subtracted"),
    ):
        add(f"--{name}", action="append", default=[], metavar="TOPIC[#FIELD]", help=text)
    add("--input-unit", metavar="|".join(UNITS), help="of the values (default for lines: W)")
    add("--register", action="store_true", help="the values are an energy register's")
    add_broker_flags(group, "sensor-mqtt", "the home's own broker", "none")
    add("--sensor-time", metavar="FIELD", help="JSON field with the time (default: on arrival)")
    add(
        "--hold",
        type=duration_s,
        default=DEFAULT_HOLD_S,
        dest="hold_s",
        metavar="DURATION",
        help=f"the longest that a value lasts (default: {format_duration(DEFAULT_HOLD_S)})",
    )
    add(
        "--input-interval",
        type=SHARED["interval"]["type"],
        dest="input_interval_s",
        metavar="DURATION",
        help="each value is the mean of this long from its time, and holds no longer",
    )


def run(args: argparse.Namespace) -> int:
    connection = connection_from(args)
    encode_ids([args.meter_id])
    link = _link(args, connection)
    batches, parser = _input(args)
    if args.final and not args.settle:
        raise InputError("--final needs --settle")
    folder = (args.state_dir or state_folder()).expanduser()
    settings = HomeSettings(
        args.meter_id,
        (args.key_file or folder / "meter.key").expanduser(),
        Privacy(args.epsilon, args.adjacency_kw),
        args.feeder,
        settle_from(args),
        load_tariff(args.tariff) if args.settle and args.tariff else None,
        args.interval_s,
        args.timezone,
        args.billing_day,
    )
    destination = connection.namespace if link else connection.namespace + ON_STDOUT
    with closing(open_spool(folder, settings.key_file, args.meter_id, destination)) as spool:
        if not (link or args.interval_s or spool.interval_s()):
            settings = replace(settings, interval_s=spool.interval_s(connection.namespace))
        home = Home(settings, spool, link)
        means = IntervalMeans(
            parser,
            home.interval_s,
            args.hold_s,
            register=args.register,
            span_s=args.input_interval_s,
            saved=home.checkpoint(),
        )
        uplink = Uplink(link, spool, home.check) if link else None
        send = uplink.send if uplink else partial(print_unsent, spool)
        try:
            if serve(batches, means, home, send):
                if args.final:
                    home.settle_early()
                send()
                if uplink:
                    uplink.drain(args.wait_s)
        finally:
            if uplink:
                uplink.stop()
    return 0


def _link(args: argparse.Namespace, connection: Connection) -> Link | None:
    if args.stdout:
        return None
    if args.mqtt:
        broker = broker_from(args, "mqtt", args.meter_id)
        return MqttLink(broker, connection.namespace, args.meter_id)
    if connection.kafka:
        return KafkaLink(connection, args.meter_id)
    raise InputError("say where the utility is, with --mqtt URL or --kafka HOST:PORT, or --stdout")


def _input(args: argparse.Namespace) -> tuple[Iterable[Sequence[Any]], SampleParser[Any]]:
    zone = parse_zone(args.timezone or "UTC")
    unit = {name.lower(): name for name in UNITS}.get((args.input_unit or "").lower())
    if args.input_unit and not unit:
        raise InputError(f"--input-unit must be one of {', '.join(UNITS)}")
    if args.register != (unit in ENERGY_UNITS):
        raise InputError("an energy register needs both --register and --input-unit kWh or Wh")
    if args.register and args.input_interval_s:
        raise InputError("--input-interval is for power, not for a register")
    if not args.hold_s:
        raise InputError("--hold must be at least 1s")
    sensors = [*map(Sensor.parse, args.sensor), *(Sensor.parse(t, -1) for t in args.export_sensor)]
    if not (sensors or args.sensor_mqtt):
        if sys.stdin is None:
            raise InputError("standard input is closed")
        return read_lines(sys.stdin.fileno(), _PATIENCE_S), LineParser(zone, unit)
    if not (sensors and args.sensor_mqtt and unit):
        raise InputError("a sensor needs --sensor-mqtt URL, --sensor TOPIC and --input-unit")
    parser = SensorParser(sensors, unit, args.hold_s, zone, args.sensor_time)
    return read_messages(broker_from(args, "sensor-mqtt"), parser, _PATIENCE_S), parser

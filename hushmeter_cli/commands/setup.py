"""Create a deployment's topics on your own Kafka, or bring them up to date after an upgrade.

Any role does the same as it starts, if its account may. Use this command where only one account
may create topics, to override a topic's settings, or to list the topics and make them by hand.
"""

import argparse
import re

from hushmeter.deployment import Deployment
from hushmeter.errors import InputError
from hushmeter.kafka.provisioning import REPLICATION_FACTOR
from hushmeter.kafka.topics import find_deployment, open_deployment, topic_specs
from hushmeter.units import format_duration
from hushmeter_cli.flags.deployment import add_deployment_flags, wanted_deployment
from hushmeter_cli.flags.servers import add_server_flags, connection_from

EXAMPLE = "hushmeter setup --kafka kafka-1.example:9092 --interval 30m --timezone Europe/London"

_OVERRIDE = re.compile(r"(?:(?P<topic>[\w-]+):)?(?P<name>[a-z][a-z0-9.]*)=(?P<value>\S+)")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--topic-config",
        action="append",
        metavar="[TOPIC:]NAME=VALUE",
        help="your own value for a Kafka setting of one topic or of all; may be repeated",
    )
    parser.add_argument(
        "--list",
        action="store_true",
        help="print each topic with the partitions and settings that it needs, and change nothing",
    )
    parser.add_argument(
        "--restore",
        action="store_true",
        help="write the deployment's record again after Kafka has deleted it; "
        "give every setting that the deployment was created with",
    )
    add_server_flags(parser, kafka=True, redis=False)
    add_deployment_flags(parser)


def run(args: argparse.Namespace) -> int:
    connection, wanted = connection_from(args), wanted_deployment(args)
    overrides = _overrides(args.topic_config or [])
    if args.list:
        recorded = find_deployment(connection) if connection.kafka else None
        for name, spec in topic_specs(recorded or Deployment(**wanted)).items():
            settings = {"partitions": spec.partitions, **spec.configs, **overrides[name]}
            print(connection.topic(name), *(f"{key}={value}" for key, value in settings.items()))
        return 0
    if args.restore and not {"interval_s", "timezone"} <= wanted.keys():
        raise InputError(
            "--restore needs --interval and --timezone, and any other setting, such as --tariff, "
            "that the deployment was created with"
        )
    deployment = open_deployment(connection, wanted, overrides, restore=args.restore)
    print(
        f"{connection.namespace} is ready: interval {format_duration(deployment.interval_s)}, "
        f"time zone {deployment.timezone}, {deployment.partitions} partitions, "
        f"horizon {format_duration(deployment.horizon_s)}, "
        f"{'a' if deployment.tariff else 'no'} tariff."
    )
    return 0


def _overrides(texts: list[str]) -> dict[str, dict[str, str]]:
    """Each topic's settings from `--topic-config`. A later one wins."""
    specs = topic_specs(Deployment())
    overrides: dict[str, dict[str, str]] = {topic: {} for topic in specs}
    for text in texts:
        if not (match := _OVERRIDE.fullmatch(text)):
            raise InputError(f"write --topic-config like energy:segment.ms=600000, not {text!r}")
        chosen, name, value = match.groups()
        if chosen and chosen not in specs:
            raise InputError(f"there is no topic {chosen}; choose from {', '.join(specs)}")
        if name == REPLICATION_FACTOR and not re.fullmatch("[1-9][0-9]{0,2}", value):
            raise InputError(f"{name} must be a whole number from 1 to 999, not {value}")
        for topic in [chosen] if chosen else specs:
            if specs[topic].forbids(name, value):
                raise InputError(
                    f"{name}={value} on the topic {topic} could lose data; "
                    f"it must be {specs[topic].configs[name]}"
                )
            overrides[topic][name] = value
    return overrides

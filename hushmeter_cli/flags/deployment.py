"""Flags for what a deployment fixes when it is created."""

import argparse
from typing import Any

from hushmeter.deployment import MAX_PARTITIONS, Deployment
from hushmeter.errors import InputError
from hushmeter.kafka.connection import Connection
from hushmeter.kafka.topics import find_deployment
from hushmeter.limits import MAX_SCALE_W
from hushmeter.tariff import load_tariff
from hushmeter_cli.flags.shared import SHARED, duration_s, whole_number

_FIELDS = (
    "interval_s",
    "timezone",
    "billing_day",
    "partitions",
    "horizon_s",
    "grace_s",
    "quiet_s",
    "most_scale_w",
)


def add_deployment_flags(parser: argparse.ArgumentParser) -> None:
    """Give `parser` `--interval`, `--timezone`, `--tariff` and the other fixed settings."""
    group = parser.add_argument_group("deployment (fixed once created)")
    for name in ("interval", "timezone", "tariff", "billing-day"):
        group.add_argument(f"--{name}", **SHARED[name])
    group.add_argument(
        "--partitions",
        type=whole_number(1, MAX_PARTITIONS),
        help="shards of the fleet, and so the most workers that can share it (default: 8)",
    )
    for name, text in (
        ("horizon", "how late a reading may be and still count (default: 35d)"),
        ("grace", "how long a window waits for missing meters (default: one interval)"),
        ("quiet", "silence after which windows close, unless meters are still due (default: 5s)"),
    ):
        group.add_argument(
            f"--{name}", dest=f"{name}_s", type=duration_s, metavar="DURATION", help=text
        )
    group.add_argument(
        "--max-noise-scale-w",
        dest="most_scale_w",
        type=whole_number(1, MAX_SCALE_W),
        metavar="WATTS",
        help="a meter that declares a larger noise scale is billed, but missing from windows",
    )


def wanted_deployment(args: argparse.Namespace) -> dict[str, Any]:
    """The `Deployment` fields that the user set, for `topics.open_deployment`."""
    given = vars(args)
    wanted = {name: given[name] for name in _FIELDS if given.get(name) is not None}
    if given.get("tariff"):
        wanted["tariff"] = load_tariff(args.tariff)
    return wanted


def existing_deployment(connection: Connection) -> Deployment:
    """The recorded deployment, for a command that must not create one."""
    if (deployment := find_deployment(connection)) is None:
        raise InputError(f"Kafka has no deployment called {connection.namespace}; see --namespace")
    return deployment

"""Flags that say where an MQTT broker is and how to log in to it."""

import argparse
from pathlib import Path

from hushmeter.mqtt.client import MqttBroker
from hushmeter_cli.flags.secret import read_secret


def add_broker_flags(
    group: argparse._ArgumentGroup, name: str, about: str, default_username: str
) -> None:
    """Give `group` the flag `--NAME` for a broker's URL, and those for its login."""
    add = group.add_argument
    add(f"--{name}", metavar="URL", help=f"{about}, as mqtts://HOST:PORT, or mqtt:// for no TLS")
    add(f"--{name}-username", metavar="NAME", help=f"its login (default: {default_username})")
    add(
        f"--{name}-password-file",
        type=Path,
        metavar="FILE",
        help=f"holds the password; or set {_password_variable(name)}",
    )
    add(
        f"--{name}-ca-file",
        type=Path,
        metavar="FILE",
        help="PEM authorities to trust instead of the system's",
    )


def broker_from(args: argparse.Namespace, name: str, default_username: str = "") -> MqttBroker:
    """The broker that the flags called `name` describe."""
    given, key = vars(args), name.replace("-", "_")
    password = read_secret(
        given[f"{key}_password_file"], f"--{name}-password-file", _password_variable(name)
    )
    username = given[f"{key}_username"] or default_username
    return MqttBroker.parse(given[key] or "", given[f"{key}_ca_file"], username, password)


def _password_variable(name: str) -> str:
    return f"HUSHMETER_{name.upper().replace('-', '_')}_PASSWORD"

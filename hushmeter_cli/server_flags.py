"""Flags that say where the servers are."""

import argparse

from hushmeter.connection import Connection


def add_server_flags(parser: argparse.ArgumentParser, *, kafka: bool, redis: bool) -> None:
    """Give `parser` the flags for the servers that its command uses."""
    group = parser.add_argument_group("servers")
    if kafka:
        group.add_argument("--kafka", metavar="HOST:PORT", help="Kafka brokers, comma-separated")
    if redis:
        group.add_argument("--redis", metavar="URL", help="Redis, as redis://HOST:PORT")
    group.add_argument(
        "--namespace", default="hushmeter", help="prefix of topics and keys (default: %(default)s)"
    )


def connection_from(args: argparse.Namespace) -> Connection:
    """The connection that the flags describe. A server that was not given is empty."""
    given = vars(args)
    return Connection(given.get("kafka") or "", given.get("redis") or "", args.namespace)

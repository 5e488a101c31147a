"""Flags that say where the servers are and how to log in to them."""

import argparse
import logging
import sys
from dataclasses import replace
from pathlib import Path

from hushmeter.errors import InputError
from hushmeter.kafka.connection import DEFAULT_NAMESPACE, SASL_MECHANISMS, Connection, KafkaSecurity
from hushmeter_cli.flags.secret import read_secret
from hushmeter_cli.stack.data_folder import running_endpoints

log = logging.getLogger(__name__)


def add_server_flags(
    parser: argparse.ArgumentParser, *, kafka: bool, redis: bool, joins_stack: bool = True
) -> None:
    """Give `parser` the flags for the servers that its command uses."""
    group = parser.add_argument_group("servers")
    if kafka:
        group.add_argument("--kafka", metavar="HOST:PORT", help="Kafka brokers, comma-separated")
    if redis:
        group.add_argument(
            "--redis", metavar="URL", help="Redis, as redis://HOST:PORT, or rediss://... for TLS"
        )
    if joins_stack:
        group.add_argument(
            "--data-dir",
            dest="stack_dir",
            type=Path,
            metavar="DIR",
            help="use the servers of the `hushmeter up` that is running in DIR",
        )
    group.add_argument(
        "--namespace", help=f"prefix of topics and keys (default: {DEFAULT_NAMESPACE})"
    )
    security = parser.add_argument_group("server security")
    files: dict[str, str] = {}
    if kafka:
        security.add_argument("--kafka-tls", action="store_true", help="reach Kafka over TLS")
        security.add_argument("--kafka-username", metavar="NAME", help="log in to Kafka with SASL")
        security.add_argument(
            "--kafka-sasl-mechanism",
            type=str.upper,
            choices=SASL_MECHANISMS,
            metavar="NAME",
            help="PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512 (the default)",
        )
        files |= {
            "kafka-password": "holds the password; or set HUSHMETER_KAFKA_PASSWORD",
            "kafka-ca": "PEM authorities to trust instead of the system's; implies --kafka-tls",
            "kafka-cert": "PEM client certificate, if the brokers ask for one",
            "kafka-key": "PEM key of that certificate, unless it is in the same file",
        }
    if redis:
        files |= {
            "redis-password": "holds the password; or set HUSHMETER_REDIS_PASSWORD",
            "redis-ca": "PEM authorities to trust for a rediss:// URL",
        }
    for name, text in files.items():
        security.add_argument(f"--{name}-file", type=_absolute_path, metavar="FILE", help=text)


def connection_from(args: argparse.Namespace) -> Connection:
    """The connection that the flags describe. A server that was not given is empty."""
    given = vars(args)
    connection = Connection(
        kafka=given.get("kafka") or "",
        redis=given.get("redis") or "",
        namespace=DEFAULT_NAMESPACE if args.namespace is None else args.namespace,
        kafka_security=_kafka_security(args) if "kafka" in given else KafkaSecurity(),
        redis_password=_password(args, "redis") if "redis" in given else "",
        redis_ca_file=given.get("redis_ca_file"),
    )
    if Connection(redis=given.get("redis") or "").redis_password and any(
        word.endswith(args.redis) for word in sys.argv
    ):
        log.warning("other users can see a password in --redis; set HUSHMETER_REDIS instead")
    return _join_stack(connection, args) if given.get("stack_dir") else connection


def connection_environment(connection: Connection) -> dict[str, str]:
    """The variables, secrets among them, from which a child process gets the same connection."""
    security = connection.kafka_security
    settings = {
        "KAFKA": connection.kafka,
        "KAFKA_TLS": security.tls,
        "KAFKA_CA_FILE": security.ca_file,
        "KAFKA_CERT_FILE": security.cert_file,
        "KAFKA_KEY_FILE": security.key_file,
        "KAFKA_SASL_MECHANISM": security.sasl_mechanism,
        "KAFKA_USERNAME": security.username,
        "KAFKA_PASSWORD": security.password,
        "REDIS": connection.redis,
        "REDIS_PASSWORD": connection.redis_password,
        "REDIS_CA_FILE": connection.redis_ca_file,
        "NAMESPACE": connection.namespace,
    }
    return {f"HUSHMETER_{name}": str(value) for name, value in settings.items() if value}


def _absolute_path(text: str) -> Path:
    return Path(text).expanduser().absolute()


def _kafka_security(args: argparse.Namespace) -> KafkaSecurity:
    return KafkaSecurity(
        tls=args.kafka_tls,
        ca_file=args.kafka_ca_file,
        cert_file=args.kafka_cert_file,
        key_file=args.kafka_key_file,
        sasl_mechanism=args.kafka_sasl_mechanism,
        username=args.kafka_username or "",
        password=_password(args, "kafka"),
    )


def _password(args: argparse.Namespace, server: str) -> str:
    path = getattr(args, f"{server}_password_file")
    return read_secret(path, f"--{server}-password-file", f"HUSHMETER_{server.upper()}_PASSWORD")


def _join_stack(connection: Connection, args: argparse.Namespace) -> Connection:
    endpoints = running_endpoints(args.stack_dir)
    stack = replace(connection, kafka=endpoints.kafka, redis=endpoints.redis)
    for server in ("kafka", "redis"):
        if getattr(connection, server) not in ("", getattr(stack, server)):
            raise InputError(
                f"{server} is set to {getattr(connection, server)}, but the stack in "
                f"{args.stack_dir} uses {getattr(stack, server)}; leave out one of the two settings"
            )
    return stack if args.namespace else replace(stack, namespace=endpoints.namespace)

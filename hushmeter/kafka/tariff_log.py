"""The terms that were added to a deployment's tariff, kept for good after its first record.

Terms take effect through the partitions of `readings`. They are written here first, and marked once
every partition has them, so that a command that died half-way can be finished by the next.
"""

from contextlib import suppress

import msgspec

from hushmeter.deployment import Deployment
from hushmeter.errors import DecodeError
from hushmeter.kafka import topics
from hushmeter.kafka.clients import confirmed_sender, read_topic
from hushmeter.kafka.connection import Connection
from hushmeter.tariff.history import TariffHistory, TariffTerms
from hushmeter.wire.controls import MAGIC, decode_control, encode_control
from hushmeter.wire.messages import decode_json


class _Delivered(msgspec.Struct):
    """The mark that every partition has the terms of this serial."""

    delivered: int


def read_terms(connection: Connection) -> tuple[list[TariffTerms], list[TariffTerms]]:
    """All the terms that were ever added, and those of them that some partitions may lack."""
    added: list[TariffTerms] = []
    delivered: set[int] = set()
    for record in read_topic(connection, topics.DEPLOYMENT):
        # The other records describe the deployment.
        with suppress(DecodeError):
            if not record.value.startswith(MAGIC):
                delivered.add(decode_json(record.value, _Delivered).delivered)
            elif isinstance(terms := decode_control(record.value), TariffTerms):
                added.append(terms)
    return added, [terms for terms in added if terms.serial not in delivered]


def read_history(connection: Connection, deployment: Deployment) -> TariffHistory:
    """The deployment's tariff over time."""
    return TariffHistory(deployment.tariff, read_terms(connection)[0])


def log_terms(connection: Connection, terms: TariffTerms) -> None:
    """Record new terms. They are in force only once they are delivered."""
    with confirmed_sender(connection) as send:
        send(topics.DEPLOYMENT, encode_control(terms))


def deliver_terms(connection: Connection, deployment: Deployment, terms: TariffTerms) -> None:
    """Send logged terms to every partition. A shard that has them already ignores them."""
    control = encode_control(terms)
    with confirmed_sender(connection) as send:
        for partition in range(deployment.partitions):
            send(topics.READINGS, control, partition)
        send(topics.DEPLOYMENT, msgspec.json.encode(_Delivered(terms.serial)))

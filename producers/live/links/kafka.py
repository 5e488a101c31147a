"""Straight to Kafka, with an account that may write the `readings-json` topic."""

import socket
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from hushmeter.deployment import Deployment
from hushmeter.errors import ServerError
from hushmeter.kafka.batches import batch_sender
from hushmeter.kafka.connection import Connection
from hushmeter.kafka.topics import READINGS_JSON, find_deployment


class KafkaLink:
    """A meter's link to Kafka."""

    name = "Kafka"

    def __init__(self, connection: Connection, meter: str) -> None:
        self._connection, self._key = connection, meter.encode()

    def deployment(self) -> Deployment | None:
        """The deployment; None if Kafka is away, there is none, or this home may not read it."""
        with suppress(ServerError):
            return find_deployment(self._connection) if self._listens() else None
        return None

    @contextmanager
    def open(self) -> Iterator[tuple[Deployment | None, Callable[[Sequence[bytes]], None]]]:
        """The deployment, and a function that returns once Kafka has the messages."""
        with batch_sender(self._connection) as send:
            yield (
                self.deployment(),
                lambda messages: send((READINGS_JSON, self._key, value) for value in messages),
            )

    def _listens(self) -> bool:
        """Whether any broker accepts a connection. A Kafka client takes seconds to give up."""
        for address in self._connection.kafka.split(","):
            host, _, port = address.rpartition(":")
            with suppress(OSError, UnicodeError):
                socket.create_connection((host.strip("[]"), int(port)), timeout=2).close()
                return True
        return False

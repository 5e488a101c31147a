"""The monitor's records for Kafka: alerts, and rejections of references."""

import logging
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Producer

from hushmeter.connection import Connection
from hushmeter.errors import ServerError

# librdkafka's own lines, which `--verbose` shows.
client_log = logging.getLogger("kafka.confluent")


class Sender:
    """Produces without waiting. A message counts as sent when the monitor reads it back."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._producer: Producer | None = None
        self._refusal: KafkaError | None = None

    def send(self, name: str, value: bytes) -> None:
        """Queue a record for the topic with this short name. It is retried until it arrives."""
        if self._producer is None:
            options = {"enable.idempotence": True, "message.timeout.ms": 0, "linger.ms": 1}
            unbounded = {"queue.buffering.max.messages": 0}
            self._producer = Producer(client_options(self._connection) | options | unbounded)
        try:
            topic = self._connection.topic(name)
            self._producer.produce(topic, value, partition=0, on_delivery=self._delivered)
        except KafkaException as error:
            self._refusal = error.args[0]

    def flush(self, wait_s: float) -> bool:
        """Whether everything has been confirmed. Raises `ServerError` if Kafka refused a record."""
        waiting = 0
        try:
            waiting = 0 if self._producer is None else self._producer.flush(wait_s)
        except KafkaException as error:
            self._refusal = error.args[0]
        if refusal := self._refusal:
            self._producer = self._refusal = None
            raise ServerError(f"Kafka refused a record from the monitor: {refusal.str()}")
        return not waiting

    def _delivered(self, error: KafkaError | None, _: object) -> None:
        self._refusal = self._refusal or error


def client_options(connection: Connection) -> dict[str, Any]:
    """Settings for the monitor's consumers and producer alike."""
    return connection.confluent_options() | {
        "logger": client_log,
        "error_cb": lambda error: client_log.info("%s", error.str()),
        "reconnect.backoff.max.ms": 1000,
        "socket.nagle.disable": True,
    }

"""The monitor's records for Kafka: alerts, and rejections of references."""

import logging
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Producer

from hushmeter.errors import AccessDenied, ServerError
from hushmeter.kafka.connection import Connection
from services.monitor.io.records import WRITTEN

# librdkafka's own lines, which `--verbose` shows.
client_log = logging.getLogger("kafka.confluent")

_DENIED = (KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.CLUSTER_AUTHORIZATION_FAILED)


def check_allowed(error: KafkaError, connection: Connection, action: str) -> None:
    """Raise `AccessDenied` if `error` is the ACLs' answer to `action`."""
    if error.code() in _DENIED:
        raise AccessDenied(
            f"cannot use Kafka at {connection.kafka}: its ACLs do not allow the monitor to {action}"
        )


class MonitorProducer:
    """A producer that never waits. A message counts as sent when the monitor reads it back."""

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
        """Whether everything has been confirmed. A refused record raises an error."""
        waiting = 0
        try:
            waiting = 0 if self._producer is None else self._producer.flush(wait_s)
        except KafkaException as error:
            self._refusal = error.args[0]
        if refusal := self._refusal:
            self._producer = self._refusal = None
            written = " and ".join(map(self._connection.topic, WRITTEN))
            check_allowed(refusal, self._connection, f"write {written}")
            raise ServerError(f"Kafka refused a record from the monitor: {refusal.str()}")
        return not waiting

    def _delivered(self, error: KafkaError | None, _: object) -> None:
        self._refusal = self._refusal or error


def client_options(connection: Connection) -> dict[str, Any]:
    """Settings for the monitor's consumer and producer alike."""
    return connection.confluent_options() | {
        "logger": client_log,
        "error_cb": lambda error: client_log.info("%s", error.str()),
        "reconnect.backoff.max.ms": 1000,
        "socket.nagle.disable": True,
    }

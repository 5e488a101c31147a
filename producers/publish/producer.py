"""Sends records through any outage, holding a bounded number, and never loses one in silence."""

import logging
import time
from collections import deque
from contextlib import ExitStack
from typing import Any, Self

from kafka import KafkaProducer
from kafka.errors import KafkaTimeoutError

from hushmeter.kafka.clients import kafka_client, kafka_errors
from hushmeter.kafka.connection import Connection

_log = logging.getLogger(__name__)

_UNCONFIRMED_BYTES = 16 << 20
# What a record costs in memory beside its value.
_RECORD_BYTES = 1000
_WARN_AFTER_S = 5


class ConfirmingProducer:
    """A Kafka producer. Leaving its `with` block without an error waits for every confirmation."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._unconfirmed: deque[tuple[Any, int]] = deque()
        self._bytes = 0

    def __enter__(self) -> Self:
        self._scope = ExitStack()
        self._producer = self._scope.enter_context(
            kafka_client(
                KafkaProducer,
                self._connection,
                acks="all",
                delivery_timeout_ms=2**31 - 1,
                request_timeout_ms=10_000,
                max_block_ms=_WARN_AFTER_S * 1000,
                reconnect_backoff_max_ms=1000,
                max_request_size=4 << 20,
                allow_auto_create_topics=False,
                metrics_enabled=False,
            )
        )
        return self

    def __exit__(self, error: object, *_: object) -> None:
        with self._scope:
            try:
                if error is None:
                    self.confirm()
            finally:
                # Closing would otherwise wait out the outage that the user has just interrupted.
                if self._unconfirmed:
                    self._producer.close(timeout=0)

    def send(self, topic: str, partition: int, value: bytes) -> None:
        """Queue a record, first waiting for room."""
        while self._bytes > _UNCONFIRMED_BYTES:
            self._confirm_oldest()
        name = self._connection.topic(topic)
        with kafka_errors(self._connection):
            while True:
                try:
                    future = self._producer.send(name, value, partition=partition)
                    break
                except KafkaTimeoutError:
                    _log.warning("waiting for Kafka to describe %s", name)
        self._unconfirmed.append((future, len(value) + _RECORD_BYTES))
        self._bytes += len(value) + _RECORD_BYTES

    def confirm(self) -> None:
        """Return once Kafka has confirmed every record, or raise if it has refused one."""
        while self._unconfirmed:
            self._confirm_oldest()

    def _confirm_oldest(self) -> None:
        future, size = self._unconfirmed[0]
        started_s, warned = time.monotonic(), False
        with kafka_errors(self._connection):
            while True:
                try:
                    future.get(timeout=1)
                    break
                except KafkaTimeoutError:
                    if future.is_done and future.failed():
                        raise
                if not warned and time.monotonic() - started_s > _WARN_AFTER_S:
                    _log.warning("Kafka is not confirming readings; waiting for it")
                    warned = True
        if warned:
            _log.info("Kafka is back")
        self._unconfirmed.popleft()
        self._bytes -= size

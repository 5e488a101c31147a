"""Empties the spool into Kafka from a thread of its own, so that an outage never holds up input."""

import logging
import socket
import threading
import time
from contextlib import suppress
from typing import Any

from kafka import KafkaProducer
from kafka.errors import KafkaError

from hushmeter.errors import InputError, ServerError
from hushmeter.kafka.clients import kafka_client
from hushmeter.kafka.connection import Connection
from hushmeter.kafka.topics import READINGS_JSON, find_deployment
from hushmeter.units import format_duration
from producers.live.spool import Spool

_log = logging.getLogger(__name__)

_BATCH = 1000
_TIMEOUT_S = 10
_LONGEST_PAUSE_S = 15


def listens(connection: Connection) -> bool:
    """Whether any broker accepts a connection. A Kafka client takes seconds to give up."""
    for address in connection.kafka.split(","):
        host, _, port = address.rpartition(":")
        with suppress(OSError, UnicodeError):
            socket.create_connection((host.strip("[]"), int(port)), timeout=2).close()
            return True
    return False


def deployment_interval_s(connection: Connection) -> int | None:
    """The deployment's interval; None if there is none, or this home may not read it."""
    try:
        deployment = find_deployment(connection)
    except ServerError:
        return None
    return deployment.interval_s if deployment else None


class Uplink:
    """Sends whatever is unsent, oldest first, and marks it only once Kafka has confirmed it."""

    def __init__(self, connection: Connection, spool: Spool, meter: str, interval_s: int) -> None:
        self.sent = 0
        # Why the last attempt failed; None while readings get through.
        self.trouble: str | None = None
        self._connection, self._spool = connection, spool
        self._key, self._interval_s = meter.encode(), interval_s
        self._failure: Exception | None = None
        self._woken, self._stopped = threading.Event(), threading.Event()
        # A daemon, since it may be waiting on a broker when the process ends.
        self._thread = threading.Thread(target=self._run, name="uplink", daemon=True)
        self._thread.start()

    def send(self) -> None:
        """Have the spool looked at. Raises what has stopped the thread, if anything has."""
        if self._failure:
            raise self._failure
        self._woken.set()

    def drain(self, patience_s: float) -> None:
        """Wait until all is sent, or nothing has been for `patience_s`."""
        seen, deadline_s = self.sent, time.monotonic() + patience_s
        while self._spool.unsent(1) and time.monotonic() < deadline_s:
            self.send()
            time.sleep(0.02)
            if self.sent != seen:
                seen, deadline_s = self.sent, time.monotonic() + patience_s

    def stop(self) -> None:
        """Send no more."""
        self._stopped.set()
        self._woken.set()
        self._thread.join(timeout=1)

    def _run(self) -> None:
        failures = 0
        while not self._stopped.is_set():
            try:
                self._session()
            except ServerError as error:
                if self.trouble is None:
                    failures = 0
                if self.trouble != str(error):
                    _log.warning("%s; noisy readings are kept until it can be used", error)
                self.trouble, failures = str(error), failures + 1
                self._stopped.wait(min(failures, _LONGEST_PAUSE_S))
            except Exception as error:
                self._failure = error
                return

    def _session(self) -> None:
        topic = self._connection.topic(READINGS_JSON)
        with kafka_client(
            KafkaProducer,
            self._connection,
            acks="all",
            # Repeats are harmless, and without it a home needs no right but to write the topic.
            enable_idempotence=False,
            max_in_flight_requests_per_connection=1,
            allow_auto_create_topics=False,
            max_block_ms=3000,
            request_timeout_ms=_TIMEOUT_S * 500,
            delivery_timeout_ms=_TIMEOUT_S * 1000,
            metrics_enabled=False,
        ) as producer:
            try:
                self._check(producer, topic)
                while not self._stopped.is_set():
                    self._woken.clear()
                    if not self._send_batch(producer, topic):
                        self._woken.wait()
            except KafkaError:
                # What it still holds is in the spool too.
                producer.close(timeout=0)
                raise

    def _check(self, producer: Any, topic: str) -> None:
        try:
            producer.partitions_for(topic)
        except KafkaError as error:
            raise ServerError(
                f"Kafka at {self._connection.kafka} has no topic {topic} that this meter may write "
                f"({type(error).__name__}); check --namespace, and that the deployment is running"
            ) from None
        recorded_s = deployment_interval_s(self._connection)
        if recorded_s not in (None, self._interval_s):
            raise InputError(
                f"the deployment's interval is {format_duration(recorded_s or 0)}, and this "
                f"meter's readings are of {format_duration(self._interval_s)}, so none is sent; "
                f"move {self._spool.path} away and start again"
            )

    def _send_batch(self, producer: Any, topic: str) -> bool:
        batch = self._spool.unsent(_BATCH)
        if not batch:
            return False
        for future in [producer.send(topic, message, key=self._key) for _, message in batch]:
            future.get(timeout=_TIMEOUT_S)
        self.sent += len(batch)
        self._spool.mark_sent([time_s for time_s, _ in batch])
        if self.trouble:
            _log.info("Kafka is taking readings again")
            self.trouble = None
        return True

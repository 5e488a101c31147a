"""The monitor's Kafka clients. librdkafka reconnects by itself, so an outage is only a pause."""

import logging
from collections.abc import Iterable
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition

from hushmeter import topics
from hushmeter.connection import Connection
from hushmeter.deployment import Deployment
from hushmeter.errors import ServerError
from services.monitor.backlog import Offsets
from services.monitor.session import Input

# librdkafka's own lines, which `--verbose` shows.
_client_log = logging.getLogger("kafka.confluent")

# What earlier monitors said. It is read first, so that none of it is said again.
SAID = (topics.ALERTS, topics.REJECTED)
_COPIED = (*SAID, topics.STATUS, topics.ENERGY)
_BATCH_BYTES = 4 << 20
_BATCH_RECORDS = 20_000
_WAIT_S = 0.05
_TIMEOUT_S = 10


class Feed:
    """Reads the monitor's topics from given offsets, with no consumer group."""

    def __init__(self, connection: Connection, deployment: Deployment) -> None:
        self._connection = connection
        specs = topics.topic_specs(deployment)
        names = (*_COPIED, topics.AGGREGATES, topics.REFERENCE)
        self._partitions = {name: range(specs[name].partitions) for name in names}
        self._short = {connection.topic(name): name for name in names}
        options = _options(connection) | {
            # Required by the client, though no group is joined and no offset committed.
            "group.id": connection.topic("monitor"),
            "enable.auto.commit": False,
            "auto.offset.reset": "earliest",
            "fetch.wait.max.ms": 100,
            "fetch.queue.backoff.ms": 10,
            "queued.max.messages.kbytes": 16_384,
        }
        # References have their own client, so that they can be read level with the windows.
        self._main, self._references = Consumer(options), Consumer(options)
        self._next: Offsets = {}
        self._newest_ms = {topics.AGGREGATES: 0, topics.REFERENCE: 0}
        self._references_behind = False
        self.judging = False

    def close(self) -> None:
        """Close the clients."""
        self._main.close()
        self._references.close()

    def held(self) -> dict[str, dict[int, range]]:
        """The offsets that each topic and partition holds now."""
        try:
            return {
                name: {
                    p: range(*self._main.get_watermark_offsets(self._place(name, p), _TIMEOUT_S))
                    for p in partitions
                }
                for name, partitions in self._partitions.items()
            }
        except KafkaException as error:
            cause = error.args[0].str()
            raise ServerError(f"cannot use Kafka at {self._connection.kafka}: {cause}") from None

    def start(self, offsets: Offsets, *, judging: bool) -> None:
        """Read on from `offsets`; windows and references only if `judging`."""
        self._next = {name: dict(partitions) for name, partitions in offsets.items()}
        self.judging = judging
        self._main.assign(self._places([*_COPIED, topics.AGGREGATES] if judging else _COPIED))
        if judging:
            self._references.assign(self._places([topics.REFERENCE]))

    def poll(self) -> list[Input]:
        """The next batch, after a short wait if nothing has come."""
        records: list[Input] = []
        if not self._references_behind:
            self._drain(self._main, records, _WAIT_S, 32)
        if self.judging:
            # While windows lag, references stay level with them by the broker's clock: ahead,
            # they would pile up in Redis, and behind, windows would have to be judged again.
            windows_ms = self._newest_ms[topics.AGGREGATES]
            until_ms = windows_ms if self._lag([topics.AGGREGATES]) else None
            wait_s = _WAIT_S if self._lag([topics.REFERENCE]) else 0
            full = self._drain(self._references, records, wait_s, 256, until_ms)
            self._references_behind = full and self._newest_ms[topics.REFERENCE] < windows_ms
        return records

    def lag_records(self) -> int:
        """Records that have yet to be read, as of the last fetch."""
        return self._lag(self._partitions)

    def _drain(
        self,
        consumer: Consumer,
        records: list[Input],
        wait_s: float,
        at_once: int,
        until_ms: int | None = None,
    ) -> bool:
        """Add what the client has to `records`, and return whether that filled a batch."""
        size, most = 0, len(records) + _BATCH_RECORDS
        while until_ms is None or self._newest_ms[topics.REFERENCE] <= until_ms:
            # `consume` waits for its full count, so only the first record is waited for.
            messages: list[Any] = consumer.consume(at_once if size else 1, 0 if size else wait_s)
            for message in messages:
                size += len(message) + 1
                if error := message.error():
                    _report(error)
                else:
                    records.append(self._record(message))
            if not messages or size >= _BATCH_BYTES or len(records) >= most:
                return bool(messages)
        return False

    def _record(self, message: Any) -> Input:
        name, partition, offset = (
            self._short[message.topic()],
            message.partition(),
            message.offset(),
        )
        if offset < self._next[name][partition]:
            raise ServerError(f"Kafka has gone back to an earlier offset of {message.topic()}")
        self._next[name][partition] = offset + 1
        self._newest_ms[name] = message.timestamp()[1]
        return Input(name, partition, offset, self._newest_ms[name], message.value() or b"")

    def _lag(self, names: Iterable[str]) -> int:
        lag = 0
        for name in names:
            consumer = self._references if name == topics.REFERENCE else self._main
            for partition, offset in self._next[name].items():
                _, end = consumer.get_watermark_offsets(self._place(name, partition), cached=True)
                lag += max(0, end - offset)
        return lag

    def _place(self, name: str, partition: int) -> TopicPartition:
        return TopicPartition(self._connection.topic(name), partition)

    def _places(self, names: Iterable[str]) -> list[TopicPartition]:
        return [
            TopicPartition(self._connection.topic(name), partition, offset)
            for name in names
            for partition, offset in self._next[name].items()
        ]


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
            self._producer = Producer(_options(self._connection) | options | unbounded)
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


def _options(connection: Connection) -> dict[str, Any]:
    return connection.confluent_options() | {
        "logger": _client_log,
        "error_cb": lambda error: _client_log.info("%s", error.str()),
        "reconnect.backoff.max.ms": 1000,
        "socket.nagle.disable": True,
    }


def _report(error: KafkaError) -> None:
    if error.fatal() or error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
        raise ServerError(f"Kafka refuses the monitor: {error.str()}")
    _client_log.info("%s", error.str())

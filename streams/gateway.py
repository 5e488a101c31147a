"""The JSON gateway: repacks one-reading records as frames, in batches.

It has its own consumer, since a Faust agent costs more for each record than all the rest of the
way. Offsets are committed once a batch's frames are confirmed; a repeat is harmless.
"""

import logging
import threading
import time
from collections.abc import Iterable
from typing import cast

import msgspec
import numpy as np
from confluent_kafka import Consumer, KafkaError, KafkaException, Message, Producer, TopicPartition

from hushmeter import topics
from hushmeter.connection import Connection
from hushmeter.controls import Hold, encode_control
from hushmeter.deployment import Deployment
from hushmeter.errors import ServerError
from hushmeter.framing import frames_of
from hushmeter.json_reading import decode_readings
from hushmeter.messages import Rejection
from streams.faust_app import SESSION_TIMEOUT_S

_log = logging.getLogger(__name__)

_BATCH_RECORDS = 50_000
_BATCH_WAIT_S = 0.1
_RENEW_HOLD_S = 5


class Gateway:
    """`run` it in a thread, and `stop` it from any other."""

    def __init__(self, connection: Connection, deployment: Deployment) -> None:
        self._connection, self._deployment = connection, deployment
        self._topic = connection.topic(topics.READINGS_JSON)
        # Set while the shards know of every backlog in this gateway's partitions.
        self.joined = threading.Event()
        self._stopping = threading.Event()
        self._failure: KafkaError | None = None
        # By assigned partition: the next offset to read, the last known end, and the step reached.
        self._offsets: dict[int, int] = {}
        self._ends: dict[int, int] = {}
        self._steps: dict[int, int] = {}
        self._assigned: list[TopicPartition] | None = None
        self._hold, self._hold_sent_s = Hold({}), 0.0

    def stop(self) -> None:
        """Make `run` return."""
        self._stopping.set()

    def run(self) -> None:
        """Forward readings until stopped."""
        options = self._connection.confluent_options() | {"log_level": 2}
        self._producer = Producer(
            options
            | {
                "enable.idempotence": True,
                "linger.ms": 0,
                "message.timeout.ms": 0,
                "message.max.bytes": 1 << 20,
                "on_delivery": self._on_delivery,
            }
        )
        self._consumer = consumer = Consumer(
            options
            | {
                "group.id": self._connection.topic("gateways"),
                "auto.offset.reset": "earliest",
                "enable.auto.commit": False,
                "enable.auto.offset.store": False,
                "session.timeout.ms": SESSION_TIMEOUT_S * 1000,
                "heartbeat.interval.ms": 500,
                "fetch.wait.max.ms": 100,
                "fetch.queue.backoff.ms": 5,
                "queued.min.messages": 3 * _BATCH_RECORDS,
                "queued.max.messages.kbytes": 32_768,
                "fetch.max.bytes": 8 << 20,
            }
        )
        consumer.subscribe([self._topic], on_assign=self._on_assign, on_revoke=self._on_revoke)
        try:
            while not self._stopping.is_set():
                self._forward(consumer.consume(_BATCH_RECORDS, _BATCH_WAIT_S))
        finally:
            consumer.close()

    def _on_assign(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        self._assigned = partitions

    def _on_revoke(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        self.joined.clear()
        self._assigned, self._offsets = None, {}

    def _forward(self, messages: list[Message]) -> None:
        if any(map(Message.error, messages)):
            messages = list(filter(self._is_record, messages))
        values = cast(list[bytes], list(map(Message.value, messages)))
        if not all(values):
            values = [value or b"" for value in values]
        interval_s, shards = self._deployment.interval_s, self._deployment.partitions
        readings, errors = decode_readings(values, interval_s)
        sources = np.fromiter(map(Message.partition, messages), np.int64, len(messages))

        def offset_of(index: int) -> int:
            return cast(int, messages[index].offset())

        read = {
            source: offset_of(int(np.flatnonzero(sources == source)[-1])) + 1
            for source in np.flatnonzero(np.bincount(sources)).tolist()
        }
        # A hold must be in place before the frames, and may move on or lift only after them.
        lags = self._lags()
        held = {source for source, behind in self._hold.partitions.items() if behind}
        if lags and (held or any(lags.values())):
            self._send_hold(lags, held)
        for partition, frame in frames_of(readings, interval_s, shards):
            self._produce(topics.READINGS, partition, [frame.encode()])
        rejections = (
            Rejection.of_record(error, self._topic, int(sources[i]), offset_of(i), values[i])
            for i, error in errors.items()
        )
        self._produce(topics.REJECTED, 0, map(msgspec.json.encode, rejections))
        usable_sources = np.delete(sources, list(errors))
        for source in read:
            if len(steps := readings.steps[usable_sources == source]):
                self._steps[source] = int(np.median(steps))
        if lags:
            self._send_hold(lags, set())
        if self._confirm():
            self._commit(read)
            if lags is not None:
                self.joined.set()

    def _is_record(self, message: Message) -> bool:
        if (error := message.error()) is not None:
            if error.fatal() or "AUTH" in error.name():
                raise ServerError(f"cannot read {self._topic}: {error.str()}")
            _log.warning("reading %s: %s", self._topic, error.str())
        return error is None

    def _lags(self) -> dict[int, int] | None:
        """The records left in each assigned partition; None while that is not known."""
        if self._assigned is None or not (self._offsets or self._look_up_offsets(self._assigned)):
            return None
        lags = {}
        for tp in self._consumer.position(self._assigned):
            end = self._consumer.get_watermark_offsets(tp, cached=True)[1]
            lag = max(end, self._ends[tp.partition]) - max(tp.offset, self._offsets[tp.partition])
            lags[tp.partition] = max(lag, 0)
        return lags

    def _look_up_offsets(self, assigned: list[TopicPartition]) -> bool:
        offsets = {}
        try:
            for tp in self._consumer.committed(assigned, timeout=2) if assigned else []:
                start, self._ends[tp.partition] = self._consumer.get_watermark_offsets(
                    tp, timeout=2
                )
                offsets[tp.partition] = max(tp.offset, start)
        except KafkaException:
            return False
        self._offsets, self._hold = offsets, Hold({})
        return True

    def _send_hold(self, lags: dict[int, int], still_held: set[int]) -> None:
        """Tell the shards which partitions are behind, if that is news."""
        hold = Hold(
            {
                source: (self._steps.get(source, 0), lag) if lag or source in still_held else None
                for source, lag in lags.items()
            }
        )
        before, now = ({p: h and h[0] for p, h in x.partitions.items()} for x in (self._hold, hold))
        stale = any(lags.values()) and time.monotonic() - self._hold_sent_s > _RENEW_HOLD_S
        if now != before or stale:
            for partition in range(self._deployment.partitions):
                self._produce(topics.READINGS, partition, [encode_control(hold)])
            self._hold, self._hold_sent_s = hold, time.monotonic()

    def _produce(self, topic: str, partition: int, values: Iterable[bytes]) -> None:
        for value in values:
            self._producer.produce(self._connection.topic(topic), value, partition=partition)

    def _on_delivery(self, error: KafkaError | None, message: Message) -> None:
        self._failure = self._failure or error

    def _confirm(self) -> bool:
        """Wait for all that was produced, through any outage; False if told to stop first."""
        while self._producer.flush(0.5):
            if self._stopping.is_set():
                return False
        if self._failure:
            raise ServerError(f"Kafka refused the gateway's records: {self._failure.str()}")
        return True

    def _commit(self, offsets: dict[int, int]) -> None:
        if offsets:
            read = [TopicPartition(self._topic, *pair) for pair in offsets.items()]
            try:
                self._consumer.commit(offsets=read, asynchronous=True)
            except KafkaException as error:
                _log.warning("offsets of %s not committed: %s", self._topic, error)

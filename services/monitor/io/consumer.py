"""The monitor's input. librdkafka reconnects by itself, so an outage is only a pause."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from itertools import groupby
from typing import Any

import msgspec
from confluent_kafka import (
    OFFSET_BEGINNING,
    OFFSET_END,
    Consumer,
    KafkaError,
    KafkaException,
    Message,
    TopicPartition,
)

from hushmeter.deployment import Deployment
from hushmeter.errors import ServerError
from hushmeter.kafka import topics
from hushmeter.kafka.connection import Connection
from services.monitor.io.producer import check_allowed, client_log, client_options
from services.monitor.io.records import WRITTEN, Input, Offsets

log = logging.getLogger(__name__)

# What earlier monitors wrote is read before any window, so that none of it is written again.
_COPIED = (*WRITTEN, topics.STATUS, topics.ENERGY)
# These are handed out level with each other, by the broker's clock. References far ahead would
# pile up in Redis, and windows ahead of their references would have to be evaluated twice.
_MERGED = (topics.REFERENCE, topics.AGGREGATES)
_BATCH_BYTES = 4 << 20
_BATCH_RECORDS = 20_000
_FEW_AT_ONCE, _FLOOD_AT_ONCE = 32, 2000
# A topic that is this far ahead of the other is not fetched until it is needed again.
_MOST_AHEAD_BYTES = 32 << 20
_WAIT_S = 0.05
_ASK_EVERY_S = 0.015
_TIMEOUT_S, _COMMITTED_TIMEOUT_S, _PATIENCE_S = 10, 2, 30
# Kafka forgets a group's offsets unless they are committed again now and then.
_COMMIT_EVERY_S = 60
# In each report of the client's counts. A broker that waits for data sees two or three.
_REPORT_MS, _MOST_EMPTY_FETCHES = 200, 200


class _RequestCounts(msgspec.Struct):
    """The client's counts of requests sent and records received."""

    tx: int
    rxmsgs: int


class MonitorConsumer:
    """The one Kafka consumer of the monitor's topics. It joins no group, and is given offsets.

    The group's offset of the `alerts` topic holds how far each receiver's delivery has come.
    """

    def __init__(self, connection: Connection, deployment: Deployment) -> None:
        self._connection = connection
        specs = topics.topic_specs(deployment)
        self._partitions = {name: range(specs[name].partitions) for name in (*_COPIED, *_MERGED)}
        self._short = {connection.topic(name): name for name in self._partitions}
        self._consumer = Consumer(
            client_options(connection)
            | {
                "group.id": connection.topic("monitor"),
                "enable.auto.commit": False,
                "on_commit": self._note_commit,
                # How long `close` waits for a commit while Kafka is down.
                "session.timeout.ms": 3000,
                "auto.offset.reset": "earliest",
                # A transaction ends in a marker that has an offset and is never delivered. Only
                # the end-of-partition event shows that it has been passed.
                "enable.partition.eof": True,
                "fetch.wait.max.ms": 100,
                "fetch.queue.backoff.ms": 10,
                "queued.max.messages.kbytes": 16_384,
                "statistics.interval.ms": _REPORT_MS,
                "stats_cb": self._watch,
            }
        )
        self._spins, self._empty_fetches = False, 0
        self._ends: Offsets = {}
        self._fetched: Offsets = {}
        self._at_end: set[str] = set()
        self._queues: dict[str, deque[Input]] = {name: deque() for name in _MERGED}
        self._queued_bytes = dict.fromkeys(_MERGED, 0)
        self._too_far_ahead: set[str] = set()
        self._batch_was_full = False
        self._committed: Mapping[str, int] = {}
        self._commit_due_s = 0.0
        self.evaluating = False

    def close(self) -> None:
        """Close the client."""
        self._consumer.close()

    def held(self) -> dict[str, dict[int, range]]:
        """The offsets that each topic and partition holds now."""
        starts, self._ends = self._ask(OFFSET_BEGINNING), self._ask(OFFSET_END)
        return {
            name: {p: range(starts[name][p], end) for p, end in ends.items()}
            for name, ends in self._ends.items()
        }

    def delivery_positions(self) -> dict[str, int]:
        """For each receiver, the offset of the first alert that it may lack, as last committed."""

        def ask(places: list[TopicPartition], _: float) -> list[TopicPartition]:
            # A refusal of the group comes as an event, while the request only times out.
            errors = [event.error() for event in self._consumer.consume(10, 0)]
            if any(e and e.code() == KafkaError.GROUP_AUTHORIZATION_FAILED for e in errors):
                log.warning(
                    "Kafka's ACLs do not let the monitor read the group %s, so alerts that wait "
                    "for a receiver will not outlast Redis",
                    self._connection.topic("monitor"),
                )
                return places
            return self._consumer.committed(places, _COMMITTED_TIMEOUT_S)

        (place,) = self._answer(ask, [TopicPartition(self._connection.topic(topics.ALERTS), 0)])
        with suppress(msgspec.DecodeError):
            return msgspec.json.decode(place.metadata or "{}", type=dict[str, int])
        return {}

    def commit_delivery(self, positions: Mapping[str, int]) -> None:
        """Start to commit the `delivery_positions`, if they are new or it is time to."""
        if positions and (positions != self._committed or time.monotonic() >= self._commit_due_s):
            topic, text = self._connection.topic(topics.ALERTS), msgspec.json.encode(positions)
            place = TopicPartition(topic, 0, min(positions.values()), text.decode())
            self._consumer.commit(offsets=[place], asynchronous=True)
            self._committed, self._commit_due_s = positions, time.monotonic() + _COMMIT_EVERY_S

    def start(self, offsets: Offsets, *, evaluating: bool) -> None:
        """Read on from `offsets`; windows and references only if `evaluating`."""
        self._fetched = {name: dict(partitions) for name, partitions in offsets.items()}
        self.evaluating = evaluating
        self._assign()

    def poll(self, *, wait: bool = True) -> list[Input]:
        """The next batch, after a short `wait` if nothing has come."""
        wait_s = _WAIT_S if wait and not self._batch_was_full else 0
        if not self._spins:
            return self._fetch(wait_s) + self._merge()
        self._ends, records = self._ask(OFFSET_END), []
        if self._unfetched(self._partitions):
            self._assign()
            records = self._fetch(_WAIT_S)
        else:
            time.sleep(min(wait_s, _ASK_EVERY_S))
        self._consumer.unassign()
        return records + self._merge()

    def lag_records(self) -> int:
        """Records that have yet to be handed out, as of the last fetch."""
        return self._unfetched(self._partitions) + sum(map(len, self._queues.values()))

    def _assign(self) -> None:
        names = {*_COPIED, *(_MERGED if self.evaluating else ())} - self._too_far_ahead
        self._at_end.clear()
        self._consumer.assign(
            [
                TopicPartition(self._connection.topic(name), partition, offset)
                for name in names
                for partition, offset in self._fetched[name].items()
            ]
        )

    def _fetch(self, wait_s: float) -> list[Input]:
        """Take what the client has. Queue the windows and references, and return the rest."""
        records, size, count, at_once = [], 0, 0, _FEW_AT_ONCE
        while size < _BATCH_BYTES and count < _BATCH_RECORDS:
            # `consume` waits for its full count, so only the first record is waited for.
            if not (messages := self._consumer.consume(*((at_once, 0) if count else (1, wait_s)))):
                break
            count += len(messages)
            found = self._records(messages)
            # Other records are large, but rejections are small and may be many.
            at_once = _FLOOD_AT_ONCE if len(found) < len(messages) / 2 else _FEW_AT_ONCE
            for record in found:
                size += (record_bytes := len(record.value or b""))
                if record.topic in _MERGED:
                    self._queues[record.topic].append(record)
                    self._queued_bytes[record.topic] += record_bytes
                else:
                    records.append(record)
        return records

    def _merge(self) -> list[Input]:
        """Queued records in the broker's order, for as long as no earlier one is still to come."""
        awaited = [
            queue
            for name, queue in self._queues.items()
            if name not in self._at_end and self._unfetched([name])
        ]
        records: list[Input] = []
        size, self._batch_was_full = 0, False
        while all(awaited) and any(self._queues.values()) and not self._batch_was_full:
            queue = min(filter(None, self._queues.values()), key=lambda q: q[0].timestamp_ms)
            records.append(record := queue.popleft())
            size += (record_bytes := len(record.value or b""))
            self._queued_bytes[record.topic] -= record_bytes
            self._batch_was_full = size >= _BATCH_BYTES or len(records) >= _BATCH_RECORDS
        ahead = {
            name
            for name, queued in self._queued_bytes.items()
            if queued > (0 if name in self._too_far_ahead else _MOST_AHEAD_BYTES)
        }
        if ahead != self._too_far_ahead:
            self._too_far_ahead = ahead
            self._assign()
        return records

    def _records(self, messages: list[Any]) -> list[Input]:
        """The messages as inputs, with each run of rejections as one."""
        records: list[Input] = []
        for topic, run in groupby(messages, Message.topic):
            some = list(run)
            if self._short.get(topic or "") == topics.REJECTED and not any(
                map(Message.error, some)
            ):
                if last := self._record(some[-1]):
                    values = filter(None, map(Message.value, some))
                    records.append(last._replace(value=b"\n".join(values)))
            else:
                records += filter(None, map(self._record, some))
        return records

    def _record(self, message: Any) -> Input | None:
        error = message.error()
        if error and error.code() != KafkaError._PARTITION_EOF:
            check_allowed(error, self._connection, f"read {message.topic() or 'its topics'}")
            if error.fatal():
                raise self._unusable(error)
            client_log.info("%s", error.str())
            return None
        name, partition = self._short[message.topic()], message.partition()
        offset, fetched = message.offset(), self._fetched[name]
        if error:
            self._at_end.add(name)
            if offset <= fetched[partition]:
                return None
            fetched[partition] = offset
            return Input(name, partition, offset - 1, 0, None)
        if offset < fetched[partition]:
            raise ServerError(f"Kafka has gone back to an earlier offset of {message.topic()}")
        self._at_end.discard(name)
        fetched[partition] = offset + 1
        return Input(name, partition, offset, message.timestamp()[1], message.value() or b"")

    def _unfetched(self, names: Iterable[str]) -> int:
        lag = 0
        for name in names:
            for partition, offset in self._fetched[name].items():
                place = TopicPartition(self._connection.topic(name), partition)
                _, end = self._consumer.get_watermark_offsets(place, cached=True)
                lag += max(end, self._ends[name][partition], offset) - offset
        return lag

    def _ask(self, which: int) -> Offsets:
        """Each partition's first or end offset."""
        places = [
            TopicPartition(self._connection.topic(name), partition, which)
            for name, partitions in self._partitions.items()
            for partition in partitions
        ]
        offsets: Offsets = {name: {} for name in self._partitions}
        for place in self._answer(self._consumer.offsets_for_times, places):
            offsets[self._short[place.topic]][place.partition] = place.offset
        return offsets

    def _answer(
        self, request: Callable[..., list[TopicPartition]], places: list[TopicPartition]
    ) -> list[TopicPartition]:
        """Repeat a request that fails, as it does until a new partition or group has its leader."""
        deadline_s = time.monotonic() + _PATIENCE_S
        while True:
            try:
                found = request(places, _TIMEOUT_S)
                if not (error := next((place.error for place in found if place.error), None)):
                    return found
            except KafkaException as failure:
                error = failure.args[0]
            check_allowed(error, self._connection, f"describe {self._connection.topic('*')}")
            if time.monotonic() > deadline_s:
                raise self._unusable(error)
            time.sleep(_WAIT_S)

    def _watch(self, statistics: str) -> None:
        """Notice a broker that answers an empty fetch at once, as the lite one does.

        librdkafka would ask it again without pause, using a whole core. From then on `poll` asks
        for the end offsets, and fetches only when there is something to read.
        """
        counts = msgspec.json.decode(statistics, type=_RequestCounts)
        empty = counts.tx - counts.rxmsgs
        self._spins |= empty - self._empty_fetches > _MOST_EMPTY_FETCHES
        self._empty_fetches = empty

    def _note_commit(self, error: KafkaError | None, _: object) -> None:
        if error:
            client_log.info("cannot commit the alerts' delivery position: %s", error.str())
            self._commit_due_s = time.monotonic() + _TIMEOUT_S

    def _unusable(self, error: KafkaError) -> ServerError:
        return ServerError(f"cannot use Kafka at {self._connection.kafka}: {error.str()}")

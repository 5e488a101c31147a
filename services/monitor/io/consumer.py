"""The monitor's input. librdkafka reconnects by itself, so an outage is only a pause."""

import time
from collections.abc import Iterable
from typing import Any

import msgspec
from confluent_kafka import (
    OFFSET_BEGINNING,
    OFFSET_END,
    Consumer,
    KafkaError,
    KafkaException,
    TopicPartition,
)

from hushmeter.deployment import Deployment
from hushmeter.errors import ServerError
from hushmeter.kafka import topics
from hushmeter.kafka.connection import Connection
from services.monitor.history.backlog import Offsets
from services.monitor.io.producer import SAID, check_allowed, client_log, client_options
from services.monitor.session import Input

# What earlier monitors said is read before any judging, so that none of it is said again.
_COPIED = (*SAID, topics.STATUS, topics.ENERGY)
_BATCH_BYTES = 4 << 20
_BATCH_RECORDS = 20_000
_WAIT_S = 0.05
_ASK_EVERY_S = 0.015
_TIMEOUT_S = 10
# In each report of the client's counts. A broker that waits for data sees two or three.
_REPORT_MS, _MOST_EMPTY_FETCHES = 200, 200


class _Counts(msgspec.Struct):
    # Requests sent and records received.
    tx: int
    rxmsgs: int


class MonitorConsumer:
    """Reads the monitor's topics from given offsets, with no consumer group."""

    def __init__(self, connection: Connection, deployment: Deployment) -> None:
        self._connection = connection
        specs = topics.topic_specs(deployment)
        names = (*_COPIED, topics.AGGREGATES, topics.REFERENCE)
        self._partitions = {name: range(specs[name].partitions) for name in names}
        self._short = {connection.topic(name): name for name in names}
        options = client_options(connection) | {
            # Required by the client, though no group is joined and no offset committed.
            "group.id": connection.topic("monitor"),
            "enable.auto.commit": False,
            "auto.offset.reset": "earliest",
            "fetch.wait.max.ms": 100,
            "fetch.queue.backoff.ms": 10,
            "queued.max.messages.kbytes": 16_384,
        }
        # References have their own client, so that they can be read level with the windows.
        watched = {"statistics.interval.ms": _REPORT_MS, "stats_cb": self._watch}
        self._main, self._references = Consumer(options), Consumer(options | watched)
        self._spins, self._empty_fetches = False, 0
        self._ends: Offsets = {}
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
        starts, ends = self._ask(OFFSET_BEGINNING), self._ask(OFFSET_END)
        return {
            name: {p: range(starts[name][p], end) for p, end in ends[name].items()} for name in ends
        }

    def start(self, offsets: Offsets, *, judging: bool) -> None:
        """Read on from `offsets`; windows and references only if `judging`."""
        self._next = {name: dict(partitions) for name, partitions in offsets.items()}
        self.judging = judging
        self._main.assign(self._places([*_COPIED, topics.AGGREGATES] if judging else _COPIED))
        if judging:
            self._references.assign(self._places([topics.REFERENCE]))

    def poll(self) -> list[Input]:
        """The next batch, after a short wait if nothing has come."""
        if not self._spins:
            return self._read(_WAIT_S)
        self._ends = self._ask(OFFSET_END)
        if not self.lag_records():
            records = []
            time.sleep(_ASK_EVERY_S)
        else:
            self.start(self._next, judging=True)
            records = self._read(_WAIT_S if self._lag([*_COPIED, topics.AGGREGATES]) else 0)
        self._main.unassign()
        self._references.unassign()
        return records

    def lag_records(self) -> int:
        """Records that have yet to be read, as of the last fetch."""
        return self._lag(self._partitions)

    def _ask(self, which: int) -> Offsets:
        """Each partition's first or end offset. A new partition may not have its leader yet."""
        deadline_s = time.monotonic() + _TIMEOUT_S
        places = [
            TopicPartition(self._connection.topic(name), partition, which)
            for name, partitions in self._partitions.items()
            for partition in partitions
        ]
        while True:
            try:
                found = self._main.offsets_for_times(places, _TIMEOUT_S)
                if not (error := next((place.error for place in found if place.error), None)):
                    break
            except KafkaException as failure:
                error = failure.args[0]
            check_allowed(error, self._connection, f"describe {self._connection.topic('*')}")
            if time.monotonic() > deadline_s:
                raise ServerError(f"cannot use Kafka at {self._connection.kafka}: {error.str()}")
            time.sleep(_WAIT_S)
        offsets: Offsets = {name: {} for name in self._partitions}
        for place in found:
            offsets[self._short[place.topic]][place.partition] = place.offset
        return offsets

    def _watch(self, statistics: str) -> None:
        """Notice a broker that answers an empty fetch at once, as the lite one does.

        librdkafka would ask it again without pause, using a whole core. From then on `poll` asks
        for the end offsets, and fetches only when there is something to read.
        """
        counts = msgspec.json.decode(statistics, type=_Counts)
        empty = counts.tx - counts.rxmsgs
        self._spins |= empty - self._empty_fetches > _MOST_EMPTY_FETCHES
        self._empty_fetches = empty

    def _read(self, wait_s: float) -> list[Input]:
        records: list[Input] = []
        if not self._references_behind:
            self._drain(self._main, records, wait_s, 32)
        if self.judging:
            # While windows lag, references stay level with them by the broker's clock: ahead,
            # they would pile up in Redis, and behind, windows would have to be judged again.
            windows_ms = self._newest_ms[topics.AGGREGATES]
            until_ms = windows_ms if self._lag([topics.AGGREGATES]) else None
            wait_s = _WAIT_S if self._lag([topics.REFERENCE]) else 0
            full = self._drain(self._references, records, wait_s, 256, until_ms)
            self._references_behind = full and self._newest_ms[topics.REFERENCE] < windows_ms
        return records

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
                    self._report(error, message.topic())
                else:
                    records.append(self._record(message))
            if not messages or size >= _BATCH_BYTES or len(records) >= most:
                return bool(messages)
        return False

    def _report(self, error: KafkaError, topic: str | None) -> None:
        check_allowed(error, self._connection, f"read {topic or 'its topics'}")
        if error.fatal():
            raise ServerError(f"cannot use Kafka at {self._connection.kafka}: {error.str()}")
        client_log.info("%s", error.str())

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
                if self._ends:
                    end = self._ends[name][partition]
                else:
                    place = TopicPartition(self._connection.topic(name), partition)
                    _, end = consumer.get_watermark_offsets(place, cached=True)
                lag += max(0, end - offset)
        return lag

    def _places(self, names: Iterable[str]) -> list[TopicPartition]:
        return [
            TopicPartition(self._connection.topic(name), partition, offset)
            for name in names
            for partition, offset in self._next[name].items()
        ]

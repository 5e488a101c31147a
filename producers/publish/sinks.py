"""The two forms in which a fleet's noisy readings go to Kafka: frames, or a JSON record each."""

from collections.abc import Iterator
from typing import Protocol

import msgspec
import numpy as np
from confluent_kafka import KafkaError, Message, Producer
from numpy.typing import NDArray

from hushmeter.deployment import Deployment
from hushmeter.errors import ServerError
from hushmeter.ids import Ids, decode_ids, hash_ids, partition_of
from hushmeter.kafka import topics
from hushmeter.kafka.connection import Connection
from hushmeter.limits import MAX_FRAME_METERS, MAX_FRAME_READINGS
from hushmeter.units import format_time
from hushmeter.wire.frames import Frame, Roster, narrowed
from hushmeter.wire.messages import Reading
from producers.publish.producer import ConfirmingProducer

Noisy = NDArray[np.int32]
Present = NDArray[np.bool_] | None

# Together these keep a frame under 1 MB, however little of it compresses.
_ROSTER_BYTES = 400_000
_GRID_BYTES = 2 * MAX_FRAME_READINGS
_LISTED_READINGS = 45_000


class Sink(Protocol):
    """Takes noisy readings with a row for each step and a column for each meter."""

    def send(self, first_step: int, noisy: Noisy, present: Present) -> None: ...

    def confirm(self) -> None: ...


class Framer:
    """Cuts a fixed fleet's readings into frames."""

    def __init__(
        self, deployment: Deployment, meters: Ids, feeders: Ids, scale_w: NDArray[np.int32]
    ) -> None:
        self._interval_s = deployment.interval_s
        self._groups: list[tuple[int, NDArray[np.intp], Roster]] = []
        owners = partition_of(hash_ids(meters), deployment.partitions)
        for partition in np.unique(owners).tolist():
            members = np.flatnonzero(owners == partition)
            pending = np.array_split(members, -(-len(members) // MAX_FRAME_METERS))
            while pending:
                columns = pending.pop(0)
                roster = Roster.of(meters[columns], feeders[columns], scale_w[columns])
                if len(roster.encoded) > _ROSTER_BYTES:
                    pending[:0] = np.array_split(columns, 2)
                else:
                    self._groups.append((partition, columns, roster))

    def frames(
        self, first_step: int, noisy: Noisy, present: Present
    ) -> Iterator[tuple[int, Frame]]:
        """Each frame with its partition. A partition's frames come oldest first."""
        widest = max(len(roster) for _, _, roster in self._groups)
        grid = narrowed(noisy)
        most = _GRID_BYTES // grid.itemsize if present is None else _LISTED_READINGS
        rows_at_once = max(most // widest, 1)
        for row in range(0, len(noisy), rows_at_once):
            rows, step = slice(row, row + rows_at_once), first_step + row
            for partition, columns, roster in self._groups:
                watts = grid[rows].take(columns, axis=1).ravel()
                if present is None or (here := present[rows].take(columns, axis=1)).all():
                    yield partition, Frame(self._interval_s, step, roster, watts)
                    continue
                positions = np.flatnonzero(here)
                for start in range(0, len(positions), _LISTED_READINGS):
                    some = positions[start : start + _LISTED_READINGS]
                    yield partition, Frame(self._interval_s, step, roster, watts[some], some)


class FrameSink:
    """Frames, to the `readings` topic."""

    def __init__(self, sender: ConfirmingProducer, framer: Framer) -> None:
        self._sender, self._framer = sender, framer
        self.bytes_sent = 0

    def send(self, first_step: int, noisy: Noisy, present: Present) -> None:
        for partition, frame in self._framer.frames(first_step, noisy, present):
            value = frame.encode()
            self._sender.send(topics.READINGS, partition, value)
            self.bytes_sent += len(value)

    def confirm(self) -> None:
        self._sender.confirm()


class JsonSink:
    """A record for each reading, to `readings-json`, as outside producers send them.

    It uses confluent-kafka, since kafka-python cannot send records as fast as the gateway reads.
    """

    def __init__(
        self,
        connection: Connection,
        interval_s: int,
        meters: Ids,
        feeders: Ids,
        scale_w: NDArray[np.int32],
    ) -> None:
        self._topic, self._interval_s = connection.topic(topics.READINGS_JSON), interval_s
        self._meters, self._feeders = decode_ids(meters), decode_ids(feeders)
        self._scales_w = scale_w.tolist()
        self._failure: KafkaError | None = None
        self.bytes_sent = 0
        self._producer = Producer(
            connection.confluent_options()
            | {
                "enable.idempotence": True,
                "linger.ms": 20,
                "message.timeout.ms": 0,
                "delivery.report.only.error": True,
                "on_delivery": self._on_failure,
                "log_level": 2,
            }
        )

    def send(self, first_step: int, noisy: Noisy, present: Present) -> None:
        encode, produce = msgspec.json.Encoder().encode, self._producer.produce
        for row, watts in enumerate(noisy):
            time = [format_time((first_step + row) * self._interval_s)] * len(watts)
            readings = list(
                map(Reading, self._meters, time, watts.tolist(), self._scales_w, self._feeders)
            )
            if present is not None:
                readings = [readings[column] for column in np.flatnonzero(present[row]).tolist()]
            values = list(map(encode, readings))
            self.bytes_sent += sum(map(len, values))
            for reading, value in zip(readings, values, strict=True):
                while True:
                    try:
                        produce(self._topic, value, reading.meter)
                        break
                    except BufferError:
                        self._producer.poll(0.005)

    def confirm(self) -> None:
        while self._producer.flush(0.5):
            pass
        if self._failure:
            raise ServerError(f"Kafka refused readings: {self._failure.str()}")

    def _on_failure(self, error: KafkaError | None, message: Message) -> None:
        self._failure = self._failure or error

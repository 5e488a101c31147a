"""The two forms in which a fleet's noisy readings go to Kafka: frames, or a JSON record each."""

from collections.abc import Iterable
from itertools import repeat
from typing import Protocol

import msgspec
import numpy as np
from confluent_kafka import KafkaError, Message, Producer
from numpy.typing import NDArray

from hushmeter.errors import ServerError
from hushmeter.ids import Ids, decode_ids
from hushmeter.kafka import topics
from hushmeter.kafka.connection import Connection
from hushmeter.units import format_time
from hushmeter.wire.frames import Frame
from hushmeter.wire.messages import Reading
from producers.publish.framer import Framer, Noisy, Present
from producers.publish.producer import ConfirmingProducer
from producers.publish.transit import LooseReadings

# JSON records made at once, which bounds the memory that their objects take.
_JSON_CHUNK = 65_536


class Sink(Protocol):
    """A destination for a fixed fleet's noisy readings."""

    # Whether each reading is a record of its own, and so has a place in the order of arrival.
    one_to_a_record: bool
    bytes_sent: int

    def send(self, first_step: int, noisy: Noisy, present: Present) -> None:
        """Send a grid with a row for each step and a column for each meter."""

    def send_loose(self, loose: LooseReadings) -> None:
        """Send readings of any steps and meters."""

    def confirm(self) -> None:
        """Return once Kafka has confirmed all that was sent."""


class FrameSink:
    """A sink that sends frames to the `readings` topic."""

    one_to_a_record: bool = False

    def __init__(self, producer: ConfirmingProducer, framer: Framer) -> None:
        self._producer, self._framer = producer, framer
        self.bytes_sent = 0

    def send(self, first_step: int, noisy: Noisy, present: Present) -> None:
        self._send(self._framer.frames(first_step, noisy, present))

    def send_loose(self, loose: LooseReadings) -> None:
        self._send(self._framer.loose_frames(loose))

    def confirm(self) -> None:
        self._producer.confirm()

    def _send(self, frames: Iterable[tuple[int, Frame]]) -> None:
        for partition, frame in frames:
            value = frame.encode()
            self._producer.send(topics.READINGS, partition, value)
            self.bytes_sent += len(value)


class DivertingSink:
    """A sink for meters that, for some steps, declare another feeder or scale, as `other` does."""

    one_to_a_record: bool = False

    def __init__(self, main: Sink, other: Sink, columns: NDArray[np.intp], steps: range) -> None:
        self._main, self._other, self._columns, self._steps = main, other, columns, steps
        self.bytes_sent = 0

    def send(self, first_step: int, noisy: Noisy, present: Present) -> None:
        present = np.ones(noisy.shape, bool) if present is None else present
        diverted = np.zeros(noisy.shape, bool)
        rows = slice(*(max(step - first_step, 0) for step in (self._steps.start, self._steps.stop)))
        diverted[rows, self._columns] = True
        self._other.send(first_step, noisy, present & diverted)
        self._main.send(first_step, noisy, present & ~diverted)

    def send_loose(self, loose: LooseReadings) -> None:
        diverted = (loose.steps >= self._steps.start) & (loose.steps < self._steps.stop)
        diverted &= np.isin(loose.columns, self._columns)
        self._other.send_loose(loose.take(diverted))
        self._main.send_loose(loose.take(~diverted))

    def confirm(self) -> None:
        self._other.confirm()
        self._main.confirm()


class JsonSink:
    """A sink that sends a record for each reading to `readings-json`, as outside producers do.

    It uses confluent-kafka, since kafka-python cannot send records as fast as the gateway reads.
    """

    one_to_a_record: bool = True

    def __init__(
        self,
        connection: Connection,
        interval_s: int,
        meters: Ids,
        feeders: Ids,
        scale_w: NDArray[np.int32],
    ) -> None:
        self._topic, self._interval_s = connection.topic(topics.READINGS_JSON), interval_s
        self._meters = np.array(decode_ids(meters), object)
        self._feeders = np.array(decode_ids(feeders), object)
        self._scale_w = scale_w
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
        self.send_loose(LooseReadings.of_grid(first_step, noisy, present))

    def send_loose(self, loose: LooseReadings) -> None:
        for start in range(0, len(loose), _JSON_CHUNK):
            self._send(loose.take(slice(start, start + _JSON_CHUNK)))

    def confirm(self) -> None:
        while self._producer.flush(0.5):
            pass
        if self._failure:
            raise ServerError(f"Kafka refused readings: {self._failure.str()}")

    def _send(self, loose: LooseReadings) -> None:
        steps, step_index = np.unique(loose.steps, return_inverse=True)
        times = np.array([format_time(step * self._interval_s) for step in steps.tolist()], object)
        meters = self._meters[loose.columns].tolist()
        readings = map(
            Reading,
            meters,
            times[step_index].tolist(),
            loose.watts.tolist(),
            self._scale_w[loose.columns].tolist(),
            self._feeders[loose.columns].tolist(),
            repeat(self._interval_s),
        )
        values = list(map(msgspec.json.Encoder().encode, readings))
        self.bytes_sent += sum(map(len, values))
        for meter, value in zip(meters, values, strict=True):
            while True:
                try:
                    self._producer.produce(self._topic, value, meter)
                    break
                except BufferError:
                    self._producer.poll(0.005)

    def _on_failure(self, error: KafkaError | None, message: Message) -> None:
        self._failure = self._failure or error

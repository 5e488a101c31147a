"""Batches of records that Kafka confirms whole, for a sender that keeps its own copy until then."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from kafka import KafkaProducer
from kafka.errors import KafkaError

from hushmeter.errors import ServerError
from hushmeter.kafka.clients import kafka_client
from hushmeter.kafka.connection import Connection
from hushmeter.kafka.topics import READINGS_JSON

_TIMEOUT_S = 10

# Takes each record's topic by its short name, its key and its value.
SendBatch = Callable[[Iterable[tuple[str, bytes, bytes]]], None]


@contextmanager
def batch_sender(connection: Connection) -> Iterator[SendBatch]:
    """A function that returns once Kafka has a batch. Any failure ends the `with` block."""
    with kafka_client(
        KafkaProducer,
        connection,
        acks="all",
        # Repeats are harmless, and without it a sender needs no right but to write the topic.
        enable_idempotence=False,
        max_in_flight_requests_per_connection=1,
        allow_auto_create_topics=False,
        max_block_ms=3000,
        request_timeout_ms=_TIMEOUT_S * 500,
        delivery_timeout_ms=_TIMEOUT_S * 1000,
        metrics_enabled=False,
    ) as producer:

        def send(records: Iterable[tuple[str, bytes, bytes]]) -> None:
            for future in [
                producer.send(connection.topic(name), value, key=key)
                for name, key, value in records
            ]:
                future.get(timeout=_TIMEOUT_S)

        topic = connection.topic(READINGS_JSON)
        try:
            producer.partitions_for(topic)
        except KafkaError as error:
            raise ServerError(
                f"Kafka at {connection.kafka} has no topic {topic} that we may write "
                f"({type(error).__name__}); check --namespace, and that the deployment is running"
            ) from None
        try:
            yield send
        except KafkaError:
            # Closing would otherwise wait out the outage, for records that the sender still has.
            producer.close(timeout=0)
            raise

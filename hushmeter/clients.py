"""kafka-python clients for one-off work, with their failures turned into one clear line."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from typing import NamedTuple

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition
from kafka.errors import KafkaError

from hushmeter.connection import Connection
from hushmeter.errors import InputError, ServerError

CONNECT_TIMEOUT_MS = 5000
_SILENCE_TIMEOUT_S = 60


class Record(NamedTuple):
    """A Kafka record. A missing value is empty."""

    partition: int
    offset: int
    timestamp_ms: int
    key: bytes | None
    value: bytes


@contextmanager
def kafka_errors(connection: Connection) -> Iterator[None]:
    """Raise a `ServerError` for any failure of kafka-python within the block."""
    if not connection.kafka:
        raise InputError("say where Kafka is, with --kafka HOST:PORT or HUSHMETER_KAFKA")
    try:
        yield
    except KafkaError as error:
        raise ServerError(f"cannot use Kafka at {connection.kafka}: {error}") from error


@contextmanager
def admin_client(connection: Connection) -> Iterator[KafkaAdminClient]:
    """An admin client, closed on leaving."""
    options = connection.kafka_python_options() | {"bootstrap_timeout_ms": CONNECT_TIMEOUT_MS}
    with kafka_errors(connection), closing(KafkaAdminClient(**options)) as admin:
        yield admin


@contextmanager
def confirmed_sender(connection: Connection) -> Iterator[Callable[..., None]]:
    """A `send(topic's short name, value, partition=None)` that returns once Kafka confirms."""
    options = connection.kafka_python_options()
    with kafka_errors(connection), closing(KafkaProducer(acks="all", **options)) as producer:

        def send(name: str, value: bytes, partition: int | None = None) -> None:
            producer.send(connection.topic(name), value, partition=partition).get()

        yield send


@contextmanager
def _reader(
    connection: Connection, name: str
) -> Iterator[tuple[KafkaConsumer, list[TopicPartition]]]:
    topic = connection.topic(name)
    with (
        kafka_errors(connection),
        closing(
            KafkaConsumer(
                **connection.kafka_python_options(),
                bootstrap_timeout_ms=CONNECT_TIMEOUT_MS,
                enable_auto_commit=False,
                auto_offset_reset="earliest",
                allow_auto_create_topics=False,
                fetch_max_wait_ms=50,
                max_partition_fetch_bytes=4 << 20,
            )
        ) as consumer,
    ):
        partitions = consumer.partitions_for_topic(topic)
        if not partitions:
            raise ServerError(f"Kafka at {connection.kafka} has no topic {topic}")
        yield consumer, [TopicPartition(topic, partition) for partition in sorted(partitions)]


def topic_offsets(connection: Connection, name: str) -> dict[int, range]:
    """The offsets that each partition of a topic holds now."""
    with _reader(connection, name) as (consumer, partitions):
        starts, ends = consumer.beginning_offsets(partitions), consumer.end_offsets(partitions)
        return {tp.partition: range(starts[tp], ends[tp]) for tp in partitions}


def read_topic(
    connection: Connection, name: str, offsets: Mapping[int, range] | None = None
) -> Iterator[Record]:
    """The records at `offsets`, by default all that a topic holds now; each partition in order."""
    with _reader(connection, name) as (consumer, partitions):
        if offsets is None:
            starts, ends = consumer.beginning_offsets(partitions), consumer.end_offsets(partitions)
            offsets = {tp.partition: range(starts[tp], ends[tp]) for tp in partitions}
        unread = {tp: offsets[tp.partition] for tp in partitions if offsets.get(tp.partition)}
        if unread:
            consumer.assign(list(unread))
        for tp, wanted in unread.items():
            consumer.seek(tp, wanted.start)
        heard_s = time.monotonic()
        while unread:
            for tp, batch in consumer.poll(timeout_ms=200, max_records=5000).items():
                for r in batch:
                    if r.offset in offsets[tp.partition]:
                        yield Record(r.partition, r.offset, r.timestamp, r.key, r.value or b"")
                heard_s = time.monotonic()
            for tp in [tp for tp, wanted in unread.items() if consumer.position(tp) >= wanted.stop]:
                consumer.pause(tp)
                del unread[tp]
            if time.monotonic() - heard_s > _SILENCE_TIMEOUT_S:
                raise ServerError(f"Kafka at {connection.kafka} stopped sending {name}")

"""kafka-python clients for one-off work, with their failures turned into one clear line."""

import socket
import ssl
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, closing, contextmanager
from typing import Any, NamedTuple, TypeVar

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition
from kafka.errors import (
    AuthorizationError,
    KafkaConnectionError,
    KafkaError,
    KafkaTimeoutError,
    NodeNotReadyError,
    SaslAuthenticationFailedError,
    UnsupportedSaslMechanismError,
)
from kafka.net.compat import KafkaNetClient
from kafka.net.manager import KafkaConnectionManager
from kafka.net.selector import NetworkSelector

from hushmeter.errors import AccessDenied, InputError, ServerError
from hushmeter.kafka.connection import Connection

T = TypeVar("T")

ALL_OFFSETS = range(2**62)
CONNECT_TIMEOUT_MS = 5000
# A broker that has accepted the connection is there, however busy, so it gets longer to answer.
_LOGIN_TIMEOUT_S = 30
_FAILOVER_TIMEOUT_S = 20
_LOGIN_ERRORS = (SaslAuthenticationFailedError, UnsupportedSaslMechanismError)
_SILENCE_TIMEOUT_S = 60
# A new client waits this long before it may ask for a topic's partitions; the default is 100.
_METADATA_BACKOFF_MS = 10
# A broker may hear of a new topic a moment after its peers.
_NEW_TOPIC_WAIT_S = 1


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
        raise InputError("say where Kafka is, with --kafka HOST:PORT or --data-dir DIR")
    try:
        yield
    except KafkaError as error:
        cause = _explain(connection, error)
        kind = AccessDenied if isinstance(error, AuthorizationError) else ServerError
        raise kind(f"cannot use Kafka at {connection.kafka}: {cause}") from error


def _explain(connection: Connection, error: KafkaError) -> str:
    security = connection.kafka_security
    if isinstance(error, _LOGIN_ERRORS):
        return (
            f"it refused the login of {security.username} by {security.sasl_mechanism}; "
            "check the user name, the password and --kafka-sasl-mechanism"
        )
    if isinstance(error, AuthorizationError):
        return f"its ACLs do not allow this ({error})"
    if isinstance(error, KafkaTimeoutError) and "bootstrap" in str(error):
        return _why_unreachable(connection)
    return " ".join(str(error).split())


def _why_unreachable(connection: Connection) -> str:
    """kafka-python reports only a time-out, so try the first broker by hand."""
    security = connection.kafka_security
    host, _, port = connection.kafka.split(",")[0].rpartition(":")
    host = host.strip("[]")
    try:
        with socket.create_connection((host, int(port)), timeout=2) as plain:
            plain.settimeout(_LOGIN_TIMEOUT_S)
            try:
                if security.tls:
                    security.ssl_context().wrap_socket(plain, server_hostname=host).close()
            except ssl.SSLCertVerificationError as error:
                return f"its certificate is refused ({error.verify_message}); see --kafka-ca-file"
            except OSError:
                return "the TLS handshake failed; it may not speak TLS, or want --kafka-cert-file"
    except (OSError, UnicodeError) as error:
        return str(getattr(error, "strerror", None) or error).lower()
    return (
        f"it does not answer as a {security.protocol} broker; check the port, --kafka-tls, "
        "--kafka-username, --kafka-sasl-mechanism and --kafka-cert-file"
    )


class _ConnectionManager(KafkaConnectionManager):  # type: ignore[misc]
    """kafka-python's connection manager, mended to name a refused login, and to close cleanly."""

    _refusal: KafkaError | None = None

    def get_connection(self, *args: Any, **options: Any) -> Any:
        if self._refusal:
            raise self._refusal
        link = super().get_connection(*args, **options)
        if not self.bootstrapped:
            link.init_future.add_errback(self._note)
        return link

    def _note(self, error: Exception) -> None:
        if isinstance(error, _LOGIN_ERRORS):
            self._refusal = error

    async def _connect(self, node: Any, conn: Any, **options: Any) -> None:
        if not self.bootstrapped:
            options["timeout_at"] = time.monotonic() + _LOGIN_TIMEOUT_S
        await super()._connect(node, conn, **options)

    async def _build_transport(self, node: Any, timeout_at: float) -> Any:
        connect_by_s = min(timeout_at, time.monotonic() + CONNECT_TIMEOUT_MS / 1000)
        transport = await super()._build_transport(node, connect_by_s)
        receive = transport._sock_recv

        # A broker refuses a login and then hangs up. If both have arrived by the time that it
        # reads, kafka-python drops the refusal. The next read finds the hang-up again.
        def receive_before_hang_up() -> tuple[bytes, Exception | None]:
            data, error = receive()
            return data, None if data else error

        transport._sock_recv = receive_before_hang_up
        return transport

    def close(self, node_id: object = None, timeout_ms: int | None = None) -> None:
        # kafka-python would close the sockets while its thread reads them, and log a traceback.
        if node_id is None:
            self._net.stop()
        super().close(node_id, timeout_ms)

    def bootstrap(self, *args: Any, **options: Any) -> None:
        try:
            super().bootstrap(*args, **options)
        except KafkaError as error:
            # The client's constructor fails, so nobody else can stop its thread.
            self.close()
            self._net.close()
            raise self._refusal or error from None


def _network(**config: Any) -> KafkaNetClient:
    selector = NetworkSelector(**config)
    connections = _ConnectionManager(selector, **config)
    connections.cluster.config["retry_backoff_ms"] = _METADATA_BACKOFF_MS
    return KafkaNetClient(selector, connections)


@contextmanager
def kafka_client(kind: Callable[..., Any], connection: Connection, **options: Any) -> Iterator[Any]:
    """A connected client of that `kind`, closed on leaving."""
    options |= {"bootstrap_timeout_ms": CONNECT_TIMEOUT_MS, "kafka_client": _network}
    with (
        kafka_errors(connection),
        closing(kind(**connection.kafka_python_options(), **options)) as client,
    ):
        yield client


def despite_a_lost_broker(attempt: Callable[[], T]) -> T:
    """Repeat `attempt` while a cluster that answers still names a broker that does not.

    An admin client does not retry, and a cluster takes some seconds to notice a death.
    """
    deadline_s = time.monotonic() + _FAILOVER_TIMEOUT_S
    while True:
        try:
            return attempt()
        except ServerError as error:
            lost = isinstance(error.__cause__, (KafkaConnectionError, NodeNotReadyError))
            if not lost or time.monotonic() > deadline_s:
                raise
        time.sleep(0.25)


def admin_client(connection: Connection) -> AbstractContextManager[KafkaAdminClient]:
    """An admin client, closed on leaving."""
    return kafka_client(KafkaAdminClient, connection)


@contextmanager
def confirmed_sender(connection: Connection) -> Iterator[Callable[..., None]]:
    """A `send(topic's short name, value, partition=None)` that returns once Kafka confirms."""
    with kafka_client(KafkaProducer, connection, acks="all") as producer:

        def send(name: str, value: bytes, partition: int | None = None) -> None:
            producer.send(connection.topic(name), value, partition=partition).get()

        yield send


@contextmanager
def _reader(
    connection: Connection, name: str
) -> Iterator[tuple[KafkaConsumer, list[TopicPartition]]]:
    topic = connection.topic(name)
    with kafka_client(
        KafkaConsumer,
        connection,
        enable_auto_commit=False,
        auto_offset_reset="earliest",
        allow_auto_create_topics=False,
        isolation_level="read_committed",
        fetch_max_wait_ms=50,
        max_partition_fetch_bytes=4 << 20,
    ) as consumer:
        deadline_s = time.monotonic() + _NEW_TOPIC_WAIT_S
        while not (partitions := consumer.partitions_for_topic(topic)):
            if time.monotonic() > deadline_s:
                raise ServerError(f"Kafka at {connection.kafka} has no topic {topic}")
            time.sleep(0.05)
        yield consumer, [TopicPartition(topic, partition) for partition in sorted(partitions)]


def topic_offsets(connection: Connection, name: str) -> dict[int, range]:
    """The offsets that each partition of a topic holds now, up to any open transaction."""
    with _reader(connection, name) as (consumer, partitions):
        starts, ends = consumer.beginning_offsets(partitions), consumer.end_offsets(partitions)
        return {tp.partition: range(starts[tp], ends[tp]) for tp in partitions}


def read_topic(
    connection: Connection, name: str, offsets: Mapping[int, range] | None = None
) -> Iterator[Record]:
    """The records that a topic holds now, or those of them at `offsets`; each partition in order.

    Records of aborted transactions are left out, as they are for the workers.
    """
    with _reader(connection, name) as (consumer, partitions):
        starts, ends = consumer.beginning_offsets(partitions), consumer.end_offsets(partitions)
        unread = {}
        for tp in partitions:
            asked = ALL_OFFSETS if offsets is None else offsets.get(tp.partition, range(0))
            if held := range(max(asked.start, starts[tp]), min(asked.stop, ends[tp])):
                unread[tp] = held
        if unread:
            consumer.assign(list(unread))
        for tp, wanted in unread.items():
            consumer.seek(tp, wanted.start)
        heard_s = time.monotonic()
        while unread:
            for tp, batch in consumer.poll(timeout_ms=200, max_records=5000).items():
                for r in batch:
                    if r.offset in unread.get(tp, ()):
                        yield Record(r.partition, r.offset, r.timestamp, r.key, r.value or b"")
                heard_s = time.monotonic()
            for tp in [tp for tp, wanted in unread.items() if consumer.position(tp) >= wanted.stop]:
                consumer.pause(tp)
                del unread[tp]
            if time.monotonic() - heard_s > _SILENCE_TIMEOUT_S:
                raise ServerError(f"Kafka at {connection.kafka} stopped sending {name}")

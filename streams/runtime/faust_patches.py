"""Faust's `App`, patched where its defaults would lose or delay records.

These overrides reach into faust-streaming 0.15.3, which is why it is pinned exactly.
"""

import asyncio
import logging
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import faust
from aiokafka.errors import KafkaError
from aiokafka.producer.message_accumulator import BatchBuilder
from faust.transport.drivers import aiokafka as driver
from faust.types import TP
from mode.utils.queues import FlowControlEvent

from hushmeter.kafka.connection import Connection
from streams.runtime.faust_recovery import WholeRecoveryTables
from streams.runtime.upgrade import CLIENT_ID, WORKERS_GROUP

_log = logging.getLogger(__name__)

# How long a dead worker's partitions stand idle.
SESSION_TIMEOUT_S = 8
_ANY_SIZE = 1 << 30
_RAW = {"key_type": bytes, "value_type": bytes}


class _FlowControl(FlowControlEvent):  # type: ignore[misc]
    def resume(self) -> None:
        # Resuming empties the agents' queues, and Faust also does it while records are flowing.
        if not self.is_active():
            super().resume()


class _ConsumerThread(driver.AIOKafkaConsumerThread):  # type: ignore[misc]
    def _create_worker_consumer(self, transport: Any) -> Any:
        consumer = super()._create_worker_consumer(transport)
        # Faust fixes the wait at 1.5 s, and a partition left out of one fetch waits that long.
        consumer._fetch_max_wait_ms = 100
        consumer._isolation_level = "read_committed"
        return consumer

    async def _commit(self, offsets: Mapping[TP, int]) -> bool:
        """Commit, and ignore a failure: committed offsets only show the lag to Kafka's tools."""
        try:
            await self._ensure_consumer().commit(
                {driver.ensure_aiokafka_TP(tp): offset for tp, offset in offsets.items()}
            )
        except KafkaError as error:
            _log.debug("offsets not committed: %r", error)
            return False
        return True

    def verify_event_path(self, now: float, tp: TP) -> None:
        """Faust's check expects an ack for each event, and would log false alarms."""


class _Consumer(driver.Consumer):  # type: ignore[misc]
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._fetching = asyncio.Lock()

    def _new_consumer_thread(self) -> _ConsumerThread:
        return _ConsumerThread(self, loop=self.loop, beacon=self.beacon)

    async def _getmany(self, active_partitions: set[TP] | None, timeout: float) -> Any:
        async with self._fetching:
            fetched = await super()._getmany(active_partitions, timeout)
        return {tp: self.app.tables.apply_most(tp, records) for tp, records in fetched.items()}

    async def seek_wait(self, partitions: Mapping[TP, int]) -> None:
        """Seek for a restore, once any fetch from before the rebalance has ended.

        Faust drops what that fetch brings, and would wait for ever for those changelog records.
        """
        async with self._fetching:
            await super().seek_wait(partitions)

    def on_buffer_full(self, tp: TP) -> None:
        """Faust would pause this partition alone, and let the others run weeks ahead of it.

        Without that, a full queue holds up the fetcher, and every partition alike.
        """

    async def seek_to_committed(self) -> Mapping[TP, int]:
        """Resume where the tables are complete, whatever offset was committed."""
        offsets = self.app.resume_offsets()
        await self._thread.call_thread(self._seek_assigned, offsets)
        return offsets  # type: ignore[no-any-return]

    def _seek_assigned(self, offsets: Mapping[TP, int]) -> None:
        for tp in self._thread.assignment() & offsets.keys():
            self._thread.seek(tp, offsets[tp])


class _Producer(driver.Producer):  # type: ignore[misc]
    async def send_all(self, topic: str, partition: int, values: Sequence[bytes]) -> None:
        """Write records as one batch. Faust would make a future for each, at 50 times the cost."""
        batch = BatchBuilder(_ANY_SIZE, compression_type=0)
        for value in values:
            batch.append(timestamp=None, key=None, value=value)
        await (await self._ensure_producer().send_batch(batch, topic, partition=partition))

    async def send_built(self, topic: str, partition: int, records: int, data: bytes) -> None:
        """Write a batch that is in Kafka's format already."""
        batch = BatchBuilder(_ANY_SIZE, compression_type=0)
        batch._relative_offset, batch._buffer = records, data
        await (await self._ensure_producer().send_batch(batch, topic, partition=partition))


class _Transport(driver.Transport):  # type: ignore[misc]
    Consumer, Producer = _Consumer, _Producer


class App(faust.App):  # type: ignore[misc]
    """A Faust app with no web server, no local files and no topics of its own."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        # Where to read each input partition from after a rebalance.
        self.resume_offsets: Callable[[], Mapping[TP, int]] = dict
        super().__init__(
            connection.topic(WORKERS_GROUP),
            broker=[f"kafka://{address}" for address in connection.kafka.split(",")],
            broker_credentials=_credentials(connection),
            broker_client_id=CLIENT_ID,
            broker_session_timeout=SESSION_TIMEOUT_S,
            broker_heartbeat_interval=0.5,
            broker_rebalance_timeout=20,
            broker_request_timeout=25,
            broker_max_poll_records=64,
            consumer_max_fetch_size=2 << 20,
            consumer_metadata_max_age_ms=30_000,
            producer_request_timeout=10,
            producer_max_request_size=1 << 20,
            key_serializer="raw",
            value_serializer="raw",
            store="memory://",
            # Records are up to 1 MB each.
            stream_buffer_maxsize=64,
            stream_wait_empty=False,
            table_standby_replicas=0,
            topic_allow_declare=False,
            topic_disable_leader=True,
            web_enabled=False,
            TableManager=WholeRecoveryTables,
        )

    def raw_topic(self, name: str, partitions: int) -> Any:
        """A topic of the deployment, as bytes. Checkpoints commit offsets, so it has no acks."""
        name = self._connection.topic(name)
        return self.topic(name, partitions=partitions, acks=False, allow_empty=True, **_RAW)

    def raw_table(self, name: str, changelog: str, partitions: int) -> Any:
        """A table of bytes, restored from the deployment's topic `changelog`."""
        topic = self.raw_topic(changelog, partitions)
        return self.Table(
            name, changelog_topic=topic, partitions=partitions, recovery_buffer_size=16, **_RAW
        )

    @cached_property
    def flow_control(self) -> _FlowControl:
        return _FlowControl(loop=self.loop)

    def _new_transport(self) -> _Transport:
        return _Transport(self.conf.broker_consumer, self, loop=self.loop)

    def _create_directories(self) -> None:
        """The memory store needs none."""


def _credentials(connection: Connection) -> Any:
    security = connection.kafka_security
    context = security.ssl_context() if security.tls else None
    if not security.username:
        return context and faust.SSLCredentials(context)
    # Without the context here, and not on the app, the password would travel unencrypted.
    return faust.SASLCredentials(
        username=security.username,
        password=security.password,
        mechanism=security.sasl_mechanism,
        ssl_context=context,
    )

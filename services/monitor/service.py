"""The monitor process: sessions one after another, through outages and emptied views."""

import logging
import threading
import time
from collections.abc import Mapping
from contextlib import closing, suppress
from typing import Any

from hushmeter.errors import AccessDenied, InputError, ServerError
from hushmeter.kafka import topics
from hushmeter.kafka.clients import read_topic
from hushmeter.kafka.connection import Connection
from services.monitor.alerts.delivery import Delivery
from services.monitor.feeder_file import load_feeders
from services.monitor.io.consumer import MonitorConsumer
from services.monitor.io.producer import MonitorProducer
from services.monitor.io.records import WRITTEN, Input, KafkaSource
from services.monitor.io.redis_writer import RedisWriter, ViewLost
from services.monitor.session import Session
from services.monitor.settings import MonitorSettings

log = logging.getLogger(__name__)

# A batch has a fixed cost, so under load it is left this long to fill.
_SHORTEST_BATCH_S = 0.03
_RETRY_S = 0.5
_FAREWELL_S = 2


class Monitor:
    """The monitor's main loop. `wanted` holds the `Deployment` fields that the user set."""

    def __init__(
        self, connection: Connection, wanted: Mapping[str, Any], settings: MonitorSettings
    ) -> None:
        self._connection, self._wanted, self._settings = connection, wanted, settings
        self._store, self._producer = RedisWriter(connection), MonitorProducer(connection)
        self._delivery = Delivery(settings, connection.namespace)
        self._started = False
        self._trouble: str | None = None

    def run(self, stop: threading.Event) -> None:
        """Work until `stop` is set.

        An outage is an error only at the start. A refusal by Kafka's ACLs is one at any time.
        """
        try:
            self._check_feeder_file()
            while not stop.is_set():
                try:
                    if self._store.lead():
                        self._work(stop)
                        continue
                    self._started = True
                    self._say("another monitor is running; waiting to take over if it stops")
                    for poster in self._delivery.posters.values():
                        poster.clear()
                except ViewLost as error:
                    self._say(f"{error}; starting again")
                    continue
                except ServerError as error:
                    if not self._started or isinstance(error, AccessDenied):
                        raise
                    self._say(f"{error}; trying again")
                stop.wait(_RETRY_S)
        finally:
            for poster in self._delivery.posters.values():
                poster.close()
            self._store.close()

    def _check_feeder_file(self) -> None:
        """Refuse a bad feeder file, unless the view holds a good one to go on with."""
        try:
            if self._settings.feeder_file:
                load_feeders(self._settings.feeder_file, self._settings.fallback)
        except InputError:
            with suppress(ServerError):
                if self._store.read("exists", self._store.keys.feeder_file):
                    return
            raise

    def _work(self, stop: threading.Event) -> None:
        # What the last session sent must be in Kafka before this one looks at what was said.
        if not self._producer.flush(_FAREWELL_S):
            raise ServerError(f"Kafka at {self._connection.kafka} has yet to confirm some alerts")
        deployment = topics.open_deployment(self._connection, self._wanted)
        created_ms = min(r.timestamp_ms for r in read_topic(self._connection, topics.DEPLOYMENT))
        with closing(MonitorConsumer(self._connection, deployment)) as consumer:
            positions = consumer.delivery_positions() if self._settings.receivers else {}
            namespace, held = self._connection.namespace, consumer.held()
            source = KafkaSource(namespace, deployment, created_ms, held, positions)
            session = Session(self._store, source, self._settings, time.time)
            consumer.start(session.offsets, evaluating=session.has_read(*WRITTEN))
            self._step(session, consumer, [])
            if self._trouble:
                log.info("monitoring again")
            self._started, self._trouble = True, None
            while not stop.is_set():
                records = consumer.poll(wait=not session.is_hurried)
                started_s = time.monotonic()
                self._step(session, consumer, records)
                if not consumer.evaluating and session.has_read(*WRITTEN):
                    consumer.start(session.offsets, evaluating=True)
                elif records:
                    stop.wait(started_s + _SHORTEST_BATCH_S - time.monotonic())
            self._finish(session, consumer)

    def _step(self, session: Session, consumer: MonitorConsumer, records: list[Input]) -> None:
        session.resume.refused += self._delivery.collect(session.outbox)
        session.step(records, consumer.lag_records(), self._delivery.waiting)
        consumer.commit_delivery(session.delivery_positions())
        if consumer.evaluating:
            self._delivery.send(session.outbox, self._producer.send)
        if session.caught_up:
            self._delivery.repeat(session.registry.firing.values())
        self._producer.flush(0)

    def _finish(self, session: Session, consumer: MonitorConsumer) -> None:
        """Give what is on its way a moment to arrive. The rest stays in the outbox."""
        deadline_s = time.monotonic() + _FAREWELL_S
        with suppress(ServerError, ViewLost):
            while len(session.outbox) and time.monotonic() < deadline_s:
                self._step(session, consumer, consumer.poll())
            self._producer.flush(_FAREWELL_S)

    def _say(self, trouble: str) -> None:
        if trouble != self._trouble:
            log.warning("%s", trouble)
        self._trouble = trouble

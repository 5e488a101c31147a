"""The monitor's work on one view, from taking it over until Redis loses it. It needs no broker."""

import hashlib
import logging
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.errors import DecodeError
from hushmeter.kafka import topics
from hushmeter.units import format_time
from hushmeter.wire.alert import SEVERITY_ORDER, Alert
from hushmeter.wire.json_reading import parse_interval_start_s
from hushmeter.wire.messages import Rejection, Status, Windows, decode_json
from hushmeter.wire.reference import References
from services.monitor.alerts.builder import AlertBuilder
from services.monitor.alerts.pending import ALERTMANAGER, WEBHOOK, PendingMessage, PendingMessages
from services.monitor.analysis.stall import StallWatch
from services.monitor.history.arrivals import check_references, check_windows
from services.monitor.history.backlog import Backlog, Offsets
from services.monitor.history.feeder_history import NEVER, FeederHistory, Outcome
from services.monitor.io.energy_pages import EnergyPages
from services.monitor.io.events import Events
from services.monitor.io.redis_writer import RedisWriter
from services.monitor.io.tallies import RejectionCounts, load_alerts, save_alerts
from services.monitor.settings import MonitorSettings
from services.view.results import MonitorProgress

log = logging.getLogger(__name__)

_HEARTBEAT_S = 0.9


class Input(NamedTuple):
    """A record of one of the monitor's topics, which `topic` gives by its short name."""

    topic: str
    partition: int
    offset: int
    timestamp_ms: int
    value: bytes


class Source(NamedTuple):
    """The Kafka that a view is built from."""

    namespace: str
    deployment: Deployment
    # Tells a deployment from an earlier one of the same name.
    created_ms: int
    # The offsets that each topic and partition held when the session began.
    held: Mapping[str, Mapping[int, range]]


class _Resume(msgspec.Struct):
    created_ms: int
    # Of the settings that results depend on.
    fingerprint: str
    offsets: Offsets
    # The settings changed, so alerts found in the past are recorded without paging anyone.
    quiet: bool = False
    rejections: dict[str, tuple[int, int]] = {}


class Session:
    """Carries on from the view in `store` if it is of this source and settings, else erases it."""

    def __init__(
        self,
        store: RedisWriter,
        source: Source,
        settings: MonitorSettings,
        clock: Callable[[], float],
    ) -> None:
        self._store, self._source, self._settings, self._clock = store, source, settings, clock
        self._interval_s = source.deployment.interval_s
        self._events = Events(store)
        self._resume = self._take_over()
        # How far each topic has been read.
        self.offsets = self._resume.offsets
        self._history = FeederHistory(store, source.deployment, settings)
        self.registry, self.outbox = load_alerts(store), PendingMessages(store)
        self._builder = AlertBuilder(
            self.registry, self._history.names, self._interval_s, settings.overload_confidence
        )
        self._energy = EnergyPages(store)
        self._rejections = RejectionCounts(store, self._resume.rejections)
        self._stall = StallWatch(self.registry, source.deployment, settings.stall_after_s)
        stored = store.read("get", store.keys.progress)
        last = msgspec.json.decode(stored, type=MonitorProgress) if stored else None
        self._backlog = Backlog(self._history, last.offsets if last else self.offsets)
        self._fleet_applied_ms = last.fleet_applied_ms if last else None
        self._readings: int | None = None
        self._heartbeat_s = 0.0
        self.caught_up = False

    def has_read(self, *names: str) -> bool:
        """Whether all that these topics held at the start has been read."""
        return self._reaches(self.offsets, names)

    def step(self, records: Sequence[Input], lag_records: int = 0, undelivered: int = 0) -> None:
        """Apply a batch, which may be empty, and commit. `ViewLost` ends the session.

        1. Copy energy, rejections, status and sent alerts; judge windows and references.
        2. Settle alerts, but only once caught up: an earlier monitor may have seen further.
        3. Commit results, offsets and outgoing messages together. Nothing is sent before that.
        """
        readings, fleet_step = self._readings, self._history.fleet_step
        windows, references = self._read(records)
        outcome = self._evaluate(windows, references)
        self._backlog.advance(self.offsets)

        now_s = self._clock()
        self.caught_up = self.caught_up or self._reaches(self._backlog.applied, self._source.held)
        if self.caught_up:
            self._builder.settle(quiet=self._resume.quiet)
            self._resume.quiet = False
            self._stall.check(
                now_s,
                self._history.fleet_step,
                windows=bool(outcome and outcome.news),
                readings=readings not in (None, self._readings),
            )
        self._post(self.registry.messages)
        self.registry.messages = []
        save_alerts(self._store, self.registry)

        fleet_time_s = self._history.fleet_step * self._interval_s or None
        changed = np.flatnonzero(outcome.since != NEVER).tolist() if outcome else []
        self._events.windows(map(self._history.names.__getitem__, changed), fleet_time_s, now_s)
        if abs(now_s - self._heartbeat_s) >= _HEARTBEAT_S:
            self._heartbeat_s = now_s
            self._events.add("health", {})
        if not (records or outcome or self._store.has_writes):
            return
        if self._history.fleet_step != fleet_step:
            self._fleet_applied_ms = round(now_s * 1000)
        self._history.save(self._builder.unsettled)
        progress = MonitorProgress(
            heartbeat_ms=round(now_s * 1000),
            offsets=self._backlog.applied,
            lag_records=lag_records,
            caught_up=self.caught_up,
            fleet_time_s=fleet_time_s,
            fleet_applied_ms=self._fleet_applied_ms,
            feeders=int(np.count_nonzero(self._history.feeders["step"])),
            windows=int(self._history.feeders["windows"].sum()),
            undelivered=undelivered,
        )
        self._store.write("SET", self._store.keys.progress, msgspec.json.encode(progress))
        self._store.write("SET", self._store.keys.resume, msgspec.json.encode(self._resume))
        self._store.commit()

    def _take_over(self) -> _Resume:
        store, source, settings = self._store, self._source, self._settings
        decisive = settings.false_alarm_budget, settings.overload_confidence, settings.feeders
        text = msgspec.json.encode([*decisive, settings.history_s], order="sorted")
        fresh = _Resume(source.created_ms, hashlib.sha256(text).hexdigest(), {})
        stored = store.read("get", store.keys.resume)
        resume = msgspec.json.decode(stored, type=_Resume) if stored else None
        if resume and resume.created_ms == fresh.created_ms:
            fresh.quiet = resume.fingerprint != fresh.fingerprint
        if not resume or (resume.created_ms, resume.fingerprint) != (
            fresh.created_ms,
            fresh.fingerprint,
        ):
            if source.held[topics.AGGREGATES][0]:
                log.info("building the view from Kafka")
            self._erase(keep_unsent=fresh.quiet)
            store.write("SET", store.keys.deployment, msgspec.json.encode(source.deployment))
            self._events.add("reset", {})
            resume = fresh
        for name, partitions in source.held.items():
            offsets = resume.offsets.setdefault(name, {})
            for partition, held in partitions.items():
                # Only the latest status matters.
                first = max(held.start, held.stop - 1) if name == topics.STATUS else held.start
                offsets[partition] = min(max(offsets.get(partition, 0), first), held.stop)
        return resume

    def _erase(self, *, keep_unsent: bool) -> None:
        """Alerts that are in Kafka are not raised again, so what receivers lack must be kept."""
        unsent = PendingMessages(self._store).take() if keep_unsent else []
        self._store.erase()
        outbox = PendingMessages(self._store)
        for message in unsent:
            if message.target in (WEBHOOK, ALERTMANAGER):
                outbox.add(message)
        self._store.commit()

    def _reaches(self, offsets: Offsets, names: Sequence[str] | Mapping[str, object]) -> bool:
        held = self._source.held
        return all(offsets[n][p] >= held[n][p].stop for n in names for p in held[n])

    def _read(self, records: Sequence[Input]) -> tuple[list[Windows], list[References]]:
        windows, references = [], []
        for record in records:
            self.offsets[record.topic][record.partition] = record.offset + 1
            try:
                if record.topic == topics.AGGREGATES:
                    windows.append((record, Windows.decode(record.value)))
                elif record.topic == topics.REFERENCE:
                    decoded = References.decode(record.value, self._interval_s)
                    check_references(decoded, record.timestamp_ms)
                    references.append(decoded)
                elif record.value:
                    self._copy(record)
            except DecodeError as error:
                self._refuse(record, error)
        return self._checked(windows), references

    def _checked(self, windows: list[tuple[Input, Windows]]) -> list[Windows]:
        """Check all records at once, and each alone only if one is bad."""
        decoded = [rows for _, rows in windows]
        try:
            if decoded:
                check_windows(decoded, self._interval_s)
        except DecodeError as error:
            if len(windows) > 1:
                return [rows for one in windows for rows in self._checked([one])]
            self._refuse(windows[0][0], error)
            return []
        return decoded

    def _copy(self, record: Input) -> None:
        if record.topic == topics.ENERGY:
            self._energy.add(record.value)
        elif record.topic == topics.REJECTED:
            rejection = decode_json(record.value, Rejection)
            self._rejections.add(rejection)
            self.outbox.done(topics.REJECTED, f"{rejection.topic}:{rejection.offset}")
        elif record.topic == topics.ALERTS:
            alert = decode_json(record.value, Alert)
            parse_interval_start_s(alert.time, 1)
            self.registry.learn(alert)
            self.outbox.done(topics.ALERTS, f"{alert.id}:{alert.revision}")
        else:
            status = decode_json(record.value, Status)
            self._readings = sum(shard.readings for shard in status.shards)
            self._store.write("SET", self._store.keys.status, record.value)

    def _refuse(self, record: Input, error: DecodeError) -> None:
        topic = f"{self._source.namespace}.{record.topic}"
        if record.topic != topics.REFERENCE:
            log.error("passing over offset %d of %s: %s", record.offset, topic, error)
            return
        rejection = Rejection.of_record(error, topic, record.partition, record.offset, record.value)
        if not self._rejections.has(rejection):
            name = f"{topic}:{record.offset}"
            self.outbox.add(PendingMessage(topics.REJECTED, name, msgspec.json.encode(rejection)))

    def _evaluate(self, windows: list[Windows], references: list[References]) -> Outcome | None:
        started_s = self._clock()
        redo = self._backlog.due(started_s)
        if not (windows or references or len(redo)):
            return None
        outcome = self._history.apply(windows, references, redo)
        if len(redo):
            self._backlog.rest(started_s, self._clock(), busy=bool(windows) and self.caught_up)
        self._builder.add(outcome)
        for feeder, step in outcome.floors.items():
            self.registry.forget(self._history.names[feeder], format_time(step * self._interval_s))
        return outcome

    def _post(self, alerts: list[Alert]) -> None:
        self._events.alerts(alerts)
        settings = self._settings
        urls = {WEBHOOK: settings.webhook_url, ALERTMANAGER: settings.alertmanager_url}
        for alert in alerts:
            # Nobody is told of the end of what they never heard begin.
            heard = alert.revision > 1 or alert.state == "firing"
            heard &= alert.severity in SEVERITY_ORDER[SEVERITY_ORDER.index(settings.min_severity) :]
            body = msgspec.json.encode(alert)
            for target in [topics.ALERTS, *(name for name, url in urls.items() if url and heard)]:
                self.outbox.add(PendingMessage(target, f"{alert.id}:{alert.revision}", body))

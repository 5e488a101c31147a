"""The monitor's work on one view, from taking it over until Redis loses it. It needs no broker."""

import hashlib
import logging
from collections.abc import Callable, Mapping, Sequence

import msgspec
import numpy as np

from hushmeter.errors import DecodeError
from hushmeter.kafka import topics
from hushmeter.units import DAY_S, format_time
from hushmeter.wire.alert import Alert
from hushmeter.wire.json_reading import parse_interval_start_s
from hushmeter.wire.messages import Rejection, Status, Windows, decode_json
from hushmeter.wire.reference import Retirement, decode_reference
from services.monitor.alerts.builder import AlertBuilder
from services.monitor.alerts.pending import PendingMessage, PendingMessages
from services.monitor.analysis.stall import StallWatch
from services.monitor.history.arrivals import check_reference, check_windows
from services.monitor.history.backlog import Backlog, Offsets
from services.monitor.history.feeder_history import NEVER, FeederHistory, FeederRecords, Outcome
from services.monitor.io.energy_pages import EnergyPages
from services.monitor.io.events import Events
from services.monitor.io.inputs import WRITTEN, Input, KafkaSource
from services.monitor.io.redis_writer import RedisWriter
from services.monitor.io.tallies import RejectionCounts, load_alerts, save_alerts
from services.monitor.settings import MonitorSettings
from services.view.layout import VERSION, Keys
from services.view.results import MonitorProgress

log = logging.getLogger(__name__)

_HEARTBEAT_S = 0.9
# A replay of old data that brings no window for this long has ended, or at least paused.
_ENDED_AFTER_S = 0.5


class _Resume(msgspec.Struct):
    """What a monitor needs to carry on from a view."""

    created_ms: int
    # A digest of the settings that results depend on.
    fingerprint: str
    offsets: Offsets
    # The rules changed, so alerts found in the past are recorded without paging anyone.
    quiet: bool = False
    rejections: dict[str, tuple[int, int]] = {}


class Session:
    """One spell of work on the view in `store`. A view of another source or settings is erased."""

    def __init__(
        self,
        store: RedisWriter,
        source: KafkaSource,
        settings: MonitorSettings,
        clock: Callable[[], float],
    ) -> None:
        self._store, self._source, self._settings, self._clock = store, source, settings, clock
        self._interval_s = source.deployment.interval_s
        self._events = Events(store)
        # A receiver with no position is new, and gets only the alerts that are still to come.
        end = source.held[topics.ALERTS][0].stop
        self._delivered_to = {
            name: min(source.delivery_positions.get(name, end), end) for name in settings.receivers
        }
        self._resume = self._take_over()
        # How far each topic has been read.
        self.offsets = self._resume.offsets
        self._history = FeederHistory(store, source.deployment, settings)
        self.registry, self.outbox = load_alerts(store), PendingMessages(store, store.keys.outbox)
        self._builder = AlertBuilder(self.registry, self._history, self._interval_s, settings)
        self._energy = EnergyPages(store)
        self._rejections = RejectionCounts(store, self._resume.rejections)
        self._stall = StallWatch(self.registry, source.deployment, settings.stall_after_s)
        stored = store.read("get", store.keys.progress)
        last = msgspec.json.decode(stored, type=MonitorProgress) if stored else None
        self._backlog = Backlog(self._history, last.offsets if last else self.offsets)
        # Whether the view holds all that any earlier monitor had worked out.
        self._carried_on = bool(last and last.caught_up)
        self._windows_came_s = clock()
        self._fleet_applied_ms = last.fleet_applied_ms if last else None
        self._readings: int | None = None
        self._heartbeat_s = 0.0
        self.caught_up = False

    def has_read(self, *names: str) -> bool:
        """Whether all that these topics held at the start has been read."""
        return self._reaches(self.offsets, names)

    def delivery_positions(self) -> dict[str, int]:
        """For each receiver, the offset in the `alerts` topic of the first one that it may lack."""
        read = self.offsets[topics.ALERTS][0]
        return {
            name: self.outbox.first_offset(name, max(read, start))
            for name, start in self._delivered_to.items()
        }

    def step(self, records: Sequence[Input], lag_records: int = 0, undelivered: int = 0) -> None:
        """Apply a batch, which may be empty, and commit. `ViewLost` ends the session.

        1. Copy energy, rejections, status and sent alerts; evaluate windows and references.
        2. Settle alerts, but only once caught up: an earlier monitor may have seen further.
        3. Commit results, offsets and outgoing messages together. Nothing is sent before that.
        """
        readings, fleet_step = self._readings, self._history.fleet_step
        batch = self._read(records)
        feed_ended = self._has_ended(batch)
        rebuilding = not self.caught_up and self.has_read(*self._source.held)
        outcome = self._evaluate(batch, hurry=feed_ended or rebuilding)
        self._backlog.advance(self.offsets)

        now_s = self._clock()
        reached = self.offsets if self._carried_on else self._backlog.applied
        self.caught_up = self.caught_up or self._reaches(reached, self._source.held)
        if self.caught_up:
            self._builder.settle(quiet=self._resume.quiet, feed_ended=feed_ended)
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
        elif source.held[topics.ALERTS][0]:
            # Alerts with no delivery position are an earlier release's, which had other rules.
            fresh.quiet = not set(settings.receivers) <= set(source.delivery_positions)
        if not resume or (resume.created_ms, resume.fingerprint) != (
            fresh.created_ms,
            fresh.fingerprint,
        ):
            if source.held[topics.AGGREGATES][0]:
                log.info("building the view from Kafka")
            self._erase()
            store.write("SET", store.keys.deployment, msgspec.json.encode(source.deployment))
            self._events.add("reset", {})
            resume = fresh
        for name, partitions in source.held.items():
            offsets = resume.offsets.setdefault(name, {})
            if name == topics.ALERTS:
                # Read again from there, to learn where the alerts that still wait are.
                offsets[0] = min([offsets.get(0, 0), *self._delivered_to.values()])
            for partition, held in partitions.items():
                # Only the latest status matters.
                first = max(held.start, held.stop - 1) if name == topics.STATUS else held.start
                offsets[partition] = min(max(offsets.get(partition, 0), first), held.stop)
        return resume

    def _erase(self) -> None:
        """Remove the view, but for the messages that receivers lack, of any version of it."""
        store, namespace = self._store, self._source.namespace
        keys = [Keys(namespace, version).outbox for version in range(1, VERSION + 1)]
        unsent = [message for key in keys for message in PendingMessages(store, key).take()]
        store.erase()
        outbox = PendingMessages(store, store.keys.outbox)
        for message in unsent:
            if message.target not in WRITTEN:
                outbox.add(message)
        store.commit()

    def _has_ended(self, batch: FeederRecords) -> bool:
        """Whether no more windows are to be expected, which is never so of a live feed."""
        now_s = self._clock()
        if batch.windows:
            self._windows_came_s = now_s
        is_replay = now_s - self._history.fleet_step * self._interval_s > DAY_S
        return is_replay and now_s - self._windows_came_s >= _ENDED_AFTER_S

    def _reaches(self, offsets: Offsets, names: Sequence[str] | Mapping[str, object]) -> bool:
        held = self._source.held
        return all(offsets[n][p] >= held[n][p].stop for n in names for p in held[n])

    def _read(self, records: Sequence[Input]) -> FeederRecords:
        batch, windows = FeederRecords(), []
        for record in records:
            self.offsets[record.topic][record.partition] = record.offset + 1
            if (value := record.value) is None:
                continue
            try:
                if record.topic == topics.AGGREGATES:
                    windows.append((record, Windows.decode(value)))
                elif record.topic == topics.REFERENCE:
                    decoded = decode_reference(value, self._interval_s)
                    check_reference(decoded, record.timestamp_ms)
                    if isinstance(decoded, Retirement):
                        batch.retirements.append(decoded)
                    else:
                        batch.references.append(decoded)
                elif value and record.topic == topics.ENERGY:
                    batch.retirements += self._energy.add(value)
                elif value:
                    self._copy(record, value)
            except DecodeError as error:
                self._refuse(record, error)
        batch.windows = self._checked(windows)
        return batch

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

    def _copy(self, record: Input, value: bytes) -> None:
        if record.topic == topics.REJECTED:
            rejection = decode_json(value, Rejection)
            self._rejections.add(rejection)
            self.outbox.done(topics.REJECTED, f"{rejection.topic}:{rejection.offset}")
        elif record.topic == topics.ALERTS:
            alert = decode_json(value, Alert)
            parse_interval_start_s(alert.time, 1)
            name, is_news = f"{alert.id}:{alert.revision}", self.registry.learn(alert)
            self.outbox.done(topics.ALERTS, name)
            end = self._source.held[topics.ALERTS][0].stop
            for receiver, start in self._delivered_to.items():
                # An earlier monitor raised it and did not deliver it, and Redis has forgotten that.
                if is_news and start <= record.offset < end and self._settings.is_sent(alert):
                    self.outbox.add(PendingMessage(receiver, name, value))
                self.outbox.locate(receiver, name, record.offset)
        else:
            status = decode_json(value, Status)
            self._readings = sum(shard.readings for shard in status.shards)
            self._store.write("SET", self._store.keys.status, value)

    def _refuse(self, record: Input, error: DecodeError) -> None:
        topic = f"{self._source.namespace}.{record.topic}"
        if record.topic != topics.REFERENCE:
            log.error("passing over offset %d of %s: %s", record.offset, topic, error)
            return
        value = record.value or b""
        rejection = Rejection.of_record(error, topic, record.partition, record.offset, value)
        if not self._rejections.has(rejection):
            name = f"{topic}:{record.offset}"
            self.outbox.add(PendingMessage(topics.REJECTED, name, msgspec.json.encode(rejection)))

    def _evaluate(self, batch: FeederRecords, *, hurry: bool) -> Outcome | None:
        started_s = self._clock()
        redo = self._backlog.due(started_s, hurry=hurry)
        if not (batch or len(redo)):
            return None
        outcome = self._history.apply(batch, redo)
        if len(redo):
            self._backlog.rest(started_s, self._clock())
        self._builder.add(outcome)
        for feeder, step in outcome.floors.items():
            self.registry.forget(self._history.names[feeder], format_time(step * self._interval_s))
        return outcome

    def _post(self, alerts: list[Alert]) -> None:
        self._events.alerts(alerts)
        for alert in alerts:
            body = msgspec.json.encode(alert)
            receivers = self._settings.receivers if self._settings.is_sent(alert) else []
            for target in (topics.ALERTS, *receivers):
                self.outbox.add(PendingMessage(target, f"{alert.id}:{alert.revision}", body))

"""The monitor's work on one view, from taking it over until Redis loses it. It needs no broker."""

import logging
from collections.abc import Callable, Iterable, Sequence

import msgspec
import numpy as np

from hushmeter.errors import InputError
from hushmeter.kafka import topics
from hushmeter.units import DAY_S
from hushmeter.wire.alert import Alert
from services.monitor.alerts.announcer import Announcer
from services.monitor.alerts.lost_energy import tell_lost_energy
from services.monitor.alerts.outbox import Outbox, PendingMessage
from services.monitor.alerts.refusals import RefusalWatch
from services.monitor.alerts.registry import AlertRegistry, EventTime
from services.monitor.alerts.stall import StallWatch
from services.monitor.alerts.wording import Wording
from services.monitor.balance.keeper import BalanceKeeper
from services.monitor.feeder_file import FeederFile, Feeders
from services.monitor.history.inputs import Inputs
from services.monitor.history.replay import Replay
from services.monitor.intake import Intake
from services.monitor.io.events import Events
from services.monitor.io.records import Input, KafkaSource, Offsets
from services.monitor.io.redis_writer import RedisWriter
from services.monitor.io.rejections import Refused, RejectionCounts
from services.monitor.network import ROOT, Network
from services.monitor.resume import take_over
from services.monitor.settings import MonitorSettings
from services.view.results import MonitorProgress

log = logging.getLogger(__name__)

_HEARTBEAT_S = 0.9
# A replay of old data that brings no window for this long has ended, or at least paused.
_ENDED_AFTER_S = 0.5
# The share of the time that rounds, and the balances, get while new windows keep coming.
_ROUNDS_SHARE, _BALANCES_SHARE = 0.1, 0.02
_EVALUATED = (topics.AGGREGATES, topics.REFERENCE)


class Session:
    """One spell of work on the view in `redis`."""

    def __init__(
        self,
        redis: RedisWriter,
        source: KafkaSource,
        settings: MonitorSettings,
        clock: Callable[[], float],
    ) -> None:
        self._redis, self._source, self._settings, self._clock = redis, source, settings, clock
        deployment, keys = source.deployment, redis.keys
        self._interval_s = deployment.interval_s
        # A receiver with no position is new, and gets only the alerts that are still to come.
        end = source.held[topics.ALERTS][0].stop
        self._delivered_to = {
            name: min(source.delivery_positions.get(name, end), end) for name in settings.receivers
        }
        last_good = redis.read("get", keys.feeder_file)
        self.resume = resume = take_over(redis, source, settings, list(self._delivered_to.values()))
        self.offsets = resume.offsets

        feeders = msgspec.msgpack.decode(last_good, type=Feeders) if last_good else Feeders()
        names, progress = redis.read("mget", keys.names, keys.progress)
        self._network = network = Network(
            feeders, (names or b"").decode().split("\n")[:-1], settings.max_feeders
        )
        self._inputs = Inputs(redis, network, deployment, resume.floor)
        self._replay = Replay(
            redis, network, self._inputs, deployment, settings, resume.clock, resume.stale_step
        )
        self.registry, self.outbox = AlertRegistry(redis), Outbox(redis, keys.outbox)
        wording = Wording(network, self._interval_s, settings.overload_confidence)
        self._announcer = Announcer(network, self._replay.episodes, wording, self.registry)
        self._stall = StallWatch(self.registry, deployment, settings.stall_after_s)
        self._refusals = RefusalWatch(self.registry, self._interval_s)
        self._rejections = RejectionCounts(redis, resume.rejections)
        self._intake = Intake(redis, source, self.outbox, self._rejections, self._learn_alert)
        self._events = Events(redis)
        budget = settings.false_alarm_budget
        self._balances = BalanceKeeper(redis, network, self._replay, deployment, budget)

        last = msgspec.json.decode(progress, type=MonitorProgress) if progress else None
        # Every record before `_applied` shows in full in the view. So will those before
        # `_applied_by_round` once the round that is under way has ended.
        self._applied = self._applied_by_round = _copied(last.offsets if last else self.offsets)
        # Whether the view holds all that any earlier monitor had worked out.
        self._carried_on = bool(last and last.caught_up)
        self._fleet_applied_ms = last.fleet_applied_ms if last else None
        self._windows_came_s, self._heartbeat_s = clock(), 0.0
        self._rest_until_s = self._balances_rest_until_s = 0.0
        # While `is_hurried`, a round has all of the time, so the next batch is not waited for.
        self._network_changed = self.is_hurried = self.caught_up = False

        self._file = settings.feeder_file and FeederFile(settings.feeder_file, settings.fallback)
        loaded = self._file.load() if self._file else Feeders(settings.fallback)
        if self._file and not (loaded or last_good):
            raise InputError(self._file.problem)
        self._take_feeders(loaded or feeders)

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

        1. Store the inputs. The replay may commit along the way, so say first where to resume.
        2. Evaluate what cannot wait, and some of what can.
        3. Tell the registry, but only once caught up: an earlier monitor may have seen further.
        4. Commit results and outgoing messages together. Nothing is sent before that.
        """
        fleet_step, status = self._fleet_step, self._intake.status
        has_windows, refused = self._store_inputs(records), self._take_refusals()
        if self._file and self._file.has_changed(self._clock()):
            self._take_feeders(self._file.load() or self._network.feeders)
        if records:
            self._save_resume()

        feed_ended = self._has_ended(has_windows)
        self._replay.advance()
        self._work_on_round(
            hurry=feed_ended or (not self.caught_up and self.has_read(*self._source.held))
        )

        now_s = self._clock()
        if not self.caught_up:
            self._catch_up()
        if self.caught_up:
            time = self._event_time(feed_ended)
            self._announcer.tell(time, time.now_s // self._interval_s)
            has_readings = bool(
                status and self._intake.status and status.readings != self._intake.status.readings
            )
            self._work_on_balances(time)
            counted = self._intake.status.readings if self._intake.status else 0
            self._refusals.check(now_s, refused, counted, time)
            self._stall.check(
                now_s,
                self._fleet_step,
                time,
                windows=has_windows,
                readings=has_readings,
                is_refused=self._refusals.is_firing,
            )
        self._post()
        # The balances read the pages from Redis, so they hear of them only with this commit.
        self._balances.note(self._intake.energy.changed)
        self._balances.note(self._replay.ledgers.changed)

        if self._fleet_step != fleet_step:
            self._fleet_applied_ms = round(now_s * 1000)
        self._commit(now_s, lag_records, undelivered)

    @property
    def _fleet_step(self) -> int:
        return int(self._inputs.extents["window"][ROOT])

    def _store_inputs(self, records: Sequence[Input]) -> bool:
        """Returns whether any window came that is new, or revises a recent one."""
        for record in records:
            self.offsets[record.topic][record.partition] = record.offset + 1
        batch = self._intake.read(records, self._fleet_step * self._interval_s)
        if not (batch.windows or batch.references):
            return False
        known = set(self._inputs.chunks)
        arrivals = self._inputs.add(batch)
        self._replay.note(arrivals, [chunk for chunk in self._inputs.chunks if chunk not in known])
        return bool(batch.windows)

    def _take_refusals(self) -> list[Refused]:
        """What the workers have refused since the last batch, and the assets that found no room."""
        refused, self._intake.refused = self._intake.refused, []
        if names := self._network.refused:
            self.resume.full_at, self._network.refused = self._settings.max_feeders, []
            example = (
                f"{names[0]!r} is not watched, since the monitor has {self.resume.full_at:,} "
                "assets; raise the limit with --max-feeders"
            )
            refused.append(Refused("feeder_limit", len(names), example))
        return refused

    def _take_feeders(self, feeders: Feeders) -> None:
        if self._file and self._file.problem:
            log.error("%s; the last good feeder file stays in force", self._file.problem)
        self._redis.write("SET", self._redis.keys.feeder_file, msgspec.msgpack.encode(feeders))
        if len(touched := self._network.change(feeders)):
            self._replay.note_changed(touched)
            self._announcer.tell_all()
            self.resume.quiet_until_s = self._event_time(False).now_s
            self._network_changed = True
        self._save_resume()

    def _work_on_round(self, *, hurry: bool) -> None:
        replay, started_s = self._replay, self._clock()
        self.is_hurried = replay.in_round and (hurry or self._network_changed)
        if self.is_hurried or (replay.in_round and started_s >= self._rest_until_s):
            replay.work_on_round()
            self._rest_until_s = started_s + (self._clock() - started_s) / _ROUNDS_SHARE
        if not replay.in_round:
            self._applied, self._network_changed = self._applied_by_round, False
            self._applied_by_round = _copied(self.offsets)
            replay.start_round()
            if not replay.in_round:
                self._applied = self._applied_by_round
        self._applied = _copied(self.offsets) | {name: self._applied[name] for name in _EVALUATED}

    def _work_on_balances(self, time: EventTime) -> None:
        """They get a small share of the time, or all of it while nothing else is to be done."""
        balances, started_s = self._balances, self._clock()
        is_idle = started_s - self._windows_came_s >= _ENDED_AFTER_S and not self._replay.in_round
        if balances.periods_due and (is_idle or started_s >= self._balances_rest_until_s):
            if balances.work():
                tell_lost_energy(
                    balances.judged(), self._network, self.registry, self._interval_s, time
                )
            self._balances_rest_until_s = started_s + (self._clock() - started_s) / _BALANCES_SHARE
            self.is_hurried |= is_idle

    def _catch_up(self) -> None:
        reached = self.offsets if self._carried_on else self._applied
        if self._reaches(reached, self._source.held):
            self.caught_up = True
            self._announcer.tell_all()
            # Alerts that were read back from Kafka came before their assets did.
            self._replay.summaries.rank(self.registry.feeders, self.registry.severity_of)
            if self.resume.is_quiet:
                self.resume.is_quiet = False
                self.resume.quiet_until_s = self._event_time(False).now_s

    def _event_time(self, feed_ended: bool) -> EventTime:
        newest = self._fleet_step or int(self._replay.summaries.rows["standing"]["step"].max())
        window_s = 0 if feed_ended else self._interval_s
        return EventTime(newest * self._interval_s, window_s, self.resume.quiet_until_s)

    def _has_ended(self, has_windows: bool) -> bool:
        """Whether no more windows are to be expected, which is never so of a live feed."""
        now_s = self._clock()
        if has_windows:
            self._windows_came_s = now_s
        is_replay = now_s - self._fleet_step * self._interval_s > DAY_S
        return is_replay and now_s - self._windows_came_s >= _ENDED_AFTER_S

    def _learn_alert(self, alert: Alert, record: Input) -> None:
        name, is_news = f"{alert.id}:{alert.revision}", self.registry.learn(alert)
        self.outbox.done(topics.ALERTS, name)
        end = self._source.held[topics.ALERTS][0].stop
        for receiver, start in self._delivered_to.items():
            # An earlier monitor raised it and did not deliver it, and Redis has forgotten that.
            if is_news and start <= record.offset < end and self._settings.is_sent(alert):
                self.outbox.add(PendingMessage(receiver, name, record.value or b""))
            self.outbox.locate(receiver, name, record.offset)

    def _post(self) -> None:
        alerts, self.registry.messages = self.registry.messages, []
        self._events.alerts(alerts)
        for alert in alerts:
            body = msgspec.json.encode(alert)
            receivers = self._settings.receivers if self._settings.is_sent(alert) else []
            for target in (topics.ALERTS, *receivers):
                self.outbox.add(PendingMessage(target, f"{alert.id}:{alert.revision}", body))

    def _commit(self, now_s: float, lag_records: int, undelivered: int) -> None:
        summaries = self._replay.summaries
        fleet_time_s = self._fleet_step * self._interval_s or None
        self.registry.forget(self._inputs.floor * self._interval_s)
        summaries.rank(self.registry.save(), self.registry.severity_of)
        self._events.windows(summaries.save(), fleet_time_s, now_s)
        self._replay.episodes.save()
        if abs(now_s - self._heartbeat_s) >= _HEARTBEAT_S:
            self._heartbeat_s = now_s
            self._events.add("health", {})
        if not (self._redis.has_writes or self._replay.stale_step != self.resume.stale_step):
            return
        standing = summaries.rows["standing"]
        progress = MonitorProgress(
            heartbeat_ms=round(now_s * 1000),
            offsets=self._applied,
            lag_records=lag_records,
            caught_up=self.caught_up,
            fleet_time_s=fleet_time_s,
            fleet_applied_ms=self._fleet_applied_ms,
            feeders=int(np.count_nonzero(standing["step"])),
            windows=int(standing["windows"].sum()),
            undelivered=undelivered,
            refused=self.resume.refused,
            feeder_file_problem=self._file.problem if self._file else None,
            balances_due=self._balances.periods_due,
        )
        self._redis.write("SET", self._redis.keys.progress, msgspec.json.encode(progress))
        self._save_resume()
        self._redis.commit()

    def _save_resume(self) -> None:
        resume, replay = self.resume, self._replay
        resume.clock = replay.clock
        resume.stale_step = replay.stale_step
        resume.floor = self._inputs.floor
        self._rejections.save()
        self._redis.write("SET", self._redis.keys.resume, msgspec.json.encode(resume))

    def _reaches(self, offsets: Offsets, names: Iterable[str]) -> bool:
        held = self._source.held
        return all(offsets[n][p] >= held[n][p].stop for n in names for p in held[n])


def _copied(offsets: Offsets) -> Offsets:
    return {name: dict(partitions) for name, partitions in offsets.items()}

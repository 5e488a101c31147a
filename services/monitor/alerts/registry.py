"""Stage 5: the alerts that have been raised. Nothing else knows what is firing or has been sent.

It is told what an asset's alerts should be, and says what it takes to get there. Late data keeps
nudging the results, and these rules keep an alert that is near its limit from flapping:

- If an event only moves, its alert keeps its id and is corrected without a message.
- An alert that has ended fires again only if it is still found some windows later.
- An alert that is over is corrected without a message, unless a critical one is first withdrawn.
- So is a notice, from when it first ends: the paper's bound moves with every meter that reports.
"""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from hushmeter.units import format_time, parse_time_s
from hushmeter.wire.alert import SEVERITIES, SEVERITY_ORDER, Alert, AlertKind
from services.monitor.io.redis_writer import RedisWriter

# Times are ISO 8601 in UTC, which sorts as text. This one follows them all.
_OPEN = "~"
# Windows after its end before which an alert does not fire again.
_REOPEN_WINDOWS = {"info": 0, "warning": 12, "critical": 1}
_FROM_WINDOWS = SEVERITIES.keys() - {"feed_stalled", "energy_unaccounted", "input_refused"}


class EventTime(NamedTuple):
    """The newest window's start, and a window's length; that is 0 once no more are coming."""

    now_s: int
    window_s: int
    # What was over by then is recorded without first firing, since the rules have changed.
    quiet_until_s: int = 0


class AlertRegistry:
    """Every known alert, in memory and in the view. The caller sends and empties `messages`."""

    def __init__(self, redis: RedisWriter) -> None:
        self._redis = redis
        self._by_feeder: dict[str, dict[str, Alert]] = defaultdict(dict)
        self.firing: dict[str, Alert] = {}
        self.messages: list[Alert] = []
        self.forgotten_before = ""
        # The assets whose alerts have changed since `save`.
        self._changed: set[str] = set()
        for value in redis.read("hvals", redis.keys.alerts):
            self._hold(msgspec.json.decode(value, type=Alert))

    @property
    def feeders(self) -> list[str]:
        """The assets that have any alert."""
        return [feeder for feeder, alerts in self._by_feeder.items() if alerts]

    def of_kind(self, kind: AlertKind) -> list[Alert]:
        """Every known alert of one kind, in any state."""
        return [a for alerts in self._by_feeder.values() for a in alerts.values() if a.kind == kind]

    def firing_of(self, kind: AlertKind) -> list[Alert]:
        """The alerts of one kind that are firing."""
        return [alert for alert in self.firing.values() if alert.kind == kind]

    def severity_of(self, feeder: str) -> int:
        """The worst that is firing on an asset, as an index into `SEVERITY_ORDER`."""
        return max((SEVERITY_ORDER.index(a.severity) for a in self._firing_on(feeder)), default=0)

    def learn(self, alert: Alert) -> bool:
        """Take note of an alert that has already been sent, and return whether it was news."""
        known = self._by_feeder[alert.feeder].get(alert.id)
        if is_news := known is None or alert.revision > known.revision:
            self._put(alert)
        return is_news

    def update(
        self,
        feeder: str,
        wanted: Sequence[Alert],
        minor: Sequence[Alert],
        time: EventTime,
        kind: AlertKind | None = None,
    ) -> bool:
        """Make `wanted` the asset's alerts of one `kind`, or else of all that windows raise.

        The `minor` only keep up known ones.
        Returns False if an alert may not fire again yet; call again as windows come.
        """
        kinds = {kind} if kind else _FROM_WINDOWS
        spare = {a.id: a for a in self._by_feeder[feeder].values() if a.kind in kinds}
        is_done = True
        for index, alert in enumerate([*wanted, *minor]):
            known = _take_match(spare, alert, [*wanted, *minor][index + 1 :])
            is_minor = index >= len(wanted)
            if known is None or (is_minor and known.state == "withdrawn"):
                if not is_minor:
                    self.open(alert, time)
            elif alert.state == "firing" != known.state and (is_minor or _too_soon(known, time)):
                is_done &= is_minor
            else:
                self.change(known, alert, time)
        for known in spare.values():
            self.change(known, replace(known, state="withdrawn"), time)
        return is_done

    def open(self, alert: Alert, time: EventTime) -> None:
        """Raise a new alert, and resolve it too if it is already over."""
        name = f"{alert.kind} {alert.time} {alert.feeder}"
        # An alert that has since moved may hold this id.
        taken = self._by_feeder[alert.feeder]
        while (name := hashlib.sha256(name.encode()).hexdigest()[:16]) in taken:
            pass
        alert = replace(alert, id=name, revision=1)
        if (alert.resolved_time or _OPEN) <= format_time(time.quiet_until_s):
            self._send(alert, time)
        elif alert.state == "resolved" and self._has_later(alert):
            self._put(replace(alert, sent_time=format_time(time.now_s)))
        else:
            self.change(
                self._send(replace(alert, state="firing", resolved_time=None), time), alert, time
            )

    def change(self, known: Alert, wanted: Alert, time: EventTime) -> None:
        """Give the `known` alert the fields of `wanted`, with a message if that is news."""
        wanted = replace(wanted, id=known.id, revision=known.revision, sent_time=known.sent_time)
        if _is_news(known, wanted):
            self._send(replace(wanted, revision=known.revision + 1), time)
        elif wanted != known:
            self._put(wanted)

    def forget(self, before_s: int) -> None:
        """Drop the alerts that ended before that time."""
        if (before := format_time(before_s)) == self.forgotten_before:
            return
        self.forgotten_before = before
        for alerts in self._by_feeder.values():
            for alert in [a for a in alerts.values() if a.state != "firing"]:
                if (alert.resolved_time or alert.time) < before:
                    self._unlist(alerts.pop(alert.id))

    def save(self) -> set[str]:
        """Write the counts of what is firing. Returns the assets whose alerts have changed."""
        keys, write = self._redis.keys, self._redis.write
        changed, self._changed = self._changed, set()
        for feeder in changed:
            firing = sorted({(alert.kind, alert.severity) for alert in self._firing_on(feeder)})
            write("HSET", keys.firing_on, feeder, msgspec.json.encode(firing))
        if changed:
            write("DEL", keys.firing)
            for name, count in Counter(
                f"{a.kind} {a.severity}" for a in self.firing.values()
            ).items():
                write("HSET", keys.firing, name, str(count))
        return changed

    def _has_later(self, alert: Alert) -> bool:
        """Whether a person has been told of an offset since this one, which is then history."""
        others = self._by_feeder[alert.feeder].values()
        return alert.kind == "error_drift" and any(
            one.kind == alert.kind and one.time > alert.time for one in others
        )

    def _firing_on(self, feeder: str) -> list[Alert]:
        return [alert for alert in self._by_feeder[feeder].values() if alert.state == "firing"]

    def _send(self, alert: Alert, time: EventTime) -> Alert:
        # Input can be refused before there is any window to tell the time by.
        alert = replace(alert, sent_time=format_time(time.now_s or alert.time_s))
        self.messages.append(alert)
        self._put(alert)
        return alert

    def _put(self, alert: Alert) -> None:
        if known := self._by_feeder[alert.feeder].get(alert.id):
            self._unlist(known)
        self._redis.write("HSET", self._redis.keys.alerts, alert.id, msgspec.json.encode(alert))
        for index in self._indexes(alert):
            self._redis.write("ZADD", index, str(alert.time_s), alert.id)
        self._hold(alert)

    def _hold(self, alert: Alert) -> None:
        self._by_feeder[alert.feeder][alert.id] = alert
        self._changed.add(alert.feeder)
        self.firing.pop(alert.id, None)
        if alert.state == "firing":
            self.firing[alert.id] = alert

    def _unlist(self, alert: Alert) -> None:
        self._redis.write("HDEL", self._redis.keys.alerts, alert.id)
        for index in self._indexes(alert):
            self._redis.write("ZREM", index, alert.id)

    def _indexes(self, alert: Alert) -> list[str]:
        states = [alert.state] if alert.state == "withdrawn" else [alert.state, None]
        index = self._redis.keys.alert_index
        return [index(feeder, state) for feeder in (None, alert.feeder) for state in states]


def _take_match(spare: dict[str, Alert], alert: Alert, later: Sequence[Alert]) -> Alert | None:
    """Take from `spare` the known alert that stood for this event, unless it is a later one's."""
    taken = {(other.kind, other.time) for other in later} - {(alert.kind, alert.time)}
    alike = [k for k in spare.values() if _overlap(k, alert) and (k.kind, k.time) not in taken]
    if not alike:
        return None
    best = max(
        alike, key=lambda k: (k.state != "withdrawn", k.state == alert.state, k.time == alert.time)
    )
    return spare.pop(best.id)


def _overlap(known: Alert, alert: Alert) -> bool:
    stood_until = known.resolved_time or (known.state == "withdrawn" and known.sent_time) or _OPEN
    first_end = min(max(stood_until, known.time), alert.resolved_time or _OPEN)
    return known.kind == alert.kind and max(known.time, alert.time) <= first_end


def _too_soon(ended: Alert, time: EventTime) -> bool:
    wait_s = _REOPEN_WINDOWS[ended.severity] * time.window_s
    return time.now_s - parse_time_s(ended.sent_time or ended.time) < wait_s


def _is_news(known: Alert, wanted: Alert) -> bool:
    if known.severity == "info" and known.revision > 1:
        return False
    if known.state == wanted.state == "firing":
        return known.severity != wanted.severity or bool(wanted.related and not known.related)
    if "firing" in (known.state, wanted.state):
        return True
    # Whoever acted on a critical alert should learn that it was wrong, however late.
    is_first = known.state == "resolved" and known.revision <= 2
    return is_first and wanted.state == "withdrawn" and known.severity == "critical"

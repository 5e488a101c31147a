"""The alerts that have been raised, and what must be said to make them agree with the results.

Evaluating the same windows again finds the same episodes, and so says nothing. Late data keeps
nudging the results, and these rules keep an alert that is near its limit from flapping:

- If an episode only moves, it keeps its id and is corrected without a message.
- An alert that has ended fires again only if it is still found some windows later.
- An alert that is over is withdrawn aloud only once. After that it is corrected without a message.
- So is a notice, from when it first ends: the paper's bound moves with every meter that reports.
"""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from msgspec.structs import replace

from hushmeter.ids import FLEET
from hushmeter.units import format_time
from hushmeter.wire.alert import Alert, AlertKind

# Times are ISO 8601 in UTC, which sorts as text. This one follows them all.
_OPEN = "~"
# Windows after its end before which an alert does not fire again.
_REOPEN_WINDOWS = {"info": 0, "warning": 12, "critical": 1}


class EventTime(NamedTuple):
    """The newest window's start, and a window's length; that is 0 once no more are coming."""

    now_s: int
    window_s: int


class AlertRegistry:
    """Every known alert, at first the `stored` ones. The caller drains `updates` and `messages`."""

    def __init__(self, stored: Iterable[Alert] = ()) -> None:
        self._by_feeder: dict[str, dict[str, Alert]] = defaultdict(dict)
        # For each feeder, the latest time at which an alert began or ended.
        self._latest: dict[str, str] = {}
        self._identities: Counter[tuple[object, ...]] = Counter()
        # By id: the event time at which this monitor ended an alert; and those ever withdrawn.
        self._ended_s: dict[str, int] = {}
        self._once_withdrawn: set[str] = set()
        self.firing: dict[str, Alert] = {}
        # Each change as (before, after), with None for absent.
        self.updates: list[tuple[Alert | None, Alert | None]] = []
        # What to send, in order.
        self.messages: list[Alert] = []
        for alert in stored:
            self._put(alert)
        self.updates.clear()

    def learn(self, alert: Alert) -> bool:
        """Take note of an alert that has already been sent, and return whether it was news."""
        known = self._by_feeder[alert.feeder].get(alert.id)
        if is_news := known is None or alert.revision > known.revision:
            self._put(alert)
        return is_news

    def has_any(self, feeder: str, since: str) -> bool:
        """Whether one of the feeder's alerts began or ended at `since` or later."""
        return feeder in self._latest and self._latest[feeder] >= since

    def open_before(self, feeder: str, since: str) -> dict[AlertKind, Alert]:
        """The feeder's alerts that were firing just before `since`."""
        return {a.kind: a for a in self._current(feeder, since) if a.time < since}

    def settle(
        self, feeder: str, since: str, episodes: list[Alert], time: EventTime, *, quiet: bool
    ) -> bool:
        """Make `episodes` the feeder's only alerts, stalls aside, that last to `since` or later.

        If `quiet`, an episode that is both new and over is recorded without first firing.
        Returns False if an alert may not fire again yet; call again as windows come.
        """
        if feeder == FLEET:
            # Where the fleet is one feeder, that feeder's alert says it all.
            episodes = [e for e in episodes if not self._identities[_identity(e)]]
        spare = {(alert.kind, alert.time): alert for alert in self._current(feeder, since)}
        exact = [spare.pop((episode.kind, episode.time), None) for episode in episodes]
        settled, was_firing = True, [a.id for a in self._current(feeder, _OPEN)]
        for episode, known in zip(episodes, exact, strict=True):
            if known is None and (moved := [a for a in spare.values() if _overlap(a, episode)]):
                known = max(moved, key=lambda alert: (alert.state == episode.state, alert.time))
                del spare[known.kind, known.time]
            if (known := known or self._withdrawn_like(episode)) is None:
                self.open(episode, quiet=quiet)
            elif episode.state == "firing" != known.state and self._too_soon(known, time):
                settled = False
            else:
                self.change(known, episode)
        for alert in spare.values():
            self._withdraw(alert)
        self._ended_s |= {name: time.now_s for name in was_firing if name not in self.firing}
        return settled

    def open(self, episode: Alert, *, quiet: bool = False) -> None:
        """Raise a new alert, and resolve it too if it is already over."""
        alerts = self._by_feeder[episode.feeder]
        name = f"{episode.kind} {episode.time} {episode.feeder}"
        # An alert that has since moved may hold this id.
        while (name := _digest(name)) in alerts:
            pass
        if not (quiet and episode.resolved_time):
            firing = replace(episode, id=name, revision=1, state="firing", resolved_time=None)
            self._send(firing)
            self.change(firing, episode)
        else:
            self._send(replace(episode, id=name, revision=1))
        if episode.feeder != FLEET:
            # The fleet's twin of this alert may have come first.
            twin = self._by_feeder[FLEET].get(_digest(f"{episode.kind} {episode.time} {FLEET}"))
            if twin and _identity(twin) == _identity(episode):
                self._withdraw(twin)

    def change(self, known: Alert, wanted: Alert) -> None:
        """Give the `known` alert the fields of `wanted`. Only a new state is worth a message."""
        wanted = replace(wanted, id=known.id, revision=known.revision)
        over = "firing" not in (wanted.state, known.state)
        silent = (over and known.id in self._once_withdrawn) or (
            known.severity == "info" and known.revision > 1
        )
        if wanted.state != known.state and not silent:
            self._send(replace(wanted, revision=known.revision + 1))
        elif wanted != known:
            self._put(wanted)

    def forget(self, feeder: str, before: str) -> None:
        """Drop the feeder's alerts that ended before that time."""
        alerts = self._by_feeder[feeder]
        for alert in [a for a in alerts.values() if a.state != "firing"]:
            if (alert.resolved_time or alert.time) < before:
                self._count(alerts.pop(alert.id), -1)
                self._ended_s.pop(alert.id, None)
                self._once_withdrawn.discard(alert.id)
                self.updates.append((alert, None))

    def _current(self, feeder: str, since: str) -> list[Alert]:
        return [
            alert
            for alert in self._by_feeder[feeder].values()
            if alert.state != "withdrawn"
            and alert.kind != "feed_stalled"
            and (alert.resolved_time or _OPEN) >= since
        ]

    def _withdrawn_like(self, episode: Alert) -> Alert | None:
        """A withdrawn alert that stood at some time during `episode`."""
        for alert in self._by_feeder[episode.feeder].values():
            if alert.state == "withdrawn":
                end = alert.resolved_time or format_time(self._ended_s.get(alert.id, alert.time_s))
                if _overlap(replace(alert, resolved_time=end), episode):
                    return alert
        return None

    def _too_soon(self, ended: Alert, time: EventTime) -> bool:
        wait_s = _REOPEN_WINDOWS[ended.severity] * time.window_s
        return time.now_s - self._ended_s.get(ended.id, 0) < wait_s

    def _withdraw(self, alert: Alert) -> None:
        self.change(alert, replace(alert, state="withdrawn"))

    def _send(self, alert: Alert) -> None:
        self.messages.append(alert)
        self._put(alert)

    def _put(self, alert: Alert) -> None:
        alerts = self._by_feeder[alert.feeder]
        if known := alerts.get(alert.id):
            self._count(known, -1)
        self._count(alert, 1)
        alerts[alert.id] = alert
        self.updates.append((known, alert))
        self.firing.pop(alert.id, None)
        if alert.state == "firing":
            self.firing[alert.id] = alert
        elif alert.state == "withdrawn":
            self._once_withdrawn.add(alert.id)
        latest = self._latest.get(alert.feeder, "")
        self._latest[alert.feeder] = max(latest, alert.resolved_time or alert.time)

    def _count(self, alert: Alert, change: int) -> None:
        if alert.feeder != FLEET and alert.state != "withdrawn":
            self._identities[identity := _identity(alert)] += change
            if not self._identities[identity]:
                del self._identities[identity]


def _identity(alert: Alert) -> tuple[object, ...]:
    return alert.kind, alert.time, alert.meters, alert.value, alert.limit


def _overlap(one: Alert, other: Alert) -> bool:
    first_end = min(one.resolved_time or _OPEN, other.resolved_time or _OPEN)
    return one.kind == other.kind and max(one.time, other.time) <= first_end


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]

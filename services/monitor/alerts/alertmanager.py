"""Alerts to Prometheus Alertmanager, which wants to be told what is firing, again and again.

It notifies only of what is firing when a group's timer runs out. So an alert's end is held back
until a timer must have run out since its start was posted.
"""

import re
import time
from collections.abc import Iterable
from contextlib import suppress
from urllib.error import HTTPError

import msgspec

from hushmeter.units import format_time
from hushmeter.wire.alert import Alert, Severity
from services.monitor.alerts.outbox import PendingMessage
from services.monitor.alerts.poster import Poster
from services.monitor.settings import ALERTMANAGER

_AT_ONCE = 500
# It ends an alert that is not repeated. An end is repeated for as long, in case one post is lost.
_REPEAT_S, _LASTS_S = 60, 600
# An end is dated this far back, so that it is in the past by Alertmanager's clock too.
_SKEW_S = 60
# Its own defaults, and the time that it may take to notify.
_TIMERS_S = {"group_wait": 30, "group_interval": 300}
_MARGIN_S = 2
_UNITS_S = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86_400}
_decode = msgspec.json.Decoder(Alert).decode


class Alertmanager(Poster):
    """The poster for the Alertmanager at `url`."""

    def __init__(self, url: str, namespace: str) -> None:
        self._namespace, self._hold_s = namespace, float(_TIMERS_S["group_interval"])
        self._asked_s = self._repeated_s = -float("inf")
        # By id: when each alert that is firing was first posted, and with what severity.
        self._fired: dict[str, tuple[float, Severity]] = {}
        # By id: recent ends, with their times.
        self._ends: dict[str, tuple[float, PendingMessage]] = {}
        super().__init__(ALERTMANAGER, url.rstrip("/").removesuffix("/api/v2/alerts"))

    def repeat(self, firing: Iterable[Alert]) -> None:
        """Remind it of what is still firing and what has just ended, if it is time to."""
        if (now_s := time.monotonic()) - self._repeated_s < _REPEAT_S:
            return
        self._repeated_s = now_s
        with self._changed:
            self._ends = {k: end for k, end in self._ends.items() if now_s - end[0] < _LASTS_S}
            messages = [message for _, message in self._ends.values()]
        for alert in firing:
            name = f"{alert.id}:{alert.revision}"
            messages.append(PendingMessage(ALERTMANAGER, name, msgspec.json.encode(alert)))
        for message in messages:
            self.add(message)

    def _choose(self, now_s: float) -> list[PendingMessage]:
        chosen: list[PendingMessage] = []
        taken: set[str] = set()
        for message in self.waiting.values():
            # One message of an alert at a time, and in order.
            if (name := message.name.partition(":")[0]) in taken:
                continue
            taken.add(name)
            is_young = name in self._fired and now_s - self._fired[name][0] < self._hold_s
            if not (is_young and _decode(message.body).state != "firing"):
                chosen.append(message)
            if len(chosen) == _AT_ONCE:
                break
        return chosen

    def _post(self, messages: list[PendingMessage]) -> None:
        if time.monotonic() - self._asked_s >= _LASTS_S:
            self._learn_timers()
        alerts = [_decode(message.body) for message in messages]
        posts = [post for alert in alerts for post in self._posts(alert)]
        self._request("/api/v2/alerts", msgspec.json.encode(posts))
        with self._changed:
            for message, alert in zip(messages, alerts, strict=True):
                if alert.state == "firing":
                    if self._fired.get(alert.id, (0, None))[1] != alert.severity:
                        self._fired[alert.id] = time.monotonic(), alert.severity
                    self._ends.pop(alert.id, None)
                else:
                    self._fired.pop(alert.id, None)
                    self._ends.setdefault(alert.id, (time.monotonic(), message))

    def _learn_timers(self) -> None:
        """Read the longest group timer from its configuration. A proxy may keep that to itself."""
        with suppress(HTTPError):
            config = self._request("/api/v2/status").decode(errors="replace")
            timers_s = [
                max(
                    map(_seconds, re.findall(rf"{name}: (\d[\da-z]*?)\\n", config)), default=usual_s
                )
                for name, usual_s in _TIMERS_S.items()
            ]
            self._hold_s = min(max(timers_s) + _MARGIN_S, _LASTS_S - _REPEAT_S)
        self._asked_s = time.monotonic()

    def _posts(self, alert: Alert) -> list[dict[str, object]]:
        """Severity is a label, so an overload that has changed it must end under the other one."""
        posts = [self._entry(alert, alert.severity, is_firing=alert.state == "firing")]
        if (before := self._fired.get(alert.id, (0, alert.severity))[1]) != alert.severity:
            posts.append(self._entry(alert, before, is_firing=False))
        return posts

    def _entry(self, alert: Alert, severity: Severity, *, is_firing: bool) -> dict[str, object]:
        # It goes by the wall clock, not by event time.
        starts_s = int(time.time()) - _SKEW_S * (not is_firing)
        related = {"related": ", ".join(alert.related)} if alert.related else {}
        return {
            "labels": {
                "alertname": alert.kind,
                "severity": severity,
                "feeder": alert.feeder,
                "deployment": self._namespace,
                "id": alert.id,
            },
            "annotations": {"summary": alert.message, "time": alert.time, **related},
            "startsAt": format_time(starts_s),
            "endsAt": format_time(starts_s + _LASTS_S * is_firing),
        }


def _seconds(duration: str) -> float:
    return sum(int(n) * _UNITS_S[unit] for n, unit in re.findall(r"(\d+)(ms|[smhd])", duration))

"""The view's event stream, coalesced so that a large fleet does not flood it."""

from collections.abc import Iterable

import msgspec

from hushmeter.wire.alert import Alert
from services.monitor.io.redis_writer import RedisWriter

_KEPT = 2000
_WINDOWS_EVERY_S = 0.2
_MOST_NAMED = 50


class Events:
    """The writer of the events that `ViewEvent` describes."""

    def __init__(self, store: RedisWriter) -> None:
        self._store = store
        self._changed: set[str] = set()
        self._windows_sent_s = 0.0

    def add(self, kind: str, data: object) -> None:
        """Add an event to the next commit."""
        entry = "kind", kind, "data", msgspec.json.encode(data)
        self._store.write("XADD", self._store.keys.events, "MAXLEN", "~", str(_KEPT), "*", *entry)

    def alerts(self, alerts: list[Alert]) -> None:
        """Tell of alerts that fired or changed."""
        if len(alerts) > _MOST_NAMED:
            self.add("alerts", {"count": len(alerts)})
        else:
            for alert in alerts:
                self.add("alert", alert)

    def windows(self, feeders: Iterable[str], time_s: int | None, now_s: float) -> None:
        """Tell of changed feeders, now or in a later call."""
        changed = self._changed
        changed.update(feeders)
        if changed and abs(now_s - self._windows_sent_s) >= _WINDOWS_EVERY_S:
            named = sorted(changed) if len(changed) <= _MOST_NAMED else None
            self.add("windows", {"time_s": time_s, "count": len(changed), "feeders": named})
            self._changed, self._windows_sent_s = set(), now_s

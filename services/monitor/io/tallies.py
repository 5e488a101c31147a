"""The view's counts of rejections, and its list of alerts."""

from collections import Counter

import msgspec

from hushmeter.wire.alert import Alert
from hushmeter.wire.messages import Rejection
from services.monitor.alerts.registry import AlertRegistry
from services.monitor.io.redis_writer import RedisWriter


class RejectionCounts:
    """Rejections by reason, each counted once. `newest` is each source's latest (offset, part)."""

    def __init__(self, store: RedisWriter, newest: dict[str, tuple[int, int]]) -> None:
        self._store, self._newest = store, newest

    def has(self, rejection: Rejection) -> bool:
        """Whether it has been counted."""
        newest = self._newest.get(f"{rejection.topic}:{rejection.partition}", (-1, -1))
        return (rejection.offset, rejection.part) <= newest

    def add(self, rejection: Rejection) -> None:
        """Take one record of the `rejected` topic."""
        if not self.has(rejection):
            source = f"{rejection.topic}:{rejection.partition}"
            self._newest[source] = rejection.offset, rejection.part
            key = self._store.keys.rejected
            self._store.write("HINCRBY", key, rejection.reason, str(rejection.count))


def load_alerts(store: RedisWriter) -> AlertRegistry:
    """The alerts in the view."""
    values = store.read("hvals", store.keys.alerts)
    return AlertRegistry(msgspec.json.decode(value, type=Alert) for value in values)


def save_alerts(store: RedisWriter, registry: AlertRegistry) -> None:
    """Write the registry's updates to the view."""
    keys = store.keys

    def indexes(alert: Alert | None) -> list[str]:
        if alert is None:
            return []
        states = [alert.state] if alert.state == "withdrawn" else [alert.state, None]
        return [keys.alert_index(f, state) for f in (None, alert.feeder) for state in states]

    for before, after in registry.updates:
        if before:
            store.write("HDEL", keys.alerts, before.id)
            for index in indexes(before):
                store.write("ZREM", index, before.id)
        if after:
            store.write("HSET", keys.alerts, after.id, msgspec.json.encode(after))
            for index in indexes(after):
                store.write("ZADD", index, str(after.time_s), after.id)
    if registry.updates:
        store.write("DEL", keys.firing)
        for kind, count in Counter(alert.kind for alert in registry.firing.values()).items():
            store.write("HSET", keys.firing, kind, str(count))
    registry.updates.clear()

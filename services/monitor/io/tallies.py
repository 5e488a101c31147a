"""The parts of the view that are copied rather than worked out: energy, rejections and alerts."""

from collections import Counter

import msgspec
import numpy as np

from hushmeter.ids import digest_of, hash_ids
from hushmeter.wire.messages import EnergyPage, Rejection
from services.monitor.alerts.registry import AlertRegistry
from services.monitor.io.redis_writer import RedisWriter
from services.view.layout import METER_BUCKETS, METER_PLACE
from services.view.results import Alert


class EnergyPages:
    """Keeps the highest version of each page, and an index from meters to their pages."""

    def __init__(self, store: RedisWriter) -> None:
        self._store, self._keys = store, store.keys
        self._versions, self._sizes = (
            {name.decode(): int(number) for name, number in store.read("hgetall", key).items()}
            for key in (self._keys.page_versions, self._keys.page_sizes)
        )

    def add(self, value: bytes) -> None:
        """Take one record of the `energy` topic."""
        page, keys, write = EnergyPage.decode(value), self._keys, self._store.write
        place = f"{page.partition}:{page.page}"
        name = f"{place}:{page.period}"
        if name in self._versions and page.version <= self._versions[name]:
            return
        self._versions[name] = page.version
        write("HSET", keys.page_versions, name, str(page.version))
        write("HSET", keys.pages(page.period), place, value)
        write("SADD", keys.periods, page.period)
        # A meter keeps its place, so only those at the end can be new.
        if len(new := page.meters[self._sizes.get(place, 0) :]):
            self._sizes[place] = len(page.meters)
            write("HSET", keys.page_sizes, place, str(len(page.meters)))
            places = np.zeros(len(new), METER_PLACE)
            places["digest"], places["page"] = digest_of(hash_ids(new)), page.page
            buckets = places["digest"] % METER_BUCKETS
            for bucket in np.unique(buckets).tolist():
                key = keys.meter_bucket(page.partition, bucket)
                write("APPEND", key, places[buckets == bucket].tobytes())


class RejectionCounts:
    """Counts each rejection once. `newest` is the latest (offset, part) from each source."""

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


def load_ledger(store: RedisWriter) -> AlertRegistry:
    """The alerts in the view."""
    values = store.read("hvals", store.keys.alerts)
    return AlertRegistry(msgspec.json.decode(value, type=Alert) for value in values)


def save_ledger(store: RedisWriter, ledger: AlertRegistry) -> None:
    """Write the ledger's updates to the view."""
    keys = store.keys

    def indexes(alert: Alert | None) -> list[str]:
        if alert is None:
            return []
        states = [alert.state] if alert.state == "withdrawn" else [alert.state, None]
        return [keys.alert_index(f, state) for f in (None, alert.feeder) for state in states]

    for before, after in ledger.updates:
        if before:
            store.write("HDEL", keys.alerts, before.id)
            for index in indexes(before):
                store.write("ZREM", index, before.id)
        if after:
            store.write("HSET", keys.alerts, after.id, msgspec.json.encode(after))
            for index in indexes(after):
                store.write("ZADD", index, str(after.time_s), after.id)
    if ledger.updates:
        store.write("DEL", keys.firing)
        for kind, count in Counter(alert.kind for alert in ledger.firing.values()).items():
            store.write("HSET", keys.firing, kind, str(count))
    ledger.updates.clear()

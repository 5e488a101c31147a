"""The `energy` topic, copied into the view."""

import numpy as np

from hushmeter.ids import digest_of, hash_ids
from hushmeter.wire.energy_page import EnergyPage
from services.monitor.io.redis_writer import RedisWriter
from services.view.layout import METER_BUCKETS, METER_PLACE


class EnergyPages:
    """The highest version of each energy page, and an index from meters to their pages."""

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

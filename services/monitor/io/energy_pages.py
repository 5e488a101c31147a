"""The `energy` topic, copied into the view."""

from hushmeter.ids import digest_of, hash_ids
from hushmeter.wire.energy_page import EnergyPage
from services.monitor.io.redis_writer import RedisWriter
from services.view.layout import METER_DIGEST


class EnergyPages:
    """The highest version of each energy page, and an index of the meters on each.

    A page and its index are replaced whole, so an erased meter leaves both.
    """

    def __init__(self, store: RedisWriter) -> None:
        self._store, self._keys = store, store.keys
        # The periods that have new pages. Whoever has used them empties the set.
        self.changed: set[str] = set()
        versions = store.read("hgetall", self._keys.page_versions)
        self._versions = {name.decode(): int(number) for name, number in versions.items()}

    def add(self, value: bytes) -> tuple[str, list[tuple[str, int]]] | None:
        """Take one record of the `energy` topic. Returns a new page's name and its retirements."""
        page, keys, write = EnergyPage.decode(value), self._keys, self._store.write
        place = f"{page.partition}:{page.page}"
        name = f"{place}:{page.period}"
        if name in self._versions and page.version <= self._versions[name]:
            return None
        self._versions[name] = page.version
        digests = digest_of(hash_ids(page.meters)).astype(METER_DIGEST).tobytes()
        write("HSET", keys.page_versions, name, str(page.version))
        write("HSET", keys.pages(page.period), place, value)
        write("HSET", keys.page_meters(page.period, page.partition), str(page.page), digests)
        write("SADD", keys.periods, page.period)
        self.changed.add(page.period)
        return name, page.retirements

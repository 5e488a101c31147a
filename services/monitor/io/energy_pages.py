"""The `energy` topic, copied into the view."""

from collections import Counter

import msgspec

from hushmeter.ids import digest_of, hash_ids
from hushmeter.units import format_time
from hushmeter.wire.energy_page import EnergyPage
from hushmeter.wire.reference import Retirement
from services.monitor.io.redis_writer import RedisWriter
from services.view.layout import METER_DIGEST


class EnergyPages:
    """The highest version of each energy page, and an index of the meters on each.

    A page and its index are replaced whole, so an erased meter leaves both.
    """

    def __init__(self, store: RedisWriter) -> None:
        self._store, self._keys = store, store.keys
        versions, retirements = (
            store.read("hgetall", key).items()
            for key in (self._keys.page_versions, self._keys.page_retirements)
        )
        self._versions = {name.decode(): int(number) for name, number in versions}
        self._retirements = {
            name.decode(): msgspec.json.decode(listed, type=list[tuple[str, int]])
            for name, listed in retirements
        }

    def add(self, value: bytes) -> list[Retirement]:
        """Take one record of the `energy` topic, and return how it changes the retirements.

        A retirement that has been moved is taken back, with a negative count, at its old time.
        """
        page, keys, write = EnergyPage.decode(value), self._keys, self._store.write
        place = f"{page.partition}:{page.page}"
        name = f"{place}:{page.period}"
        if name in self._versions and page.version <= self._versions[name]:
            return []
        self._versions[name] = page.version
        digests = digest_of(hash_ids(page.meters)).astype(METER_DIGEST).tobytes()
        write("HSET", keys.page_versions, name, str(page.version))
        write("HSET", keys.pages(page.period), place, value)
        write("HSET", keys.page_meters(page.period, page.partition), str(page.page), digests)
        write("SADD", keys.periods, page.period)

        changes = Counter(listed := page.retirements)
        changes.subtract(self._retirements.get(name, ()))
        if any(changes.values()):
            self._retirements[name] = listed
            write("HSET", keys.page_retirements, name, msgspec.json.encode(listed))
        return [
            Retirement(feeder, format_time(time_s), count)
            for (feeder, time_s), count in changes.items()
            if count
        ]

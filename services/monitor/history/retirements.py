"""How many meters have left each feeder at each time, from all that has been said of it."""

from collections import Counter
from collections.abc import Sequence

import msgspec

from hushmeter.wire.reference import Retirement
from services.monitor.history.inputs import Note
from services.monitor.io.redis_writer import RedisWriter

# A feeder, a time and a count of meters.
_Leaving = tuple[str, int, int]
_MOST_METERS = 2**31 - 1


class Retirements:
    """Retirements by their source. A source that speaks again replaces what it said before."""

    def __init__(self, redis: RedisWriter) -> None:
        self._redis, self._key = redis, redis.keys.retirements
        self._by_source = {
            source.decode(): msgspec.json.decode(listed, type=list[_Leaving])
            for source, listed in redis.read("hgetall", self._key).items()
        }
        self._totals: Counter[tuple[str, int]] = Counter()
        for listed in self._by_source.values():
            self._count(listed, 1)

    def of_notice(self, notice: Retirement) -> list[Note]:
        """Take a record of `reference`. It is its own source, so a repeat adds nothing."""
        leaving = notice.feeder, notice.time_s, notice.retired
        return self._replace(msgspec.json.encode(leaving).decode(), [leaving])

    def of_page(self, page: str, retirements: Sequence[tuple[str, int]]) -> list[Note]:
        """Take the feeder and time of each retirement that an energy page now lists."""
        return self._replace(page, [(*place, n) for place, n in Counter(retirements).items()])

    def _replace(self, source: str, listed: list[_Leaving]) -> list[Note]:
        """Returns the new totals, as inputs."""
        if (before := self._by_source.get(source, [])) == listed:
            return []
        self._by_source[source] = listed
        self._redis.write("HSET", self._key, source, msgspec.json.encode(listed))
        self._count(before, -1)
        self._count(listed, 1)
        return [
            Note(*place, {"has_retired": True, "retired": min(self._totals[place], _MOST_METERS)})
            for place in {leaving[:2] for leaving in before + listed}
        ]

    def _count(self, listed: list[_Leaving], sign: int) -> None:
        for feeder, time_s, meters in listed:
            self._totals[feeder, time_s] += sign * meters

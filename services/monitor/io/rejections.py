"""The view's counts of rejections."""

from hushmeter.wire.messages import Rejection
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

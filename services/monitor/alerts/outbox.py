"""Messages that must leave, kept in Redis from the commit that made them until they have."""

from collections import defaultdict
from typing import NamedTuple

from services.monitor.io.redis_writer import RedisWriter


class PendingMessage(NamedTuple):
    """A message for `target`: a topic's short name, `WEBHOOK` or `ALERTMANAGER`."""

    target: str
    name: str
    body: bytes


class Outbox:
    """The outbox at the Redis key `key`. It starts with what the last monitor left unsent."""

    def __init__(self, store: RedisWriter, key: str) -> None:
        self._store, self._key = store, key
        # Each value starts with its number, which keeps the order.
        stored = sorted((body, field) for field, body in store.read("hgetall", self._key).items())
        self._number = int.from_bytes(stored[-1][0][:8], "big") if stored else 0
        self._waiting = {field.decode() for _, field in stored}
        # By target, then name: where a waiting alert is in the `alerts` topic, lowest first.
        self._offsets: dict[str, dict[str, int]] = defaultdict(dict)
        self._new = []
        for body, field in stored:
            target, _, name = field.decode().partition(" ")
            self._new.append(PendingMessage(target, name, body[8:]))

    def add(self, message: PendingMessage) -> None:
        """Add a message to the next commit, unless it is waiting already."""
        if (field := f"{message.target} {message.name}") not in self._waiting:
            self._number += 1
            self._waiting.add(field)
            self._new.append(message)
            self._store.write("HSET", self._key, field, self._number.to_bytes(8) + message.body)

    def done(self, target: str, name: str) -> None:
        """Forget a message that has arrived."""
        if (field := f"{target} {name}") in self._waiting:
            self._waiting.remove(field)
            self._offsets[target].pop(name, None)
            self._store.write("HDEL", self._key, field)

    def take(self) -> list[PendingMessage]:
        """The messages that have yet to be handed to a sender. Call only after a commit."""
        new, self._new = self._new, []
        return [one for one in new if f"{one.target} {one.name}" in self._waiting]

    def __len__(self) -> int:
        return len(self._waiting)

    def locate(self, target: str, name: str, offset: int) -> None:
        """Note an alert's offset in the `alerts` topic, if it waits for this receiver."""
        if f"{target} {name}" in self._waiting:
            self._offsets[target].setdefault(name, offset)

    def first_offset(self, target: str, default: int) -> int:
        """The lowest offset noted for an alert that still waits for this receiver."""
        return next(iter(self._offsets[target].values()), default)

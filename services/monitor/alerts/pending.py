"""Messages that must leave, kept in Redis from the commit that made them until they have."""

from typing import NamedTuple

from services.monitor.io.redis_writer import RedisWriter

WEBHOOK, ALERTMANAGER = "webhook", "alertmanager"


class PendingMessage(NamedTuple):
    """A message for `target`: a topic's short name, `WEBHOOK` or `ALERTMANAGER`."""

    target: str
    name: str
    body: bytes


class PendingMessages:
    """Starts with what the last monitor left unsent."""

    def __init__(self, store: RedisWriter) -> None:
        self._store, self._key = store, store.keys.outbox
        # Each value starts with its number, which keeps the order.
        stored = sorted((body, field) for field, body in store.read("hgetall", self._key).items())
        self._number = int.from_bytes(stored[-1][0][:8], "big") if stored else 0
        self._waiting = {field.decode() for _, field in stored}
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
            self._store.write("HDEL", self._key, field)

    def take(self) -> list[PendingMessage]:
        """The messages that have yet to be handed to a sender. Call only after a commit."""
        new, self._new = self._new, []
        return [message for message in new if f"{message.target} {message.name}" in self._waiting]

"""The monitor's side of Redis: one writer at a time, and each commit made whole or not at all."""

import secrets
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import msgspec

from hushmeter.errors import HushmeterError, ServerError
from hushmeter.kafka.connection import Connection
from services.view.layout import Keys, redis_client, redis_errors

_LEASE_MS = 4000
# Lua can pass only a few thousand arguments to a command.
_WORDS_AT_ONCE = 2000
# The lease only keeps a second monitor waiting. Safety comes from this check of the last write's
# number, which also fails once Redis has been emptied or has gone back to an older copy.
_COMMIT = """
if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], 'unfinished')
for _, command in ipairs(cmsgpack.unpack(ARGV[3])) do
  if command[1] == 'PIECES' then
    local _, verb, hash, names, data, ends = unpack(command)
    for i, name in ipairs(names) do
      local piece = string.sub(data, (ends[i - 1] or 0) + 1, ends[i])
      if hash == '' then redis.call(verb, name, piece) else redis.call(verb, hash, name, piece) end
    end
  else
    redis.call(unpack(command))
  end
end
redis.call('SET', KEYS[1], ARGV[2])
return 1
"""
_LEASE = """
local holder = redis.call('GET', KEYS[1])
if holder and holder ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
return 1
"""


class ViewLost(HushmeterError):
    """The error raised when Redis no longer holds what this monitor last wrote."""


class RedisWriter:
    """A Redis client that collects writes until `commit`. Reads see only what is committed."""

    def __init__(self, connection: Connection) -> None:
        self.keys = Keys(connection.namespace)
        self._connection = connection
        self._redis = redis_client(connection)
        self._token = secrets.token_hex(8)
        self._commits = 0
        self._writes: list[tuple[object, ...]] = []
        self._leading = False
        self._closed = threading.Event()
        self._renewer = threading.Thread(target=self._renew, name="lease", daemon=True)
        self._renewer.start()

    def lead(self) -> bool:
        """Become the only writer, unless another monitor is."""
        self._leading = self._lease(_LEASE_MS)
        if self._leading:
            self._writes.clear()
            self._commits += 1
            if self.read("set", self.keys.commit, self._stamp(), get=True) == b"unfinished":
                self._disown()
        return self._leading

    def close(self) -> None:
        """Let a waiting monitor take over at once."""
        self._closed.set()
        self._renewer.join()
        if self._leading:
            with suppress(ServerError):
                self._lease(1)
        self._redis.close()

    def read(self, command: str, *args: Any, **options: Any) -> Any:
        """The answer to one of redis-py's commands."""
        with redis_errors(self._connection):
            return getattr(self._redis, command)(*args, **options)

    def write(self, *command: str | bytes) -> None:
        """Add a Redis command to the next commit."""
        self._writes.append(command)

    def write_pieces(
        self, verb: str, names: list[str], data: bytes, ends: list[int], within: str = ""
    ) -> None:
        """Write each piece of `data` to its key, or its field `within` a hash, far more cheaply."""
        if names:
            self._writes.append(("PIECES", verb, within, names, data, ends))

    def write_many(self, command: Sequence[str], words: Sequence[str]) -> None:
        """Add a command that ends in any number of `words`, which may be in pairs."""
        for start in range(0, len(words), _WORDS_AT_ONCE):
            self.write(*command, *words[start : start + _WORDS_AT_ONCE])

    def read_written(self, keys: list[str]) -> list[bytes | None]:
        """The values of `keys`. It commits first, so that they hold all that has been written."""
        if self._writes:
            self.commit()
        return list(self.read("mget", keys))

    @property
    def has_writes(self) -> bool:
        """Whether anything waits for `commit`."""
        return bool(self._writes)

    def commit(self) -> None:
        """Apply the collected writes in one step, or raise `ViewLost`."""
        last, writes, self._writes = self._stamp(), self._writes, []
        self._commits += 1
        # One argument, since redis-py is slow to send many. Lua's msgpack reads bytes only as
        # text, so the type bytes are those of strings.
        if not self.read("eval", _COMMIT, 1, self.keys.commit, last, self._stamp(), _pack(writes)):
            raise ViewLost("Redis was emptied, or another monitor wrote to it")

    def erase(self) -> None:
        """Remove the namespace's view, of any version."""
        self._disown()
        cursor, pattern = None, f"{self._connection.namespace}:v[0-9]*"
        while cursor != 0:
            cursor, found = self.read("scan", cursor or 0, pattern, 2000)
            self.write_many(["UNLINK"], [key for key in found if key != self.keys.commit.encode()])
            self.commit()

    def _disown(self) -> None:
        """Mark the view as one that must be built again."""
        self.read("delete", self.keys.resume)

    def _stamp(self) -> str:
        return f"{self._token}:{self._commits}"

    def _lease(self, lasting_ms: int) -> bool:
        return bool(self.read("eval", _LEASE, 1, self.keys.lease, self._token, lasting_ms))

    def _renew(self) -> None:
        # In a thread, so that a long batch or a wait for Kafka does not lose the lease.
        while not self._closed.wait(_LEASE_MS / 4000):
            if self._leading:
                with suppress(ServerError):
                    self._lease(_LEASE_MS)


def _pack(writes: list[tuple[object, ...]]) -> bytes:
    def text(data: bytes) -> msgspec.Raw:
        return msgspec.Raw(b"\xdb" + len(data).to_bytes(4, "big") + data)

    return msgspec.msgpack.encode(
        [[text(word) if type(word) is bytes else word for word in command] for command in writes]
    )

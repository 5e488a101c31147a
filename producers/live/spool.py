"""A meter's record on disk, in SQLite: what it has released, what waits to be sent, and its sums.

The first value released for an interval stands, wherever it is sent. A second one would spend ε
again, and show whether the two readings were equal. The only true values here are those that
settlement needs: the sums, and the counts of the registers that they come from.
"""

import json
import os
import sqlite3
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, cast

from hushmeter.errors import HushmeterError, InputError
from hushmeter.units import parse_time_s

_VERSION = 2
# Intervals that are remembered: nine years of five minutes, in about 150 MB.
KEPT_READINGS = 1_000_000
# What is printed has a queue of its own, named with this after the namespace, so that it is never
# taken as sent to the utility.
ON_STDOUT = " on stdout"
_SCHEMA = f"""
CREATE TABLE readings (interval_s, time_s, message, PRIMARY KEY (interval_s, time_s)) WITHOUT ROWID;
CREATE TABLE settlements (interval_s, end_s, message, PRIMARY KEY (interval_s, end_s));
CREATE TABLE sums (interval_s PRIMARY KEY, destination, saved, checkpoint);
CREATE TABLE destinations (name PRIMARY KEY, interval_s, deployment);
CREATE TABLE outbox (
    id INTEGER PRIMARY KEY AUTOINCREMENT, destination, time_s, message,
    UNIQUE (destination, time_s, message)
);
PRAGMA user_version = {_VERSION}
"""


class Progress(NamedTuple):
    """The end of the newest interval that has had a value, and the messages ever queued."""

    until_s: int
    queued: int


class Spool:
    """One meter's spool, as seen by the sender to one `destination`, such as a namespace.

    It is safe for several threads and processes. A change is on disk when its method returns, or
    the `transaction` around it ends.
    """

    def __init__(self, path: Path, destination: str) -> None:
        self.path, self._destination = path, destination
        # Called after each transaction, with the change on disk and before anything is sent.
        self.on_commit: Callable[[], None] = lambda: None
        self._lock = threading.RLock()
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))
        self._database = sqlite3.connect(
            path, timeout=60, check_same_thread=False, isolation_level=None
        )
        # EXTRA also syncs the folder, so that a power cut cannot undo a commit.
        self._execute("PRAGMA synchronous = EXTRA")
        # Two versions of the sums would show the true readings between them.
        self._execute("PRAGMA secure_delete = ON")
        with self.transaction():
            version = self._value("PRAGMA user_version")
            if version not in (0, _VERSION):
                raise InputError(f"the spool {path} has version {version}; upgrade hushmeter")
            for statement in _SCHEMA.split(";") if not version else []:
                self._execute(statement)
            # A spool of release 2 has the same version, and lacks only this table.
            self._execute("CREATE TABLE IF NOT EXISTS forgotten (until_s)")

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Make the changes within the block all at once, or not at all."""
        with self._lock:
            self._execute("BEGIN IMMEDIATE")
            try:
                yield
                self._execute("COMMIT")
            finally:
                self._database.rollback()
            self.on_commit()

    def close(self) -> None:
        """Release the file."""
        with self._lock:
            self._database.close()

    def interval_s(self, destination: str | None = None) -> int | None:
        """The interval of the readings for a destination; None if it has had none."""
        query = "SELECT interval_s FROM destinations WHERE name = ?"
        return cast(int | None, self._value(query, destination or self._destination))

    def deployment(self) -> bytes | None:
        """What `set_deployment` last stored."""
        query = "SELECT deployment FROM destinations WHERE name = ?"
        return cast(bytes | None, self._value(query, self._destination))

    def set_deployment(self, deployment: bytes) -> None:
        """Remember the destination's settings, so that a restart need not wait for them."""
        self._describe(self._destination, "deployment", deployment)

    def remember(self, interval_s: int, time_s: int, reading: bytes) -> bytes:
        """Record a reading as released, and return the first that was for its interval."""
        key = (interval_s, time_s)
        self._execute("INSERT OR IGNORE INTO readings VALUES (?, ?, ?)", *key, reading)
        query = "SELECT message FROM readings WHERE interval_s = ? AND time_s = ?"
        return bytes(self._value(query, *key))

    def add_reading(
        self, interval_s: int, time_s: int, reading: bytes, destination: str | None = None
    ) -> None:
        """Queue a reading, with the noisy value that was first released for its interval."""
        destination = destination or self._destination
        if (first := self.remember(interval_s, time_s, reading)) != reading:
            # The rest is today's, since another deployment may give the home another feeder.
            released = {name: json.loads(first)[name] for name in ("watts", "noise_scale_w")}
            reading = json.dumps(json.loads(reading) | released).encode()
        self.set_interval(interval_s, destination)
        self._queue(destination, time_s, reading)

    def set_interval(self, interval_s: int, destination: str) -> None:
        """Record the interval of a destination's readings."""
        self._describe(destination, "interval_s", interval_s)

    def latest_s(self, interval_s: int) -> int | None:
        """The start of the newest reading's interval."""
        query = "SELECT max(time_s) FROM readings WHERE interval_s = ?"
        return cast(int | None, self._value(query, interval_s))

    def progress(self) -> Progress:
        """How far the releases have come."""
        ends = "SELECT max(time_s) + interval_s FROM readings WHERE interval_s = ?"
        lengths = self._execute("SELECT DISTINCT interval_s FROM destinations")
        ends_s = [self._value(ends, interval_s) or 0 for (interval_s,) in lengths]
        queued = self._value("SELECT seq FROM sqlite_sequence WHERE name = 'outbox'")
        return Progress(max([self.forgotten_until_s(), *ends_s]), queued or 0)

    def shut_out(self, until_s: int) -> None:
        """Record that values which this spool lacks may have been released, up to that time."""
        self._execute("INSERT INTO forgotten VALUES (?)", until_s)

    def forgotten_until_s(self) -> int:
        """The end of the time that is shut out, or 0."""
        return int(self._value("SELECT max(until_s) FROM forgotten") or 0)

    def settled_spans(self) -> list[tuple[int, int]]:
        """The start of every settlement, under any settings, with the end of its period."""
        rows = self._execute("SELECT message, end_s FROM settlements")
        return [(parse_time_s(json.loads(message)["start"]), end_s) for message, end_s in rows]

    def add_settlement(self, interval_s: int, end_s: int, settlement: bytes) -> None:
        """Queue the first settlement that was released for the period that ends at `end_s`."""
        self._execute(
            "INSERT OR IGNORE INTO settlements VALUES (?, ?, ?)", interval_s, end_s, settlement
        )
        for destination in {self._destination, self._sums_destination(interval_s)}:
            self.queue_settlements(interval_s, end_s, end_s, destination)

    def queue_settlements(
        self, interval_s: int, first_s: int, last_s: int, destination: str | None = None
    ) -> None:
        """Queue again those of the periods that end from `first_s` to `last_s`."""
        query = (
            "SELECT end_s, message FROM settlements WHERE interval_s = ? AND end_s BETWEEN ? AND ?"
        )
        for end_s, message in self._execute(query, interval_s, first_s, last_s):
            self._queue(destination or self._destination, end_s, message)

    def sums(self, interval_s: int) -> bytes | None:
        """The true sums of the periods that are not yet settled."""
        query = "SELECT saved FROM sums WHERE interval_s = ?"
        return cast(bytes | None, self._value(query, interval_s))

    def set_sums(self, interval_s: int, saved: bytes) -> None:
        """Replace the sums."""
        self._execute(
            "INSERT INTO sums (interval_s, destination, saved) VALUES (?1, ?2, ?3) "
            "ON CONFLICT (interval_s) DO UPDATE SET destination = ?2, saved = ?3",
            *(interval_s, self._sums_destination(interval_s), saved),
        )

    def checkpoint(self, interval_s: int) -> bytes | None:
        """How far the input had come when the sums were stored."""
        query = "SELECT checkpoint FROM sums WHERE interval_s = ?"
        return cast(bytes | None, self._value(query, interval_s))

    def set_checkpoint(self, interval_s: int, checkpoint: bytes | None) -> None:
        """Replace the checkpoint. It is erased with the sums."""
        self._execute("UPDATE sums SET checkpoint = ? WHERE interval_s = ?", checkpoint, interval_s)

    def drop_sums(self) -> bool:
        """Erase the sums that were last kept for this destination, and say if there were any."""
        with self.transaction():
            found = self._execute("SELECT 1 FROM sums WHERE destination = ?", self._destination)
            self._execute("DELETE FROM sums WHERE destination = ?", self._destination)
        return bool(found)

    def unsent(self, limit: int) -> dict[int, bytes]:
        """The oldest messages that wait, by their ids."""
        query = "SELECT id, message FROM outbox WHERE destination = ? ORDER BY time_s LIMIT ?"
        return dict(self._execute(query, self._destination, limit))

    def waiting(self) -> int:
        """How many are unsent."""
        query = "SELECT count(*) FROM outbox WHERE destination = ?"
        return int(self._value(query, self._destination))

    def mark_sent(self, ids: Iterable[int]) -> None:
        """Record that these were confirmed."""
        with self.transaction():
            for sent in ids:
                self._execute("DELETE FROM outbox WHERE id = ?", sent)

    def forget_before(self, interval_s: int, time_s: int) -> None:
        """Forget the readings from long before `time_s`. Unsent ones stay in the outbox."""
        query = "DELETE FROM readings WHERE interval_s = ? AND time_s < ?"
        self._execute(query, interval_s, time_s - KEPT_READINGS * interval_s)

    def _sums_destination(self, interval_s: int) -> str:
        """Who is owed the settlement of the sums. Printing never takes that from the utility."""
        owed = self._value("SELECT destination FROM sums WHERE interval_s = ?", interval_s)
        return str(owed) if owed and self._destination.endswith(ON_STDOUT) else self._destination

    def _queue(self, destination: str, time_s: int, message: bytes) -> None:
        query = "INSERT OR IGNORE INTO outbox (destination, time_s, message) VALUES (?, ?, ?)"
        self._execute(query, destination, time_s, message)

    def _describe(self, destination: str, column: str, value: object) -> None:
        self._execute(
            f"INSERT INTO destinations (name, {column}) VALUES (?1, ?2) "
            f"ON CONFLICT (name) DO UPDATE SET {column} = ?2 WHERE {column} IS NOT ?2",
            *(destination, value),
        )

    def _value(self, query: str, *values: object) -> Any:
        rows = self._execute(query, *values)
        return rows[0][0] if rows else None

    def _execute(self, query: str, *values: object) -> list[Any]:
        try:
            with self._lock:
                return self._database.execute(query, values).fetchall()
        except sqlite3.Error as error:
            raise HushmeterError(f"cannot use the spool {self.path}: {error}") from None

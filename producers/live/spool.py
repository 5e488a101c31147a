"""Noisy readings on disk, in SQLite. It never holds a true one.

Sent readings stay too: the first value for an interval stands, because a second one, averaged from
other samples after a restart, would carry fresh noise and spend the privacy budget again.
"""

import os
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from hushmeter.errors import HushmeterError, InputError

_VERSION = 1
# Sent readings that are remembered: nine years of five minutes, in about 130 MB.
KEPT_READINGS = 1_000_000
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS readings (
    time_s INTEGER PRIMARY KEY,
    interval_s INTEGER NOT NULL,
    message BLOB NOT NULL,
    sent INTEGER NOT NULL DEFAULT 0
);
CREATE INDEX IF NOT EXISTS unsent ON readings (time_s) WHERE NOT sent;
PRAGMA user_version = {_VERSION};
COMMIT;
"""


class Spool:
    """Safe for several threads and processes. A change is on disk when its method returns."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = threading.Lock()
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))
        self._database = sqlite3.connect(path, timeout=30, check_same_thread=False)
        with self._transaction() as database:
            version = database.execute("PRAGMA user_version").fetchone()[0]
            if version > _VERSION:
                raise InputError(f"the spool {path} has version {version}; upgrade hushmeter")
            # EXTRA also syncs the folder, so that a power cut cannot undo a commit.
            database.execute("PRAGMA synchronous = EXTRA")
            if not version:
                database.executescript(_SCHEMA)

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._lock, self._database:
                yield self._database
        except sqlite3.Error as error:
            raise HushmeterError(f"cannot use the spool {self.path}: {error}") from None

    def close(self) -> None:
        """Release the file."""
        with self._lock:
            self._database.close()

    def interval_s(self) -> int | None:
        """The interval of the readings in it; None if it has none."""
        with self._transaction() as database:
            row = database.execute("SELECT interval_s FROM readings LIMIT 1").fetchone()
        return int(row[0]) if row else None

    def add(self, messages: Sequence[tuple[int, bytes]], interval_s: int) -> None:
        """Queue each time's message; or, for a time that already has one, that one again."""
        with self._transaction() as database:
            database.executemany(
                "INSERT INTO readings (time_s, message, interval_s) VALUES (?, ?, ?) "
                "ON CONFLICT (time_s) DO UPDATE SET sent = 0",
                [(*message, interval_s) for message in messages],
            )

    def unsent(self, limit: int) -> list[tuple[int, bytes]]:
        """The oldest messages that wait, after their times."""
        query = "SELECT time_s, message FROM readings WHERE NOT sent ORDER BY time_s LIMIT ?"
        with self._transaction() as database:
            return database.execute(query, (limit,)).fetchall()

    def waiting(self) -> int:
        """How many are unsent."""
        with self._transaction() as database:
            return int(
                database.execute("SELECT count(*) FROM readings WHERE NOT sent").fetchone()[0]
            )

    def mark_sent(self, times_s: Sequence[int]) -> None:
        """Record that these were confirmed, and forget sent ones from long before them."""
        with self._transaction() as database:
            database.executemany(
                "UPDATE readings SET sent = 1 WHERE time_s = ?", [(time_s,) for time_s in times_s]
            )
            database.execute(
                "DELETE FROM readings WHERE sent AND time_s < "
                "? - ? * (SELECT interval_s FROM readings LIMIT 1)",
                (min(times_s), KEPT_READINGS),
            )

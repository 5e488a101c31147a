"""How far a meter's releases have come, kept outside its spool so that a lost spool is noticed."""

import logging
import os
import time
from contextlib import suppress
from pathlib import Path

from hushmeter.units import format_time
from producers.live.spool import Spool

_log = logging.getLogger(__name__)


class ReleaseMark:
    """A small file with the end of the newest interval for which a value has been released."""

    def __init__(self, path: Path) -> None:
        self._path, self._until_s = path, 0
        with suppress(OSError, ValueError):
            self._until_s = int(path.read_text())

    def check(self, spool: Spool, had_one: bool) -> None:
        """Have `spool` shut out the time that it has forgotten. `had_one` if its file is gone."""
        now_s, known_s = int(time.time()), spool.released_until_s()
        # With no mark, all that is known is that nothing was released for the future.
        until_s = self._until_s or (now_s if had_one else 0)
        if known_s < until_s:
            # A wrong clock's reading must not silence the meter for years.
            until_s = min(until_s, now_s + 3600)
            spool.shut_out(known_s, until_s)
            _log.warning(
                "the spool %s has been deleted, emptied or put back. Its unsent readings and its "
                "sums are lost, and no new value will be released for the time before %s",
                *(spool.path, format_time(until_s)),
            )
            self._until_s = 0
        self.advance(spool.released_until_s())

    def advance(self, until_s: int) -> None:
        """Record that values up to `until_s` are in the spool."""
        if until_s <= self._until_s:
            return
        draft = self._path.with_name(f"{self._path.name}.{os.getpid()}")
        draft.touch(0o600)
        with draft.open("w") as file:
            file.write(f"{until_s}\n")
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self._path)
        self._until_s = until_s

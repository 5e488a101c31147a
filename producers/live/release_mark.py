"""How far a meter's releases have come, kept outside its spool so that a lost spool is noticed."""

import logging
import os
import time
from contextlib import suppress
from pathlib import Path

from hushmeter.units import format_time
from producers.live.spool import Progress, Spool

_log = logging.getLogger(__name__)


class ReleaseMark:
    """A small file with what a spool's `progress` was when it last changed."""

    def __init__(self, path: Path) -> None:
        self._path, self._seen = path, Progress(0, 0)
        with suppress(OSError, ValueError, TypeError):
            self._seen = Progress(*map(int, path.read_text().split()))

    def check(self, spool: Spool, had_one: bool) -> None:
        """Have `spool` shut out the past if it has forgotten any. `had_one` if its file is gone."""
        now_s, known = int(time.time()), spool.progress()
        # With no mark, all that is known is that nothing was released for the future.
        until_s = self._seen.until_s or (now_s if had_one else 0)
        if known.until_s < until_s or known.queued < self._seen.queued:
            # A wrong clock's reading must not silence the meter for years.
            until_s = min(until_s, now_s + 3600)
            spool.shut_out(until_s)
            _log.warning(
                "the spool %s has been deleted, emptied or put back. Its unsent readings and its "
                "sums may be lost, and nothing more will be released for the time before %s",
                *(spool.path, format_time(until_s)),
            )
        self.advance(spool.progress())

    def advance(self, progress: Progress) -> None:
        """Record how far the spool has come."""
        if progress == self._seen:
            return
        draft = self._path.with_name(f"{self._path.name}.{os.getpid()}")
        draft.touch(0o600)
        with draft.open("w") as file:
            print(*progress, file=file, flush=True)
            os.fsync(file.fileno())
        draft.replace(self._path)
        self._seen = progress

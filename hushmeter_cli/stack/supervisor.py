"""Keep a lasting stack's processes running, and their logs small."""

import logging
import os
import shutil
import time
from collections import Counter
from collections.abc import Callable, Sequence

from hushmeter_cli.stack.children import Child

FIRST_DELAY_S = 0.5
MAX_DELAY_S = 30.0
# A process that ran for this long was not failing at its start.
STEADY_S = 60.0
MAX_LOG_BYTES = 16 << 20
_TEND_EVERY_S = 0.2
_STARTS_TO_TRY = 3
_BAD_SETTINGS_STATUS = 2

log = logging.getLogger(__name__)


class Supervisor:
    """A restarter of dead children. Its delay doubles while a child keeps dying early."""

    def __init__(self, children: Sequence[Child]) -> None:
        self._children = children
        self._deaths: Counter[Child] = Counter()
        self._delay_s: dict[Child, float] = {}
        self._due_s: dict[Child, float] = {}

    def run_until(self, ready: Callable[[], bool]) -> None:
        """Wait with no deadline, as a large restore is slow, but raise if a child cannot start."""
        while not ready():
            self.tend(time.monotonic())
            for child, deaths in self._deaths.items():
                if deaths >= _STARTS_TO_TRY or child.status == _BAD_SETTINGS_STATUS:
                    raise child.failure()
            time.sleep(_TEND_EVERY_S)

    def run_forever(self) -> None:
        """Keep the children running until interrupted."""
        while True:
            self.tend(time.monotonic())
            time.sleep(_TEND_EVERY_S)

    def tend(self, now_s: float) -> None:
        """Look at each child once. `now_s` is on the monotonic clock."""
        for child in self._children:
            try:
                self._revive(child, now_s)
                _rotate_log(child)
            except OSError as error:
                # A full disk, say, which must not take the healthy children down.
                log.error("cannot look after %s: %s", child.name, error)

    def _revive(self, child: Child, now_s: float) -> None:
        if child.running:
            return
        if child not in self._due_s:
            self._deaths[child] += 1
            last_s = self._delay_s.get(child, 0) if now_s - child.started_s < STEADY_S else 0
            self._delay_s[child] = delay_s = min(max(2 * last_s, FIRST_DELAY_S), MAX_DELAY_S)
            self._due_s[child] = now_s + delay_s
            log.warning("%s; restarting in %g s (see %s)", child.ending(), delay_s, child.log_path)
        elif now_s >= self._due_s[child]:
            del self._due_s[child]
            child.start()


def _rotate_log(child: Child) -> None:
    """Copy and empty the log, which the child keeps open for appending."""
    path = child.log_path
    if path.exists() and path.stat().st_size > MAX_LOG_BYTES:
        shutil.copyfile(path, path.with_suffix(".log.1"))
        os.truncate(path, 0)

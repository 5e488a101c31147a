"""Empties the spool from a thread of its own, so that an outage never holds up the input."""

import logging
import random
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Protocol

from hushmeter.deployment import Deployment
from hushmeter.errors import ServerError
from producers.live.spool import Spool

_log = logging.getLogger(__name__)

# Few enough that a slow line confirms a batch before it is sent again.
_BATCH = 200
_LONGEST_PAUSE_S = 15


class Link(Protocol):
    """A way to the utility. A `ServerError` from it means that it may work later."""

    name: str

    def deployment(self) -> Deployment | None:
        """The deployment, if it can be read now."""

    def open(
        self,
    ) -> AbstractContextManager[tuple[Deployment | None, Callable[[Sequence[bytes]], None]]]:
        """The deployment, and a function that returns once Kafka has the messages."""


class Uplink:
    """The sender of whatever is unsent, oldest first. `check` may refuse the deployment."""

    def __init__(self, link: Link, spool: Spool, check: Callable[[Deployment], None]) -> None:
        self.sent = 0
        # Why the last attempt failed; None while readings get through.
        self.trouble: str | None = None
        self._link, self._spool, self._check = link, spool, check
        self._failure: Exception | None = None
        self._woken, self._stopped = threading.Event(), threading.Event()
        # A daemon, since it may be waiting on a broker when the process ends.
        self._thread = threading.Thread(target=self._run, name="uplink", daemon=True)
        self._thread.start()

    def send(self) -> None:
        """Have the spool looked at. Raises what has stopped the thread, if anything has."""
        if self._failure:
            raise self._failure
        self._woken.set()

    def drain(self, patience_s: float) -> None:
        """Wait until all is sent, or raise once nothing has been for `patience_s`."""
        seen, deadline_s = self.sent, time.monotonic() + patience_s
        while self._spool.unsent(1) and time.monotonic() < deadline_s:
            self.send()
            time.sleep(0.02)
            if self.sent != seen:
                seen, deadline_s = self.sent, time.monotonic() + patience_s
        if waiting := self._spool.waiting():
            cause = self.trouble or f"{self._link.name} did not answer"
            raise ServerError(
                f"{waiting:,} noisy readings are unsent ({cause}); "
                f"they wait in {self._spool.path} for the next start"
            )

    def stop(self) -> None:
        """Send no more."""
        self._stopped.set()
        self._woken.set()
        self._thread.join(timeout=1)

    def _run(self) -> None:
        failures = 0
        while not self._stopped.is_set():
            try:
                self._send_until_stopped()
            except ServerError as error:
                if self.trouble is None:
                    failures = 0
                if self.trouble != str(error):
                    _log.warning("%s; noisy readings are kept until it can be used", error)
                self.trouble, failures = str(error), failures + 1
                # At random, so that a fleet does not return to a restarted broker all at once.
                self._stopped.wait(min(failures, _LONGEST_PAUSE_S) * random.uniform(0.5, 1))
            except Exception as error:
                self._failure = error
                return

    def _send_until_stopped(self) -> None:
        with self._link.open() as (deployment, send):
            if deployment:
                self._check(deployment)
            while not self._stopped.is_set():
                self._woken.clear()
                batch = self._spool.unsent(_BATCH)
                send(list(batch.values()))
                if not batch:
                    self._woken.wait(timeout=5)
                    continue
                self.sent += len(batch)
                self._spool.mark_sent(batch)
                if self.trouble:
                    _log.info("%s is taking readings again", self._link.name)
                    self.trouble = None

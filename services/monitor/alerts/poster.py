"""A thread that posts messages to one URL, in order, with retries.

A URL is a secret, so no log line here holds one, nor the text of an error that might.
"""

import base64
import logging
import threading
import time
import urllib.request
from abc import ABC, abstractmethod
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.parse import unquote_to_bytes, urlsplit

from services.monitor.alerts.outbox import PendingMessage

log = logging.getLogger(__name__)

_TIMEOUT_S = 10
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.5, 60
_IDLE_S = 0.5
_MOST_WAITING = 100_000
# Answers that say this message will never do. After any other, such as 404, it is sent again.
_HOPELESS = (400, 413, 422)


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A handler that refuses redirects: urllib would follow one with a GET, and lose the alert."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


class Poster(ABC):
    """The queue and the thread of one receiver. A subclass says what goes into each request."""

    def __init__(self, target: str, url: str) -> None:
        self._target, parts = target, urlsplit(url)
        login, _, address = parts.netloc.rpartition("@")
        self._url = parts._replace(netloc=address).geturl()
        self._headers = {"Content-Type": "application/json", "User-Agent": "hushmeter"}
        if login:
            user, _, password = login.partition(":")
            secret = base64.b64encode(unquote_to_bytes(f"{user}:{password}")).decode()
            self._headers["Authorization"] = f"Basic {secret}"
        self._opener = urllib.request.build_opener(_NoRedirects)
        self._changed = threading.Condition()
        self._closed = threading.Event()
        self.waiting: dict[str, PendingMessage] = {}
        # By name, whether each message that needs no more sending was accepted.
        self._finished: dict[str, bool] = {}
        threading.Thread(target=self._work, name=target, daemon=True).start()

    def add(self, message: PendingMessage) -> None:
        """Queue a message and return at once. One that is waiting or just sent is left out."""
        with self._changed:
            if message.name in self._finished:
                return
            self.waiting.setdefault(message.name, message)
            if len(self.waiting) > _MOST_WAITING:
                log.error("too many alerts wait for the %s; dropping the oldest", self._target)
                self._finish(next(iter(self.waiting)), is_accepted=False)
            self._changed.notify()

    def take_finished(self) -> dict[str, bool]:
        """The names of the messages that need no more sending, and whether each was accepted."""
        with self._changed:
            finished, self._finished = self._finished, {}
        return finished

    def clear(self) -> None:
        """Drop what waits."""
        with self._changed:
            self.waiting.clear()

    def close(self) -> None:
        """Stop sending."""
        self._closed.set()
        with self._changed:
            self._changed.notify()

    @abstractmethod
    def _choose(self, now_s: float) -> list[PendingMessage]:
        """Those of `waiting` that go into the next request."""

    @abstractmethod
    def _post(self, messages: list[PendingMessage]) -> None:
        """Make that request."""

    def _request(self, path: str = "", body: bytes | None = None, **headers: str) -> bytes:
        request = urllib.request.Request(self._url + path, body, self._headers | headers)
        with self._opener.open(request, timeout=_TIMEOUT_S) as answer:
            return b"" if body else bytes(answer.read())

    def _work(self) -> None:
        retry_s = _FIRST_RETRY_S
        while not self._closed.is_set():
            with self._changed:
                if not (messages := self._choose(time.monotonic())):
                    self._changed.wait(_IDLE_S)
                    continue
            status, failure = self._try(messages)
            if failure and status not in _HOPELESS:
                log.warning("the %s %s; trying again in %g s", self._target, failure, retry_s)
                self._closed.wait(retry_s)
                retry_s = min(2 * retry_s, _LONGEST_RETRY_S)
                continue
            if failure:
                log.error("the %s %s, so it will not get that alert", self._target, failure)
            retry_s = _FIRST_RETRY_S
            with self._changed:
                for message in messages:
                    self._finish(message.name, is_accepted=not failure)

    def _finish(self, name: str, *, is_accepted: bool) -> None:
        if self.waiting.pop(name, None):
            self._finished[name] = is_accepted

    def _try(self, messages: list[PendingMessage]) -> tuple[int | None, str | None]:
        """The status of a refusal, and what went wrong."""
        try:
            self._post(messages)
        except HTTPError as error:
            error.close()
            return error.code, f"answered {error.code}"
        except (OSError, HTTPException, ValueError) as error:
            return None, f"cannot be reached ({type(getattr(error, 'reason', error)).__name__})"
        return None, None

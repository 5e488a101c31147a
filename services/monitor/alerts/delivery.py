"""Alerts to a webhook and to Alertmanager, each from a thread of its own, in order, with retries.

A URL is a secret, so no log line here holds one, nor the text of an error that might.
"""

import base64
import logging
import threading
import time
import urllib.request
from collections.abc import Callable, Iterable
from http.client import HTTPException
from itertools import islice
from typing import Any
from urllib.error import HTTPError
from urllib.parse import unquote_to_bytes, urlsplit

import msgspec

from hushmeter.units import format_time
from hushmeter.wire.alert import Alert
from services.monitor.alerts.pending import PendingMessage
from services.monitor.settings import ALERTMANAGER, WEBHOOK, MonitorSettings

log = logging.getLogger(__name__)

_TIMEOUT_S = 10
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.5, 60
_MOST_WAITING = 100_000
# Answers that say this message will never do. After any other, such as 404, it is sent again.
_HOPELESS = (400, 413, 422)
# Alertmanager ends an alert that is not repeated.
_REPEAT_S, _LASTS_S = 60, 600


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A handler that refuses redirects: urllib would follow one with a GET, and lose the alert."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


class WebhookClient:
    """A thread that posts to one URL, `at_once` messages at a time, in the body from `encode`."""

    def __init__(
        self, target: str, url: str, encode: Callable[[list[PendingMessage]], bytes], at_once: int
    ) -> None:
        self._target, self._encode, self._at_once = target, encode, at_once
        parts = urlsplit(url)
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
        self._finished: dict[str, PendingMessage] = {}
        threading.Thread(target=self._work, name=target, daemon=True).start()

    def add(self, message: PendingMessage) -> None:
        """Queue a message and return at once. One that is waiting or just sent is left out."""
        with self._changed:
            if message.name in self._finished:
                return
            self.waiting.setdefault(message.name, message)
            if len(self.waiting) > _MOST_WAITING:
                log.error("too many alerts wait for the %s; dropping the oldest", self._target)
                self._finish(next(iter(self.waiting)))
            self._changed.notify()

    def take_finished(self) -> list[PendingMessage]:
        """The messages that need no more sending."""
        with self._changed:
            finished, self._finished = self._finished, {}
        return list(finished.values())

    def clear(self) -> None:
        """Drop what waits."""
        with self._changed:
            self.waiting.clear()

    def close(self) -> None:
        """Stop sending."""
        self._closed.set()
        with self._changed:
            self._changed.notify()

    def _work(self) -> None:
        retry_s = _FIRST_RETRY_S
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self.waiting or self._closed.is_set())
                messages = list(islice(self.waiting.values(), self._at_once))
            if self._closed.is_set():
                return
            if failure := self._post(messages):
                log.warning("the %s %s; trying again in %g s", self._target, failure, retry_s)
                self._closed.wait(retry_s)
                retry_s = min(2 * retry_s, _LONGEST_RETRY_S)
                continue
            retry_s = _FIRST_RETRY_S
            with self._changed:
                for message in messages:
                    self._finish(message.name)

    def _finish(self, name: str) -> None:
        if message := self.waiting.pop(name, None):
            self._finished[name] = message

    def _post(self, messages: list[PendingMessage]) -> str | None:
        """Why the request should be made again, if it should."""
        headers = self._headers | {"Idempotency-Key": messages[0].name}
        try:
            request = urllib.request.Request(self._url, self._encode(messages), headers)
            self._opener.open(request, timeout=_TIMEOUT_S).close()
        except HTTPError as error:
            error.close()
            if error.code not in _HOPELESS:
                return f"answered {error.code}"
            log.error("the %s answered %d, so it will not get that alert", self._target, error.code)
        except (OSError, HTTPException, ValueError) as error:
            return f"cannot be reached ({type(getattr(error, 'reason', error)).__name__})"
        return None


class Delivery:
    """The clients that `settings` asks for."""

    def __init__(self, settings: MonitorSettings, namespace: str) -> None:
        self._settings, self._namespace = settings, namespace
        self._repeated_s = -float("inf")
        self.clients: dict[str, WebhookClient] = {}
        if url := settings.webhook_url:
            self.clients[WEBHOOK] = WebhookClient(
                WEBHOOK, url, lambda messages: messages[0].body, 1
            )
        if url := settings.alertmanager_url:
            url = url.rstrip("/").removesuffix("/api/v2/alerts") + "/api/v2/alerts"
            self.clients[ALERTMANAGER] = WebhookClient(
                ALERTMANAGER, url, self._for_alertmanager, 500
            )

    @property
    def waiting(self) -> int:
        """Messages that have yet to be accepted."""
        return sum(len(client.waiting) for client in self.clients.values())

    def repeat(self, firing: Iterable[Alert]) -> None:
        """Remind Alertmanager of what is still firing, if it is time to."""
        client = self.clients.get(ALERTMANAGER)
        if client and time.monotonic() - self._repeated_s >= _REPEAT_S:
            self._repeated_s = time.monotonic()
            for alert in filter(self._settings.is_sent, firing):
                name = f"{alert.id}:{alert.revision}"
                client.add(PendingMessage(ALERTMANAGER, name, msgspec.json.encode(alert)))

    def _for_alertmanager(self, messages: list[PendingMessage]) -> bytes:
        now_s = int(time.time())
        # The last word on each alert. Alertmanager goes by the wall clock, not by event time.
        alerts = {a.id: a for a in (msgspec.json.decode(x.body, type=Alert) for x in messages)}
        return msgspec.json.encode(
            [
                {
                    "labels": {
                        "alertname": alert.kind,
                        "severity": alert.severity,
                        "feeder": alert.feeder,
                        "deployment": self._namespace,
                        "id": alert.id,
                    },
                    "annotations": {"summary": alert.message, "time": alert.time},
                    "startsAt": format_time(now_s),
                    "endsAt": format_time(now_s + _LASTS_S * (alert.state == "firing")),
                }
                for alert in alerts.values()
            ]
        )

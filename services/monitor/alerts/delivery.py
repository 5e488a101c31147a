"""Stage 6: hand what the registry has said to Kafka and to the receivers, and note what arrives."""

import html
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import islice

import msgspec

from hushmeter.ids import FLEET
from hushmeter.wire.alert import Alert
from services.monitor.alerts.alertmanager import Alertmanager
from services.monitor.alerts.outbox import Outbox, PendingMessage
from services.monitor.alerts.poster import Poster
from services.monitor.io.records import WRITTEN
from services.monitor.settings import ALERTMANAGER, WEBHOOK, MonitorSettings

_REMEMBERED = 1000


class Webhook(Poster):
    """The poster for a webhook: each alert alone, with the `text` that a chat service wants."""

    def _choose(self, now_s: float) -> list[PendingMessage]:
        return list(islice(self.waiting.values(), 1))

    def _post(self, messages: list[PendingMessage]) -> None:
        body = messages[0].body
        with suppress(msgspec.DecodeError):
            alert = msgspec.json.decode(body, type=Alert)
            body = msgspec.json.encode(msgspec.to_builtins(alert) | {"text": _text(alert)})
        self._request(body=body, **{"Idempotency-Key": messages[0].name})


class Delivery:
    """The receivers that `settings` asks for. It outlives a session, and so a loss of Redis."""

    def __init__(self, settings: MonitorSettings, namespace: str) -> None:
        self._settings = settings
        self.posters: dict[str, Poster] = {}
        if url := settings.webhook_url:
            self.posters[WEBHOOK] = Webhook(WEBHOOK, url)
        if url := settings.alertmanager_url:
            self.posters[ALERTMANAGER] = Alertmanager(url, namespace)
        # The latest deliveries, as (receiver, name). Redis or Kafka may fail before it notes one.
        self._delivered: deque[tuple[str, str]] = deque(maxlen=_REMEMBERED)

    @property
    def waiting(self) -> int:
        """Messages that have yet to be accepted."""
        return sum(len(poster.waiting) for poster in self.posters.values())

    def collect(self, outbox: Outbox) -> int:
        """Strike from `outbox` what needs no more sending. Returns how many were refused."""
        refused = 0
        for target, poster in self.posters.items():
            for name, is_accepted in poster.take_finished().items():
                self._delivered.append((target, name))
                outbox.done(target, name)
                refused += not is_accepted
        return refused

    def send(self, outbox: Outbox, produce: Callable[[str, bytes], None]) -> None:
        """Start on the messages that are new in `outbox`. `produce` takes those for Kafka."""
        for message in outbox.take():
            if message.target in WRITTEN:
                produce(message.target, message.body)
            elif message.target in self.posters and message[:2] not in self._delivered:
                self.posters[message.target].add(message)
            else:
                # It has been delivered, or its receiver is no longer set.
                outbox.done(message.target, message.name)

    def repeat(self, firing: Iterable[Alert]) -> None:
        """Remind Alertmanager of what is still firing, if it is time to."""
        if isinstance(poster := self.posters.get(ALERTMANAGER), Alertmanager):
            poster.repeat(filter(self._settings.is_sent, firing))


def _text(alert: Alert) -> str:
    """One line for a chat. Slack takes &, < and > for markup, such as a call to everyone."""
    state = alert.severity.capitalize() if alert.state == "firing" else alert.state.capitalize()
    where = "the fleet" if alert.feeder == FLEET else alert.feeder
    return html.escape(f"{state}: {alert.kind} on {where} at {alert.time}. {alert.message}", False)

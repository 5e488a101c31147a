"""One connection to an MQTT broker, driven by its caller, with failures as one clear line."""

import ssl
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self
from urllib.parse import urlsplit

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from hushmeter.errors import InputError, ServerError
from hushmeter.kafka.connection import trusting

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_ANSWER_TIMEOUT_S = 20
_KEEPALIVE_S = 60
# Messages that may be on their way to us, and so the most that are returned at once.
_RECEIVE_MAXIMUM = 2000
_SESSION_EXPIRY_S = 7 * 86_400


@dataclass(frozen=True)
class MqttBroker:
    """A broker's address, and how to log in to it."""

    host: str
    port: int
    tls: bool = False
    ca_file: Path | None = None
    username: str = ""
    password: str = field(default="", repr=False)

    @classmethod
    def parse(
        cls, url: str, ca_file: Path | None = None, username: str = "", password: str = ""
    ) -> Self:
        """From `mqtts://HOST[:PORT]`, or `mqtt://HOST[:PORT]` for no TLS."""
        try:
            parts = urlsplit(url)
            host, port = parts.hostname, parts.port or _PORTS[parts.scheme]
            valid = parts.scheme in _PORTS and "@" not in url and parts.path in ("", "/")
        except (ValueError, KeyError):
            host, valid = None, False
        # The URL is never quoted, since it may hold a password.
        if not host or not valid:
            raise InputError(
                "an MQTT broker is mqtts://HOST:PORT, or mqtt://HOST:PORT for no TLS, with no login"
            )
        if ca_file and parts.scheme != "mqtts":
            raise InputError("a CA file needs a broker whose URL starts with mqtts://")
        if password and not username:
            raise InputError("an MQTT password needs a user name")
        broker = cls(host, port, parts.scheme == "mqtts", ca_file, username, password)
        if ca_file:
            broker.ssl_context()
        return broker

    def ssl_context(self) -> ssl.SSLContext:
        """A context that checks the broker's certificate and name."""
        return trusting(self.ca_file)

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


class MqttMessage(NamedTuple):
    """A message that has arrived."""

    topic: str
    payload: bytes
    retained: bool = False
    qos: int = 0
    packet_id: int = 0


class MqttClient:
    """A logged-in connection, for one thread. After a `ServerError`, make a new one.

    With `session`, the broker keeps messages under that name while we are away, and each until
    `acknowledge` is called for it.
    """

    def __init__(self, broker: MqttBroker, *, session: str = "", version_5: bool = True) -> None:
        self._broker = broker
        self._messages: list[MqttMessage] = []
        self._answers: list[list[ReasonCode]] = []
        self._refusal: str | None = None
        self._logged_in = False
        self._client = client = paho.Client(
            CallbackAPIVersion.VERSION2,
            session,
            protocol=paho.MQTTv5 if version_5 else paho.MQTTv311,
            manual_ack=bool(session),
        )
        client.on_connect = lambda _c, _u, _flags, reason, _p: self._answers.append([reason])
        client.on_subscribe = lambda _c, _u, _id, reasons, _p: self._answers.append(reasons)
        client.on_publish = lambda _c, _u, _id, reason, _p: self._on_publish(reason)
        client.on_message = lambda _c, _u, got: self._messages.append(
            MqttMessage(got.topic, bytes(got.payload), got.retain, got.qos, got.mid)
        )
        if broker.username:
            client.username_pw_set(broker.username, broker.password or None)
        if broker.tls:
            client.tls_set_context(broker.ssl_context())
        try:
            self._connect(session)
        except BaseException:
            self.close()
            raise

    def subscribe(self, topics: Sequence[str], qos: int) -> None:
        """Return once the broker has agreed to send these topics."""
        self._client.subscribe([(topic, qos) for topic in topics])
        for topic, reason in zip(topics, self._answer(), strict=False):
            if reason.is_failure:
                raise self._error(f"it does not let us read {topic} ({reason})")

    def publish(self, topic: str, payload: bytes, qos: int, retain: bool = False) -> None:
        """Start to send a message. A later `receive` raises if the broker refuses it."""
        self._client.publish(topic, payload, qos, retain)

    def receive(self, timeout_s: float) -> list[MqttMessage]:
        """The messages that have arrived, or none after `timeout_s`."""
        self._pump(lambda: bool(self._messages), timeout_s)
        # paho reads one packet at a time, so go on while there are more.
        seen = 0
        while seen < len(self._messages) < _RECEIVE_MAXIMUM:
            seen = len(self._messages)
            self._step(0)
        messages, self._messages = self._messages, []
        return messages

    def acknowledge(self, message: MqttMessage) -> None:
        """Let the broker forget a message of our session."""
        self._client.ack(message.packet_id, message.qos)

    def close(self) -> None:
        """Disconnect."""
        self._client.disconnect()
        if link := self._client.socket():
            link.close()

    def _connect(self, session: str) -> None:
        host, port = self._broker.host, self._broker.port
        try:
            if session:
                properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
                properties.SessionExpiryInterval = _SESSION_EXPIRY_S
                properties.ReceiveMaximum = _RECEIVE_MAXIMUM
                self._client.connect(
                    host, port, _KEEPALIVE_S, clean_start=False, properties=properties
                )
            else:
                self._client.connect(host, port, _KEEPALIVE_S)
        except ssl.SSLCertVerificationError as error:
            cause = f"its certificate is refused ({error.verify_message}); check the CA file"
            raise self._error(cause) from None
        except ssl.SSLError:
            raise self._error("the TLS handshake failed; it may not speak TLS") from None
        except (OSError, UnicodeError) as error:
            raise self._error(str(getattr(error, "strerror", None) or error).lower()) from None
        if (reason := self._answer()[0]).is_failure:
            raise self._error(f"it refused the login of {self._broker.username!r} ({reason})")
        self._logged_in = True

    def _answer(self) -> list[ReasonCode]:
        try:
            self._pump(lambda: bool(self._answers), _ANSWER_TIMEOUT_S)
        except ServerError:
            # A broker that refuses a login says why, and then hangs up.
            if not self._answers:
                raise
        if not self._answers:
            raise self._error("it does not answer")
        return self._answers.pop(0)

    def _pump(self, done: Callable[[], bool], timeout_s: float) -> None:
        deadline_s = time.monotonic() + timeout_s
        while not done():
            self._step(min(max(deadline_s - time.monotonic(), 0), 1))
            if time.monotonic() >= deadline_s:
                return

    def _step(self, timeout_s: float) -> None:
        if self._client.loop(timeout_s) != paho.MQTT_ERR_SUCCESS:
            hint = "" if self._broker.tls or self._logged_in else "; if it wants TLS, use mqtts://"
            raise self._error(f"the connection was lost{hint}")
        if self._refusal:
            raise self._error(self._refusal)

    def _on_publish(self, reason: ReasonCode) -> None:
        if reason.is_failure:
            self._refusal = f"it refused a message from {self._broker.username!r} ({reason})"

    def _error(self, cause: str) -> ServerError:
        return ServerError(f"cannot use the MQTT broker at {self._broker}: {cause}")

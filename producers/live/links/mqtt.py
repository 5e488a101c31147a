"""Through the utility's MQTT broker and its bridge, with this meter's own login."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress

from hushmeter.deployment import Deployment
from hushmeter.errors import DecodeError, ServerError
from hushmeter.mqtt import topics
from hushmeter.mqtt.client import MqttBroker, MqttClient
from hushmeter.wire.messages import decode_json

_log = logging.getLogger(__name__)

_DEPLOYMENT_WAIT_S = 5
# The wait for a receipt doubles, so that repeats do not fill the broker while the bridge is away.
FIRST_RESEND_S = 10
_LONGEST_RESEND_S = 900


class MqttLink:
    """A meter's link to the bridge. A message has arrived only once the bridge's receipt has."""

    name = "the bridge"

    def __init__(self, broker: MqttBroker, namespace: str, meter: str) -> None:
        topics.check_meter_id(meter)
        self._broker = broker
        self._readings = topics.readings_topic(namespace, meter)
        self._receipts = topics.receipts_topic(namespace, meter)
        self._deployment = topics.deployment_topic(namespace)

    def deployment(self) -> Deployment | None:
        """The deployment; None if the broker is away, or no bridge has described it."""
        with suppress(ServerError), self.open() as (deployment, _):
            return deployment
        return None

    @contextmanager
    def open(self) -> Iterator[tuple[Deployment | None, Callable[[Sequence[bytes]], None]]]:
        """The deployment, and a function that returns once Kafka has the messages."""
        with closing(MqttClient(self._broker)) as client:
            client.subscribe([self._deployment], qos=0)
            if not (described := client.receive(_DEPLOYMENT_WAIT_S)):
                raise ServerError(
                    f"no bridge has published {self._deployment} at {self._broker}; "
                    "check --namespace, and that `hushmeter bridge` is running"
                )
            client.subscribe([self._receipts], qos=0)
            yield (
                decode_json(described[-1].payload, Deployment),
                lambda messages: self._send(client, messages),
            )

    def _send(self, client: MqttClient, messages: Sequence[bytes]) -> None:
        unconfirmed = {topics.digest(message): message for message in messages}
        # With nothing to send, this keeps the connection alive.
        self._take_receipts(client, unconfirmed, 0)
        patience_s = FIRST_RESEND_S
        while unconfirmed:
            for message in unconfirmed.values():
                client.publish(self._readings, message, qos=1)
            deadline_s = time.monotonic() + patience_s
            while unconfirmed and time.monotonic() < deadline_s:
                self._take_receipts(client, unconfirmed, 1)
            if unconfirmed:
                _log.warning("the bridge has not answered for %d s; sending again", patience_s)
            patience_s = min(2 * patience_s, _LONGEST_RESEND_S)

    def _take_receipts(
        self, client: MqttClient, unconfirmed: dict[str, bytes], timeout_s: float
    ) -> None:
        for message in client.receive(timeout_s):
            if message.topic != self._receipts:
                continue
            try:
                receipt = decode_json(message.payload, topics.Receipt)
            except DecodeError as error:
                raise ServerError(f"cannot read the bridge's receipt: {error}") from None
            for cause in set(receipt.rejected.values()):
                _log.warning("the bridge rejected a message: %s", cause)
            for digest in (*receipt.stored, *receipt.rejected):
                unconfirmed.pop(digest, None)

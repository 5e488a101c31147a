"""The bridge: it carries meters' messages from an MQTT broker to the `readings-json` topic.

The broker's ACL lets a login write only its own topic, so the topic says which meter is speaking.
"""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing

import msgspec

from hushmeter.errors import AccessDenied, DecodeError, ServerError
from hushmeter.kafka.batches import SendBatch, batch_sender
from hushmeter.kafka.connection import Connection
from hushmeter.kafka.topics import READINGS_JSON, REJECTED, find_deployment
from hushmeter.mqtt import topics
from hushmeter.mqtt.client import MqttBroker, MqttClient, MqttMessage
from hushmeter.wire.messages import Rejection, decode_json
from hushmeter.wire.settlement import MAX_SETTLEMENT_BYTES

_log = logging.getLogger(__name__)

_RETRY_S = 1
_REPORT_EVERY_S = 60


def own_record(meter: str, payload: bytes) -> bytes:
    """`payload` as a record of `meter` and no other. The gateway checks the rest of it."""
    if len(payload) > MAX_SETTLEMENT_BYTES:
        raise DecodeError("too_large", f"a message is at most {MAX_SETTLEMENT_BYTES:,} bytes")
    fields = decode_json(payload, dict[str, msgspec.Raw])
    if "meter" in fields and decode_json(bytes(fields["meter"]), str) != meter:
        raise DecodeError("wrong_meter", f"the topic is that of {meter!r}, but it names another")
    # Written anew, so that a repeated key cannot mean one meter here and another later.
    return msgspec.json.encode(fields | {"meter": meter})


class Bridge:
    """The bridge of one namespace. It acknowledges a message only once Kafka has confirmed it."""

    def __init__(self, connection: Connection, broker: MqttBroker) -> None:
        self.carried = self.rejected = 0
        self._connection, self._broker = connection, broker
        self._trouble: str | None = None
        self._rejection_number = 0
        self._report_s = 0.0

    def run(self, stop: threading.Event) -> None:
        """Work until `stop` is set, through any outage of either server."""
        while not stop.is_set():
            try:
                self._work(stop)
            except AccessDenied:
                raise
            except ServerError as error:
                if self._trouble != str(error):
                    _log.warning("%s; trying again", error)
                self._trouble = str(error)
                stop.wait(_RETRY_S)

    def carry(self, messages: Sequence[MqttMessage], send: SendBatch) -> dict[str, topics.Receipt]:
        """Put each message, or its rejection, in Kafka, and return each meter's receipt."""
        records = []
        receipts: dict[str, topics.Receipt] = defaultdict(topics.Receipt)
        for message in messages:
            meter, digest = message.topic.split("/")[1], topics.digest(message.payload)
            try:
                records.append((READINGS_JSON, meter.encode(), own_record(meter, message.payload)))
                receipts[meter].stored.append(digest)
            except DecodeError as error:
                records.append((REJECTED, meter.encode(), self._rejection(error, message)))
                receipts[meter].rejected[digest] = error.reason
        send(records)
        carried = sum(len(receipt.stored) for receipt in receipts.values())
        self.carried += carried
        self.rejected += len(messages) - carried
        return receipts

    def _work(self, stop: threading.Event) -> None:
        namespace = self._connection.namespace
        if not (deployment := find_deployment(self._connection)):
            raise ServerError(f"the namespace {namespace} has no deployment yet")
        with (
            batch_sender(self._connection) as send,
            closing(MqttClient(self._broker, session=f"hushmeter-bridge-{namespace}")) as client,
        ):
            client.subscribe([topics.readings_topic(namespace, "+")], qos=1)
            # Without the tariff, which may be large.
            described = msgspec.json.encode(msgspec.structs.replace(deployment, tariff=None))
            client.publish(topics.deployment_topic(namespace), described, qos=1, retain=True)
            _log.info("carrying readings from %s to %s", self._broker, self._connection.kafka)
            while not stop.is_set():
                messages = client.receive(timeout_s=0.5)
                for meter, receipt in self.carry(self._ours(messages), send).items():
                    topic = topics.receipts_topic(namespace, meter)
                    client.publish(topic, msgspec.json.encode(receipt), qos=0)
                for message in messages:
                    client.acknowledge(message)
                self._trouble = None
                self._report()

    def _ours(self, messages: Sequence[MqttMessage]) -> list[MqttMessage]:
        """A login that served another namespace before still has that one's subscription."""
        prefix = f"{self._connection.namespace}/"
        return [message for message in messages if message.topic.startswith(prefix)]

    def _rejection(self, error: DecodeError, message: MqttMessage) -> bytes:
        # An MQTT message has no offset. Microseconds stand for one, and so rise over a restart.
        self._rejection_number = max(self._rejection_number + 1, time.time_ns() // 1000)
        return msgspec.json.encode(
            Rejection.of_record(error, "mqtt", 0, self._rejection_number, message.payload)
        )

    def _report(self) -> None:
        if self.carried + self.rejected and time.monotonic() >= self._report_s:
            self._report_s = time.monotonic() + _REPORT_EVERY_S
            _log.info("%d messages carried and %d rejected so far", self.carried, self.rejected)

"""The bridge and the meter's link, on Kafka and on Mosquitto as we configure it."""

import json
import threading
from contextlib import closing, contextmanager

import pytest

from hushmeter import DecodeError, ServerError
from hushmeter.kafka.clients import read_topic
from hushmeter.kafka.topics import READINGS_JSON, REJECTED, open_deployment
from hushmeter.mqtt import topics
from hushmeter.mqtt.client import MqttBroker, MqttClient
from producers.live.links.mqtt import MqttLink
from services.bridge import Bridge, own_record
from tests.support.mosquitto import Mosquitto
from tests.support.waiting import wait_for


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path / "utility", meters=["A", "B"]) as broker:
        yield broker


@contextmanager
def bridging(connection, broker):
    bridge, stop = Bridge(connection, broker.login(topics.BRIDGE_USERNAME)), threading.Event()
    thread = threading.Thread(target=bridge.run, args=[stop])
    thread.start()
    try:
        yield bridge
    finally:
        stop.set()
        thread.join()


def stored(connection, topic=READINGS_JSON):
    return [(record.key, json.loads(record.value)) for record in read_topic(connection, topic)]


def test_the_topic_gives_the_id_and_a_repeated_key_is_dropped():
    assert own_record("A", b'{"watts": 5}') == b'{"watts":5,"meter":"A"}'
    assert own_record("A", b'{"meter": "B", "m\\u0065ter": "A"}') == b'{"meter":"A"}'


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (b'{"meter": "B"}', "wrong_meter"),
        (b'{"meter": "A", "m\\u0065ter": "B"}', "wrong_meter"),
        (b'{"meter": null}', "bad_field"),
        (b'[{"meter": "B"}]', "bad_field"),
        (b"\xff", "bad_json"),
        (b" " * 70_000, "too_large"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_payload_that_is_not_the_topics_own_is_rejected(payload, reason):
    with pytest.raises(DecodeError) as refused:
        own_record("A", payload)
    assert refused.value.reason == reason


def test_one_homes_login_cannot_write_anothers_reading(connection, broker):
    open_deployment(connection, {"partitions": 1, "interval_s": 900})
    namespace = connection.namespace
    with bridging(connection, broker):
        link = MqttLink(broker.login("A"), namespace, "A")
        assert wait_for(link.deployment).interval_s == 900
        with link.open() as (_, send):
            send([b'{"meter": "B", "watts": 1}', b'{"meter": "A", "watts": 2}'])
        for topic in (
            f"{namespace}/B/readings",
            f"{namespace}/B/receipts",
            f"{namespace}/deployment",
        ):
            with closing(MqttClient(broker.login("A"))) as client:
                client.publish(topic, b'{"meter": "B", "watts": 3}', qos=1)
                with pytest.raises(ServerError, match="Not authorized"):
                    client.receive(60)
    assert stored(connection) == [(b"A", {"meter": "A", "watts": 2})]
    assert [(key, one["reason"]) for key, one in stored(connection, REJECTED)] == [
        (b"A", "wrong_meter")
    ]


def test_a_home_reads_nothing_of_another_and_cannot_take_the_bridges_session(broker):
    with (
        closing(MqttClient(broker.login(topics.BRIDGE_USERNAME), session="bridge")) as bridge,
        closing(MqttClient(broker.login("A"), session=topics.BRIDGE_USERNAME)) as a,
        closing(MqttClient(broker.login("B"))) as b,
    ):
        bridge.subscribe(["n/+/readings"], qos=1)
        a.subscribe(["#"], qos=0)
        b.publish("n/B/readings", b"1", qos=1)
        assert [message.payload for message in bridge.receive(60)] == [b"1"]
        bridge.publish("n/B/receipts", b"2", qos=0)
        bridge.publish("n/A/receipts", b"3", qos=0)
        assert [message.payload for message in a.receive(60)] == [b"3"]


def test_a_refused_login_or_certificate_is_named(broker):
    for login, cause in (
        (MqttBroker.parse(broker.url, broker.ca_file, "A", "wrong"), "refused the login"),
        (MqttBroker.parse(broker.url, broker.ca_file), "refused the login"),
        (MqttBroker.parse(broker.url, None, "A", "wrong"), "certificate is refused"),
        (MqttBroker.parse(broker.url.replace("mqtts", "mqtt")), "mqtts://"),
    ):
        with pytest.raises(ServerError, match=cause):
            MqttClient(login)


def test_what_kafka_did_not_confirm_is_delivered_again(connection, broker, monkeypatch):
    open_deployment(connection, {"partitions": 1})
    carry, failures = Bridge.carry, []

    def fail_once(self, messages, send):
        if messages and not failures:
            failures.append(messages)
            raise ServerError("Kafka did not confirm")
        return carry(self, messages, send)

    monkeypatch.setattr(Bridge, "carry", fail_once)
    with bridging(connection, broker) as bridge:
        wait_for(MqttLink(broker.login("A"), connection.namespace, "A").deployment)
        # Sent once, as by a device that waits for no receipt.
        with closing(MqttClient(broker.login("A"))) as client:
            client.publish(f"{connection.namespace}/A/readings", b'{"watts": 7}', qos=1)
            wait_for(lambda: bridge.carried, tend=lambda: client.receive(0))
    assert (len(failures), stored(connection)) == (1, [(b"A", {"watts": 7, "meter": "A"})])

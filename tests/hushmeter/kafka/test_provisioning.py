import logging
from dataclasses import replace

import pytest

from hushmeter.errors import InputError, ServerError
from hushmeter.kafka.clients import admin_client
from hushmeter.kafka.provisioning import TopicSpec, provision
from hushmeter.kafka.topics import READINGS
from tests.support.topics import create_by_hand, settings_of
from tests.support.waiting import wait_for

KEPT = {
    "cleanup.policy": "delete",
    "message.timestamp.type": "LogAppendTime",
    "retention.ms": "9000000000",
    "retention.bytes": "-1",
}
SPEC = TopicSpec(1, KEPT | {"segment.ms": "600000"})
FOREVER = TopicSpec(1, KEPT | {"retention.ms": "-1"})


def apply(connection, spec):
    with admin_client(connection) as admin:
        provision(admin, {connection.topic(READINGS): spec})


def wait_for_settings(connection, settings):
    """A broker hears of a change a moment after the controller has confirmed it."""
    wait_for(lambda: settings.items() <= settings_of(connection, READINGS).items())


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("cleanup.policy", "compact"),
        ("message.timestamp.type", "CreateTime"),
        ("retention.ms", "604800000"),
        ("retention.bytes", "1000000"),
    ],
)
def test_an_operators_setting_that_would_lose_data_is_refused(connection, name, value):
    create_by_hand(connection, [READINGS], configs={name: value})
    with pytest.raises(InputError, match=f"has {name}={value}, .* to {FOREVER.configs[name]}$"):
        apply(connection, FOREVER)


def test_an_earlier_releases_value_is_replaced_and_an_operators_stays(connection, caplog):
    present = KEPT | {"segment.ms": "3600000", "segment.bytes": "77000000", "retention.ms": "5000"}
    create_by_hand(connection, [READINGS], configs=present)
    superseded = {"segment.ms": "3600000", "segment.bytes": "33554432"}
    apply(connection, TopicSpec(1, {**SPEC.configs, "segment.bytes": "8000000"}, superseded))
    wait_for_settings(connection, present | {"segment.ms": "600000"})
    assert "retention.ms=5000, not 9000000000" in caplog.text


def test_refused_tuning_is_left_out_and_the_rest_is_set(connection, caplog):
    caplog.set_level(logging.INFO, "hushmeter")
    # Apache Kafka has a least segment size too, though a lower one than managed services.
    apply(connection, TopicSpec(1, {**SPEC.configs, "segment.bytes": "1"}))
    wait_for_settings(connection, {**SPEC.configs, "segment.bytes": str(1 << 30)})
    assert "going on without the topic setting segment.bytes" in caplog.text


def test_an_override_wins_and_lasts_and_is_never_dropped_in_silence(connection):
    with pytest.raises(ServerError, match=r"refused to create .*segment\.bytes"):
        apply(connection, replace(SPEC, overrides={"segment.bytes": "1"}))
    for value in ("700000", "800000"):
        apply(connection, replace(SPEC, overrides={"segment.ms": value, "replication.factor": "1"}))
        wait_for_settings(connection, {"segment.ms": value})
    apply(connection, SPEC)
    with pytest.raises(InputError, match=r"refused segment\.bytes=1"):
        apply(connection, replace(SPEC, overrides={"segment.bytes": "1"}))
    assert settings_of(connection, READINGS)["segment.ms"] == "800000"

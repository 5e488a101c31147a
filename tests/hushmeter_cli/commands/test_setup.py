import pytest

from hushmeter.deployment import Deployment
from hushmeter.kafka import topics
from hushmeter.kafka.clients import confirmed_sender
from hushmeter.wire.framing import frames_of
from hushmeter_cli.main import main
from tests.streams.driver import START, readings
from tests.support.topics import expire, settings_of


def test_the_list_needs_no_kafka(capsys):
    assert main(["setup", "--list", "--partitions", "3", "--topic-config", "energy:a.b=1"]) == 0
    listed = {name: rest for name, *rest in map(str.split, capsys.readouterr().out.splitlines())}
    assert list(listed) == [f"hushmeter.{name}" for name in topics.topic_specs(Deployment())]
    assert {"partitions=3", "cleanup.policy=compact", "a.b=1"} <= set(listed["hushmeter.energy"])
    assert "a.b=1" not in listed["hushmeter.readings"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--topic-config segment.ms", "write --topic-config like"),
        ("--topic-config enrgy:segment.ms=1", "no topic enrgy"),
        ("--topic-config retention.ms=1000", "topic deployment could lose data"),
        ("--topic-config replication.factor=x", "whole number"),
        ("--restore --interval 5m", "needs --interval and --timezone"),
    ],
)
def test_bad_flags_are_refused(capsys, flags, cause):
    assert main(["setup", *flags.split()]) == 2
    assert cause in capsys.readouterr().err


def test_it_creates_overrides_and_restores(connection, capsys):
    setup = ["setup", "--kafka", connection.kafka, "--namespace", connection.namespace]
    fixed = ["--interval", "30m", "--timezone", "Europe/London"]
    override = ["--topic-config", "energy:segment.bytes=52428800"]
    assert main([*setup, *fixed, *override, "--partitions", "2"]) == 0
    created = topics.find_deployment(connection)
    expire(connection, topics.DEPLOYMENT)
    assert main(setup) == 2
    ((partition, frame),) = frames_of(readings([("a", START // 6, 1)]), 1800, 2)
    with confirmed_sender(connection) as send:
        send(topics.READINGS, frame.encode(), partition)
    assert main([*setup, *fixed, "--interval", "5m", "--restore"]) == 2
    assert "readings are of 30m, not 5m" in capsys.readouterr().err
    assert main([*setup, *fixed, "--restore"]) == 0
    assert topics.find_deployment(connection) == created
    assert "interval 30m, time zone Europe/London, 2 partitions" in capsys.readouterr().out
    assert settings_of(connection, topics.ENERGY)["segment.bytes"] == "52428800"

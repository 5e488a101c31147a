from concurrent.futures import ThreadPoolExecutor

import pytest

from hushmeter.errors import InputError
from hushmeter.kafka import topics
from hushmeter.kafka.clients import admin_client, confirmed_sender, read_topic, topic_offsets
from hushmeter.kafka.connection import Connection
from hushmeter_cli.stack.local import LocalStack


@pytest.fixture(params=["apache", "lite"])
def either_broker(request):
    if request.param == "apache":
        yield request.getfixturevalue("connection")
    else:
        with LocalStack(Connection(), "lite") as stack:
            yield stack.connection


def create(connection, name, partitions, configs):
    request = {"num_partitions": partitions, "replication_factor": 1, "configs": configs}
    with admin_client(connection) as admin:
        admin.create_topics({connection.topic(name): request}, wait_for_metadata=True)


def test_a_deployment_is_recorded_once_and_its_topics_work(either_broker):
    connection = either_broker
    assert topics.find_deployment(connection) is None
    created = topics.open_deployment(connection, {"partitions": 2, "interval_s": 900})
    assert topics.open_deployment(connection) == topics.find_deployment(connection) == created
    with pytest.raises(InputError, match="created with interval 15m, not 5m"):
        topics.open_deployment(connection, {"interval_s": 300})

    with confirmed_sender(connection) as send:
        for value in (b"a", b"b", b"c"):
            send(topics.READINGS, value, partition=1)
    assert topic_offsets(connection, topics.READINGS) == {0: range(0), 1: range(3)}
    assert [r.value for r in read_topic(connection, topics.READINGS, {1: range(1, 2)})] == [b"b"]


def test_of_racing_processes_one_decides(connection):
    def attempt(partitions):
        try:
            return topics.open_deployment(connection, {"partitions": partitions}).partitions
        except InputError:
            return None

    with ThreadPoolExecutor() as pool:
        (winner,) = filter(None, pool.map(attempt, (1, 2, 3)))
    assert len(topic_offsets(connection, topics.READINGS)) == winner


@pytest.mark.parametrize(
    ("name", "partitions", "cause"),
    [(topics.READINGS, 3, "has 3 partitions"), (topics.ENERGY, 1, "cleanup.policy=delete")],
)
def test_a_topic_made_wrongly_by_someone_else_is_refused(connection, name, partitions, cause):
    create(connection, name, partitions, {"cleanup.policy": "delete"})
    with pytest.raises(InputError, match=cause):
        topics.open_deployment(connection, {"partitions": 1})


@pytest.mark.parametrize(
    ("record", "cause"), [(b'{"format_version": 2}', "upgrade"), (b"?", "does not describe")]
)
def test_a_foreign_record_is_refused(connection, record, cause):
    create(connection, topics.DEPLOYMENT, 1, {})
    with confirmed_sender(connection) as send:
        send(topics.DEPLOYMENT, record)
    with pytest.raises(InputError, match=cause):
        topics.open_deployment(connection)

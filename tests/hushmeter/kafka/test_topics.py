from concurrent.futures import ThreadPoolExecutor

import pytest
from confluent_kafka import Producer

from hushmeter.errors import InputError
from hushmeter.kafka import topics
from hushmeter.kafka.clients import admin_client, confirmed_sender, read_topic, topic_offsets
from hushmeter.kafka.connection import Connection
from hushmeter_cli.stack.local import LocalStack
from tests.support.topics import create_by_hand, expire, settings_of
from tests.support.waiting import wait_for


@pytest.fixture(params=["apache", "lite"])
def either_broker(request):
    if request.param == "apache":
        yield request.getfixturevalue("connection")
    else:
        with LocalStack(Connection(), "lite") as stack:
            yield stack.connection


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


def test_topics_made_by_hand_are_adopted_and_kept_long_enough(connection):
    create_by_hand(connection, [topics.DEPLOYMENT])
    create_by_hand(connection, [topics.READINGS, topics.READINGS_JSON, topics.ENERGY], 3)
    with confirmed_sender(connection) as send:
        send(topics.READINGS_JSON, b"a sender may start first")
    with pytest.raises(InputError, match="has 3 partitions"):
        topics.open_deployment(connection, {"partitions": 2})
    assert topics.find_deployment(connection) is None

    deployment = topics.open_deployment(connection)
    assert deployment.partitions == 3
    for name in (topics.DEPLOYMENT, topics.READINGS, topics.ENERGY):
        wanted = topics.topic_specs(deployment)[name].configs.items()
        wait_for(lambda: wanted <= settings_of(connection, name).items())  # noqa: B023


def test_only_readings_json_may_gain_partitions(connection):
    created = topics.open_deployment(connection, {"partitions": 1})

    def add_partitions(name):
        with admin_client(connection) as admin:
            admin.create_partitions({connection.topic(name): 3})
        wait_for(lambda: len(topic_offsets(connection, name)) == 3)

    add_partitions(topics.READINGS_JSON)
    assert topics.open_deployment(connection) == created
    add_partitions(topics.READINGS)
    with pytest.raises(InputError, match="readings has 3 partitions"):
        topics.open_deployment(connection)


@pytest.mark.parametrize("loss", ["record", "topic"])
def test_a_lost_record_is_replaced_only_on_request(connection, loss):
    wanted = {"partitions": 1, "interval_s": 1800}
    created = topics.open_deployment(connection, wanted)
    with confirmed_sender(connection) as send:
        send(topics.AGGREGATES, b"a result")
        send(topics.DEPLOYMENT, b'{"delivered":1}')
    if loss == "record":
        expire(connection, topics.DEPLOYMENT, before=1)
    else:
        with admin_client(connection) as admin:
            admin.delete_topics([connection.topic(topics.DEPLOYMENT)])
            wait_for(lambda: connection.topic(topics.DEPLOYMENT) not in admin.list_topics())
    with pytest.raises(InputError, match=r"has been deleted.*setup --restore"):
        topics.open_deployment(connection)
    assert topics.open_deployment(connection, wanted, restore=True) == created
    assert topics.open_deployment(connection) == created


def test_aborted_transactions_are_not_read(connection):
    create_by_hand(connection, [topics.READINGS])
    topic = connection.topic(topics.READINGS)
    producer = Producer(connection.confluent_options() | {"transactional.id": topic})
    producer.init_transactions(60)
    for value in (b"aborted", b"committed", b"aborted"):
        producer.begin_transaction()
        producer.produce(topic, value)
        producer.flush(60)
        (producer.abort_transaction if value == b"aborted" else producer.commit_transaction)(60)
    wait_for(lambda: topic_offsets(connection, topics.READINGS) == {0: range(6)})
    assert [record.value for record in read_topic(connection, topics.READINGS)] == [b"committed"]


@pytest.mark.parametrize(
    ("record", "cause"), [(b'{"format_version": 2}', "upgrade"), (b"?", "does not describe")]
)
def test_a_foreign_record_is_refused(connection, record, cause):
    create_by_hand(connection, [topics.DEPLOYMENT])
    with confirmed_sender(connection) as send:
        send(topics.DEPLOYMENT, record)
    with pytest.raises(InputError, match=cause):
        topics.open_deployment(connection)

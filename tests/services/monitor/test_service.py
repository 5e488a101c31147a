"""Which troubles the monitor waits out, and which end it."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import replace

import pytest
from confluent_kafka import Producer
from kafka.admin import (
    ACL,
    ACLOperation,
    ACLPermissionType,
    ACLResourcePatternType,
    ResourcePattern,
    ResourceType,
)

from hushmeter.errors import HushmeterError, ServerError
from hushmeter.kafka import topics
from hushmeter.kafka.clients import admin_client, confirmed_sender, topic_offsets
from services.monitor.io.redis_writer import RedisWriter
from services.monitor.service import Monitor
from services.monitor.settings import MonitorSettings
from services.view.layout import redis_client
from services.view.reader import View
from tests.services.monitor.receiver import receiver
from tests.services.monitor.rig import feed, pick, records_of
from tests.support.secure_servers import secure_servers
from tests.support.waiting import wait_for


@contextmanager
def running(connection, **settings):
    monitor, stop = Monitor(connection, {}, MonitorSettings(**settings)), threading.Event()
    with ThreadPoolExecutor(1) as thread:
        try:
            yield thread.submit(monitor.run, stop)
        finally:
            stop.set()


def send_excursions(connection, steps, at):
    topics.open_deployment(connection, {"partitions": 1})
    windows, references = feed(steps)
    windows.watts[at] -= 500_000
    with confirmed_sender(connection) as send:
        for topic, value in (*records_of(references), *records_of(windows)):
            send(topic, value)


def test_a_delivery_is_not_repeated_if_redis_fails_as_it_is_noted(connection, monkeypatch):
    commit, failures = RedisWriter.commit, [ServerError("cannot use Redis")]
    noted = threading.Event()

    def commit_but_for_once(store):
        noting = ("HDEL", store.keys.outbox, "webhook") in (
            (*words[:2], words[2].split()[0]) for words in store._writes if words[0] == "HDEL"
        )
        if noting and failures:
            raise failures.pop()
        commit(store)
        if noting:
            noted.set()

    monkeypatch.setattr(RedisWriter, "commit", commit_but_for_once)
    send_excursions(connection, 20, -1)
    with receiver() as hook, running(connection, webhook_url=hook.url) as ending:
        wait_for(lambda: ending.result() if ending.done() else noted.is_set())
    assert [body["state"] for body in hook.accepted] == ["firing"]


def test_alerts_outlast_a_dead_webhook_and_the_loss_of_redis(connection):
    send_excursions(connection, 40, [5, 39])
    with receiver(200) as hook, closing(View(connection)) as view:
        hook.status = 503
        for accepted in (1, 3, 3):
            with running(connection, webhook_url=hook.url):
                wait_for(lambda: (progress := view.progress()) and progress.caught_up)
                wait_for(lambda accepted=accepted: len(hook.accepted) >= accepted)
            with redis_client(connection) as redis:
                redis.unlink(*redis.keys(f"{connection.namespace}:*"))
            hook.status = 200
    assert [body["state"] for body in hook.accepted] == ["firing", "resolved", "firing"]


def test_transactions_on_the_reference_topic_stop_nothing(connection):
    topics.open_deployment(connection, {"partitions": 1})
    windows, references = feed(20)
    producer = Producer(connection.confluent_options() | {"transactional.id": connection.namespace})
    producer.init_transactions()

    def begin(table):
        producer.begin_transaction()
        producer.produce(connection.topic(topics.REFERENCE), table.encode()[0])
        producer.flush()

    def observed(view):
        progress, summary = view.progress(), view.feeder("north")
        return summary and progress.caught_up and (summary.windows, summary.latest.k)

    begin(pick(references, slice(10)))
    producer.commit_transaction()
    begin(pick(references, slice(15), watts=0))
    producer.abort_transaction()
    with closing(View(connection)) as view, confirmed_sender(connection) as send:
        send(topics.AGGREGATES, pick(windows, slice(15)).encode()[0])
        with running(connection):
            wait_for(lambda: observed(view) == (15, 10))
            begin(references)
            send(topics.AGGREGATES, windows.encode()[0])
            wait_for(lambda: observed(view) == (20, 10))
            producer.commit_transaction()
            wait_for(lambda: observed(view) == (20, 20))
            end = topic_offsets(connection, topics.REFERENCE)[0].stop
            wait_for(lambda: view.progress().offsets[topics.REFERENCE][0] >= end)


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    with secure_servers(tmp_path_factory.mktemp("secure")) as servers:
        yield servers


@pytest.mark.parametrize(
    ("action", "topic"), [("read", "aggregates"), ("read", "deployment"), ("write", "alerts")]
)
def test_a_refusal_by_kafkas_acls_ends_it(secure, action, topic, caplog):
    account = secure.connection(mechanism="PLAIN", username="monitor")
    account = replace(account, namespace=f"{action}-{topic}")
    admin_account = replace(secure.stack.connection, namespace=account.namespace)

    def rule(permission, operation, name, pattern):
        resource = ResourcePattern(ResourceType.TOPIC, name, ACLResourcePatternType[pattern])
        return ACL(
            "User:monitor", "*", ACLOperation[operation], ACLPermissionType[permission], resource
        )

    with admin_client(admin_account) as admin:
        rules = [
            rule("DENY", action.upper(), account.topic(topic), "LITERAL"),
            rule("ALLOW", "ALL", account.topic(""), "PREFIXED"),
        ]
        assert not admin.create_acls(rules)["failed"]
    send_excursions(admin_account, 20, -1)
    # It stands by first, since at its start any failure would end it.
    other = RedisWriter(account)
    assert other.lead()
    # The account may not read its group, which is only worth a warning.
    with receiver() as hook, running(account, webhook_url=hook.url) as ending:
        with closing(other):
            wait_for(lambda: "another monitor" in caplog.text)
        with pytest.raises(HushmeterError) as refusal:
            ending.result(30)
    assert f"Kafka at {account.kafka}: its ACLs do not allow" in str(refusal.value)
    assert account.topic(topic) in str(refusal.value)

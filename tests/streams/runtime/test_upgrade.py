"""Workers of two releases never share the partitions."""

from concurrent.futures import ThreadPoolExecutor

from confluent_kafka import Consumer

from hushmeter.kafka import topics
from streams.runtime.upgrade import wait_for_release_1_to_leave
from tests.support.waiting import wait_for


def test_a_worker_waits_until_those_of_release_1_have_left(connection, caplog):
    topics.open_deployment(connection, {"partitions": 1})
    wait_for_release_1_to_leave(connection)
    identity = {"group.id": connection.topic("workers"), "client.id": "hushmeter-worker"}
    old = Consumer(connection.confluent_options() | identity)
    old.subscribe([connection.topic(topics.READINGS)])
    wait_for(old.assignment, tend=lambda: old.poll(0.05))
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(wait_for_release_1_to_leave, connection)
        try:
            wait_for(lambda: "waiting for the workers" in caplog.text or waiting.done())
            assert not waiting.done()
        finally:
            old.close()
        waiting.result(60)

"""What the benchmarks of long-lived workers share: writing topics directly, and timing a start."""

import time

from confluent_kafka import Producer

from hushmeter.kafka import topics
from tests.support.waiting import wait_for


class DirectWriter:
    """A producer that writes a deployment's internal topics, as a worker would have."""

    def __init__(self, connection):
        self._connection = connection
        options = {"enable.idempotence": True, "linger.ms": 20, "message.max.bytes": 1 << 20}
        self._producer = Producer(connection.confluent_options() | options | {"log_level": 2})

    def write(self, topic, partition, value, key=None):
        while len(self._producer) > 200:
            self._producer.poll(0.002)
        self._producer.produce(self._connection.topic(topic), value, key, partition)

    def confirm(self):
        assert self._producer.flush(120) == 0


def timed_start(stack):
    """A new worker, and the seconds until it had restored every table and read all its input."""
    started_ms = time.time() * 1000
    worker = stack.start_role("worker")

    def caught_up():
        time.sleep(0.2)
        status = topics.latest_status(stack.connection)
        return status and min(shard.read_to_ms for shard in status.shards) > started_ms and status

    status = wait_for(caught_up, 300, stack.check)
    return worker, (status.sent_ms - started_ms) / 1000

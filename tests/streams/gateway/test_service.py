"""A gateway alone on real Kafka: where it resumes, and what it does about input that has gone."""

import asyncio
import json
from contextlib import suppress
from types import SimpleNamespace

import pytest
from aiokafka import AIOKafkaProducer
from confluent_kafka import Producer

from hushmeter.errors import HushmeterError
from hushmeter.kafka import topics
from hushmeter.kafka.clients import admin_client, read_topic, topic_offsets
from hushmeter.kafka.gateway_offsets import read_gateway_offsets
from hushmeter.wire.frames import MAGIC, Frame
from streams.gateway.service import Gateway
from streams.runtime.faust_patches import _Producer
from streams.runtime.output_queue import OutputQueue
from tests.support.topics import expire
from tests.support.waiting import wait_for

READING = {"meter": "A17", "time": "2017-08-01T00:05:00Z", "noise_scale_w": 1443}


class FaustLikeProducer(AIOKafkaProducer):
    """The worker's producer takes the key before the value, and can write several at once."""

    async def send_and_wait(self, topic, key, value, partition, *_):
        return await super().send_and_wait(topic, value, key, partition)

    async def send_all(self, topic, partition, values):
        for value in values:
            await self.send_and_wait(topic, None, value, partition)

    send_built = _Producer.send_built

    def _ensure_producer(self):
        return self


class Rig:
    """A deployment whose gateway is run on demand. Readings are told apart by their watts."""

    def __init__(self, connection):
        self.connection = connection
        self.deployment = topics.open_deployment(connection, {"partitions": 1})
        self.topic = connection.topic(topics.READINGS_JSON)

    def send(self, watts, partition=0, producer=None):
        producer = producer or Producer(self.connection.confluent_options())
        for value in watts:
            producer.produce(self.topic, json.dumps(READING | {"watts": value}), None, partition)
        assert producer.flush(30) == 0

    def run(self, meanwhile=lambda: None, **options):
        """Run a gateway until it has stored the topic's end, and stop it."""
        asyncio.run(self._run(meanwhile, options))

    async def _run(self, meanwhile, options):
        def is_done():
            ends = topic_offsets(self.connection, topics.READINGS_JSON)
            stored = read_gateway_offsets(self.connection)
            at_end = all(p in stored and stored[p].offset == ends[p].stop for p in ends)
            return running.done() or (gateway.joined and at_end)

        async with FaustLikeProducer(**self.connection.aiokafka_options()) as producer:
            output = OutputQueue(producer, self.connection)
            context = SimpleNamespace(
                connection=self.connection, deployment=self.deployment, output=output
            )
            gateway = Gateway(context, **options)
            running = asyncio.create_task(gateway.run())
            try:
                await asyncio.to_thread(wait_for, lambda: gateway.joined or running.done())
                await asyncio.to_thread(meanwhile)
                await asyncio.to_thread(wait_for, is_done, pause_s=0.3)
                running.cancel()
                with suppress(asyncio.CancelledError):
                    await running
            finally:
                await gateway.stop()

    def forwarded(self):
        values = (record.value for record in read_topic(self.connection, topics.READINGS))
        frames = (Frame.decode(value) for value in values if value.startswith(MAGIC))
        return sorted(watts for frame in frames for watts in frame.watts.tolist())

    def rejections(self):
        found = (json.loads(r.value) for r in read_topic(self.connection, topics.REJECTED))
        return [(rejection["reason"], rejection["offset"]) for rejection in found]

    def expire_group_offsets(self):
        group = self.connection.topic("gateways")
        with admin_client(self.connection) as admin:
            admin.delete_groups([group])
            assert not admin.list_group_offsets(group)[group]


@pytest.fixture
def rig(connection):
    return Rig(connection)


def test_expired_group_offsets_cause_no_repeat_and_no_gap(rig):
    rig.send([1, 2, "three"])
    rig.run()
    rig.send([4, 5])
    rig.expire_group_offsets()
    rig.run()
    assert (rig.forwarded(), rig.rejections()) == ([1, 2, 4, 5], [("bad_field", 2)])


def test_a_topic_made_anew_is_read_from_its_start(rig):
    rig.send([1, 2])
    rig.run()
    with admin_client(rig.connection) as admin:
        admin.delete_topics([rig.topic])
        wait_for(lambda: rig.topic not in admin.list_topics())
    topics.open_deployment(rig.connection)
    rig.send([3, 4, 5])
    rig.run()
    assert rig.forwarded() == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("has_expired", [False, True])
def test_readings_deleted_unread_stop_the_gateway_until_the_loss_is_accepted(rig, has_expired):
    rig.send([1])
    rig.run()
    rig.send([2, 3, 4])
    expire(rig.connection, topics.READINGS_JSON, before=3)
    if has_expired:
        rig.expire_group_offsets()
    with pytest.raises(HushmeterError, match=r"offsets 1 to 2 of .*--accept-lost-input"):
        rig.run()
    rig.run(accept_lost_input=True)
    assert (rig.forwarded(), rig.rejections()) == ([1, 4], [("lost_input", 1)])


def test_aborted_readings_are_passed_and_their_deletion_is_no_loss(rig):
    producer = Producer(rig.connection.confluent_options() | {"transactional.id": rig.topic})
    producer.init_transactions(30)
    for watts, end in ([1], producer.commit_transaction), ([2], producer.abort_transaction):
        producer.begin_transaction()
        rig.send(watts, producer=producer)
        end(30)
    wait_for(lambda: topic_offsets(rig.connection, topics.READINGS_JSON)[0].stop == 4)
    rig.run()
    expire(rig.connection, topics.READINGS_JSON, before=4)
    rig.send([3])
    rig.run()
    assert (rig.forwarded(), rig.rejections()) == ([1, 3], [])


def test_a_partition_added_while_it_runs_is_read_from_its_start(rig):
    def add_a_partition():
        with admin_client(rig.connection) as admin:
            admin.create_partitions({rig.topic: 2})
        wait_for(lambda: 1 in topic_offsets(rig.connection, topics.READINGS_JSON))
        rig.send([2, 3], partition=1)

    rig.send([1])
    rig.run(add_a_partition)
    assert rig.forwarded() == [1, 2, 3]

"""Doing to topics what an operator, or Kafka's retention, does."""

from kafka import TopicPartition
from kafka.admin import ConfigResource

from hushmeter.kafka.clients import admin_client, topic_offsets


def create_by_hand(connection, names, partitions=1, configs=None):
    request = {"num_partitions": partitions, "replication_factor": 1, "configs": configs or {}}
    with admin_client(connection) as admin:
        admin.create_topics(
            {connection.topic(name): request for name in names}, wait_for_metadata=True
        )


def settings_of(connection, name):
    """A topic's settings as they apply, whether its own or the broker's."""
    topic = connection.topic(name)
    with admin_client(connection) as admin:
        described = admin.describe_configs([ConfigResource("TOPIC", topic)], config_filter="all")
    return {key: config["value"] for key, config in described["topic"][topic].items()}


def expire(connection, name, before=None):
    """Delete the records before an offset, by default all, in each of a topic's partitions."""
    ends = {
        TopicPartition(connection.topic(name), partition): held.stop if before is None else before
        for partition, held in topic_offsets(connection, name).items()
    }
    with admin_client(connection) as admin:
        admin.delete_records(ends)

"""What the monitor reads, in a form that needs no broker."""

from collections.abc import Mapping
from typing import NamedTuple

from hushmeter.deployment import Deployment
from hushmeter.kafka import topics

# The topics that a monitor writes, and also reads back.
WRITTEN = (topics.ALERTS, topics.REJECTED)
# By a topic's short name, then partition: the next offset.
Offsets = dict[str, dict[int, int]]


class Input(NamedTuple):
    """A record of one of the monitor's topics, which `topic` gives by its short name."""

    topic: str
    partition: int
    offset: int
    timestamp_ms: int
    # None is an offset that holds no record, such as a transaction's marker. Rejections
    # come many at once, joined by line ends, under the last one's offset.
    value: bytes | None


class KafkaSource(NamedTuple):
    """The Kafka that a view is built from, as it was when a session began."""

    namespace: str
    deployment: Deployment
    # Tells a deployment from an earlier one of the same name.
    created_ms: int
    # The offsets that each topic and partition held.
    held: Mapping[str, Mapping[int, range]]
    # For each receiver that has one, the offset of the first alert that it may lack.
    delivery_positions: Mapping[str, int] = {}

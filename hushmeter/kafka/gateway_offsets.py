"""The `gateway-offsets` topic: how far the gateways have read `readings-json`.

Kafka forgets a consumer group's offsets once the group has been idle for seven days, so the
gateways keep a lasting copy here, with one key for each partition.
"""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import msgspec

from hushmeter.kafka import topics
from hushmeter.kafka.clients import read_topic
from hushmeter.kafka.connection import Connection
from hushmeter.wire.messages import decode_json


class StoredOffset(NamedTuple):
    """A partition's first offset that has not been forwarded, and when the broker stored that."""

    offset: int
    stored_ms: int


class _OffsetRecord(msgspec.Struct):
    version: Literal[1]
    partition: int
    offset: int


def encode_gateway_offsets(offsets: Mapping[int, int]) -> dict[bytes, bytes]:
    """The keys and values that store an offset for each of some partitions."""
    return {
        str(partition).encode(): msgspec.json.encode(_OffsetRecord(1, partition, offset))
        for partition, offset in offsets.items()
    }


def read_gateway_offsets(connection: Connection) -> dict[int, StoredOffset]:
    """The newest stored offset of each partition that has one."""
    offsets = {}
    for record in read_topic(connection, topics.GATEWAY_OFFSETS):
        stored = decode_json(record.value, _OffsetRecord)
        offsets[stored.partition] = StoredOffset(stored.offset, record.timestamp_ms)
    return offsets

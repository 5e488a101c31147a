"""Retiring meters, and erasing them from the energy topic. Every step is safe to repeat."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from kafka import KafkaProducer
from kafka.admin import ConfigResource
from kafka.errors import AuthorizationError
from numpy.typing import NDArray

from hushmeter.deployment import Deployment
from hushmeter.errors import HushmeterError
from hushmeter.ids import Ids, decode_ids, encode_ids, hash_ids, partition_of
from hushmeter.kafka import topics
from hushmeter.kafka.clients import (
    admin_client,
    confirmed_sender,
    kafka_client,
    read_topic,
    topic_offsets,
)
from hushmeter.kafka.connection import Connection
from hushmeter.wire.controls import Retire, encode_control
from hushmeter.wire.energy_page import LAST_STEP, EnergyPage

# With the longest ids, each escaped in JSON, this many fit a record.
_METERS_PER_RECORD = 4096
_RAW_TOPICS = (topics.READINGS, topics.READINGS_JSON, topics.REJECTED)
# Kafka's default for the age at which a segment is closed.
_KAFKA_SEGMENT_MS = 7 * 86_400_000


def retire(
    connection: Connection,
    deployment: Deployment,
    meters: Sequence[str],
    time_s: int,
    *,
    erase: bool = False,
) -> None:
    """Tell the shards that `meters` are out of service from `time_s`.

    With `erase` they drop the meters at once; `erase_pages` then does the same for final periods.
    """
    with confirmed_sender(connection) as send:
        for partition, ids in _by_partition(meters, deployment).items():
            for start in range(0, len(ids), _METERS_PER_RECORD):
                some = decode_ids(ids[start : start + _METERS_PER_RECORD])
                send(topics.READINGS, encode_control(Retire(some, time_s, erase)), partition)


def last_heard_s(
    connection: Connection, deployment: Deployment, meters: Sequence[str]
) -> dict[str, int]:
    """The newest interval reported by each of `meters` that has a bill; 0 if it is not known."""
    heard_s: defaultdict[str, int] = defaultdict(int)
    for page, columns, _ in _pages_with(connection, deployment, meters):
        own, last_s = page.take(columns), np.zeros(np.count_nonzero(columns), np.int64)
        if own.service is not None:
            last_s = own.service[LAST_STEP] * own.readings.any(axis=0) * deployment.interval_s
        for meter, time_s in zip(decode_ids(own.meters), last_s.tolist(), strict=True):
            heard_s[meter] = max(heard_s[meter], time_s)
    return dict(heard_s)


def erase_pages(connection: Connection, deployment: Deployment, meters: Sequence[str]) -> int:
    """Take `meters` out of the pages that no shard will write again. Returns how many had them.

    The shards must have published their own pages since the erasure. A final page gets a new
    version, which the monitor copies to Redis, before the old one is deleted.
    """
    topic, count = connection.topic(topics.ENERGY), 0
    with kafka_client(KafkaProducer, connection, acks="all") as producer:
        for page, columns, is_newest in _pages_with(connection, deployment, meters):
            if is_newest and not page.final:
                raise HushmeterError(
                    f"the worker of partition {page.partition} has not erased the meter; "
                    "check that every worker runs this release, then run this again"
                )
            if is_newest:
                fresh = replace(page.take(~columns), version=page.version + 1)
                producer.send(topic, fresh.encode(), fresh.key, partition=page.partition).get()
            producer.send(topic, None, page.key, partition=page.partition).get()
            count += 1
    return count


def retentions_s(connection: Connection, deployment: Deployment) -> dict[str, int | None]:
    """How long each topic that holds raw readings may keep a new one; None if for ever.

    Kafka deletes whole segments, so that is the topic's retention and the age of a segment.
    """
    specs = topics.topic_specs(deployment)
    names = {connection.topic(name): name for name in _RAW_TOPICS}
    resources = [ConfigResource("TOPIC", topic, ["retention.ms", "segment.ms"]) for topic in names]
    described: dict[str, Any] = {}
    # An account that may not read settings is told those that the topics were created with.
    with admin_client(connection) as admin, suppress(AuthorizationError):
        described = admin.describe_configs(resources, config_filter="all")["topic"]
    kept_s: dict[str, int | None] = {}
    for topic, name in names.items():
        actual = {key: setting["value"] for key, setting in described.get(topic, {}).items()}
        configs = {"segment.ms": _KAFKA_SEGMENT_MS, **specs[name].configs, **actual}
        retention_ms, segment_ms = int(configs["retention.ms"]), int(configs["segment.ms"])
        kept_s[topic] = None if retention_ms < 0 else (retention_ms + segment_ms) // 1000
    return kept_s


def _by_partition(meters: Sequence[str], deployment: Deployment) -> dict[int, Ids]:
    ids = np.unique(encode_ids(meters))
    owners = partition_of(hash_ids(ids), deployment.partitions)
    return {partition: ids[owners == partition] for partition in np.unique(owners).tolist()}


def _pages_with(
    connection: Connection, deployment: Deployment, meters: Sequence[str]
) -> Iterator[tuple[EnergyPage, NDArray[np.bool_], bool]]:
    """Each page in the topic that has any of `meters`, their columns, and whether it is current."""
    held = topic_offsets(connection, topics.ENERGY)
    for partition, ids in _by_partition(meters, deployment).items():
        records = read_topic(connection, topics.ENERGY, {partition: held[partition]})
        values = {record.key: record.value for record in records}
        newest: dict[tuple[str, int], int] = {}
        found = []
        for page in map(EnergyPage.decode, filter(None, values.values())):
            place = page.period, page.page
            newest[place] = max(newest.get(place, 0), page.version)
            if (columns := np.isin(page.meters, ids)).any():
                found.append((page, columns))
        for page, columns in found:
            yield page, columns, page.version == newest[page.period, page.page]

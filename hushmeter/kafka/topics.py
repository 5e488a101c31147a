"""The deployment's topics: their settings, their creation, and the record of what is fixed."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import msgspec
from kafka import KafkaAdminClient
from kafka.admin import ConfigResource
from kafka.errors import AuthorizationError

from hushmeter.deployment import FORMAT_VERSION, Deployment
from hushmeter.errors import DecodeError, InputError, ServerError
from hushmeter.kafka.clients import (
    admin_client,
    confirmed_sender,
    despite_a_lost_broker,
    read_topic,
    topic_offsets,
)
from hushmeter.kafka.connection import Connection
from hushmeter.units import DAY_S
from hushmeter.wire.messages import Status, decode_json

DEPLOYMENT = "deployment"
READINGS = "readings"
READINGS_JSON = "readings-json"
REFERENCE = "reference"
PARTIALS = "partials"
AGGREGATES = "aggregates"
ENERGY = "energy"
REJECTED = "rejected"
ALERTS = "alerts"
STATUS = "status"
SHARD_TABLE = "shards-changelog"
WINDOW_TABLE = "windows-changelog"
GATEWAY_OFFSETS = "gateway-offsets"

_HISTORY_S = 400 * DAY_S
_READY_TIMEOUT_S = 30


@dataclass(frozen=True)
class TopicSpec:
    """A topic's partitions and the settings that it is created with."""

    partitions: int
    configs: Mapping[str, str]


class _Versioned(msgspec.Struct):
    format_version: int


def _kept_for(seconds: int | None) -> dict[str, str]:
    return {
        "cleanup.policy": "delete",
        "retention.ms": str(-1 if seconds is None else seconds * 1000),
        "retention.bytes": "-1",
        # The broker's clock, so that a meter's wrong clock cannot expire or advance anything.
        "message.timestamp.type": "LogAppendTime",
    }


_FOREVER = TopicSpec(1, _kept_for(None))
_COMPACTED = {
    "cleanup.policy": "compact",
    # Small segments and eager cleaning keep a restore short.
    "segment.bytes": str(32 << 20),
    "segment.ms": str(3_600_000),
    "min.cleanable.dirty.ratio": "0.2",
    "message.timestamp.type": "LogAppendTime",
}


def topic_specs(deployment: Deployment) -> dict[str, TopicSpec]:
    """Every topic of a deployment, by its short name."""
    shards = deployment.partitions
    inputs = _kept_for(deployment.horizon_s + 35 * DAY_S)
    history = _kept_for(_HISTORY_S)
    return {
        DEPLOYMENT: _FOREVER,
        # Frames are compressed already, and not every reader of them has every codec.
        READINGS: TopicSpec(shards, {**inputs, "compression.type": "uncompressed"}),
        READINGS_JSON: TopicSpec(shards, inputs),
        PARTIALS: TopicSpec(1, inputs),
        SHARD_TABLE: TopicSpec(shards, _COMPACTED),
        WINDOW_TABLE: TopicSpec(1, _COMPACTED),
        GATEWAY_OFFSETS: TopicSpec(1, _COMPACTED),
        ENERGY: TopicSpec(shards, _COMPACTED),
        AGGREGATES: TopicSpec(1, history),
        REFERENCE: TopicSpec(1, history),
        ALERTS: TopicSpec(1, history),
        REJECTED: TopicSpec(1, history),
        STATUS: TopicSpec(1, {**_kept_for(3600), "segment.ms": str(3_600_000)}),
    }


def open_deployment(connection: Connection, wanted: Mapping[str, Any] | None = None) -> Deployment:
    """The recorded deployment, created first, with its topics, if there is none.

    `wanted` holds the `Deployment` fields that the user set; they must agree with the record.
    Processes may race here: the first record in the topic wins.
    """
    return despite_a_lost_broker(lambda: _open_deployment(connection, wanted or {}))


def _open_deployment(connection: Connection, wanted: Mapping[str, Any]) -> Deployment:
    with admin_client(connection) as admin:
        _create_topics(admin, connection, {DEPLOYMENT: _FOREVER})
        deployment = _first_record(connection)
        if deployment is None:
            with confirmed_sender(connection) as send:
                send(DEPLOYMENT, msgspec.json.encode(Deployment(**wanted)))
            deployment = _first_record(connection)
        if deployment is None:
            raise ServerError("Kafka confirmed the deployment's record but does not return it")
        deployment.check_agrees(wanted)
        _create_topics(admin, connection, topic_specs(deployment))
    return deployment


def find_deployment(connection: Connection) -> Deployment | None:
    """The recorded deployment, or None if there is none yet. Creates nothing."""

    def exists() -> bool:
        with admin_client(connection) as admin:
            return connection.topic(DEPLOYMENT) in admin.list_topics()

    return _first_record(connection) if despite_a_lost_broker(exists) else None


def latest_status(connection: Connection) -> Status | None:
    """The streams' newest word on themselves."""
    newest = {0: topic_offsets(connection, STATUS)[0][-1:]}
    records = list(read_topic(connection, STATUS, newest))
    return decode_json(records[-1].value, Status) if records else None


def delete_deployment(connection: Connection) -> None:
    """Delete every topic of the namespace, for good."""
    with admin_client(connection) as admin:
        ours = {connection.topic(name) for name in topic_specs(Deployment())}
        admin.delete_topics(sorted(ours & set(admin.list_topics())))


def _first_record(connection: Connection) -> Deployment | None:
    records = list(read_topic(connection, DEPLOYMENT))
    if not records:
        return None
    try:
        version = decode_json(records[0].value, _Versioned).format_version
        if version != FORMAT_VERSION:
            raise InputError(
                f"this deployment has format version {version}, and this hushmeter reads only "
                f"version {FORMAT_VERSION}; upgrade hushmeter"
            )
        return decode_json(records[0].value, Deployment)
    except DecodeError as error:
        topic = connection.topic(DEPLOYMENT)
        raise InputError(f"the topic {topic} does not describe a deployment: {error}") from None


def _create_topics(
    admin: KafkaAdminClient, connection: Connection, specs: Mapping[str, TopicSpec]
) -> None:
    named = {connection.topic(name): spec for name, spec in specs.items()}
    existing = set(admin.list_topics())
    if missing := [name for name in named if name not in existing]:
        replicas = min(3, _broker_count(admin))
        durability = {"min.insync.replicas": str(max(1, replicas - 1))}
        requests = {
            name: {
                "num_partitions": named[name].partitions,
                "replication_factor": replicas,
                "configs": {**named[name].configs, **durability},
            }
            for name in missing
        }
        for result in admin.create_topics(requests, raise_errors=False)["topics"]:
            # 36 is "already exists": another process won the race.
            if result["error_code"] not in (0, 36):
                cause = result.get("error_message") or f"error {result['error_code']}"
                raise ServerError(f"Kafka refused to create the topic {result['name']}: {cause}")
    _check_partitions(admin, named)
    _check_cleanup(admin, {name: spec for name, spec in named.items() if name in existing})


def _broker_count(admin: KafkaAdminClient) -> int:
    """The cluster's brokers; from Kafka 4 on, those that are down too."""
    try:
        return len(admin.describe_cluster()["brokers"])
    except KeyError:
        # kafka-python misreads the answer of the lite broker and of Kafka before 3.7.
        return len(admin._manager.cluster.brokers())


def _check_partitions(admin: KafkaAdminClient, named: Mapping[str, TopicSpec]) -> None:
    """Wait until the broker knows each topic, and refuse one with the wrong partitions."""
    deadline = time.monotonic() + _READY_TIMEOUT_S
    while True:
        found = {t["name"]: len(t["partitions"]) for t in admin.describe_topics(list(named))}
        if all(found.get(name) for name in named):
            break
        if time.monotonic() > deadline:
            raise ServerError(f"the topics were not ready after {_READY_TIMEOUT_S} s")
        time.sleep(0.05)
    for name, spec in named.items():
        if found[name] != spec.partitions:
            raise InputError(
                f"the topic {name} has {found[name]} partitions, and this deployment needs "
                f"{spec.partitions}; delete the topic if it is unused, or use another --namespace"
            )


def _check_cleanup(admin: KafkaAdminClient, named: Mapping[str, TopicSpec]) -> None:
    """Refuse a topic, made by someone else, whose clean-up would destroy state or readings."""
    if not named:
        return
    resources = [ConfigResource("TOPIC", name, ["cleanup.policy"]) for name in named]
    try:
        described = admin.describe_configs(resources, config_filter="all")["topic"]
    except AuthorizationError:
        # This account may not read settings, and needs no more than the topics themselves.
        return
    for name, spec in named.items():
        policy = described.get(name, {}).get("cleanup.policy", {}).get("value")
        if policy not in (None, spec.configs["cleanup.policy"]):
            raise InputError(
                f"the topic {name} has cleanup.policy={policy}, which would lose data; "
                f"set it to {spec.configs['cleanup.policy']}"
            )

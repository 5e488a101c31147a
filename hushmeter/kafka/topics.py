"""The deployment's topics, their settings, and the record of what the deployment fixes."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import msgspec
from kafka import KafkaAdminClient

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
from hushmeter.kafka.provisioning import TopicSpec, check_partitions, provision
from hushmeter.units import DAY_S, format_duration
from hushmeter.wire.frames import Frame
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
# The workers' results. Where any exist, they were computed under settings that must not change.
_STATE_TOPICS = (PARTIALS, SHARD_TABLE, WINDOW_TABLE, ENERGY, AGGREGATES)
_SAMPLED_RECORDS = 50

# A user's values for topic settings, by the topic's short name and then the setting's.
Overrides = Mapping[str, Mapping[str, str]]


class _RecordVersion(msgspec.Struct):
    """The one field of the deployment's record that every release can read."""

    format_version: int


def _kept_for(seconds: int | None) -> dict[str, str]:
    return {
        "cleanup.policy": "delete",
        "retention.ms": str(-1 if seconds is None else seconds * 1000),
        "retention.bytes": "-1",
        # The broker's clock, so that a meter's wrong clock cannot expire or advance anything.
        "message.timestamp.type": "LogAppendTime",
    }


_COMPACTED = {
    "cleanup.policy": "compact",
    # Small segments and eager cleaning keep a restore short.
    "segment.bytes": str(32 << 20),
    "segment.ms": str(3_600_000),
    "min.cleanable.dirty.ratio": "0.2",
    # A restore reads every tombstone that is kept, and one that it misses does no harm.
    "delete.retention.ms": str(3_600_000),
    "message.timestamp.type": "LogAppendTime",
}


def topic_specs(deployment: Deployment) -> dict[str, TopicSpec]:
    """Every topic of a deployment, by its short name.

    When you change a value here, name the old one in `superseded`, so that existing topics follow.
    """
    shards = deployment.partitions
    inputs = _kept_for(deployment.horizon_s + 35 * DAY_S)
    history = _kept_for(_HISTORY_S)
    return {
        DEPLOYMENT: TopicSpec(1, _kept_for(None)),
        # Frames are compressed already.
        READINGS: TopicSpec(shards, {**inputs, "compression.type": "uncompressed"}),
        READINGS_JSON: TopicSpec(shards, inputs, fixed_partitions=False),
        PARTIALS: TopicSpec(1, inputs),
        SHARD_TABLE: TopicSpec(shards, _COMPACTED),
        WINDOW_TABLE: TopicSpec(1, _COMPACTED),
        GATEWAY_OFFSETS: TopicSpec(1, _COMPACTED),
        ENERGY: TopicSpec(shards, _COMPACTED),
        AGGREGATES: TopicSpec(1, history),
        REFERENCE: TopicSpec(1, history),
        ALERTS: TopicSpec(1, history),
        REJECTED: TopicSpec(1, history),
        STATUS: TopicSpec(
            1, {**_kept_for(3600), "segment.ms": str(3_600_000), "compression.type": "gzip"}
        ),
    }


def open_deployment(
    connection: Connection,
    wanted: Mapping[str, Any] | None = None,
    overrides: Overrides | None = None,
    *,
    restore: bool = False,
) -> Deployment:
    """The recorded deployment, created first if there is none, with its topics up to date.

    `wanted` holds the `Deployment` fields that the user set; they must agree with the record.
    Processes may race here: the first record in the topic wins. If the record has been deleted
    from under existing results, only `restore` writes a new one.
    """

    def attempt() -> Deployment:
        with admin_client(connection) as admin:
            provision(admin, _specs_to_provision(connection, Deployment(), overrides, {DEPLOYMENT}))
            deployment = _first_record(connection)
            if deployment is None:
                deployment = _record(admin, connection, wanted or {}, restore)
            deployment.check_agrees(wanted or {})
            provision(admin, _specs_to_provision(connection, deployment, overrides))
        return deployment

    return despite_a_lost_broker(attempt)


def _specs_to_provision(
    connection: Connection,
    deployment: Deployment,
    overrides: Overrides | None,
    only: set[str] | None = None,
) -> dict[str, TopicSpec]:
    return {
        connection.topic(name): replace(spec, overrides=(overrides or {}).get(name, {}))
        for name, spec in topic_specs(deployment).items()
        if only is None or name in only
    }


def _record(
    admin: KafkaAdminClient, connection: Connection, wanted: Mapping[str, Any], restore: bool
) -> Deployment:
    """Write the deployment's record, unless that would contradict topics that exist already."""
    names = {connection.topic(name): name for name in topic_specs(Deployment())}
    existing = {names[topic] for topic in admin.list_topics() if topic in names}
    used = (name for name in (DEPLOYMENT, *_STATE_TOPICS) if name in existing)
    if not restore and any(
        held.stop for name in used for held in topic_offsets(connection, name).values()
    ):
        # Another process may have written the record since it was looked for.
        if deployment := _first_record(connection):
            return deployment
        raise InputError(
            f"the record in {connection.topic(DEPLOYMENT)} has been deleted, and other settings "
            "would give wrong bills from the stored sums; run `hushmeter setup --restore` with the "
            "settings that the deployment was created with, or use another --namespace"
        )
    if READINGS in existing:
        wanted = {"partitions": len(topic_offsets(connection, READINGS)), **wanted}
    proposed = Deployment(**wanted)
    if restore and READINGS in existing:
        _check_stored_interval(connection, proposed)
    # The record is for good, so topics made by hand are checked against it first.
    check_partitions(admin, _specs_to_provision(connection, proposed, None, existing))
    with confirmed_sender(connection) as send:
        send(DEPLOYMENT, msgspec.json.encode(proposed))
    if (deployment := _first_record(connection)) is None:
        raise ServerError("Kafka confirmed the deployment's record but does not return it")
    return deployment


def _check_stored_interval(connection: Connection, proposed: Deployment) -> None:
    """Every frame states its interval, which shows a slip that would scale all bills."""
    oldest = {p: held[:_SAMPLED_RECORDS] for p, held in topic_offsets(connection, READINGS).items()}
    stored_s: Counter[int] = Counter()
    for record in read_topic(connection, READINGS, oldest):
        with suppress(DecodeError):
            stored_s[Frame.decode(record.value).interval_s] += 1
    if stored_s and proposed.interval_s not in stored_s:
        raise InputError(
            f"the stored readings are of {format_duration(stored_s.most_common()[0][0])}, not "
            f"{format_duration(proposed.interval_s)}; give that --interval"
        )


def find_deployment(connection: Connection) -> Deployment | None:
    """The recorded deployment, or None if there is none yet. Creates nothing."""

    def exists() -> bool:
        with admin_client(connection) as admin:
            return connection.topic(DEPLOYMENT) in admin.list_topics()

    return _first_record(connection) if despite_a_lost_broker(exists) else None


def latest_status(connection: Connection) -> Status | None:
    """The newest status that the workers have published, if any."""
    newest = {0: topic_offsets(connection, STATUS)[0][-1:]}
    records = list(read_topic(connection, STATUS, newest))
    return decode_json(records[-1].value, Status) if records else None


def delete_deployment(connection: Connection) -> None:
    """Delete every topic of the namespace, for good."""
    with admin_client(connection) as admin:
        ours = {connection.topic(name) for name in topic_specs(Deployment())}
        admin.delete_topics(sorted(ours & set(admin.list_topics())))


def _first_record(connection: Connection) -> Deployment | None:
    # The topic also logs added tariff terms, and those may outlast a record that was deleted.
    records = read_topic(connection, DEPLOYMENT)
    record = next((r for r in records if r.offset == 0 or b'"format_version"' in r.value), None)
    if record is None:
        return None
    try:
        version = decode_json(record.value, _RecordVersion).format_version
        if version != FORMAT_VERSION:
            raise InputError(
                f"this deployment has format version {version}, and this hushmeter reads only "
                f"version {FORMAT_VERSION}; upgrade hushmeter"
            )
        return decode_json(record.value, Deployment)
    except DecodeError as error:
        topic = connection.topic(DEPLOYMENT)
        raise InputError(f"the topic {topic} does not describe a deployment: {error}") from None

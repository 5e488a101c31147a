"""Input that the workers have not counted: waiting for it, and naming what Kafka deleted unread."""

import logging
import time
from typing import Any

from hushmeter.errors import HushmeterError
from hushmeter.kafka import topics
from hushmeter.kafka.clients import admin_client, topic_offsets
from hushmeter.kafka.connection import Connection
from hushmeter.kafka.gateway_offsets import read_gateway_offsets
from hushmeter.wire.messages import Status

PATIENCE_S = 40
_POLL_S = 0.5

log = logging.getLogger(__name__)


def wait_for_workers(connection: Connection) -> Status:
    """The workers' status, once they have saved every reading that was sent before this call.

    Workers stop when they find input deleted unread, so then the last status is given at once.
    """
    status = topics.latest_status(connection)
    if losses := lost_input(connection, status):
        if status is None:
            raise HushmeterError(f"{losses[0]['detail']}, and no worker has run since")
        return status
    # JSON readings become frames first, so the end of `readings` is taken after they have.
    _wait_until_counted(connection, topics.READINGS_JSON)
    return _wait_until_counted(connection, topics.READINGS)


def _wait_until_counted(connection: Connection, name: str) -> Status:
    ends = {partition: held.stop for partition, held in topic_offsets(connection, name).items()}
    last_progress, deadline_s = None, 0.0
    while True:
        status = topics.latest_status(connection)
        counted = _counted_offsets(connection, name, status)
        behind = sum(max(ends.get(partition, 0) - at, 0) for partition, at in counted.items())
        if status and not behind:
            return status
        if last_progress is None:
            log.info("waiting for the workers to count %s", connection.topic(name))
        # Checkpoints can be far apart, so what has been read since the last is progress too.
        progress = (behind, status and sum(shard.offset for shard in status.shards))
        if progress != last_progress:
            last_progress, deadline_s = progress, time.monotonic() + PATIENCE_S
        if time.monotonic() > deadline_s:
            raise HushmeterError(f"no reading was counted for {PATIENCE_S} s; is a worker running?")
        time.sleep(_POLL_S)


def lost_input(connection: Connection, status: Status | None) -> list[dict[str, Any]]:
    """A difference for each partition whose oldest record is past what the workers have counted."""
    losses = []
    for name in (topics.READINGS_JSON, topics.READINGS):
        topic, held = connection.topic(name), topic_offsets(connection, name)
        for partition, offset in _counted_offsets(connection, name, status).items():
            if offset < (start := held.get(partition, range(0)).start):
                detail = (
                    f"offsets {offset} to {start - 1} of {topic}[{partition}] "
                    "were deleted before they were counted"
                )
                losses.append(loss(topic, partition, offset, detail))
    return losses


def loss(topic: str, partition: int, offset: int, detail: str) -> dict[str, Any]:
    """The difference that reports input lost from `offset` on."""
    where = {"topic": topic, "partition": partition, "offset": offset}
    return {"kind": "lost_input", **where, "detail": detail}


def _counted_offsets(connection: Connection, name: str, status: Status | None) -> dict[int, int]:
    """How far the workers are known to have come in each partition of an input topic."""
    if name == topics.READINGS:
        return {shard.partition: shard.saved_offset for shard in status.shards} if status else {}
    with admin_client(connection) as admin:
        # Release 1's workers do not say how far they have read.
        if connection.topic(topics.GATEWAY_OFFSETS) not in admin.list_topics():
            return {}
    stored = read_gateway_offsets(connection)
    return {p: stored[p].offset if p in stored else 0 for p in topic_offsets(connection, name)}

"""Waiting until what has been sent shows in the monitor's view."""

import time
from collections.abc import Callable

from hushmeter.deployment import Deployment
from hushmeter.errors import HushmeterError
from hushmeter.kafka import topics
from hushmeter.kafka.clients import confirmed_sender, topic_offsets
from hushmeter.kafka.connection import Connection
from hushmeter.wire.controls import Flush, encode_control
from services.view.reader import View

_POLL_S = 0.05
# How long the pipeline may make no progress at all.
_PATIENCE_S = 120


def end_feed(connection: Connection, deployment: Deployment) -> None:
    """Tell every shard that no more is coming, so that open windows close at once."""
    flush = encode_control(Flush(time.time_ns() // 1_000_000))
    with confirmed_sender(connection) as send:
        for partition in range(deployment.partitions):
            send(topics.READINGS, flush, partition)


def settle(connection: Connection, view: View, on_poll: Callable[[], None]) -> None:
    """Return once every frame sent so far is in a closed window and a bill, in the view."""
    ends = topic_offsets(connection, topics.READINGS)

    def streams_behind() -> int | None:
        if (status := view.health().streams) is None:
            return None
        unsaved = (max(ends[s.partition].stop - s.saved_offset, 0) for s in status.shards)
        return sum(unsaved) + status.open_windows

    wait_for_zero(streams_behind, on_poll, "the workers")
    outputs = {
        name: topic_offsets(connection, name)
        for name in (topics.REFERENCE, topics.AGGREGATES, topics.ENERGY, topics.REJECTED)
    }

    def monitor_behind() -> int | None:
        if (progress := view.progress()) is None:
            return None
        return sum(
            max(offsets.stop - progress.offsets.get(name, {}).get(partition, 0), 0)
            for name, partitions in outputs.items()
            for partition, offsets in partitions.items()
        )

    wait_for_zero(monitor_behind, on_poll, "the monitor")


def wait_for_zero(behind: Callable[[], int | None], on_poll: Callable[[], None], who: str) -> None:
    """Poll until `behind()` is 0, and give up if it stops changing."""
    last, changed_s = None, time.monotonic()
    while (left := behind()) != 0:
        if left != last:
            last, changed_s = left, time.monotonic()
        elif time.monotonic() - changed_s > _PATIENCE_S:
            raise HushmeterError(f"{who} made no progress for {_PATIENCE_S} s")
        on_poll()
        time.sleep(_POLL_S)

"""The JSON gateway: repacks one-reading records as frames, in batches.

It has its own consumer, since a Faust agent costs a hundred times more for each record. Offsets
are committed once a batch's frames are confirmed; a repeat is harmless.
"""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress

import msgspec
import numpy as np
from aiokafka import ConsumerRebalanceListener, TopicPartition
from aiokafka.errors import KafkaError

from hushmeter.kafka import topics
from hushmeter.wire.controls import Hold, encode_control
from hushmeter.wire.frames import Readings
from hushmeter.wire.framing import frames_of
from hushmeter.wire.json_reading import CHUNK_RECORDS, decode_readings
from hushmeter.wire.messages import Rejection
from streams.gateway.batch_consumer import Batch, batch_consumer, records_left
from streams.runtime.faust_patches import SESSION_TIMEOUT_S
from streams.runtime.output_queue import raise_if_hopeless
from streams.runtime.partition_task import TaskContext

_log = logging.getLogger(__name__)

# With nothing waiting, it pauses this long, so that a trickle does not become a frame a reading.
_LINGER_S = 0.05
_RENEW_HOLD_S = 5


class _OnAssign(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, assigned: asyncio.Event) -> None:
        self._assigned = assigned

    def on_partitions_revoked(self, revoked: object) -> None:
        self._assigned.clear()

    def on_partitions_assigned(self, assigned: object) -> None:
        self._assigned.set()


class Gateway:
    """Create it inside a running event loop, then await `run`."""

    def __init__(self, context: TaskContext) -> None:
        self._deployment, self._outbox = context.deployment, context.outbox
        self._topic = context.connection.topic(topics.READINGS_JSON)
        self._consumer = batch_consumer(
            **context.connection.aiokafka_options(),
            client_id="hushmeter-gateway",
            group_id=context.connection.topic("gateways"),
            auto_offset_reset="earliest",
            enable_auto_commit=False,
            isolation_level="read_committed",
            session_timeout_ms=SESSION_TIMEOUT_S * 1000,
            heartbeat_interval_ms=500,
            request_timeout_ms=25_000,
            fetch_max_wait_ms=100,
            fetch_max_bytes=8 << 20,
            max_partition_fetch_bytes=2 << 20,
        )
        # True once the shards know of any backlog in this gateway's partitions.
        self.joined = False
        self._assigned = asyncio.Event()
        # By JSON partition: the step that it has reached.
        self._steps: dict[int, int] = {}
        self._hold, self._hold_sent_s = Hold({}), 0.0

    async def run(self) -> None:
        """Forward readings until cancelled."""
        self._consumer.subscribe([self._topic], listener=_OnAssign(self._assigned))
        await self._consumer.start()
        while True:
            try:
                fetched = await self._consumer.getmany(timeout_ms=200)
            except KafkaError as error:
                raise_if_hopeless(error, f"to read {self._topic}")
                _log.warning("cannot read %s yet: %r", self._topic, error)
                await asyncio.sleep(1)
                continue
            lags = {
                tp.partition: records_left(self._consumer, tp) for tp in self._consumer.assignment()
            }
            was_assigned = self._assigned.is_set()
            await self._forward(fetched, lags)
            self.joined = was_assigned
            if fetched:
                # After a rebalance the next owner repeats this batch, which is harmless.
                with suppress(KafkaError):
                    await self._consumer.commit(
                        {tp: found[-1].offset + 1 for tp, found in fetched.items()}
                    )
            if not any(lags.values()):
                await asyncio.sleep(_LINGER_S)

    async def stop(self) -> None:
        """Leave the group, once `run` is cancelled."""
        await self._consumer.stop()

    async def _forward(
        self, fetched: dict[TopicPartition, list[Batch]], lags: dict[int, int]
    ) -> None:
        # A hold must be in place before the frames, and may move on or lift only after them.
        held = {source for source, behind in self._hold.partitions.items() if behind}
        before = self._news_of_holds(lags, held) if held or any(lags.values()) else []
        parts: list[Readings] = []
        for tp, batches in fetched.items():
            parts += self._decode(tp.partition, batches)
            await asyncio.sleep(0)
        after = self._news_of_holds(lags, set())

        interval_s, shards = self._deployment.interval_s, self._deployment.partitions
        frames = defaultdict(list)
        for shard, frame in frames_of(Readings.concatenate(parts), interval_s, shards):
            frames[shard].append(frame.encode())
        await asyncio.gather(
            self._outbox.flush(),
            *(
                self._outbox.append(topics.READINGS, shard, [*before, *frames[shard], *after])
                for shard in range(shards)
            ),
        )

    def _decode(self, source: int, batches: list[Batch]) -> list[Readings]:
        """One partition's usable readings. The rest go to the outbox as rejections."""
        parts = []
        for values, offsets in _chunks(batches):
            readings, errors = decode_readings(values, self._deployment.interval_s)
            parts.append(readings)
            rejections = (
                Rejection.of_record(error, self._topic, source, offsets[row], values[row])
                for row, error in errors.items()
            )
            self._outbox.put(topics.REJECTED, map(msgspec.json.encode, rejections))
            if len(readings):
                self._steps[source] = int(np.median(readings.steps))
        return parts

    def _news_of_holds(self, lags: dict[int, int], still_held: set[int]) -> list[bytes]:
        """A record that tells the shards which partitions are behind, if that is news."""
        hold = Hold(
            {
                source: (self._steps.get(source, 0), lag) if lag or source in still_held else None
                for source, lag in lags.items()
            }
        )
        old, new = ({p: h and h[0] for p, h in x.partitions.items()} for x in (self._hold, hold))
        is_stale = any(lags.values()) and time.monotonic() - self._hold_sent_s > _RENEW_HOLD_S
        if new == old and not is_stale:
            return []
        self._hold, self._hold_sent_s = hold, time.monotonic()
        return [encode_control(hold)]


def _chunks(batches: list[Batch]) -> Iterator[tuple[list[bytes], list[int]]]:
    """Values and offsets, opened only as they are needed, so that they are still in the cache."""
    values: list[bytes] = []
    offsets: list[int] = []
    for batch in batches:
        more_values, more_offsets = batch.open()
        values += more_values
        offsets += more_offsets
        if len(values) >= CHUNK_RECORDS or batch is batches[-1]:
            yield values, offsets
            values, offsets = [], []

"""Everything a worker writes: in order where order matters, and retried until Kafka confirms."""

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from aiokafka.errors import KafkaError
from faust.exceptions import ProducerSendError
from numpy.typing import ArrayLike

from hushmeter.errors import ServerError
from hushmeter.kafka import topics
from hushmeter.kafka.connection import Connection
from streams.state.partials import Partial, ShardProgress, encode_partials

_log = logging.getLogger(__name__)
_RETRY_S = 0.25
_PAGES_IN_FLIGHT = 16
# Records that follow each other share a batch, within the broker's 1 MB.
_BATCH_BYTES, _RECORD_OVERHEAD_BYTES = 900_000, 20


class RecordBatch(NamedTuple):
    """Records that are already in Kafka's format for a batch."""

    records: int
    data: bytes


def batch_spans(value_bytes: ArrayLike) -> list[range]:
    """Records of these sizes, cut into runs that each fit a batch."""
    ends, spans, start = np.cumsum(np.add(value_bytes, _RECORD_OVERHEAD_BYTES)), [], 0
    while start < len(ends):
        room = _BATCH_BYTES + (ends[start - 1] if start else 0)
        spans.append(range(start, max(int(ends.searchsorted(room)), start + 1)))
        start = spans[-1].stop
    return spans


def raise_if_hopeless(error: Exception, what: str) -> None:
    """Raise a `ServerError` for an error that no retry will mend."""
    cause = type(error.__cause__ or error).__name__
    if any(word in cause for word in ("Authorization", "Authentication", "TooLarge")):
        raise ServerError(f"Kafka refused {what}: {cause}") from error


class OutputQueue:
    """A worker's way to Kafka. Ordered outputs wait for `flush`, so a burst takes few records."""

    def __init__(self, producer: Any, connection: Connection) -> None:
        self._producer, self._connection = producer, connection
        # Each is a topic, a partition, and some records for it.
        self._runs: deque[tuple[str, int, list[bytes]]] = deque()
        self._partials: list[Partial] = []
        self._progress: dict[int, ShardProgress] = {}
        self._flushing = asyncio.Lock()

    def put(self, topic: str, values: Iterable[bytes], partition: int = 0) -> None:
        """Queue records, to be sent after all that were queued before them."""
        if values := list(values):
            self._runs.append((topic, partition, values))

    def put_partials(self, partials: list[Partial], progress: ShardProgress) -> None:
        """Queue a shard's partials, and the report that follows them."""
        self._partials += partials
        self._progress[progress.status.partition] = progress

    async def flush(self) -> None:
        """Return once everything queued so far is confirmed.

        One batch is in flight at a time, so that a retry cannot overtake or leave a hole. It
        stays queued until it is confirmed, so no later flush can succeed past one that failed.
        """
        async with self._flushing:
            self.put(topics.PARTIALS, encode_partials(self._partials, [*self._progress.values()]))
            self._partials, self._progress = [], {}
            for _ in range(len(self._runs)):
                await self.append(*self._runs[0])
                self._runs.popleft()

    async def append(self, topic: str, partition: int, values: Sequence[bytes]) -> None:
        """Write records in order, beside the queue, and return once all are confirmed."""
        name = self._connection.topic(topic)
        for span in batch_spans([len(value) for value in values]):
            batch = values[span.start : span.stop]
            await self._confirm(name, partial(self._producer.send_all, name, partition, batch))

    async def append_batch(self, topic: str, partition: int, batch: RecordBatch) -> None:
        """The same, for records that are a batch already."""
        name = self._connection.topic(topic)
        await self._confirm(name, partial(self._producer.send_built, name, partition, *batch))

    async def write(self, topic: str, partition: int, values: Mapping[bytes, bytes | None]) -> None:
        """Write keyed records, whose order is free, and return once all are confirmed."""
        pairs = list(values.items())
        # Tombstones are tiny, so many go at once. A long replay can leave hundreds to write.
        at_once = _PAGES_IN_FLIGHT if any(values.values()) else 1000
        for start in range(0, len(pairs), at_once):
            batch = pairs[start : start + at_once]
            await asyncio.gather(*(self._send(topic, partition, *pair) for pair in batch))

    async def _send(
        self, topic: str, partition: int, key: bytes | None, value: bytes | None
    ) -> None:
        name, send = self._connection.topic(topic), self._producer.send_and_wait
        await self._confirm(name, partial(send, name, key, value, partition, None, None))

    async def _confirm(self, name: str, send: Callable[[], Awaitable[object]]) -> None:
        warned = False
        while True:
            try:
                await send()
                return
            except (KafkaError, ProducerSendError) as error:
                raise_if_hopeless(error, f"a write to {name}")
                if not warned:
                    _log.warning("cannot write to %s yet; retrying: %r", name, error)
                warned = True
                await asyncio.sleep(_RETRY_S)

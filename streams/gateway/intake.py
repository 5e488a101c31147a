"""What a gateway has read and not yet sent on, and the records that it becomes."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from statistics import median_low

import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.wire.frames import Readings
from hushmeter.wire.framing import frames_of
from hushmeter.wire.json_reading import Errors
from hushmeter.wire.messages import Int64s
from hushmeter.wire.settlement import Settlements, decode_settlements, is_settlement
from streams.gateway.columnar import decode_chunk
from streams.gateway.holds import Span
from streams.gateway.rejections import Refused
from streams.gateway.values import Values
from streams.runtime.output_queue import RecordBatch

# A partition stands at the median of so many readings, which a few late ones do not move.
_SAMPLE = 9


class Intake:
    """A buffer of `readings-json` records, decoded into readings, settlements and rejections."""

    def __init__(self, deployment: Deployment, topic: str) -> None:
        self._deployment, self._topic = deployment, topic
        self._readings: list[Readings] = []
        self._settlements: list[Settlements] = []
        self.rejections: list[RecordBatch] = []
        self.records = 0
        # By JSON partition.
        self.spans: dict[int, Span] = {}

    async def add(self, partition: int, values: Values, ranges: Sequence[range]) -> None:
        """Take the next records of one partition, with the ranges of their offsets."""
        self.records += len(values)
        readings, errors = decode_chunk(values, self._deployment.interval_s)
        if len(readings):
            self._readings.append(readings)
            ends = (readings.steps[:_SAMPLE].tolist(), readings.steps[-_SAMPLE:].tolist())
            span = Span(*map(median_low, ends))
            self.spans[partition] = Span(self.spans.get(partition, span).first, span.last)
        if len(readings) < len(values):
            offsets = np.concatenate([np.arange(some.start, some.stop) for some in ranges])
            await self._refuse(partition, values, offsets, errors)

    async def _refuse(
        self, partition: int, values: Values, offsets: Int64s, errors: Errors
    ) -> None:
        # Only a record that is not a reading can be a settlement, so readings pay nothing for this.
        others = np.flatnonzero(errors).tolist() if b"settlement" in values.data else []
        if rows := [row for row in others if is_settlement(values[row])]:
            found, refused = decode_settlements(
                [values[row] for row in rows], self._deployment.interval_s
            )
            self._settlements += found
            errors[rows] = [refused.get(index) for index in range(len(rows))]
        if len(bad := np.flatnonzero(errors)):
            kept = Refused(self._topic, partition, offsets[bad], values.take(bad), errors[bad])
            # They are encoded while still in the cache, and earlier ones are sent meanwhile.
            self.rejections += await asyncio.to_thread(kept.batches)

    def shard_records(self) -> dict[int, list[bytes]]:
        """The records for each partition of `readings`, in order."""
        records: dict[int, list[bytes]] = defaultdict(list)
        deployment = self._deployment
        waiting = Readings.concatenate(self._readings) if self._readings else None

        def pack(readings: Readings) -> None:
            for shard, frame in frames_of(readings, deployment.interval_s, deployment.partitions):
                records[shard].append(frame.encode())

        # A settlement must not overtake the readings that it sums. Nor may it fall behind those
        # that make its period final, which a backlog of history can hold.
        for settlements in sorted(self._settlements, key=self._final_step):
            if waiting is not None:
                is_due = waiting.steps < self._final_step(settlements)
                if is_due.any():
                    pack(waiting.take(is_due))
                    waiting = None if is_due.all() else waiting.take(~is_due)
            for shard, record in settlements.records(deployment.partitions):
                records[shard].append(record)
        if waiting is not None:
            pack(waiting)
        return records

    def _final_step(self, settlements: Settlements) -> int:
        """The first step whose readings could make the settlements' period final."""
        deployment = self._deployment
        period = deployment.period_of(settlements.start_s)
        return deployment.period_steps(period).stop + deployment.horizon_steps - 1

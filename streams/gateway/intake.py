"""What a gateway has read and not yet sent on, and the records that it becomes."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain

import msgspec
import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.wire.frames import Readings
from hushmeter.wire.framing import frames_of
from hushmeter.wire.messages import Rejection
from hushmeter.wire.settlement import Settlements, decode_settlements, is_settlement
from streams.gateway.columnar import decode_chunk
from streams.gateway.values import Values


class Intake:
    """A buffer of `readings-json` records, decoded into readings, settlements and rejections."""

    def __init__(self, deployment: Deployment, topic: str) -> None:
        self._deployment, self._topic = deployment, topic
        self._readings: list[Readings] = []
        self._settlements: list[Settlements] = []
        self.records = 0
        self.rejections: list[bytes] = []
        # By JSON partition: the step that it has reached. Late readings do not move a median.
        self.steps: dict[int, int] = {}

    def add(self, partition: int, values: Values, ranges: Sequence[range]) -> None:
        """Take the next records of one partition, with the ranges of their offsets."""
        self.records += len(values)
        interval_s = self._deployment.interval_s
        readings, errors = decode_chunk(values, interval_s)
        if len(readings):
            self._readings.append(readings)
            self.steps[partition] = int(np.median(readings.steps[:: len(readings) // 256 + 1]))
        # Only a record that is not a reading can be a settlement, so readings pay nothing for this.
        if rows := [row for row in errors if is_settlement(values[row])]:
            found, refused = decode_settlements([values[row] for row in rows], interval_s)
            self._settlements += found
            for row in rows:
                del errors[row]
            errors |= {rows[index]: error for index, error in refused.items()}
        offsets = list(chain(*ranges)) if errors else []
        for row, error in sorted(errors.items()):
            rejection = Rejection.of_record(
                error, self._topic, partition, offsets[row], values[row]
            )
            self.rejections.append(msgspec.json.encode(rejection))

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

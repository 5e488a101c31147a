"""What a gateway has read and not yet sent on, and the records that it becomes."""

from collections import defaultdict
from collections.abc import Sequence

import msgspec
import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.wire.frames import Readings
from hushmeter.wire.framing import frames_of
from hushmeter.wire.messages import Rejection
from streams.gateway.columnar import decode_chunk


class Intake:
    """Records of `readings-json`, decoded and sorted into readings and rejections."""

    def __init__(self, deployment: Deployment, topic: str) -> None:
        self._deployment, self._topic = deployment, topic
        self._readings: list[Readings] = []
        self.records = 0
        self.rejections: list[bytes] = []
        # By JSON partition: the step that it has reached. Late readings do not move a median.
        self.steps: dict[int, int] = {}

    def add(self, partition: int, values: Sequence[bytes], offsets: Sequence[int]) -> None:
        """Take the next records of one partition."""
        self.records += len(values)
        readings, errors = decode_chunk(values, self._deployment.interval_s)
        if len(readings):
            self._readings.append(readings)
            self.steps[partition] = int(np.median(readings.steps[:: len(readings) // 256 + 1]))
        for row, error in errors.items():
            rejection = Rejection.of_record(
                error, self._topic, partition, offsets[row], values[row]
            )
            self.rejections.append(msgspec.json.encode(rejection))

    def shard_records(self) -> dict[int, list[bytes]]:
        """The records for each partition of `readings`, in order."""
        records: dict[int, list[bytes]] = defaultdict(list)
        if self._readings:
            readings, deployment = Readings.concatenate(self._readings), self._deployment
            for shard, frame in frames_of(readings, deployment.interval_s, deployment.partitions):
                records[shard].append(frame.encode())
        return records

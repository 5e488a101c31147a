"""The fleet's reference where nobody sends one: the sum of its feeders' references."""

from collections import defaultdict

import numpy as np

from hushmeter.wire.reference import UNKNOWN
from services.monitor.history.arrivals import Arrivals
from services.monitor.io.redis_writer import RedisWriter
from services.view.layout import CHUNK_STEPS, Rows
from services.view.results import Int64s

# For each step: how many feeders have a window, a reference, a window but no reference, and a
# reference but no count of meters; then the sums of the references' fields.
_COUNTS = ("windows", "references", "unreferenced", "uncounted")
_SUMS = np.dtype(
    [(name, "<i8") for name in (*_COUNTS, "sent_meters", "sent_watts", "reference_w", "sensor_w")]
)


class FleetReference:
    """Running sums over the feeders for each step, so that a new reference costs one addition."""

    def __init__(self, store: RedisWriter) -> None:
        self._store, self._key = store, store.keys.reference_sums
        self._sums: dict[int, Rows] = defaultdict(lambda: np.zeros(CHUNK_STEPS, _SUMS))
        for chunk, data in store.read("hgetall", self._key).items():
            self._sums[int(chunk)] = np.frombuffer(data, _SUMS).copy()

    def add(self, chunk: int, positions: Int64s, rows: Rows, facts: Rows, sign: int) -> None:
        """Add these feeders' rows to the sums, or take them out if `sign` is -1."""
        window, reference = rows["revision"] > 0, rows["has_reference"]
        meters = np.where(rows["sent_meters"] > 0, rows["sent_meters"], facts["meters"]) * reference
        counts = window, reference, window & ~reference, reference & (meters == 0)
        terms = *counts, meters, rows["sent_watts"], rows["reference_w"], rows["sensor_w"]
        for name, values in zip(_SUMS.names or (), terms, strict=True):
            # `add.at` is quick only on a plain array.
            change = np.zeros(CHUNK_STEPS, np.int64)
            np.add.at(change, positions, values.astype(np.int64))
            self._sums[chunk][name] += sign * change

    def save(self, chunk: int) -> None:
        """Write a chunk's sums."""
        self._store.write("HSET", self._key, str(chunk), self._sums[chunk].tobytes())

    def summed(self, chunk: int, fleet: int, fleet_rows: Rows) -> Arrivals:
        """A chunk's sums, as references for the fleet's rows that were sent none."""
        sums = self._sums[chunk]
        # A feeder's window may close after the fleet's, so those of the step before count too.
        earlier = self._sums[chunk - 1]["windows"][-1] if chunk - 1 in self._sums else 0
        feeders = np.maximum(np.append(earlier, sums["windows"][:-1]), 1)
        whole = (sums["unreferenced"] == 0) & (sums["references"] >= feeders)
        meters = np.minimum(sums["sent_meters"], np.iinfo(np.int32).max)
        values = {
            "sent_watts": sums["sent_watts"],
            "reference_w": sums["reference_w"],
            "sensor_w": sums["sensor_w"].astype(np.float32),
            "sent_meters": np.where(sums["uncounted"] > 0, UNKNOWN, meters),
            "sent_digest": np.full(CHUNK_STEPS, UNKNOWN),
        }
        values = {name: column * whole for name, column in values.items()}
        values |= {"has_reference": whole, "summed": whole}
        steps = chunk * CHUNK_STEPS + np.arange(CHUNK_STEPS)
        summed = Arrivals(np.full(CHUNK_STEPS, fleet), steps, values)
        return summed.take(fleet_rows["summed"] | ~fleet_rows["has_reference"])

    def forget(self, before: int) -> None:
        """Drop the sums of the chunks before that one."""
        for chunk in [chunk for chunk in self._sums if chunk < before]:
            del self._sums[chunk]
            self._store.write("HDEL", self._key, str(chunk))

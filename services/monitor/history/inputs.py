"""Stage 1: windows, references and retirements, kept by asset and step. No result is kept here.

The highest revision of a window stands, and the last reference that was sent. So the stored inputs
are the same whatever order the windows came in, and however often.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.wire.messages import Windows
from hushmeter.wire.reference import References
from services.monitor.history.step_store import StepStore, grown
from services.monitor.io.redis_writer import RedisWriter
from services.monitor.network import NO_ROOM, ROOT, Network
from services.view.layout import CHUNK_STEPS, INPUT, WINDOW, Rows, Sent, copied, opaque
from services.view.results import Int64s

NEVER = 2**40
# The first and the last step of any input for an asset or those below it; then the asset's own
# newest window, and its own newest reference. 0 is none.
_EXTENT = np.dtype([(name, "<u4") for name in ("first", "last", "window", "reference")])


class Note(NamedTuple):
    """Some fields of one step's `INPUT`, for what is rare enough to come one at a time."""

    asset: str
    time_s: int
    fields: dict[str, int]


@dataclass
class Batch:
    """The inputs in some records. `references` is in the order of their arrival."""

    windows: list[Windows] = field(default_factory=list)
    references: list[References | Note] = field(default_factory=list)


class Arrivals(NamedTuple):
    """New rows of `INPUT`, each with its asset and step."""

    assets: Int64s
    steps: Int64s
    rows: Rows


class Inputs:
    """The inputs of every asset in `network`, from the step `floor` on."""

    def __init__(
        self, redis: RedisWriter, network: Network, deployment: Deployment, floor: int
    ) -> None:
        self._redis, self._network, self._deployment = redis, network, deployment
        extents, chunks, names = redis.read(
            "mget", redis.keys.extents, redis.keys.chunks, redis.keys.names
        )
        self._saved_names = (names or b"").count(b"\n")
        # Zeros at the end were never written.
        self._saved_extents: bytes = (extents or b"").ljust(len(network) * _EXTENT.itemsize, b"\0")
        self._extents = np.frombuffer(self._saved_extents, _EXTENT).copy()
        # The chunks in which any asset has an input, in order. All others are passed over.
        self.chunks: list[int] = np.frombuffer(chunks or b"", "<i4").tolist()
        self.floor = floor
        stored_to = self.extents["last"].astype(np.int64)
        self.store = StepStore(redis, network, "inputs", INPUT, stored_to)

    @property
    def extents(self) -> Rows:
        """How far each asset's inputs reach."""
        self._extents = grown(self._extents, len(self._network))
        return self._extents[: len(self._network)]

    def add(self, batch: Batch) -> Arrivals:
        """Store a batch, and return what was in it."""
        parts = [self._windows(batch.windows), self._references(batch.references)]
        assets, steps, rows = (np.concatenate(columns) for columns in zip(*parts, strict=True))
        kept = (steps >= self.floor) & (assets != NO_ROOM)
        arrivals = Arrivals(assets[kept], steps[kept], copied(rows.view(INPUT), kept))
        self.store.add(*arrivals)
        self._extend(arrivals)
        if new := set(np.unique(arrivals.steps // CHUNK_STEPS).tolist()).difference(self.chunks):
            self._save_chunks(sorted({*self.chunks, *new}))
        return arrivals

    def clock_after(self, clock: int) -> int:
        """The newest step, from `clock` on, for which every feeder's window has come or will not.

        The workers publish the fleet's own windows, which say how many meters to wait for.
        """
        newest = int(self.extents["window"][ROOT])
        if newest <= clock:
            return clock
        meters = self.store.read(np.arange(len(self._network)), range(newest, newest + 1))["meters"]
        if len(self._network) == 1 or meters[0, ROOT + 1 :].sum() >= meters[0, ROOT]:
            return newest
        # A feeder's window closes at most the grace period after the fleet's.
        return max(clock, newest - self._deployment.grace_steps - 1)

    def spread_extents(self, assets: Int64s) -> None:
        """Let the ancestors of these assets reach as far as they do, and save the extents."""
        extents, parents = self.extents, self._network.parents
        while len(assets := assets[(assets != ROOT) & (extents["first"][assets] > 0)]):
            self._reach(parents[assets], extents["first"][assets], extents["last"][assets])
            assets = np.unique(parents[assets])
        self._save_extents()

    def forget_oldest(self) -> None:
        """Drop the oldest chunk. Inputs for it are ignored from now on."""
        self.store.forget(self.chunks[0])
        self.floor = (self.chunks[0] + 1) * CHUNK_STEPS
        self._save_chunks(self.chunks[1:])

    def _windows(self, records: Sequence[Windows]) -> tuple[Int64s, Int64s, Rows]:
        assets = self._network.numbers(list(chain.from_iterable(r.feeder for r in records)))
        rows = np.zeros(len(assets), INPUT)
        for name, _ in WINDOW:
            rows[name] = _column(records, "meters" if name == "closing_meters" else name)
        return assets, _column(records, "time_s") // self._deployment.interval_s, opaque(rows)

    def _references(self, records: Sequence[References | Note]) -> tuple[Int64s, Int64s, Rows]:
        names = [[r.asset] if isinstance(r, Note) else r.feeder for r in records]
        assets = self._network.numbers(list(chain.from_iterable(names)))
        rows, times_s = np.zeros(len(assets), INPUT), np.zeros(len(assets), np.int64)
        is_note = np.array([isinstance(record, Note) for record in records], np.bool_)
        is_reading = np.repeat(~is_note, [len(some) for some in names])
        readings = [record for record in records if isinstance(record, References)]
        rows["sent"][is_reading], times_s[is_reading] = Sent.READING, _column(readings, "time_s")
        for name in ("watts", "meters", "digest"):
            rows[f"sent_{name}"][is_reading] = _column(readings, name)
        notes = [record for record in records if isinstance(record, Note)]
        for row, note in zip(np.flatnonzero(~is_reading), notes, strict=True):
            times_s[row] = note.time_s
            for name, value in note.fields.items():
                rows[name][row] = value
        return assets, times_s // self._deployment.interval_s, opaque(rows)

    def _extend(self, arrivals: Arrivals) -> None:
        assets, steps, rows = arrivals
        if not len(assets):
            return
        self._reach(assets, steps, steps)
        is_window = (rows["revision"] > 0) & ~self._is_stray(arrivals)
        is_reference = (rows["sent"] != Sent.NOTHING) | (rows["refused"] > 0)
        for name, given in ("window", is_window), ("reference", is_reference):
            newest = self.extents[name].astype(np.int64)
            np.maximum.at(newest, assets[given], steps[given])
            self.extents[name] = newest
        self.spread_extents(np.unique(assets))

    def _is_stray(self, arrivals: Arrivals) -> np.ndarray:
        """The fleet's windows that a few wrong clocks made, and which must not move its own."""
        assets, steps, rows = arrivals
        newest = int(self.extents["window"][ROOT])
        of_fleet = (assets == ROOT) & (steps > newest)
        held = self.store.read(np.array([ROOT]), range(newest, newest + 1))["meters"].item()
        fullest = max(held, rows["meters"][of_fleet].max(initial=0))
        few = of_fleet & (rows["meters"] <= max(fullest // 10, fullest > 3))
        # Few meters do move the clock while they follow on from it, as in a wide outage.
        reached = max(newest, steps[of_fleet & ~few].max(initial=0))
        for step in np.unique(steps[few]).tolist():
            reached = max(reached, step) if step <= reached + 3 else reached
        stray: np.ndarray = few & (steps > reached)
        return stray

    def _reach(self, assets: Int64s, firsts: Int64s, lasts: Int64s) -> None:
        extents = self.extents
        first = np.where(extents["first"] > 0, extents["first"].astype(np.int64), NEVER)
        last = extents["last"].astype(np.int64)
        np.minimum.at(first, assets, firsts.astype(np.int64))
        np.maximum.at(last, assets, lasts.astype(np.int64))
        extents["first"], extents["last"] = np.where(first == NEVER, 0, first), last

    def _save_extents(self) -> None:
        keys, names = self._redis.keys, self._network.names
        if new := names[self._saved_names :]:
            self._redis.write("APPEND", keys.names, "\n".join(new) + "\n")
            self._saved_names = len(names)
        data = self.extents.tobytes()
        old = self._saved_extents.ljust(len(data), b"\0")
        differs = np.frombuffer(old, np.uint8) != np.frombuffer(data, np.uint8)
        if differs.any():
            start, end = int(differs.argmax()), len(data) - int(differs[::-1].argmax())
            self._redis.write("SETRANGE", keys.extents, str(start), data[start:end])
        self._saved_extents = data

    def _save_chunks(self, chunks: list[int]) -> None:
        self.chunks = chunks
        self._redis.write("SET", self._redis.keys.chunks, np.array(chunks, "<i4").tobytes())


def _column(records: Sequence[Windows | References], name: str) -> Int64s:
    return np.concatenate([np.empty(0, np.int64), *(getattr(record, name) for record in records)])

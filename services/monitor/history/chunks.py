"""Each feeder's rows, in chunks of steps: all in Redis, and the two in use also in memory."""

from bisect import bisect_left, bisect_right
from typing import Any

import numpy as np
import zstandard
from numpy.typing import NDArray

from services.monitor.analysis.scans import Bools
from services.monitor.history.arrivals import Arrivals
from services.monitor.io.redis_writer import RedisWriter, ViewLost
from services.view.layout import (
    CHUNK_STEPS,
    EMPTY_CHUNK,
    ROW,
    WINDOW,
    Rows,
    decode_chunk,
    encode_chunk,
    opaque,
)
from services.view.results import Int64s

# Appended rows are plain, so past this many the chunk is compressed afresh.
_MOST_APPENDED = 300
# In place of a chunk's number: the rows in memory are of no use.
_OUTDATED = -1


def grown(array: NDArray[Any], length: int) -> NDArray[Any]:
    """`array` with at least `length` rows, the new ones zero."""
    if length <= len(array):
        return array
    larger = np.zeros((length * 5 // 4, *array.shape[1:]), array.dtype)
    larger[: len(array)].view(np.uint8)[...] = array.view(np.uint8)
    return larger


class Chunks:
    """The store of rows. Feeders are numbered in the order of `add`.

    Open each chunk at most once a commit, and call `defer` last.
    """

    def __init__(self, store: RedisWriter) -> None:
        self._store, self._keys = store, store.keys
        stored = store.read("hgetall", self._keys.chunks)
        self._stored = {name.decode(): value for name, value in stored.items()}
        self._names: list[str] = []
        # The chunks that each feeder has, in order.
        self._lists: list[list[int]] = []
        # A place for an even chunk and one for an odd.
        self._rows: Rows = np.zeros((0, 2, CHUNK_STEPS), ROW)
        self._held: Int64s = np.zeros((0, 2), np.int64)
        self._appended: Int64s = np.zeros((0, 2), np.int64)

    def add(self, names: list[str]) -> None:
        """Make room for more feeders."""
        self._names += names
        self._lists += [np.frombuffer(self._stored.pop(n, b""), "<i4").tolist() for n in names]
        self._rows, self._held, self._appended = (
            grown(array, len(self._names)) for array in (self._rows, self._held, self._appended)
        )

    def first_from(self, feeder: int, chunk: int) -> int:
        """The feeder's first chunk at or after `chunk`; there must be one."""
        return self._lists[feeder][bisect_left(self._lists[feeder], chunk)]

    def count_between(self, feeder: int, first: int, last: int) -> int:
        """How many chunks the feeder has from `first` to `last`."""
        return bisect_right(self._lists[feeder], last) - bisect_left(self._lists[feeder], first)

    def open(self, feeders: Int64s, chunk: int) -> Rows:
        """Rows as [feeder, position], which hold `chunk` for `feeders`. Change them in place."""
        rows, side = self._rows[:, chunk % 2], chunk % 2
        missed = feeders[self._held[feeders, side] != chunk].tolist()
        stored = [feeder for feeder in missed if not self._create(feeder, chunk)]
        kinds = self._keys.chunk, self._keys.revisions
        values = self._read([key(self._names[feeder], chunk) for feeder in stored for key in kinds])
        for feeder, value, revisions in zip(stored, values[::2], values[1::2], strict=True):
            if value is None:
                raise self._damaged()
            decoded, self._appended[feeder, side] = decode_chunk(value, revisions)
            opaque(rows)[feeder] = opaque(decoded)
        for feeder in set(missed) - set(stored):
            if self._held[feeder, side]:
                rows[feeder].view(np.uint8)[:] = self._appended[feeder, side] = 0
        self._held[missed, side] = chunk
        return rows

    def defer(self, revisions: Arrivals) -> None:
        """Store revised windows beside their chunks, unread, at a cost that no history raises."""
        keys = revisions.step // CHUNK_STEPS << 30 | revisions.feeder
        order = np.argsort(keys)
        windows = np.empty(len(order), WINDOW)
        for name, column in {"position": revisions.position, **revisions.values}.items():
            windows[name] = column[order]
        keys, counts = np.unique(keys, return_counts=True)
        chunks, feeders = np.divmod(keys, 1 << 30)
        # A copy in memory would lack them.
        cached = self._held[feeders, chunks % 2] == chunks
        self._held[feeders[cached], chunks[cached] % 2] = _OUTDATED
        key, names, targets = self._keys.revisions, self._names, []
        for feeder, chunk in zip(feeders.tolist(), chunks.tolist(), strict=True):
            self._create(feeder, chunk)
            targets.append(key(names[feeder], chunk))
        ends = np.cumsum(counts) * WINDOW.itemsize
        self._store.append_each(targets, windows.tobytes(), ends.tolist())

    def save(self, feeders: Int64s, chunk: int, changed: Bools, finished: Bools) -> None:
        """Write the `changed` rows, as [index into `feeders`, position]. Pack the `finished`."""
        rows, side = self._rows[:, chunk % 2], chunk % 2
        index, positions = np.divmod(np.flatnonzero(changed), CHUNK_STEPS)
        counts = np.bincount(index, minlength=len(feeders))
        appended = self._appended[feeders, side] + counts
        whole = (appended > _MOST_APPENDED) | (finished & (appended > 0))
        self._appended[feeders, side] = np.where(whole, 0, appended)
        key, names, write = self._keys.chunk, self._names, self._store.write
        for feeder in feeders[whole].tolist():
            write("SET", key(names[feeder], chunk), encode_chunk(rows[feeder]))
            write("DEL", self._keys.revisions(names[feeder], chunk))
        some = np.flatnonzero(~whole & (counts > 0))
        index, positions = index[~whole[index]], positions[~whole[index]]
        picked = opaque(rows)[feeders[index], positions].view(ROW)
        picked["position"] = positions
        targets = [key(names[feeder], chunk) for feeder in feeders[some].tolist()]
        ends = np.cumsum(counts[some]) * ROW.itemsize
        self._store.append_each(targets, picked.tobytes(), ends.tolist())

    def save_states(self, feeders: Int64s, chunk: int, states: Rows) -> None:
        """Keep these states as the ones from before `chunk`."""
        compress = zstandard.ZstdCompressor(level=1).compress
        for feeder, state in zip(feeders.tolist(), opaque(states), strict=True):
            key = self._keys.checkpoint(self._names[feeder], chunk)
            self._store.write("SET", key, compress(state.tobytes()))

    def states_before(self, feeders: Int64s, chunk: int, dtype: np.dtype[np.void]) -> Rows:
        """The states from before `chunk`, for feeders that have reached it."""
        names = [self._names[feeder] for feeder in feeders.tolist()]
        values = self._read([self._keys.checkpoint(name, chunk) for name in names])
        for index, feeder in enumerate(feeders.tolist()):
            # No state means that nothing in the chunk was evaluated, so the next one's is the same.
            later = chunk
            while values[index] is None:
                if later >= self._lists[feeder][-1]:
                    raise self._damaged()
                later = self.first_from(feeder, later + 1)
                values[index] = self._store.read("get", self._keys.checkpoint(names[index], later))
        return np.frombuffer(b"".join(map(zstandard.decompress, values)), dtype)

    def keep_only(self, feeder: int, count: int, until: int) -> int | None:
        """Drop all but `count` of the chunks up to `until`. If any went, return the first left."""
        chunks, name = self._lists[feeder], self._names[feeder]
        if (extra := bisect_right(chunks, until) - count) <= 0:
            return None
        for chunk in chunks[:extra]:
            kinds = self._keys.chunk, self._keys.revisions, self._keys.checkpoint
            self._store.write("UNLINK", *(key(name, chunk) for key in kinds))
        del chunks[:extra]
        self._save_list(feeder)
        return chunks[0]

    def _create(self, feeder: int, chunk: int) -> bool:
        """Give the feeder this chunk, empty, and return True; unless it has it already."""
        chunks = self._lists[feeder]
        if (place := bisect_left(chunks, chunk)) < len(chunks) and chunks[place] == chunk:
            return False
        chunks.insert(place, chunk)
        self._store.write("SET", self._keys.chunk(self._names[feeder], chunk), EMPTY_CHUNK)
        self._save_list(feeder)
        return True

    def _save_list(self, feeder: int) -> None:
        listed = np.array(self._lists[feeder], "<i4").tobytes()
        self._store.write("HSET", self._keys.chunks, self._names[feeder], listed)

    def _read(self, keys: list[str]) -> list[Any]:
        return list(self._store.read("mget", keys)) if keys else []

    def _damaged(self) -> ViewLost:
        # Only if this monitor is still the writer; otherwise the view is another's, and sound.
        self._store.write("DEL", self._keys.resume)
        self._store.commit()
        return ViewLost("part of the view is missing from Redis")

"""Rows by asset and step. All are in Redis, and each asset's newest few are in memory too."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hushmeter.sorting import starts_run
from services.monitor.io.redis_writer import RedisWriter
from services.monitor.network import Network
from services.view.chunks import decode_chunks, encode_chunks, merge
from services.view.layout import CHUNK_STEPS, Rows, copied, opaque
from services.view.results import Int64s

# The steps in memory. References run ahead of their windows while the workers catch up, and must
# not push out the inputs that are being evaluated.
_RECENT_STEPS = {"inputs": 64, "results": 16}
# A chunk is compressed afresh once it has this many loose rows, or the fewer if it is in the past.
_MOST_LOOSE, _MOST_LOOSE_IN_PAST = 160, 48
_CHUNKS_AT_ONCE = 32
_MOST_SKIPPED = 8


def grown(array: NDArray[Any], length: int, fill: float = 0) -> NDArray[Any]:
    """`array` with at least `length` rows. It grows by a quarter more, so that it seldom must."""
    if length <= len(array):
        return array
    larger = np.zeros((max(length, len(array) * 5 // 4), *array.shape[1:]), array.dtype)
    larger[: len(array)].view(np.uint8)[...] = array.view(np.uint8)
    if fill:
        larger[len(array) :] = fill
    return larger


def read_rows(redis: RedisWriter, key: str, dtype: np.dtype[np.void]) -> Rows:
    """A value that has a row for each asset, as far as they have been written."""
    return np.frombuffer(bytearray(redis.read("get", key) or b""), dtype)


def write_rows(redis: RedisWriter, key: str, rows: Rows, assets: Int64s) -> None:
    """Write the rows of these sorted assets into such a value."""
    # Neighbours are written together, which on a live feed is nearly all of them.
    for run in filter(len, np.split(assets, np.flatnonzero(np.diff(assets) > _MOST_SKIPPED) + 1)):
        data = rows[run[0] : run[-1] + 1].tobytes()
        redis.write("SETRANGE", key, str(run[0] * rows.itemsize), data)


class StepStore:
    """The "inputs" or the "results" of every asset. A step with no row reads as zeros.

    `stored_to` has each asset's newest step that an earlier monitor may have written.
    """

    def __init__(
        self,
        redis: RedisWriter,
        network: Network,
        kind: str,
        dtype: np.dtype[np.void],
        stored_to: Int64s,
    ) -> None:
        self._redis, self._network, self._kind, self._dtype = redis, network, kind, dtype
        self._stored_to, self._depth = stored_to.copy(), _RECENT_STEPS[kind]
        # A step's slot is step % depth, and holds the newest such step that has a row.
        self._recent: Rows = np.zeros((0, self._depth), dtype)
        self._recent_steps: Int64s = np.zeros((0, self._depth), np.int64)
        # By chunk, each asset's count of loose rows; and all rows added since the last `compact`.
        self._loose: dict[int, NDArray[np.int32]] = {}
        self._added = 0

    def read(self, assets: Int64s, steps: range) -> Rows:
        """Rows as [step, asset], for steps of one chunk."""
        rows, known = self._recall(assets, steps)
        if len(missed := np.flatnonzero(~known.all(axis=0))):
            chunk, first = divmod(steps.start, CHUNK_STEPS)
            stored = self._fetch(assets[missed], chunk)
            opaque(rows)[:, missed] = opaque(stored)[:, first : first + len(steps)].T
        return rows

    def add(self, assets: Int64s, steps: Int64s, rows: Rows) -> None:
        """Merge in a row for each of these assets and steps."""
        if not len(rows):
            return
        self._remember(assets, steps, rows)
        chunks, rows["position"] = np.divmod(steps, CHUNK_STEPS)
        order = np.lexsort((assets, chunks))
        assets, chunks = assets[order], chunks[order]
        starts = np.flatnonzero(starts_run(assets) | starts_run(chunks))
        ends = np.append(starts[1:], len(order))
        keys = []
        for chunk in np.unique(chunks[starts]).tolist():
            here = chunks[starts] == chunk
            keys += self._keys(assets[starts[here]], chunk)
            self._loose_in(chunk)[assets[starts[here]]] += (ends - starts)[here]
        data = opaque(rows)[order].tobytes()
        self._redis.write_pieces("APPEND", keys, data, (ends * self._dtype.itemsize).tolist())
        self._added += len(order)

    def replace(self, assets: Int64s, steps: range, rows: Rows) -> None:
        """Store `rows`, as [step, asset], for steps of one chunk."""
        grid = np.broadcast_arrays(assets, np.array(steps)[:, None])
        if len(steps) == CHUNK_STEPS:
            self._remember(*(part[-self._depth :].ravel() for part in (*grid, rows)))
            self._save(assets, steps.start // CHUNK_STEPS, rows.T)
            return
        held, known = self._recall(assets, steps)
        changed = ~known | (opaque(held) != opaque(rows))
        self.add(grid[0][changed], grid[1][changed], copied(rows, changed))

    def compact(self, newest_chunk: int) -> None:
        """Compress some chunks that have many loose rows: enough to keep up with the new ones."""
        allowed, self._added = _CHUNKS_AT_ONCE + self._added // _MOST_LOOSE_IN_PAST, 0
        for chunk, loose in self._loose.items():
            most = _MOST_LOOSE if chunk >= newest_chunk else _MOST_LOOSE_IN_PAST
            due = np.flatnonzero(loose >= most)[:allowed]
            for start in range(0, len(due), _CHUNKS_AT_ONCE):
                assets = due[start : start + _CHUNKS_AT_ONCE]
                self._save(assets, chunk, self._fetch(assets, chunk))
            if not (allowed := allowed - len(due)):
                return

    def forget(self, chunk: int) -> None:
        """Remove a chunk of every asset."""
        self._loose.pop(chunk, None)
        self._redis.write_many(["UNLINK"], self._keys(np.arange(len(self._network)), chunk))

    def _recall(self, assets: Int64s, steps: range) -> tuple[Rows, NDArray[np.bool_]]:
        """What memory holds of these rows, and which of them it is sure of."""
        self._make_room()
        wanted = np.array(steps)[:, None]
        places = assets * self._depth + wanted % self._depth
        held = self._recent_steps.reshape(-1)[places]
        rows, found = np.zeros(held.shape, self._dtype), held == wanted
        opaque(rows)[found] = opaque(self._recent).reshape(-1)[places[found]]
        # A slot that holds an older step has never had this one, which is therefore empty.
        return rows, (held <= wanted) & (wanted > self._stored_to[assets])

    def _remember(self, assets: Int64s, steps: Int64s, rows: Rows) -> None:
        self._make_room()
        recent, held = self._recent.reshape(-1), self._recent_steps.reshape(-1)
        places = assets * self._depth + steps % self._depth
        opaque(recent)[places[steps > held[places]]] = opaque(np.zeros(1, self._dtype))
        np.maximum.at(held, places, steps)
        kept = steps == held[places]
        merge(recent, places[kept], copied(rows, kept))

    def _fetch(self, assets: Int64s, chunk: int) -> Rows:
        return decode_chunks(self._redis.read_written(self._keys(assets, chunk)), self._dtype)

    def _save(self, assets: Int64s, chunk: int, rows: Rows) -> None:
        for key, value in zip(self._keys(assets, chunk), encode_chunks(rows), strict=True):
            self._redis.write("SET", key, value)
        if chunk in self._loose:
            self._loose_in(chunk)[assets] = 0

    def _keys(self, assets: Int64s, chunk: int) -> list[str]:
        start, names = self._redis.keys.of_chunk(self._kind, chunk), self._network.names
        return [start + names[asset] for asset in assets.tolist()]

    def _loose_in(self, chunk: int) -> NDArray[np.int32]:
        loose = self._loose.get(chunk, np.zeros(0, np.int32))
        self._loose[chunk] = grown(loose, len(self._network))
        return self._loose[chunk]

    def _make_room(self) -> None:
        self._recent, self._recent_steps, self._stored_to = (
            grown(array, len(self._network))
            for array in (self._recent, self._recent_steps, self._stored_to)
        )

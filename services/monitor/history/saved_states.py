"""The analysis's states from which a replay can start."""

from bisect import bisect_left

import numpy as np

from hushmeter.wire.packing import CODEC
from services.monitor.history.step_store import grown
from services.monitor.io.redis_writer import RedisWriter
from services.monitor.network import Network
from services.view.layout import CHUNK_STEPS, Rows, copied, opaque
from services.view.results import Int64s


class SavedStates:
    """Each asset's state at the end of every chunk, in Redis, and one recent state in memory.

    The recent one is from the newest step for which nothing more is awaited. A reference that
    comes after its window therefore has only that window evaluated again.
    """

    def __init__(self, redis: RedisWriter, network: Network, dtype: np.dtype[np.void]) -> None:
        self._redis, self._network, self._dtype = redis, network, dtype
        self._recent: Rows = np.zeros(0, dtype)
        self._steps: Int64s = np.zeros(0, np.int64)

    @property
    def recent_steps(self) -> Int64s:
        """The last step in each asset's recent state, or 0 if it has none."""
        self._steps = grown(self._steps, len(self._network))
        return self._steps[: len(self._network)]

    @property
    def recent(self) -> Rows:
        """Each asset's recent state."""
        self._recent = grown(self._recent, len(self._network))
        return self._recent

    def keep_recent(self, assets: Int64s, step: int, states: Rows) -> None:
        """Keep these states, which have reached `step`, as the recent ones."""
        opaque(self.recent)[assets], self.recent_steps[assets] = opaque(states), step

    def keep_closing(self, assets: Int64s, chunk: int, states: Rows) -> None:
        """Keep these states as the ones at the end of `chunk`."""
        for key, state in zip(self._keys(assets, chunk), opaque(states), strict=True):
            self._redis.write("SET", key, CODEC.compress(state.tobytes()))

    def before(self, assets: Int64s, step: int, chunks: list[int], first_steps: Int64s) -> Rows:
        """The states from just before `step`, which follows a recent state or starts a chunk.

        `chunks` are those that may have closing states. An asset with none starts as zeros.
        """
        states = copied(self.recent, assets)
        lacking = np.flatnonzero(self.recent_steps[assets] != step - 1)
        opaque(states)[lacking] = opaque(np.zeros(1, self._dtype))
        # A chunk that a late input has only just made has no state yet, so an earlier one's stands.
        for chunk in reversed(chunks[: bisect_left(chunks, step // CHUNK_STEPS)]):
            if not len(lacking := lacking[first_steps[lacking] // CHUNK_STEPS <= chunk]):
                break
            values = self._redis.read_written(self._keys(assets[lacking], chunk))
            found = np.array([value is not None for value in values])
            data = b"".join(CODEC.decompress(value) for value in values if value is not None)
            opaque(states)[lacking[found]] = opaque(np.frombuffer(data, self._dtype))
            lacking = lacking[~found]
        return states

    def forget(self, chunk: int) -> None:
        """Remove every asset's state at the end of `chunk`."""
        self._redis.write_many(["UNLINK"], self._keys(np.arange(len(self._network)), chunk))

    def _keys(self, assets: Int64s, chunk: int) -> list[str]:
        start, names = self._redis.keys.of_chunk("state", chunk), self._network.names
        return [start + names[asset] for asset in assets.tolist()]

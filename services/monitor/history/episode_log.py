"""Every asset's episodes, kept up to date as spans of its history are evaluated again."""

from collections import defaultdict

import msgspec
import numpy as np
from msgspec.structs import replace

from services.monitor.analysis.episodes import FOLLOWED_BITS, OPEN, Episode, Findings, Statistic
from services.monitor.history.step_store import grown
from services.monitor.io.redis_writer import RedisWriter
from services.monitor.network import Network
from services.view.results import Int64s


class EpisodeLog:
    """The episodes of each asset that has any, in `by_asset`."""

    def __init__(self, redis: RedisWriter, network: Network) -> None:
        self._redis, self._network = redis, network
        self.by_asset: dict[int, list[Episode]] = {}
        # Assets with an episode that is more than a notice.
        self.troubled: set[int] = set()
        # For each asset: the last step at which an episode began or ended, and a bit for each
        # statistic that has one open. With these, most evaluations need no look at the episodes.
        self._edges: Int64s = np.zeros(len(network), np.int64)
        self._open_bits: Int64s = np.zeros(len(network), np.int64)
        self._unsaved: set[int] = set()
        # Assets whose episodes have changed. Whoever acts on that empties it.
        self.changed: set[int] = set()
        for asset, data in redis.read("hgetall", redis.keys.episodes).items():
            self._put(int(asset), msgspec.msgpack.decode(data, type=list[Episode]))
        self._unsaved.clear()

    def replace(self, assets: Int64s, findings: Findings, stop: int) -> None:
        """Let `findings` stand for the steps from their first up to `stop`, which may be `OPEN`."""
        self._edges, self._open_bits = (
            grown(array, len(self._network)) for array in (self._edges, self._open_bits)
        )
        first, open_bits = int(findings.steps[0]), self._open_bits[assets]
        differs = (findings.bits != open_bits).any(axis=0) | (self._edges[assets] >= first)
        for column in np.flatnonzero(differs | (open_bits & FOLLOWED_BITS > 0)).tolist():
            asset = int(assets[column])
            outside = _outside(self.by_asset.get(asset, []), first, stop)
            self._put(asset, _joined(outside + findings.episodes(column, stop)))

    def forget(self, before_step: int) -> None:
        """Drop the episodes that ended before that step."""
        for asset, episodes in list(self.by_asset.items()):
            self._put(asset, [episode for episode in episodes if episode.end >= before_step])

    def save(self) -> None:
        """Write what has changed."""
        for asset in self._unsaved:
            data = msgspec.msgpack.encode(self.by_asset.get(asset, []))
            self._redis.write("HSET", self._redis.keys.episodes, str(asset), data)
        self._unsaved.clear()

    def _put(self, asset: int, episodes: list[Episode]) -> None:
        if episodes == self.by_asset.get(asset, []):
            return
        self.by_asset[asset] = episodes
        self.troubled.discard(asset)
        if any(episode.statistic != Statistic.BOUND for episode in episodes):
            self.troubled.add(asset)
        self._edges[asset] = max((e.start if e.end == OPEN else e.end for e in episodes), default=0)
        self._open_bits[asset] = sum(1 << e.statistic for e in episodes if e.end == OPEN)
        self._unsaved.add(asset)
        self.changed.add(asset)


def _outside(episodes: list[Episode], first: int, stop: int) -> list[Episode]:
    """The parts of `episodes` before `first`, and from `stop` on."""
    before = [replace(e, end=min(e.end, first)) for e in episodes if e.start < first]
    after = [replace(e, start=max(e.start, stop)) for e in episodes if e.end >= stop != OPEN]
    return before + after


def _joined(parts: list[Episode]) -> list[Episode]:
    """Whole episodes from their parts, in time order."""
    by_statistic: dict[Statistic, list[Episode]] = defaultdict(list)
    for part in sorted(parts, key=lambda part: (part.start, part.end)):
        whole = by_statistic[part.statistic]
        if whole and whole[-1].end == part.start:
            whole[-1] = replace(whole[-1], end=part.end, latest=part.latest)
        elif part.end > part.start:
            whole.append(part)
    episodes = [episode for whole in by_statistic.values() for episode in whole]
    return sorted(episodes, key=lambda episode: (episode.start, episode.statistic))

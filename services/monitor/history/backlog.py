"""Feeders that old data has made stale: when to judge them again, and what is applied meanwhile."""

import numpy as np

from hushmeter.kafka import topics
from services.monitor.history.feeder_history import NEVER, FeederHistory
from services.view.results import Int64s

# By a topic's short name, then partition: the next offset.
Offsets = dict[str, dict[int, int]]

_JUDGED = (topics.AGGREGATES, topics.REFERENCE)


class Backlog:
    """Works in rounds, so that a steady trickle of late data cannot keep `applied` from rising."""

    def __init__(self, history: FeederHistory, applied: Offsets) -> None:
        self._history = history
        # Every record before these offsets shows in the view.
        self.applied = _copied(applied)
        # The round's feeders, and the offsets that are applied once they are done.
        self._round: Int64s = np.empty(0, np.int64)
        self._reached = self.applied
        self._rest_until_s = 0.0

    def due(self, now_s: float) -> Int64s:
        """The feeders to judge again in this batch."""
        if now_s < self._rest_until_s or not len(self._round):
            return self._round[:0]
        feeders = self._history.some_to_redo(self._round)
        self._round = self._round[len(feeders) :]
        return feeders

    def rest(self, started_s: float, ended_s: float, *, busy: bool) -> None:
        """While new windows are arriving, leave them at least half of the time."""
        self._rest_until_s = ended_s + (ended_s - started_s) * busy

    def advance(self, read: Offsets) -> None:
        """Note how far the topics have been read."""
        if not len(self._round):
            finished = self._reached
            self._round, self._reached = np.flatnonzero(self._history.stale != NEVER), _copied(read)
            self.applied = finished if len(self._round) else self._reached
        self.applied = _copied(read) | {name: self.applied[name] for name in _JUDGED}


def _copied(offsets: Offsets) -> Offsets:
    return {name: dict(partitions) for name, partitions in offsets.items()}

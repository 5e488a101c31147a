"""Feeders that late data has made stale, and when to evaluate them again.

Late readings revise every feeder's past at every step, and evaluating that past costs as much as
it is long. So it is done in rounds, in a fixed share of the time, and one round takes in all the
revisions that have come since the last.
"""

import numpy as np

from hushmeter.kafka import topics
from services.monitor.history.feeder_history import NEVER, FeederHistory
from services.view.results import Int64s

# By a topic's short name, then partition: the next offset.
Offsets = dict[str, dict[int, int]]

_EVALUATED = (topics.AGGREGATES, topics.REFERENCE)
_SHARE_OF_TIME = 0.1


class Backlog:
    """The stale feeders of this round, and the offsets that the finished rounds have applied."""

    def __init__(self, history: FeederHistory, applied: Offsets) -> None:
        self._history = history
        # Every record before these offsets shows in full in the view.
        self.applied = _copied(applied)
        # The round's feeders, and the offsets that are applied once they are done.
        self._round: Int64s = np.empty(0, np.int64)
        self._reached = self.applied
        self._rest_until_s = 0.0

    def due(self, now_s: float, *, hurry: bool) -> Int64s:
        """The feeders to evaluate again in this batch. With `hurry` there is no rest."""
        if (now_s < self._rest_until_s and not hurry) or not len(self._round):
            return self._round[:0]
        feeders = self._history.some_to_redo(self._round)
        self._round = self._round[len(feeders) :]
        return feeders

    def rest(self, started_s: float, ended_s: float) -> None:
        """Note how long the feeders that were due took."""
        self._rest_until_s = started_s + (ended_s - started_s) / _SHARE_OF_TIME

    def advance(self, read: Offsets) -> None:
        """Note how far the topics have been read."""
        if not len(self._round):
            finished = self._reached
            self._round, self._reached = np.flatnonzero(self._history.stale != NEVER), _copied(read)
            self.applied = finished if len(self._round) else self._reached
        self.applied = _copied(read) | {name: self.applied[name] for name in _EVALUATED}


def _copied(offsets: Offsets) -> Offsets:
    return {name: dict(partitions) for name, partitions in offsets.items()}

"""Windows that have closed or changed, on their way to the `aggregates` topic.

An upload of late readings is spread over hundreds of frames, and each revises the same windows
again. Readers keep only a window's highest revision, so one that is overtaken here is never sent.
"""

import numpy as np

from hushmeter.wire.messages import Int64s
from streams.state.sums import WindowSums

# About 60 MB.
_MOST_WINDOWS = 1 << 20


class UnsentWindows:
    """A queue of windows with their revision numbers. It is no part of the stored state."""

    def __init__(self) -> None:
        self._batches: list[tuple[WindowSums, Int64s]] = []
        self._windows = 0
        # A window has just closed, or the queue is full. Otherwise it is worth waiting for more.
        self.is_due = False

    def __len__(self) -> int:
        return self._windows

    def add(self, sums: WindowSums, revisions: Int64s) -> None:
        """Queue one or more windows."""
        self._batches.append((sums, revisions))
        self._windows += len(sums)
        self.is_due |= bool(revisions.min() == 1) or self._windows >= _MOST_WINDOWS

    def take(self) -> tuple[Int64s, Int64s, Int64s]:
        """Empty a queue that holds some: the keys, values and revisions to send, in order.

        A first revision is always sent, since it says how many meters the window closed with.
        """
        batches, self._batches, self._windows, self.is_due = self._batches, [], 0, False
        keys = np.concatenate([sums.keys for sums, _ in batches])
        values = np.concatenate([sums.values for sums, _ in batches], axis=1)
        revisions = np.concatenate([revisions for _, revisions in batches])
        order = np.argsort(keys, kind="stable")
        is_sent = np.ones(len(keys), bool)
        is_sent[order[:-1][np.diff(keys[order]) == 0]] = False
        rows = np.flatnonzero(is_sent | (revisions == 1))
        return keys[rows], values.take(rows, axis=1), revisions[rows]

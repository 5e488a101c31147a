"""Holds: how a gateway stops the shards' clocks from passing readings that are still to come.

Partitions of `readings-json` are written, and read, at different speeds. Without a hold, the
fastest would close windows, and move the horizon, before the others had delivered their readings.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from hushmeter.deployment import Deployment
from hushmeter.wire.controls import Hold, encode_control

# A shard drops a hold that is not renewed, in case its gateway has died.
_RENEW_S = 5
# How far, in wall time, a sender may let one partition fall behind another.
_SKEW_S = 5
# How long other gateways get to set their own holds, once a feed begins.
_WAKING_S = 2


class Span(NamedTuple):
    """The steps at which some of a partition's readings begin and end."""

    first: int
    last: int


class Holds:
    """A record of what one gateway has told the shards about its partitions.

    A partition is held while it has a backlog. On a feed that is faster than real time, a moment's
    pause may be days of readings, so there it is also held until it has been silent for a while.
    """

    def __init__(self, deployment: Deployment) -> None:
        self._interval_s, self._skew_s = deployment.interval_s, min(_SKEW_S, deployment.quiet_s)
        # When the feed last began after a silence, and at which step.
        self._woke_s, self._first_step = -math.inf, 0
        # By partition: the step that its forwarded readings have reached, and when the last came.
        self._steps: dict[int, int] = {}
        self._heard_s: dict[int, float] = {}
        # By partition: the step that the shards are held at and whether for a backlog, or None.
        self._told: dict[int, tuple[int, bool] | None] = {}
        self._told_s = 0.0

    def around(
        self, lags: Mapping[int, int], spans: Mapping[int, Span], is_alone: bool, now_s: float
    ) -> tuple[list[bytes], list[bytes]]:
        """The records to send before and after frames that take partitions through `spans`.

        `lags` has the records left in every assigned partition, and `is_alone` says whether those
        are all. A hold must be in place before the frames, and may move on or lift only after them.
        """
        if spans and now_s - max(self._heard_s.values(), default=-math.inf) >= self._skew_s:
            self._woke_s, self._first_step = now_s, min(span.first for span in spans.values())
            self._steps, self._heard_s = {}, dict.fromkeys(lags, now_s)
        self._heard_s |= dict.fromkeys(spans, now_s)
        held = {p: self._step(p, lag, is_alone, now_s) for p, lag in lags.items()}
        for partition, span in spans.items():
            self._steps[partition] = max(self._steps.get(partition, 0), span.last)
        moved = {p: self._step(p, lag, is_alone, now_s) for p, lag in lags.items()}
        # Only a hold that is new need go first. The others are in place already.
        new = {p: step for p, step in held.items() if step is not None and not self._told.get(p)}
        return self._news(new, lags, now_s), self._news(moved, lags, now_s)

    def _step(self, partition: int, lag: int, is_alone: bool, now_s: float) -> int | None:
        """The step to hold a partition at, or None."""
        step = self._steps.get(partition, 0 if lag else self._first_step)
        awake_s = now_s - self._woke_s
        if awake_s < min(_WAKING_S, self._skew_s) and not is_alone:
            return min(step, self._first_step)
        is_fast = (step - self._first_step) * self._interval_s >= 2 * (awake_s - self._skew_s)
        is_flowing = now_s - self._heard_s.get(partition, -math.inf) < self._skew_s
        return step if lag or (is_fast and is_flowing) else None

    def _news(
        self, steps: Mapping[int, int | None], lags: Mapping[int, int], now_s: float
    ) -> list[bytes]:
        """A record that sets these holds, if the shards need it."""
        told = {p: None if step is None else (step, bool(lags[p])) for p, step in steps.items()}
        is_stale = any(told.values()) and now_s - self._told_s > _RENEW_S
        if told.items() <= self._told.items() and not is_stale:
            return []
        self._told = {p: hold for p, hold in (self._told | told).items() if p in lags}
        self._told_s = now_s if steps.keys() == lags.keys() else self._told_s
        entries = {p: None if step is None else (step, lags[p]) for p, step in steps.items()}
        return [encode_control(Hold(entries))]

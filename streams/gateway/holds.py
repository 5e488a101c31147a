"""Holds: how a gateway with a backlog stops the shards' clocks from passing unread readings.

Partitions of `readings-json` are read at different speeds. Without a hold, the fastest would close
windows, and move the horizon, before the others had delivered their readings.
"""

from collections.abc import Mapping

from hushmeter.wire.controls import Hold, encode_control

# A shard drops a hold that is not renewed, in case its gateway has died.
_RENEW_S = 5


class Holds:
    """A record of what one gateway has told the shards about its partitions."""

    def __init__(self) -> None:
        # By partition: the step that its forwarded readings have reached.
        self._steps: dict[int, int] = {}
        # By partition: the step that the shards are held at, or None if they are not held.
        self._told: dict[int, int | None] = {}
        self._told_s = 0.0

    def around(
        self, lags: Mapping[int, int], steps: Mapping[int, int], now_s: float
    ) -> tuple[list[bytes], list[bytes]]:
        """The records to send before and after frames that take partitions on to `steps`.

        `lags` has the records left in every assigned partition. A hold must be in place before the
        frames, and may move on or lift only after them.
        """
        behind = {partition for partition, lag in lags.items() if lag}
        held = behind | {partition for partition, step in self._told.items() if step is not None}
        before = self._news(lags, held, now_s) if held else []
        self._steps |= steps
        return before, self._news(lags, behind, now_s)

    def _news(self, lags: Mapping[int, int], held: set[int], now_s: float) -> list[bytes]:
        """A record that holds the `held` partitions and frees the rest, if the shards need it."""
        steps = {p: self._steps.get(p, 0) if p in held else None for p in lags}
        if steps == self._told and not (held and now_s - self._told_s > _RENEW_S):
            return []
        self._told, self._told_s = steps, now_s
        entries = {p: None if step is None else (step, lags[p]) for p, step in steps.items()}
        return [encode_control(Hold(entries))]

"""`input_refused`: much of the input is being rejected. Like a stall, it goes by the wall clock."""

import logging
from collections import Counter, deque
from typing import NamedTuple

from msgspec.structs import replace

from hushmeter.ids import FLEET
from hushmeter.units import format_duration, format_time
from hushmeter.wire.alert import SEVERITIES, Alert
from services.monitor.alerts.registry import AlertRegistry, EventTime
from services.monitor.io.rejections import Refused

log = logging.getLogger(__name__)

# It fires at this share of the input, and so many refusals, and ends at half of the share.
_SHARE, _LEAST = 0.1, 10
# Any refusal at a limit is news, since more will follow until somebody raises it.
_LIMITS = ("meter_limit", "feeder_limit")
_SHORTEST_SPAN_S, _PARTS, _LOG_EVERY_S = 60, 60, 10


class _Part(NamedTuple):
    """What was refused from one moment on, and the workers' count of readings at that moment."""

    start_s: float
    readings: int
    refused: Counter[str]


class RefusalWatch:
    """The share of the input that was refused lately: over two intervals, or a minute."""

    def __init__(self, registry: AlertRegistry, interval_s: int) -> None:
        self._registry, self._span_s = registry, max(_SHORTEST_SPAN_S, 2 * interval_s)
        self._parts: deque[_Part] = deque()
        self._examples: dict[str, str] = {}
        self._watched_from_s: float | None = None
        self._unlogged, self._logged_s = Counter[str](), 0.0

    @property
    def is_firing(self) -> bool:
        """Whether the alert is."""
        return self._firing() is not None

    def check(self, now_s: float, news: list[Refused], readings: int, time: EventTime) -> None:
        """Call often, with the refusals since the last call and the lifelong count of readings."""
        parts, self._watched_from_s = self._parts, self._watched_from_s or now_s
        if not parts or now_s - parts[-1].start_s >= self._span_s / _PARTS:
            parts.append(_Part(now_s, readings, Counter()))
        while now_s - parts[0].start_s > self._span_s:
            parts.popleft()
        for refused in news:
            parts[-1].refused[refused.reason] += refused.times
            self._examples[refused.reason] = refused.example
            self._unlogged[refused.reason] += refused.times
        self._log(now_s)
        firing = self._firing()
        if not (news or firing):
            return
        counts = sum((part.refused for part in parts), Counter[str]())
        share = counts.total() / max(counts.total() + readings - parts[0].readings, 1)
        limit = next((reason for reason in _LIMITS if counts[reason]), None)
        when = format_time(time.now_s or int(now_s))
        if firing and not limit and share < _SHARE / 2:
            # A monitor that has just started has seen too little to say that it is over.
            if now_s - self._watched_from_s >= self._span_s or counts:
                ended = replace(firing, state="resolved", resolved_time=max(when, firing.time))
                self._registry.change(firing, ended, time)
        elif limit or (share >= _SHARE and counts.total() >= _LEAST):
            alert = self._alert(when, counts, share, limit or counts.most_common()[0][0])
            if not firing:
                self._registry.open(alert, time)
            elif news:
                self._registry.change(firing, replace(alert, time=firing.time), time)

    def _log(self, now_s: float) -> None:
        if self._unlogged and now_s - self._logged_s >= _LOG_EVERY_S:
            for reason, times in self._unlogged.items():
                log.warning("refused %d as %s, such as %s", times, reason, self._examples[reason])
            self._unlogged, self._logged_s = Counter(), now_s

    def _alert(self, when: str, counts: Counter[str], share: float, reason: str) -> Alert:
        return Alert(
            id="",
            revision=0,
            kind="input_refused",
            severity=SEVERITIES["input_refused"],
            feeder=FLEET,
            time=when,
            state="firing",
            message=f"Within {format_duration(self._span_s)}, input was refused "
            f"{counts.total():,} times, which is {share:.1%} of it, and {counts[reason]:,} times "
            f"as {reason}. For example, {self._examples[reason]}",
            meters=0,
            value=round(share, 4),
            limit=_SHARE,
            unit="ratio",
        )

    def _firing(self) -> Alert | None:
        return next((a for a in self._registry.firing.values() if a.kind == "input_refused"), None)

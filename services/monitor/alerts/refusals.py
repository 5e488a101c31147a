"""`input_refused`: much of the input is being rejected. Like a stall, it goes by the wall clock."""

import logging
from collections import Counter, deque
from typing import NamedTuple

from msgspec.structs import replace

from hushmeter.ids import FLEET
from hushmeter.units import format_duration, format_time
from hushmeter.wire.alert import AlertKind
from services.monitor.alerts.registry import AlertRegistry, EventTime
from services.monitor.alerts.wording import Words, new_alert
from services.monitor.io.rejections import Refused

log = logging.getLogger(__name__)

_KIND: AlertKind = "input_refused"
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
        return bool(self._registry.firing_of(_KIND))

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
        firing = next(iter(self._registry.firing_of(_KIND)), None)
        if not (news or firing):
            return
        counts = sum((part.refused for part in parts), Counter[str]())
        share = counts.total() / max(counts.total() + readings - parts[0].readings, 1)
        limit = next((reason for reason in _LIMITS if counts[reason]), None)
        when_s = time.now_s or int(now_s)
        if firing and not limit and share < _SHARE / 2:
            # A monitor that has just started has seen too little to say that it is over.
            if now_s - self._watched_from_s >= self._span_s or counts:
                when = format_time(max(when_s, firing.time_s))
                ended = replace(firing, state="resolved", resolved_time=when)
                self._registry.change(firing, ended, time)
        elif limit or (share >= _SHARE and counts.total() >= _LEAST):
            words = self._words(counts, share, limit or counts.most_common()[0][0])
            alert = new_alert(_KIND, FLEET, firing.time_s if firing else when_s, None, words)
            if not firing:
                self._registry.open(alert, time)
            elif news:
                self._registry.change(firing, alert, time)

    def _log(self, now_s: float) -> None:
        if self._unlogged and now_s - self._logged_s >= _LOG_EVERY_S:
            for reason, times in self._unlogged.items():
                log.warning("refused %d as %s, such as %s", times, reason, self._examples[reason])
            self._unlogged, self._logged_s = Counter(), now_s

    def _words(self, counts: Counter[str], share: float, reason: str) -> Words:
        text = (
            f"Within {format_duration(self._span_s)}, input was refused {counts.total():,} times, "
            f"which is {share:.1%} of what has been dealt with so far. The reason was {reason} "
            f"{counts[reason]:,} times. For example, {self._examples[reason]}"
        )
        return Words(text, round(share, 4), _SHARE, "ratio")

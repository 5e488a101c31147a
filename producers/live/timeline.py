"""Which samples' times to believe, and how far the input is complete. It keeps no clock."""

import math
from collections.abc import Callable

from hushmeter.units import DAY_S
from producers.live.inputs.values import Sample

# A sample whose time is this close to its arrival is live.
LIVE_S = 60
# How long an interval waits for more samples once it is over.
GRACE_S = 5
# This many stale samples in a row mean that the input has gone back, as a second file may.
_RESTART_SAMPLES = 5
# A first or last sample has only one neighbour, and is wild if it is further than this from it.
REACH_S = 35 * DAY_S


class Timeline:
    """A filter that passes samples on in order of interval, without those of a stale or wild time.

    The clock vouches for a live sample. Any other waits until one of the next two follows it, so
    that one wrong time cannot complete intervals whose samples are still to come.
    """

    def __init__(
        self,
        interval_s: int,
        hold_s: int,
        accept: Callable[[Sample], None],
        skip: Callable[[int, str], None],
        restart: Callable[[], None],
    ) -> None:
        self._interval_s, self._hold_s = interval_s, hold_s
        self._accept, self._skip, self._restart = accept, skip, restart
        self._latest_s: float | None = None
        self._waiting: list[Sample] = []
        self._stale: list[Sample] = []
        # By our clock: when the last sample came, the last live one, and the last delayed one.
        self._heard_s = self._live_s = self._delayed_s = -math.inf
        self._lag_s = 0.0
        # Whether any interval has had more than one sample.
        self._is_dense = False

    def add(self, sample: Sample, now_s: float) -> None:
        """Take the input's next sample."""
        self._heard_s = now_s
        live_feed = 0 <= now_s - self._live_s <= self._hold_s
        if live_feed and sample.time_s > now_s + LIVE_S:
            self._skip(sample.number, "its time is ahead of this clock")
        elif live_feed and self._is_stale(sample):
            self._skip_stale([sample])
        elif self._is_stale(sample):
            self._stale.append(sample)
            if len(self._stale) == _RESTART_SAMPLES:
                self._start_again(now_s)
        else:
            self._skip_stale(self._stale)
            self._waiting.append(sample)
            self._decide(now_s, last_is_live=abs(now_s - sample.time_s) <= LIVE_S)

    def clock_s(self, now_s: float) -> float | None:
        """The time up to which a live input is complete; None if the input is not live.

        It goes by our clock alone, so that when a reading is sent says nothing about the load.
        """
        if self._live_s <= self._delayed_s + self._hold_s:
            return None
        return now_s - GRACE_S - GRACE_S * round(self._lag_s / GRACE_S)

    def waited_s(self, now_s: float) -> float:
        """The time up to which the samples of a quiet input that is not live should have come.

        A sensor whose clock is behind is quiet between two samples too. So if an interval can
        have several, the rest of the last one is waited out.
        """
        if self._is_dense and self._latest_s is not None:
            return min(now_s, self._latest_s + now_s - self._heard_s) - GRACE_S
        return now_s - GRACE_S

    def is_quiet(self, now_s: float) -> bool:
        """Whether the input has paused. If so, a sample that waits for the next is decided now."""
        if now_s < self._heard_s + GRACE_S:
            return False
        while len({sample.number for sample in self._waiting}) == 1:
            time_s = self._waiting[0].time_s
            if time_s > now_s or abs(time_s - (self._latest_s or now_s)) > REACH_S:
                break
            self._pass_on(self._waiting.pop(0), now_s)
        return not self._waiting

    def finish(self) -> None:
        """Decide on every sample that waits, at the end of the input."""
        self._skip_stale(self._stale)
        while self._waiting:
            sample = self._waiting.pop(0)
            contradicted = any(not self._is_stale(later) for later in self._after(sample))
            if self._latest_s is None or (
                sample.time_s - self._latest_s <= REACH_S and not contradicted
            ):
                self._pass_on(sample, self._heard_s)
            else:
                self._skip_wild(sample)

    def _decide(self, now_s: float, last_is_live: bool) -> None:
        while self._waiting:
            later = self._after(first := self._waiting[0])
            if any(self._vouches(sample, first) for sample in later) or (
                last_is_live and not later
            ):
                self._pass_on(first, now_s)
            elif len({sample.number for sample in later}) == 2 or last_is_live:
                self._skip_wild(first)
            else:
                return
            del self._waiting[0]

    def _after(self, sample: Sample) -> list[Sample]:
        """The waiting samples of later messages. Those of one message stand or fall together."""
        return [later for later in self._waiting if later.number != sample.number]

    def _vouches(self, later: Sample, sample: Sample) -> bool:
        if later.time_s // self._interval_s < sample.time_s // self._interval_s:
            return False
        return self._latest_s is not None or later.time_s - sample.time_s <= REACH_S

    def _is_stale(self, sample: Sample) -> bool:
        return sample.time_s < (self._latest_s or 0) // self._interval_s * self._interval_s

    def _pass_on(self, sample: Sample, now_s: float) -> None:
        if self._is_stale(sample):
            self._skip_stale([sample])
            return
        if abs(lag_s := now_s - sample.time_s) <= LIVE_S:
            self._live_s, self._lag_s = now_s, max(self._lag_s, lag_s)
        else:
            self._delayed_s = now_s
        if self._latest_s is not None and sample.time_s > self._latest_s:
            self._is_dense |= sample.time_s // self._interval_s * self._interval_s <= self._latest_s
        self._latest_s = max(self._latest_s or 0, sample.time_s)
        self._accept(sample)

    def _start_again(self, now_s: float) -> None:
        samples, self._stale = self._stale, []
        self.finish()
        self._restart()
        self._latest_s = None
        self._live_s = self._delayed_s = -math.inf
        for sample in samples:
            self.add(sample, now_s)

    def _skip_stale(self, samples: list[Sample]) -> None:
        while samples:
            self._skip(samples.pop(0).number, "its interval is already complete")

    def _skip_wild(self, sample: Sample) -> None:
        self._skip(sample.number, "its time does not fit those around it")

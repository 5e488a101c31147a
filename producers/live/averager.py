"""Samples of power to one mean for each interval. It is given the time, and keeps no clock."""

from dataclasses import dataclass, field

from hushmeter.errors import InputError

# How long the input must be silent, after an interval has ended, before it is taken as complete.
QUIET_S = 5

# The start of an interval, and its mean watts.
Mean = tuple[int, float]


@dataclass
class _Open:
    start_s: int
    samples: dict[float, float] = field(default_factory=dict, repr=False)


class Averager:
    """Each sample holds until the next, or the end of its interval. No sample, no reading."""

    def __init__(self, interval_s: int) -> None:
        self._interval_s = interval_s
        self._open: _Open | None = None
        self._closed_s: int | None = None
        self._last_s = self._gap_s = self._heard_s = 0.0
        # Set once the samples have come regularly, and less often than the interval.
        self.coarse_gap_s: float | None = None

    def add(self, time_s: float, watts: float, now_s: float) -> list[Mean]:
        """Take a sample, and return the intervals that it completes."""
        start_s = int(time_s // self._interval_s) * self._interval_s
        if start_s == self._closed_s:
            raise InputError("its interval is already complete")
        done = self.close() if self._open and self._open.start_s != start_s else []
        self._open = self._open or _Open(start_s)
        if time_s in self._open.samples:
            raise InputError("its time is repeated")
        self._open.samples[time_s] = watts
        gap_s = time_s - self._last_s
        regular = gap_s == self._gap_s
        self._last_s, self._gap_s, self._heard_s = time_s, gap_s, now_s
        if regular and gap_s > self._interval_s:
            self.coarse_gap_s = gap_s
        # With a steady beat there is no need to wait for a sample of the next interval.
        if regular and gap_s <= self._interval_s and time_s + gap_s >= start_s + self._interval_s:
            done += self.close()
        return done

    def tick(self, now_s: float) -> list[Mean]:
        """The open interval, if it is over and the input has gone quiet."""
        if self._open is None:
            return []
        due_s = max(self._open.start_s + self._interval_s, self._heard_s) + QUIET_S
        return self.close() if now_s >= due_s else []

    def close(self) -> list[Mean]:
        """The open interval, averaged from its first sample on."""
        if self._open is None:
            return []
        start_s, samples = self._open.start_s, self._open.samples
        self._open, self._closed_s = None, start_s
        times = sorted(samples)
        ends = [*times[1:], start_s + self._interval_s]
        energy = sum(samples[time] * (end - time) for time, end in zip(times, ends, strict=True))
        # Rounded so that an error in the last bit cannot tip a value that ends in a half.
        return [(start_s, round(energy / (ends[-1] - times[0]), 6))]

"""Samples of power, or of energy registers, to one mean for each interval."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hushmeter.errors import InputError
from hushmeter.limits import MAX_TRUE_WATTS
from producers.live.inputs.values import Sample
from producers.live.timeline import REACH_S
from producers.samples import integrate_power

# The start of an interval, and its mean watts.
Mean = tuple[int, float]


class Guess(NamedTuple):
    """A span whose energy was spread evenly for want of samples, or is not known at all."""

    start_s: int
    end_s: int
    is_doubted: bool


# A register that moves faster than this, or falls, has been misread, reset or replaced.
MAX_REGISTER_WATTS = 250_000
# A register that moves faster than this, and than so many times its fastest yet, is believed only
# once the next sample bears it out. One that counts whole kWh may jump a little further.
_LEAP_WATTS, _LEAP_FACTOR, _LEAP_SLACK_WH = 50_000, 4, 2000
# Energy that is spread over this much more than an interval is reported as a guess.
_SURE_GAP_S = 3600
# Power beyond this, and so many times the largest yet, is a glitch unless it comes twice running.
_WILD_WATTS, _WILD_FACTOR = 1_000_000, 100

_time_s = itemgetter(0)


class PowerAverager:
    """The means of power samples, each of which holds until the next, for `hold_s` at most."""

    def __init__(self, interval_s: int, hold_s: int) -> None:
        self._interval_s, self._hold_s = interval_s, hold_s
        self._samples: list[tuple[float, float]] = []
        self._next_step = 0
        self._largest_w, self._was_wild = 0.0, False

    def add(self, sample: Sample) -> None:
        """Take a sample, unless it is a lone wild one. It changes no mean that has been given."""
        most_w = max(_WILD_WATTS, _WILD_FACTOR * self._largest_w)
        self._was_wild = bool(self._samples) and abs(sample.value) > most_w and not self._was_wild
        if self._was_wild:
            # The sensor is alive, so the last value holds on and no gap gives the glitch away.
            bisect.insort(self._samples, (sample.time_s, self._samples[-1][1]), key=_time_s)
            raise InputError(f"its power is over {_WILD_FACTOR} times any before it")
        self._largest_w = max(self._largest_w, abs(sample.value))
        bisect.insort(self._samples, (sample.time_s, sample.value), key=_time_s)

    def close(self, until_s: float) -> list[Mean]:
        """The means of the intervals that end by `until_s`, each given once."""
        end_step = int(until_s // self._interval_s)
        before_edge = bisect.bisect_left(self._samples, end_step * self._interval_s, key=_time_s)
        if end_step <= self._next_step or not before_edge:
            return []
        time_s, watts = np.transpose(self._samples)
        energy = integrate_power(time_s, watts, self._interval_s, self._hold_s)
        due = (energy.steps >= self._next_step) & (energy.steps < end_step)
        self._next_step = int(energy.steps[due].max(initial=self._next_step - 1)) + 1
        # The last sample before the edge stays, since it holds beyond it.
        del self._samples[: before_edge - 1]
        return _means(energy.steps[due] * self._interval_s, energy.mean_watts[due])

    def end_s(self, latest_s: float) -> float:
        """Where the last interval ends, if no sample follows the one at `latest_s`."""
        return (latest_s // self._interval_s + 1) * self._interval_s

    def checkpoint(self) -> list[Sample]:
        """Nothing, since power says nothing of the time in which the meter is stopped."""
        return []


class RegisterAverager:
    """The means of energy registers, in which each watt-hour counts once.

    Energy is spread evenly between two samples of a register. An interval that the clock closes
    before the next sample gets what is known by then, and the rest goes to those that follow.
    `resume` is the `checkpoint` of an earlier run, from which the first samples may carry on.
    Long gaps and resets are added to `guesses`.
    """

    def __init__(
        self,
        interval_s: int,
        hold_s: int,
        resume: Sequence[Sample] = (),
        guesses: list[Guess] | None = None,
    ) -> None:
        self._guesses = [] if guesses is None else guesses
        self._interval_s, self._hold_s, self._resume = interval_s, hold_s, resume
        self._registers: dict[int, _Register] = {}
        self._next_step = 0
        self._latest_s = self._left_over_w = 0.0

    def add(self, sample: Sample) -> None:
        """Take a sample. One that falls or leaps is refused, but the next may carry on from it."""
        if not self._registers:
            self._begin(sample.time_s)
        if sample.register not in self._registers:
            self._registers[sample.register] = _Register(sample)
        # Even a refused sample keeps readings going, or their gaps would follow the load.
        self._latest_s = max(self._latest_s, sample.time_s)
        span = self._registers[sample.register].add(sample, self._next_step * self._interval_s)
        if span and (span.is_doubted or span.end_s - span.start_s > _SURE_GAP_S + self._interval_s):
            self._guesses.append(span)

    def close(self, until_s: float) -> list[Mean]:
        """The means of the intervals that end by `until_s`, each given once."""
        end_step = int(min(until_s, self.end_s(self._latest_s + self._hold_s)) // self._interval_s)
        if not self._registers or end_step <= self._next_step:
            return []
        edges_s = np.arange(self._next_step, end_step + 1) * self._interval_s
        self._next_step = end_step
        used_wh = np.sum([one.take_wh(edges_s) for one in self._registers.values()], axis=0)
        # Readings are whole watts. What rounding leaves over is carried on, or a long gap's equal
        # readings would all err the same way.
        totals_w = self._left_over_w + np.cumsum(used_wh * 3600 / self._interval_s)
        whole_w = totals_w.round(6).round()
        self._left_over_w = float(totals_w[-1] - whole_w[-1])
        return _means(edges_s[:-1], np.diff(whole_w, prepend=0))

    def end_s(self, latest_s: float) -> float:
        """Where the last interval ends, if no sample follows the one at `latest_s`."""
        return math.ceil(latest_s / self._interval_s) * self._interval_s

    def checkpoint(self) -> list[Sample]:
        """What each register read at the end of the last mean that was given."""
        edge_s = self._next_step * self._interval_s
        return [register.sample_at(edge_s) for register in self._registers.values()]

    def _begin(self, time_s: float) -> None:
        start_s = time_s
        # The last interval of a run may have been closed before it was over.
        if self._resume and -self._interval_s <= time_s - self._resume[0].time_s <= REACH_S:
            start_s = self._resume[0].time_s
            for sample in self._resume:
                earlier = replace(sample, time_s=min(start_s, time_s))
                self._registers[sample.register] = _Register(earlier)
        self._next_step = int(start_s // self._interval_s)


class _Register:
    """One register's energy that is not yet in any mean."""

    def __init__(self, first: Sample) -> None:
        # The last good sample, and one since then that did not follow from it.
        self._previous = first
        self._suspect: Sample | None = None
        # What it read before its last rise, and its fastest rise so far.
        self._before_wh, self._fastest_w = 0.0, 0.0
        self._rose_s = first.time_s
        # Times, each with the watt-hours counted by then. The first is where the means have got.
        self._counts = [(first.time_s, 0.0)]

    def add(self, sample: Sample, closed_s: float) -> Guess | None:
        """Count the energy since the last good sample, none before `closed_s`. Returns its span."""
        if sample.time_s < self._previous.time_s:
            raise InputError("its time is out of order")
        # Input that overlaps an earlier run's has been counted, and must not pass for a reset.
        if sample.time_s < closed_s and sample.value < self._previous.value:
            return None
        previous, suspect, self._suspect = self._previous, self._suspect, None
        usual_w = max(_LEAP_WATTS, _LEAP_FACTOR * self._fastest_w)
        is_usual = _follows(sample, previous) and _follows(
            sample, previous, usual_w, _LEAP_SLACK_WH
        )
        has_leapt = not is_usual or (suspect and previous.value < suspect.value <= sample.value)
        if not is_usual:
            # A misread value may be repeated, so a new count is believed only once it has risen.
            has_risen = suspect and sample.value > suspect.value and _follows(sample, suspect)
            if not (suspect and has_risen) or self._undoes_last_rise(suspect):
                self._suspect = sample
                raise InputError("the register fell, or leapt")
            if not _follows(suspect, previous):
                previous = suspect
        # A leap may be a frozen register catching up. What was used just before a reset is lost.
        since_s = self._rose_s if has_leapt else self._previous.time_s
        span = Guess(int(since_s), math.ceil(sample.time_s), previous is suspect)
        if sample.value > previous.value:
            rise_w = (sample.value - previous.value) / _hours(sample, previous)
            self._before_wh, self._fastest_w = previous.value, max(self._fastest_w, rise_w)
            self._rose_s = sample.time_s
        self._previous = sample
        counted_wh = self._counts[-1][1] + (sample.value - previous.value)
        self._counts.append((max(sample.time_s, closed_s), counted_wh))
        return span

    def _undoes_last_rise(self, fallen: Sample) -> bool:
        """Whether that rise was a misreading, which is counted already. A reset falls further."""
        last_wh = self._previous.value
        return last_wh / 2 < self._before_wh <= fallen.value < last_wh

    def take_wh(self, edges_s: NDArray[np.int64]) -> NDArray[np.float64]:
        """Remove the energy between each two edges, and return it. Export is negative."""
        time_s, counted_wh = np.transpose(self._counts)
        edges_wh = np.append(counted_wh[0], np.interp(edges_s[1:], time_s, counted_wh))
        later = self._counts[bisect.bisect(self._counts, edges_s[-1], key=_time_s) :]
        self._counts = [(float(edges_s[-1]), float(edges_wh[-1])), *later]
        return self._previous.sign * np.diff(edges_wh)

    def sample_at(self, edge_s: int) -> Sample:
        """What it read at `edge_s`, which is where the means have got."""
        pending_wh = max(self._counts[-1][1] - self._counts[0][1], 0.0)
        return replace(self._previous, time_s=edge_s, value=self._previous.value - pending_wh)


def _follows(
    sample: Sample, previous: Sample, most_w: float = MAX_REGISTER_WATTS, slack_wh: float = 0
) -> bool:
    return 0 <= sample.value - previous.value <= most_w * _hours(sample, previous) + slack_wh


def _hours(sample: Sample, previous: Sample) -> float:
    # At least a minute, since a register that counts whole kWh moves in jumps.
    return max(sample.time_s - previous.time_s, 60) / 3600


def _means(starts_s: NDArray[np.int64], watts: NDArray[np.float64]) -> list[Mean]:
    # Rounded so that an error in the last bit cannot tip a value that ends in a half.
    watts = watts.round(6).clip(-MAX_TRUE_WATTS, MAX_TRUE_WATTS)
    return list(zip(starts_s.tolist(), watts.tolist(), strict=True))

"""Samples of power, or of energy registers, to one mean for each interval."""

import bisect
import math
from collections.abc import Callable, Sequence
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


# A register that moves faster than this has been misread, reset or replaced.
MAX_REGISTER_WATTS = 250_000
# A home draws no more than this, and that for an hour at most, or so many times its most so far. A
# register that moves further is believed only once the next sample bears it out. One that counts
# whole kWh may jump a little.
_HOME_WATTS, _LEAP_FACTOR, _LEAP_SLACK_WH = 50_000, 4, 2000
# Energy that is spread over this much more than an interval is reported as a guess.
_SURE_GAP_S = 3600
# Power beyond this, and so many times the largest yet, is a glitch unless it comes twice running.
_WILD_WATTS, _WILD_FACTOR = 1_000_000, 100

_time_s = itemgetter(0)


class PowerAverager:
    """The means of power samples, each of which holds until the next, for `hold_s` at most."""

    def __init__(self, interval_s: int, hold_s: int, guesses: list[Guess]) -> None:
        self._interval_s, self._hold_s, self._guesses = interval_s, hold_s, guesses
        self._samples: list[tuple[float, float]] = []
        self._next_step = 0
        self._largest_w, self._was_wild = 0.0, False

    def add(self, sample: Sample) -> None:
        """Take a sample, unless it is a lone wild one. It changes no mean that has been given."""
        if abs(sample.value) > _HOME_WATTS:
            self._guesses.append(Guess(int(sample.time_s), int(sample.time_s) + 1, True))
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

    def finish(self) -> None:
        """Nothing is left in doubt when the input ends."""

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
        """Take a sample. One that leaps is refused, but the next may carry on from it."""
        if not self._registers:
            self._begin(sample.time_s)
        if sample.register not in self._registers:
            self._registers[sample.register] = _Register(sample, self._guess)
        # Even a refused sample keeps readings going, or their gaps would follow the load.
        self._latest_s = max(self._latest_s, sample.time_s)
        self._registers[sample.register].add(sample, self._next_step * self._interval_s)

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

    def finish(self) -> None:
        """Doubt the last samples, if the input has ended before any bore them out."""
        for register in self._registers.values():
            register.doubt_suspect()

    def _guess(self, start_s: float, end_s: float, is_doubted: bool) -> None:
        if is_doubted or end_s - start_s > _SURE_GAP_S + self._interval_s:
            self._guesses.append(
                Guess(int(start_s), max(math.ceil(end_s), int(start_s) + 1), is_doubted)
            )

    def _begin(self, time_s: float) -> None:
        start_s = time_s
        # The last interval of a run may have been closed before it was over.
        if self._resume and -self._interval_s <= time_s - self._resume[0].time_s <= REACH_S:
            start_s = self._resume[0].time_s
            for sample in self._resume:
                earlier = replace(sample, time_s=min(start_s, time_s))
                self._registers[sample.register] = _Register(earlier, self._guess)
        self._next_step = int(start_s // self._interval_s)


class _Register:
    """One register's energy that is not yet in any mean. `guess` is told of each span counted."""

    def __init__(self, first: Sample, guess: Callable[[float, float, bool], None]) -> None:
        self._guess = guess
        # The last good sample, and one since then that did not follow from it.
        self._previous = first
        self._suspect: Sample | None = None
        # What it read before its last rise, its fastest move so far, and when it last moved.
        self._before_wh, self._fastest_w, self._moved_s = 0.0, 0.0, first.time_s
        # Whether it has been seen to run backwards, as a net register does under export.
        self._is_net = False
        # Times, each with the watt-hours counted by then. The first is where the means have got.
        self._counts = [(first.time_s, 0.0)]

    def add(self, sample: Sample, closed_s: float) -> None:
        """Count the energy since the last good sample, none of it before `closed_s`."""
        if sample.time_s < self._previous.time_s:
            raise InputError("its time is out of order")
        # Input that overlaps an earlier run's has been counted, and must not pass for a reset.
        if sample.time_s < closed_s and sample.value < self._previous.value:
            return
        # Some sensors change the sign of their count, and keep its size.
        if abs(sample.value + self._previous.value) < abs(self._previous.value) / 10 and not (
            self._is_near(sample, self._previous)
        ):
            sample = replace(sample, value=-sample.value)
        suspect, self._suspect = self._suspect, None
        if self._is_usual(sample, self._previous):
            # If it bears out a leap, the register was frozen and is catching up.
            has_leapt = suspect and self._previous.value < suspect.value <= sample.value
            since_s = self._moved_s if has_leapt else self._previous.time_s
            self._guess(since_s, sample.time_s, False)
        elif suspect and self._bears_out(sample, suspect):
            self._count_suspect(suspect, closed_s)
        else:
            self._suspect = sample
            if self._undoes_last_rise(sample) and suspect:
                self.doubt_suspect()
            raise InputError("the register fell, or leapt")
        self._count(sample, sample.value - self._previous.value, closed_s)

    def doubt_suspect(self) -> None:
        """Doubt the time since the last good sample, if one since then has been refused."""
        if self._suspect:
            self._guess(self._previous.time_s - 1, self._suspect.time_s, True)

    def _bears_out(self, sample: Sample, suspect: Sample) -> bool:
        """A misread value may be repeated, so a new count is believed only once it has moved."""
        if self._falls_gently(suspect, self._previous) and self._falls_gently(sample, suspect):
            self._is_net = True
        moves = sample.value != suspect.value and (
            _follows(sample, suspect) or self._is_usual(sample, suspect)
        )
        return moves and (self._is_net or not self._undoes_last_rise(suspect))

    def _count_suspect(self, suspect: Sample, closed_s: float) -> None:
        previous = self._previous
        is_export = self._is_net and self._falls_gently(suspect, previous)
        self._guess(previous.time_s if is_export else self._moved_s, suspect.time_s, not is_export)
        if is_export or _follows(suspect, previous):
            used_wh = suspect.value - previous.value
        else:
            # A counter like "energy today" starts again from zero. What was used just before a
            # reset is lost, and so is all of it where the meter was replaced.
            most_wh = _LEAP_FACTOR * self._fastest_w * _hours(suspect, previous)
            used_wh = suspect.value if 0 <= suspect.value <= min(most_wh, previous.value) else 0.0
        self._count(suspect, used_wh, closed_s)

    def _count(self, sample: Sample, used_wh: float, closed_s: float) -> None:
        if used_wh:
            self._fastest_w = max(self._fastest_w, abs(used_wh) / _hours(sample, self._previous))
            self._before_wh, self._moved_s = sample.value - used_wh, sample.time_s
        self._previous = sample
        self._counts.append((max(sample.time_s, closed_s), self._counts[-1][1] + used_wh))

    def _is_usual(self, sample: Sample, previous: Sample) -> bool:
        if sample.value < previous.value:
            return self._is_net and self._falls_gently(sample, previous)
        return _follows(sample, previous) and self._is_near(sample, previous)

    def _falls_gently(self, sample: Sample, previous: Sample) -> bool:
        """A fall to under half is a reset, unless it goes below zero or the count is that small."""
        is_reset = (
            0 <= sample.value <= previous.value / 2
            and previous.value > _LEAP_SLACK_WH * self._is_net
        )
        return sample.value < previous.value and not is_reset and self._is_near(sample, previous)

    def _is_near(self, sample: Sample, previous: Sample) -> bool:
        hours = _hours(sample, previous)
        most_wh = max(_HOME_WATTS * min(hours, 1), _LEAP_FACTOR * self._fastest_w * hours)
        return abs(sample.value - previous.value) <= most_wh + _LEAP_SLACK_WH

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
        pending_wh = self._counts[-1][1] - self._counts[0][1]
        return replace(self._previous, time_s=edge_s, value=self._previous.value - pending_wh)


def _follows(sample: Sample, previous: Sample) -> bool:
    return 0 <= sample.value - previous.value <= MAX_REGISTER_WATTS * _hours(sample, previous)


def _hours(sample: Sample, previous: Sample) -> float:
    # At least a minute, since a register that counts whole kWh moves in jumps.
    return max(sample.time_s - previous.time_s, 60) / 3600


def _means(starts_s: NDArray[np.int64], watts: NDArray[np.float64]) -> list[Mean]:
    # Rounded so that an error in the last bit cannot tip a value that ends in a half.
    watts = watts.round(6).clip(-MAX_TRUE_WATTS, MAX_TRUE_WATTS)
    return list(zip(starts_s.tolist(), watts.tolist(), strict=True))

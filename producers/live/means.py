"""An input's lines or messages to the true mean of each interval, as each becomes complete."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Generic, Protocol, TypeVar

import msgspec

from hushmeter.errors import InputError
from hushmeter.units import format_duration
from producers.live.averager import Guess, Mean, PowerAverager, RegisterAverager
from producers.live.inputs.values import Sample, UnusableInput
from producers.live.timeline import REACH_S, Timeline

_log = logging.getLogger(__name__)

Item = TypeVar("Item", contravariant=True)

# After this many skipped samples, only every thousandth is logged.
_LOGGED = 20


class SampleParser(Protocol[Item]):
    """A reader of one kind of input."""

    # What the log calls one item: a line or a message.
    noun: str
    # Where the samples come from, so that one register is never counted on from another.
    source: str

    def parse(self, item: Item, number: int, now_s: float) -> list[Sample]:
        """The item's samples. An `InputError` skips it."""


class IntervalMeans(Generic[Item]):
    """The true readings of one input. It is given the time, and keeps no clock.

    With `span_s`, each sample is the mean of that long from the start of its interval. `saved`
    is the `checkpoint` of an earlier run.
    """

    def __init__(
        self,
        parser: SampleParser[Item],
        interval_s: int,
        hold_s: int,
        *,
        register: bool = False,
        span_s: int | None = None,
        saved: bytes | None = None,
    ) -> None:
        if span_s and span_s > interval_s and span_s % interval_s:
            raise InputError(
                f"--input-interval must be a multiple of {format_duration(interval_s)}"
            )
        self.items = self.skipped = 0
        self._parser, self._interval_s = parser, interval_s
        self._hold_s = max(span_s, interval_s) if span_s else hold_s
        self._spread = bool(span_s and span_s > interval_s)
        self._register = register
        self._checkpoint = msgspec.json.decode(saved or b"{}", type=dict[str, list[Sample]]).get(
            parser.source, []
        )
        self._guesses: list[Guess] = []
        self._averager = self._new_averager()
        self._timeline = Timeline(interval_s, self._hold_s, self._add, self._skip, self._flush)
        self._latest_s: float | None = None
        self._means: list[Mean] = []

    def take(self, items: Sequence[Item], now_s: float) -> list[Mean]:
        """The intervals that `items`, or the passing of time, complete."""
        for item in items:
            self.items += 1
            try:
                for sample in self._parser.parse(item, self.items, now_s):
                    self._timeline.add(sample, now_s)
            except UnusableInput:
                raise
            except InputError as error:
                self._skip(self.items, str(error))
        quiet = self._timeline.is_quiet(now_s)
        if self._latest_s is not None:
            until_s = self._timeline.clock_s(now_s)
            if until_s is None:
                end_s = min(self._end_s(self._latest_s), self._timeline.waited_s(now_s))
                until_s = end_s if quiet else self._latest_s
            self._close(until_s)
        means, self._means = self._means, []
        return means

    def finish(self) -> list[Mean]:
        """The last intervals, at the end of the input."""
        self._timeline.finish()
        self._flush()
        return self._means

    def take_guesses(self) -> list[Guess]:
        """The spans that have had to be guessed since the last call."""
        guesses = self._guesses.copy()
        self._guesses.clear()
        return guesses

    def checkpoint(self) -> bytes:
        """The registers' true counts at the end of the newest mean. Keep them in the home."""
        return msgspec.json.encode({self._parser.source: self._checkpoint})

    def _add(self, sample: Sample) -> None:
        if self._spread:
            sample = replace(sample, time_s=sample.time_s // self._interval_s * self._interval_s)
        gap_s = sample.time_s - (self._latest_s or sample.time_s)
        if gap_s > max(REACH_S, self._hold_s):
            self._close(sample.time_s)
            self._flush()
        if gap_s > self._hold_s + self._interval_s:
            _log.warning(
                "%s %d comes %s after the one before, and a value holds for %s; see --hold",
                *(self._parser.noun, sample.number),
                *(format_duration(round(gap_s)), format_duration(self._hold_s)),
            )
        try:
            self._averager.add(sample)
        except InputError as error:
            self._skip(sample.number, str(error))
        else:
            self._latest_s = max(self._latest_s or 0, sample.time_s)

    def _end_s(self, latest_s: float) -> float:
        return latest_s + self._hold_s if self._spread else self._averager.end_s(latest_s)

    def _flush(self) -> None:
        if self._latest_s is not None:
            self._close(self._end_s(self._latest_s))
        self._averager.finish()
        self._averager, self._latest_s = self._new_averager(), None

    def _close(self, until_s: float) -> None:
        if means := self._averager.close(until_s):
            self._means += means
            # Input that has gone back leaves the checkpoint where the newest mean ends.
            if not self._checkpoint or means[-1][0] >= self._checkpoint[0].time_s:
                self._checkpoint = self._averager.checkpoint()

    def _new_averager(self) -> PowerAverager | RegisterAverager:
        if self._register:
            return RegisterAverager(self._interval_s, self._hold_s, self._checkpoint, self._guesses)
        return PowerAverager(self._interval_s, self._hold_s, self._guesses)

    def _skip(self, number: int, cause: str) -> None:
        self.skipped += 1
        if self.skipped <= _LOGGED or self.skipped % 1000 == 0:
            noun = self._parser.noun
            _log.warning("skipped %s %d: %s (%d so far)", noun, number, cause, self.skipped)

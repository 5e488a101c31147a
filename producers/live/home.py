"""The way of a line through the home: parsed, averaged, given noise, and put in the spool."""

import json
import logging
from collections.abc import Sequence

from hushmeter.errors import InputError
from hushmeter.meter import Meter
from hushmeter.units import format_duration
from producers.live.averager import Averager, Mean
from producers.live.lines import LineParser, WrongUnit
from producers.live.spool import Spool

_log = logging.getLogger(__name__)

# After this many skipped lines, only every thousandth is logged.
_LOGGED = 20


class Home:
    """With `input_interval_s`, each line is the mean of that long, a multiple of the interval."""

    def __init__(
        self,
        meter: Meter,
        spool: Spool,
        parser: LineParser,
        interval_s: int,
        input_interval_s: int | None = None,
    ) -> None:
        self.lines = self.skipped = self.readings = 0
        self._meter, self._spool, self._parser = meter, spool, parser
        self._interval_s = interval_s
        self._span_s = max(input_interval_s or 0, interval_s)
        if self._span_s % interval_s:
            raise InputError(
                f"--input-interval must be a multiple of {format_duration(interval_s)}"
            )
        self._averager = Averager(interval_s)
        self._warned = self._span_s > interval_s

    def take(self, lines: Sequence[bytes], now_s: float) -> None:
        """Spool every interval that `lines`, or the passing of time, completes."""
        means: list[Mean] = []
        for line in lines:
            self.lines += 1
            try:
                if sample := self._parser.parse(line, now_s):
                    means += self._averager.add(*sample, now_s)
            except WrongUnit:
                raise
            except InputError as error:
                self.skipped += 1
                if self.skipped <= _LOGGED or self.skipped % 1000 == 0:
                    _log.warning("skipped line %d: %s (%d so far)", self.lines, error, self.skipped)
        self._store(means + self._averager.tick(now_s))
        if (gap_s := self._averager.coarse_gap_s) and not self._warned:
            self._warned = True
            gap = format_duration(round(gap_s))
            _log.warning(
                "lines come every %s, so the %s intervals between them have no reading; "
                "if each is the mean of %s, pass --input-interval %s",
                *(gap, format_duration(self._interval_s), gap, gap),
            )

    def finish(self) -> None:
        """Spool the last interval, at the end of the input."""
        self._store(self._averager.close())

    def _store(self, means: Sequence[Mean]) -> None:
        messages = [
            (time_s, json.dumps(self._meter.privatise(time_s, watts)).encode())
            for start_s, watts in means
            for time_s in range(start_s, start_s + self._span_s, self._interval_s)
        ]
        if messages:
            self._spool.add(messages, self._interval_s)
            self.readings += len(messages)

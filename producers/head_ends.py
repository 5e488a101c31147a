"""Head ends' readings as references: from files, or from lines of text as they come."""

import logging
import re
from collections import deque
from collections.abc import Iterable
from itertools import compress
from pathlib import Path

import numpy as np

from hushmeter.errors import InputError
from hushmeter.ids import decode_ids
from hushmeter.units import format_time
from hushmeter.wire.reference import UNKNOWN, References
from producers.files.options import ReadOptions
from producers.files.reader import read_files
from producers.files.report import SKIP_REASONS, Report
from producers.recording import Recording

_log = logging.getLogger(__name__)

_HARMLESS = {"blank", "not_data", "repeated"}
# A line of data has a date or a time of day in it, or Unix seconds.
_HAS_TIME = re.compile(rb"\d[-/.]\d\d?[-/.]\d|\d:\d\d|\d{10}")
_KEPT_INTERVALS, _LEAST_KEPT_S = 4, 600
_LONGEST_SAMPLE_S = 3600


def have_begun(recording: Recording, now_s: float) -> np.ndarray:
    """Which readings' intervals have begun. A later one would end an alert that is still true."""
    starts_s = recording.steps * recording.interval_s
    # A sample may last until the next is due, so only one that is further ahead is a mistake.
    if (last_s := int(starts_s.max(initial=0))) > now_s + _LONGEST_SAMPLE_S:
        raise InputError(f"the times run into the future, to {format_time(last_s)}; see --timezone")
    begun: np.ndarray = starts_s <= now_s
    return begun


def references_of(recording: Recording, wanted: np.ndarray) -> References:
    """The `wanted` readings in `recording`, in time order."""
    rows = np.flatnonzero(wanted)
    rows = rows[np.argsort(recording.steps[rows], kind="stable")]
    names = np.array(decode_ids(recording.meters), object)[recording.meter_index[rows]].tolist()
    times_s, unknown = recording.steps[rows] * recording.interval_s, np.full(len(rows), UNKNOWN)
    return References(names, times_s, recording.watts[rows].astype(np.int64), unknown, unknown)


def misfits(names: Iterable[str], known: set[str]) -> list[str]:
    """A sentence for each of `names` that is no known asset's."""
    by_case = {name.casefold(): name for name in known}
    return [
        f"{name!r} differs only in letter case from the asset {by_case[name.casefold()]!r}"
        if name.casefold() in by_case
        else f"{name!r} matches no asset in the feeder file or among the meters"
        for name in sorted(set(names) - known)
    ]


class LiveTable:
    """A table that grows. The file reader reads its header and recent lines again and again.

    `path` is where they are put for that.
    """

    def __init__(self, path: Path, options: ReadOptions, interval_s: int) -> None:
        self._path, self._options, self._interval_s = path, options, interval_s
        self._header: list[bytes] = []
        # Each batch of lines, with the time at which it came.
        self._batches: deque[tuple[float, list[bytes]]] = deque()
        self._has_dropped = False
        self._sent: dict[tuple[bytes, int], int] = {}
        self._told: set[str] = set()

    def add(self, lines: list[bytes], now_s: float) -> None:
        """Take lines that came at `now_s`."""
        while lines and not (self._batches or _HAS_TIME.search(lines[0])):
            self._header.append(lines.pop(0))
        if lines:
            self._batches.append((now_s, lines))
        kept_s = max(_KEPT_INTERVALS * self._interval_s, _LEAST_KEPT_S)
        while len(self._batches) > 1 and self._batches[0][0] < now_s - kept_s:
            self._batches.popleft()
            self._has_dropped = True

    def news(self, now_s: float) -> References | None:
        """The interval means that are new at this Unix time, or that later samples have changed."""
        lines = (line for _, batch in self._batches for line in batch)
        self._path.write_bytes(b"\n".join([*self._header, *lines, b""]))
        try:
            found, report = read_files([self._path], self._options, self._interval_s)
            begun = have_begun(found, now_s)
        except InputError as error:
            # The first few samples cover too little of any interval.
            if not self._batches or "the files hold no readings" in str(error):
                return None
            self._batches.pop()
            raise InputError(str(error).replace(str(self._path), "standard input")) from None
        self._tell(report)
        keys = list(
            zip(found.meters[found.meter_index].tolist(), found.steps.tolist(), strict=True)
        )
        means = zip(keys, found.watts.tolist(), strict=True)
        before, self._sent = self._sent, dict(compress(means, begun))
        # An interval that has lost its first lines is not to be sent again without them.
        is_cut = [
            self._has_dropped and key in before and (key[0], key[1] - 1) not in self._sent
            for key in keys
        ]
        changed = [before.get(key) != self._sent.get(key) for key in keys]
        return references_of(found, np.array(changed) & ~np.array(is_cut))

    def _tell(self, report: Report) -> None:
        """Log each kind of doubt when it first shows among the recent lines."""
        doubts = {
            *(f"skipping {SKIP_REASONS[reason]}" for reason in report.skipped.keys() - _HARMLESS),
            *(f"{cause} ({advice})" for cause, advice in report.doubted),
        }
        for doubt in sorted(doubts - self._told):
            _log.warning("standard input: %s", doubt)
        self._told = doubts

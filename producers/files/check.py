"""The one check of the result, which sees every format's readings as spans of energy.

Whatever misleads a reader shows in the same few ways: a total that no home could have, one that
rests on a few jumps, or one from values that never change. Each gets a warning that names its line.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
import polars as pl

from hushmeter.limits import MAX_TRUE_WATTS
from hushmeter.sorting import starts_run
from hushmeter.units import DAY_S
from producers.files.report import Report, Tally
from producers.files.series.register import HOME_LIMIT_W
from producers.files.series.rows import REGISTER, Channel, Rows
from producers.files.text.cells import Mask

# A jump is this many times all of its series' ordinary values. Above this power it is wild.
_JUMP_FACTOR, _WILD_W = 10, 10_000
_GLITCH_SHARE = 0.05
_FAR_S, _LONGEST_S = 30 * DAY_S, 5 * 366 * DAY_S
# A home that draws less than this has nobody in it, or a meter behind a current transformer.
_TOO_LITTLE_W = 50
# Fewer values show no pattern.
_ENOUGH_VALUES = 12
# The total is in doubt once such values make up this share of it.
_DOUBTED_SHARE = 0.25
_TOO_LARGE = "values beyond what a home draws", "check --unit and --cumulative, and their sign"
_TOO_SMALL = "values too small for a lived-in home", "check --unit, and pass --multiplier"
_FLAT = "values that never change", "the sensor may be stuck; --cumulative if it is a register"
_JUMPS = "much of the total is in a few jumps", "check them"


class ResultCheck:
    """The check of one read, which is given its spans a group of whole meters at a time."""

    def __init__(self, report: Report, channels: Sequence[Channel]) -> None:
        self._report = report
        self._is_register = np.array([channel.kind == REGISTER for channel in channels])
        self._wh, self._seconds, self._all = 0.0, 0, Tally()
        self._doubted_wh = Counter[tuple[str, str]]()
        self._doubted: dict[tuple[str, str], Tally] = defaultdict(Tally)

    def add(self, spans: Rows) -> Rows:
        """The sorted `spans` without those that are impossible, or that the user wants skipped."""
        report = self._report
        wrong = spans.duration_s > _LONGEST_S
        if (long := spans.duration_s > _FAR_S).any():
            long &= spans.duration_s > 100 * np.median(spans.duration_s)
            # A register that hardly moved in all that time shows that the date is wrong.
            rate = np.abs(spans.value) / spans.duration_s
            wrong |= long & self._is_register[spans.channel] & (rate <= np.median(rate) / 20)
        report.skip("far_date", spans.place[wrong])
        far = (long | _far_dates(spans)) & ~wrong
        spans = spans.without(wrong | report.outliers("far_date", spans.place, far))
        spans, is_jump = self._without_wild(spans)
        wh, starts = np.abs(spans.value), spans.series_starts()
        sizes = np.diff(np.flatnonzero(starts), append=len(wh))
        alike = np.diff(np.flatnonzero(starts | starts_run(wh)), append=len(wh))
        is_flat = np.repeat(alike >= _ENOUGH_VALUES, alike)
        shows_pattern = np.repeat(sizes >= _ENOUGH_VALUES, sizes)
        for doubt, rows in (
            (_TOO_LARGE, (wh * 3600 > HOME_LIMIT_W * spans.duration_s) & ~is_jump),
            (_FLAT, is_flat & ~self._is_register[spans.channel]),
            (_JUMPS, is_jump & shows_pattern & (wh * 3600 <= _WILD_W * spans.duration_s)),
        ):
            self._doubted_wh[doubt] += int(wh[rows].sum())
            self._doubted[doubt].add(spans.place[rows])
        self._wh, self._seconds = self._wh + wh.sum(), self._seconds + int(spans.duration_s.sum())
        self._all.add(spans.place)
        return spans

    def finish(self, is_scaled: bool) -> None:
        """Warn of whatever puts the total in doubt. `is_scaled` vouches for small readings."""
        for doubt, wh in self._doubted_wh.items():
            if wh > _DOUBTED_SHARE * self._wh:
                self._report.doubted[doubt] = self._doubted[doubt]
        is_small = self._wh * 3600 < _TOO_LITTLE_W * self._seconds and not is_scaled
        if is_small and self._all.count >= _ENOUGH_VALUES:
            self._report.doubted[_TOO_SMALL] = self._all

    def _without_wild(self, spans: Rows) -> tuple[Rows, Mask]:
        """The spans that stay, and which of them are far above the rest of their series."""
        wh = np.abs(spans.value)
        is_large = wh * 3600 > _WILD_W * spans.duration_s
        # Jumps are slow to find, so look only where one could matter.
        if not is_large.any() and 3 * wh.max(initial=0) <= _DOUBTED_SHARE * wh.sum():
            return spans, is_large
        frame = pl.DataFrame(
            {"w": wh * 3600 / spans.duration_s, "s": spans.series_starts().cumsum()}
        )
        watts = pl.col("w")
        usual = watts.filter(watts > 0).quantile(0.9, "lower").over("s")
        frame = frame.with_columns(ordinary=watts <= 2 * _JUMP_FACTOR * usual)
        jumps = (watts > _JUMP_FACTOR * watts.filter("ordinary").max().over("s")).fill_null(False)
        # No reading may be this large. While rare it is a glitch, such as an overflowed counter.
        beyond = watts > MAX_TRUE_WATTS
        glitches = jumps & beyond & (beyond.mean().over("s") <= _GLITCH_SHARE)
        is_jump, skipped = frame.select(jumps, glitches.alias("glitch")).to_numpy(writable=True).T
        self._report.skip("wild_value", spans.place[skipped])
        skipped |= self._report.outliers("wild_value", spans.place, is_jump & is_large & ~skipped)
        return spans.without(skipped), is_jump[~skipped]


def _far_dates(rows: Rows) -> Mask:
    """Which of the sorted `rows` are far in time from the rest of their series."""
    starts, time_s = rows.series_starts(), rows.time_s
    gap_s = np.where(starts, 0, np.diff(time_s, prepend=0))
    if gap_s.max(initial=0) <= _FAR_S:
        return starts & False
    # The core of a series is all of it but a tenth at each end. Long gaps cut the series into
    # clusters, and a date is far if its cluster holds none of the core.
    series, firsts = np.cumsum(starts) - 1, np.flatnonzero(starts)
    sizes = np.diff(firsts, append=len(rows))
    margins = np.minimum(np.maximum(sizes // 10, 1), (sizes - 1) // 2)
    low, high = (firsts + margins)[series], (firsts + sizes - 1 - margins)[series]
    core_s = time_s[high] - time_s[low]
    cluster = np.cumsum(starts | (gap_s > np.maximum(_FAR_S, 2 * core_s)))
    far: Mask = (sizes[series] >= 5) & ((cluster < cluster[low]) | (cluster > cluster[high]))
    return far

"""Spans of energy to whole mean watts on the deployment's steps."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hushmeter.errors import InputError
from hushmeter.limits import MAX_TRUE_WATTS
from hushmeter.sorting import starts_run
from producers.files.report import Report
from producers.files.series.rows import Rows
from producers.files.text.cells import Ints, Mask
from producers.samples import integrate_power

_LEAST_COVERED = 0.75
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@dataclass(repr=False)
class Resampled:
    """Readings on even intervals, a row for each meter and step, and what it took to get there."""

    meter: NDArray[np.int32] = field(default_factory=lambda: np.empty(0, np.int32))
    steps: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    watts: NDArray[np.int32] = field(default_factory=lambda: np.empty(0, np.int32))
    # Spans shared among several steps, and steps that the spans cover only in part.
    spread: int = 0
    partial: int = 0

    def extend(self, more: "Resampled") -> None:
        """Append `more`. Growing in place avoids holding every reading twice at the end."""
        for name in ("meter", "steps", "watts"):
            column, added = getattr(self, name), getattr(more, name)
            size = len(column)
            column.resize(size + len(added), refcheck=False)
            column[size:] = added
        self.spread += more.spread
        self.partial += more.partial


def steps_touched(spans: Rows, interval_s: int) -> Ints:
    """How many steps each span reaches into."""
    last = (spans.time_s + spans.duration_s - 1) // interval_s
    count: Ints = last - spans.time_s // interval_s + 1
    return count


def resample(
    spans: Rows,
    export: Mask,
    interval_s: int,
    hashes: NDArray[np.uint64],
    report: Report,
    head_ends: bool = False,
) -> Resampled:
    """Share each span's energy among the steps that it touches, and add up each meter's channels.

    `export` is indexed by channel and `hashes` by meter.
    """
    steps = spans.time_s // interval_s
    spread = int(np.count_nonzero(spans.time_s + spans.duration_s > (steps + 1) * interval_s))
    watts = np.where(export[spans.channel], -spans.value, spans.value) * (3600 / interval_s)
    meter, channel, place, covered_s = spans.meter, spans.channel, spans.place, spans.duration_s
    if spread:
        power_w, series = watts * interval_s / spans.duration_s, np.cumsum(spans.series_starts())
        shared = integrate_power(spans.time_s, power_w, interval_s, spans.duration_s, series)
        steps, watts = shared.steps, shared.energy_wh * (3600 / interval_s)
        meter, channel, place = (column[shared.sample] for column in (meter, channel, place))
        covered_s = shared.covered_s

    key = (meter.astype(np.int64) << 32) + steps
    imported, exported = ~export[channel], export[channel] & (watts != 0)
    if (key[1:] <= key[:-1]).any():
        order = np.argsort(key, kind="stable")
        firsts = np.flatnonzero(starts_run(key[order]))
        watts = np.add.reduceat(watts[order], firsts)
        # Channels cover the same time side by side, and are not to be counted twice.
        channels = np.add.reduceat(
            starts_run(channel[order]) | starts_run(key[order]), firsts, dtype=np.int64
        )
        covered_s = np.add.reduceat(covered_s[order], firsts) / channels
        imported, exported = (
            np.logical_or.reduceat(m[order], firsts) for m in (imported, exported)
        )
        heads = order[firsts]
        meter, steps, place = meter[heads], steps[heads], place[heads]
    complete = imported | export.all()
    if not complete.all():
        # Export alone is the whole reading only for a meter that writes one or the other.
        # Elsewhere its import is missing, which is not the same as zero.
        complete |= exported & ~np.isin(meter, meter[imported & exported])
        complete |= ~np.isin(meter, meter[imported])
        report.skip("export_alone", place[~complete])
    most_w = 2**31 - 1 if head_ends else MAX_TRUE_WATTS
    if head_ends:
        # A head end's reading is the mean of the part of its step that is covered, if that is most.
        complete &= covered_s >= _LEAST_COVERED * interval_s
        watts = np.rint(watts / (covered_s / interval_s).clip(max=1))
    if (absurd := ~(np.abs(watts) <= most_w)).any():
        raise InputError(
            f"{report.where(int(place[absurd].min()))}: a reading is beyond the limit of "
            f"±{most_w:,} W; pass --skip-outliers if it is a glitch, --cumulative if it is "
            "a running total, or else check --unit"
        )
    partial = int(np.count_nonzero((covered_s < interval_s) & complete))
    if not complete.all():
        meter, steps, watts = meter[complete], steps[complete], watts[complete]
    return Resampled(meter, steps, whole_watts(watts, steps, hashes[meter]), spread, partial)


def whole_watts(
    watts: NDArray[np.float64], steps: Ints, hashes: NDArray[np.uint64]
) -> NDArray[np.int32]:
    """Round up as often as the fraction says, so that a steady 0.4 W still adds up.

    The threshold depends only on the meter and the step. Carrying the remainder forward would make
    a reading depend on which files came with it, and a changed reading gets fresh noise.
    """
    threshold = ((steps.astype(np.uint64) * _GOLDEN + hashes) >> np.uint64(48)) / 65536
    # Hundredths first, so that a stored 1.0779999 counts as the 1.078 that it was.
    whole: NDArray[np.int32] = np.floor(np.round(watts, 2) + threshold).astype(np.int32)
    return whole

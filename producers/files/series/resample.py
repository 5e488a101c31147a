"""Spans of energy to whole mean watts on the deployment's steps."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hushmeter.errors import InputError
from hushmeter.limits import MAX_TRUE_WATTS
from hushmeter.units import format_duration
from producers.files.report import Report
from producers.files.series.rows import Ints, Mask, Rows, changes

_MAX_PIECES = 200_000_000
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@dataclass(repr=False)
class Resampled:
    """A row for each meter and step, and what it took to get there."""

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


def resample(
    spans: Rows, export: Mask, interval_s: int, hashes: NDArray[np.uint64], report: Report
) -> Resampled:
    """Share each span's energy among the steps that it touches, and add up each meter's channels.

    `export` is indexed by channel and `hashes` by meter.
    """
    steps = spans.time_s // interval_s
    pieces = (spans.time_s + spans.duration_s - 1) // interval_s - steps + 1
    spread = int(np.count_nonzero(pieces > 1))
    watts = np.where(export[spans.channel], -spans.value, spans.value) * (3600 / interval_s)
    meter, channel, place, covered_s = spans.meter, spans.channel, spans.place, spans.duration_s
    if spread:
        if pieces.sum() > _MAX_PIECES:
            raise InputError(
                f"spread over intervals of {format_duration(interval_s)}, the files would give "
                f"more than {_MAX_PIECES:,} readings; use a longer --interval"
            )
        span = np.repeat(np.arange(len(spans)), pieces)
        steps = steps[span] + np.arange(len(span)) - (np.cumsum(pieces) - pieces)[span]
        start_s, duration_s = spans.time_s[span], spans.duration_s[span]
        covered_s = np.minimum(start_s + duration_s, (steps + 1) * interval_s)
        covered_s -= np.maximum(start_s, steps * interval_s)
        watts = watts[span] * covered_s / duration_s
        meter, channel, place = meter[span], channel[span], place[span]

    key = (meter.astype(np.int64) << 32) + steps
    imported, exported = ~export[channel], export[channel] & (watts != 0)
    if (key[1:] <= key[:-1]).any():
        order = np.argsort(key, kind="stable")
        firsts = np.flatnonzero(changes(key[order]))
        watts, covered_s = (np.add.reduceat(part[order], firsts) for part in (watts, covered_s))
        imported, exported = (
            np.logical_or.reduceat(m[order], firsts) for m in (imported, exported)
        )
        heads = order[firsts]
        meter, steps, place = meter[heads], steps[heads], place[heads]
    telling = imported | export.all()
    if not telling.all():
        # Export alone is the whole reading only for a meter that writes one or the other.
        # Elsewhere its import is missing, which is not the same as zero.
        telling |= exported & ~np.isin(meter, meter[imported & exported])
        report.skip("export_alone", place[~telling])
    if (absurd := ~(np.abs(watts) <= MAX_TRUE_WATTS)).any():
        raise InputError(
            f"{report.where(int(place[absurd].min()))}: a reading is beyond the limit of "
            f"±{MAX_TRUE_WATTS:,} W; check --unit, or pass --cumulative for a running total"
        )
    partial = int(np.count_nonzero((covered_s < interval_s) & telling))
    if not telling.all():
        meter, steps, watts = meter[telling], steps[telling], watts[telling]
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

"""Which of a partition's readings count: those not rejected, and first for their meter and time."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from hushmeter.units import parse_time_s
from hushmeter.wire.frames import Frame
from hushmeter.wire.messages import Rejection

_WORD_STEPS = 64


class ReadingFilter:
    """A filter that takes one partition's frames in order, and keeps one bit for each reading."""

    def __init__(self, interval_s: int) -> None:
        self._interval_s = interval_s
        # Polars numbers the meters from 0, and keeps the numbers while any series uses them.
        self._numbering = pl.Series(dtype=pl.Categorical(pl.Categories.random()))
        # For each run of 64 steps, a word for each meter with a bit for each step.
        self._seen: dict[int, NDArray[np.uint64]] = {}

    def counted(self, frames: Mapping[int, Frame], rejections: Sequence[Rejection]) -> pl.DataFrame:
        """A row for each reading that counts, of the next frames by offset."""
        rows = self._rows(frames)
        refused = [
            (rejection.offset, reading.meter, reading.feeder, parse_time_s(reading.time))
            for rejection in rejections
            for reading in rejection.readings
        ]
        if refused:
            name = rows.select("offset", "meter", "feeder", "time_s").schema
            refused_rows = pl.DataFrame(refused, name, orient="row")
            rows = rows.join(refused_rows, on=name.names(), how="anti", maintain_order="left")
        rows = rows.unique(["meter", "time_s"], keep="first", maintain_order=True)
        meters = rows["meter"].to_physical().to_numpy()
        return rows.filter(self._see(meters, rows["time_s"].to_numpy() // self._interval_s))

    def forget(self, meters: Sequence[str]) -> None:
        """Treat these meters as never heard from."""
        numbers = pl.Series(meters, dtype=self._numbering.dtype).to_physical().to_numpy()
        for words in self._seen.values():
            words[numbers[numbers < len(words)]] = 0

    def _rows(self, frames: Mapping[int, Frame]) -> pl.DataFrame:
        rosters = [frame.roster for frame in frames.values()]
        steps, columns = zip(*(f.steps_and_columns() for f in frames.values()), strict=True)
        # With the rosters laid end to end, each id is turned into text only once for each frame.
        starts = np.cumsum([0, *map(len, rosters)])
        column = np.concatenate([c + start for c, start in zip(columns, starts, strict=False)])
        meters = np.concatenate([roster.meters for roster in rosters])
        feeders = np.concatenate([roster.feeder_names[roster.feeder_index] for roster in rosters])
        scale_w = np.concatenate([roster.scale_w for roster in rosters], dtype=np.int64)
        return pl.DataFrame(
            {
                "offset": np.repeat(list(frames), list(map(len, steps))),
                "meter": pl.Series(meters).cast(pl.String).cast(self._numbering.dtype)[column],
                "feeder": pl.Series(feeders).cast(pl.String)[column],
                "time_s": np.concatenate(steps) * self._interval_s,
                "readings": np.ones(len(column), np.int64),
                "watts": np.concatenate([f.watts for f in frames.values()], dtype=np.int64),
                "scale_squares_w2": scale_w[column] ** 2,
            }
        )

    def _see(self, meters: NDArray[np.uint32], steps: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Set the bits of distinct readings, and say which were not set before."""
        is_new = np.zeros(len(steps), bool)
        runs, bits = steps // _WORD_STEPS, np.uint64(1) << (steps % _WORD_STEPS).astype(np.uint64)
        order = np.argsort(runs, kind="stable")
        distinct, starts = np.unique(runs[order], return_index=True)
        for run, rows in zip(distinct.tolist(), np.split(order, starts[1:]), strict=False):
            words = self._seen.get(run, np.zeros(0, np.uint64))
            if (missing := int(meters[rows].max()) + 1 - len(words)) > 0:
                words = self._seen[run] = np.pad(words, (0, missing))
            is_new[rows] = words[meters[rows]] & bits[rows] == 0
            np.bitwise_or.at(words, meters[rows], bits[rows])
        return is_new

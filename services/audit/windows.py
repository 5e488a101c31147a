"""Checking windows. Both sides wait in temporary files, and are compared a few days at a time."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from hushmeter.ids import FLEET
from hushmeter.limits import MAX_SCALE_W
from hushmeter.units import DAY_S
from hushmeter.wire.messages import Windows
from services.audit.findings import SUMS, Findings, differing, side_by_side, table

ROWS_IN_MEMORY = 500_000
_KEY = ("feeder", "time_s")
_WINDOW = {"feeder": pl.String, "time_s": pl.Int64, **dict.fromkeys(SUMS, pl.Int64)}


class _SpilledRows:
    """A table with a `time_s` column that moves to disk as it grows."""

    def __init__(self, folder: Path, empty: pl.DataFrame) -> None:
        folder.mkdir()
        self._folder, self._empty = folder, empty
        self._files: list[Path] = []
        self._held: list[pl.DataFrame] = []
        self._held_rows = 0
        self.rows_by_day: Counter[int] = Counter()

    def add(self, rows: pl.DataFrame) -> None:
        self._held.append(rows)
        self._held_rows += len(rows)
        # A small table takes far more memory than its rows, so it counts as at least 100.
        if max(self._held_rows, 100 * len(self._held)) >= ROWS_IN_MEMORY:
            self.flush()

    def flush(self) -> None:
        rows = pl.concat([self._empty, *self._held]).sort("time_s", maintain_order=True)
        self._held, self._held_rows = [], 0
        self.rows_by_day.update(dict((rows["time_s"] // DAY_S).value_counts().iter_rows()))
        self._files.append(self._folder / f"{len(self._files)}.parquet")
        rows.write_parquet(self._files[-1], row_group_size=ROWS_IN_MEMORY // 16)

    def between(self, start_s: int, end_s: int) -> pl.LazyFrame:
        within = pl.col("time_s").is_between(start_s, end_s, closed="left")
        return pl.scan_parquet(self._files, glob=False).filter(within)


class WindowCheck:
    """A comparison of the published windows with the sums of every partition's readings."""

    def __init__(self, folder: Path, most_scale_w: int = MAX_SCALE_W) -> None:
        self._is_taken = pl.col("scale_squares_w2") <= most_scale_w**2
        self._published = _SpilledRows(
            folder / "published", table(_WINDOW | {"revision": pl.Int64})
        )
        self._expected = _SpilledRows(folder / "expected", table(_WINDOW | {"uncounted": pl.Int64}))

    def add_published(self, windows: Windows) -> None:
        """Take a record of the `aggregates` topic."""
        columns = vars(windows) | {"readings": windows.meters}
        schema = _WINDOW | {"revision": pl.Int64}
        self._published.add(pl.DataFrame({name: columns[name] for name in schema}, schema))

    def add_readings(self, readings: pl.DataFrame, counted_offset: int) -> None:
        """Take readings that count. The workers had come to `counted_offset` of their partition."""
        uncounted = (pl.col("offset") >= counted_offset).sum().cast(pl.Int64)
        readings = readings.filter(self._is_taken)
        self._expected.add(readings.group_by(_KEY).agg(pl.col(SUMS).sum(), uncounted=uncounted))

    def compare(self, findings: Findings, open_windows: int, from_s: int) -> None:
        """Report on the windows from `from_s` on."""
        self._published.flush()
        self._expected.flush()
        for start_s, end_s in self._spans_newest_first(from_s):
            expected = self._expected.between(start_s, end_s).group_by(_KEY).sum().collect()
            fleet = expected.with_columns(feeder=pl.lit(FLEET)).group_by(_KEY).sum()
            revisions = self._published.between(start_s, end_s).sort(
                "revision", maintain_order=True
            )
            published = revisions.unique(_KEY, keep="last").collect()
            both = side_by_side(pl.concat([expected, fleet]), published, _KEY)
            due = both.filter(pl.col("uncounted") == 0).sort("time_s", descending=True)
            # The workers said how many windows were open. Any more that are unpublished are lost.
            unpublished = pl.col("readings_published") == 0
            closed = due.filter(~unpublished | (unpublished.cum_sum() > open_windows))
            open_windows -= len(due) - len(closed)
            findings.windows += len(closed)
            findings.windows_in_flight += len(both) - len(closed)
            time = pl.from_epoch("time_s").dt.strftime("%Y-%m-%dT%H:%M:%SZ")
            wrong = differing(closed, _KEY, SUMS).with_columns(time=time).drop("time_s")
            findings.add_rows("window", wrong)

    def _spans_newest_first(self, from_s: int) -> Iterator[tuple[int, int]]:
        """Runs of whole days that each fit in memory, or are one day long."""
        rows_by_day = self._published.rows_by_day + self._expected.rows_by_day
        days = sorted((day for day in rows_by_day if day >= from_s // DAY_S), reverse=True)
        rows, newest = 0, None
        for day in days:
            rows, newest = rows + rows_by_day[day], day if newest is None else newest
            if rows >= ROWS_IN_MEMORY or day == days[-1]:
                yield max(day * DAY_S, from_s), (newest + 1) * DAY_S
                rows, newest = 0, None

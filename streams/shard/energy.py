"""Each meter's energy sums, by billing period and tariff band."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from hushmeter.deployment import Deployment
from hushmeter.ids import Ids
from hushmeter.limits import MAX_ID_BYTES
from hushmeter.periods import period_of, period_steps
from hushmeter.units import DAY_S
from hushmeter.wire.frames import Watts
from hushmeter.wire.messages import EnergyPage, Int64s
from streams.state.blocks import Blocks, with_room
from streams.state.sums import run_starts, runs

_PREFIX = "energy/"
_READINGS, _WATTS, _SCALE_SQUARES = range(3)
# Before compression, which can only help.
_PAGE_BYTES = 720_000


class Energy:
    """The sums of one shard's meters, for the periods that can still change."""

    def __init__(self, blocks: Blocks, deployment: Deployment, partition: int) -> None:
        self._blocks = blocks
        self._deployment = deployment
        self._partition = partition
        self._bands = len(deployment.tariff.bands) if deployment.tariff else 1
        self._page_meters = _PAGE_BYTES // (MAX_ID_BYTES + 24 * self._bands)
        # Late readings reach every band of every period in the horizon, so all stay unpacked.
        blocks.fewest_unpacked = self._bands * (deployment.horizon_s // (28 * DAY_S) + 3)
        self._periods = {
            period: self._steps_of(period)
            for period in {name.split("/")[1] for name in blocks.names(_PREFIX)}
        }

    @property
    def periods(self) -> list[str]:
        """The periods that have sums."""
        return sorted(self._periods)

    def add_grid(
        self,
        first_step: int,
        watts: Watts,
        present: NDArray[np.bool_] | None,
        slots: Int64s | slice,
        squares: Int64s,
        meters: int,
    ) -> None:
        """Add a row of `watts` for each step from `first_step`; the slots are distinct.

        `present` says which cells hold a reading, unless all do. The others hold 0 watts.
        """
        for name, rows in self._accounts(first_step + np.arange(len(watts))):
            chosen, sums = watts[rows], self._sums(name, meters)
            alone = len(chosen) == 1
            counts = len(chosen) if present is None else present[rows].sum(axis=0, dtype=np.int32)
            sums[_READINGS][slots] += counts
            # Two-byte readings are summed in four bytes where that is safe, which is quicker.
            wide = np.int32 if watts.itemsize == 2 and len(chosen) < 2**16 else np.int64
            sums[_WATTS][slots] += chosen[0] if alone else chosen.sum(axis=0, dtype=wide)
            sums[_SCALE_SQUARES][slots] += (
                squares if alone and present is None else squares * counts
            )
            self._blocks.put(name, {"sums": sums})

    def add(
        self, steps: Int64s, slots: Int64s, watts: Int64s, squares: Int64s, meters: int
    ) -> None:
        """Add readings that are sorted by step."""
        for name, rows in self._accounts(steps):
            sums = self._sums(name, meters)
            np.add.at(sums[_READINGS], slots[rows], 1)
            np.add.at(sums[_WATTS], slots[rows], watts[rows])
            np.add.at(sums[_SCALE_SQUARES], slots[rows], squares[rows])
            self._blocks.put(name, {"sums": sums})

    def clear(self, slots: Int64s) -> None:
        """Zero the sums of meters that are removed, since others will take their slots."""
        for name in self._blocks.names(_PREFIX):
            sums = self._sums(name, int(slots.max()) + 1)
            if sums[:, slots].any():
                sums[:, slots] = 0
                self._blocks.put(name, {"sums": sums})

    def pages(self, period: str, ids: Ids, version: int, final: bool) -> Iterator[EnergyPage]:
        """A copy of a period's sums, as they stand."""
        names = (f"{_PREFIX}{period}/{band}" for band in range(self._bands))
        sums = np.stack([self._sums(name, len(ids))[:, : len(ids)] for name in names], axis=1)
        for page, start in enumerate(range(0, len(ids), self._page_meters)):
            columns = slice(start, start + self._page_meters)
            yield EnergyPage(
                self._partition, page, period, version, final, ids[columns], *sums[:, :, columns]
            )

    def finish(self, floor: int, ids: Ids, version: int) -> list[EnergyPage]:
        """The final pages of the periods that lie wholly before `floor`, which are then dropped."""
        pages: list[EnergyPage] = []
        for period in self.periods:
            if self._periods[period].stop <= floor:
                pages += self.pages(period, ids, version, final=True)
                del self._periods[period]
                for name in self._blocks.names(f"{_PREFIX}{period}/"):
                    self._blocks.drop(name)
        return pages

    def _accounts(self, steps: Int64s) -> Iterator[tuple[str, slice | Int64s]]:
        """The block that each of these sorted steps is billed in, with its rows."""
        zone, interval_s = self._deployment.timezone, self._deployment.interval_s
        start = 0
        while start < len(steps):
            period = self._open_period(int(steps[start]))
            end = int(np.searchsorted(steps, self._periods[period].stop))
            if self._deployment.tariff is None or self._bands == 1:
                yield f"{_PREFIX}{period}/0", slice(start, end)
            else:
                firsts = run_starts(steps[start:end])
                bands = self._deployment.tariff.band_of(steps[start + firsts] * interval_s, zone)
                bands = np.repeat(bands.astype(np.int64), np.diff(firsts, append=end - start))
                order = np.argsort(bands, kind="stable")
                for band, rows in runs(bands[order]):
                    yield f"{_PREFIX}{period}/{band}", start + order[rows]
            start = end

    def _open_period(self, step: int) -> str:
        for period, steps in self._periods.items():
            if step in steps:
                return period
        period = period_of(step * self._deployment.interval_s, self._deployment.timezone)
        self._periods[period] = self._steps_of(period)
        return period

    def _steps_of(self, period: str) -> range:
        return period_steps(period, self._deployment.timezone, self._deployment.interval_s)

    def _sums(self, name: str, meters: int) -> Int64s:
        held = self._blocks.get(name)
        return with_room(np.zeros((3, 0), np.int64) if held is None else held["sums"], meters)

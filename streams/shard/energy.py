"""Each meter's energy sums, by billing period and rate, and the step of its first reading."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hushmeter.deployment import Deployment
from hushmeter.wire.energy_page import PRICES, price_layers
from hushmeter.wire.frames import Watts
from hushmeter.wire.messages import Int64s
from streams.shard.billing.by_period import ByPeriod
from streams.shard.billing.first_steps import FirstSteps
from streams.shard.billing.rates import OpenPeriod, ShardRates
from streams.state.blocks import Blocks, with_room
from streams.state.id_index import IdIndex
from streams.state.sums import run_starts, runs

_PREFIX = "energy/"
# The layers of a block. One for interval prices has those of `EnergyPage.priced` after them.
_READINGS, _WATTS, _SCALE_SQUARES, _PRICED = range(4)
_PRICED_LAYERS = 4
# Beside the sums, a record may work on a few blocks such as the settlements and first steps.
_OTHER_BLOCKS = 4


class Energy:
    """The sums of one shard's meters, for the periods that can still change."""

    def __init__(self, blocks: Blocks, deployment: Deployment, meters: IdIndex) -> None:
        self._blocks = blocks
        periods = {name.split("/")[1] for name in blocks.names(_PREFIX)}
        self.rates = ShardRates(blocks, deployment, periods)
        self._keep_unpacked()
        self.first = FirstSteps(blocks, meters)
        self.unwindowed = ByPeriod(blocks, "unwindowed/", "sums", np.zeros((_PRICED, 0), np.int64))
        if not self.first.was_stored:
            self._guess_first_steps()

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
        for name, rows, prices in self._by_rate(first_step + np.arange(len(watts))):
            chosen, sums = watts[rows], self._sums(name, meters, prices is not None)
            alone = len(chosen) == 1
            counts: Any = len(chosen)
            if present is not None:
                here = present[rows]
                counts = here[0].astype(np.int64) if alone else here.sum(axis=0, dtype=np.int32)
            sums[_READINGS][slots] += counts
            # Two-byte readings are summed in four bytes where that is safe, which is quicker.
            wide = np.int32 if watts.itemsize == 2 and len(chosen) < 2**16 else np.int64
            sums[_WATTS][slots] += chosen[0] if alone else chosen.sum(axis=0, dtype=wide)
            sums[_SCALE_SQUARES][slots] += (
                squares if alone and present is None else squares * counts
            )
            if prices is not None:
                seen = np.ones((len(chosen), 1), bool) if present is None else present[rows]
                sums[_PRICED : _PRICED + PRICES, slots] += prices[:PRICES] @ chosen
                sums[_PRICED + PRICES :, slots] += prices[PRICES:] @ seen
            self._blocks.put(name, {"sums": sums})
        self.first.see_grid(first_step, present, slots)

    def add(
        self, steps: Int64s, slots: Int64s, watts: Int64s, squares: Int64s, meters: int
    ) -> None:
        """Add readings that are sorted by step."""
        for name, rows, prices in self._by_rate(steps):
            sums, some = self._sums(name, meters, prices is not None), slots[rows]
            np.add.at(sums[_READINGS], some, 1)
            np.add.at(sums[_WATTS], some, watts[rows])
            np.add.at(sums[_SCALE_SQUARES], some, squares[rows])
            if prices is not None:
                prices[:PRICES] *= watts[rows]
                for layer, terms in zip(sums[_PRICED:], prices, strict=True):
                    np.add.at(layer, some, terms)
            self._blocks.put(name, {"sums": sums})
        self.first.see(steps, slots)

    def note_unwindowed(
        self, steps: Int64s, slots: Int64s, watts: Int64s, squares: Int64s, meters: int
    ) -> None:
        """Note that these readings, which have been added, are too noisy for the windows."""
        terms = np.column_stack([np.ones_like(watts), watts, squares])
        for period in self.rates.periods:
            if (rows := (steps >= period.steps.start) & (steps < period.steps.stop)).any():
                sums = self.unwindowed.get(period.name, meters)
                np.add.at(sums.T, slots[rows], terms[rows])
                self.unwindowed.put(period.name, sums)

    def open(self, step: int) -> OpenPeriod:
        """The period of a step. It has pages from now on, even with no reading."""
        period = self.rates.period_at(step)
        if not self._blocks.names(f"{_PREFIX}{period.name}/"):
            sums = self._sums(name := f"{_PREFIX}{period.name}/0", 1, False)
            self._blocks.put(name, {"sums": sums})
        return period

    def sums(self, period: OpenPeriod, meters: int) -> tuple[Int64s, Int64s | None]:
        """A copy of a period's readings, watts and squared scales by rate, and of its `priced`."""
        layers = _PRICED + (_PRICED_LAYERS if period.price_units is not None else 0)
        sums = np.zeros((layers, len(period.calendar.rates), meters), np.int64)
        for row in range(sums.shape[1]):
            if (held := self._blocks.get(f"{_PREFIX}{period.name}/{row}")) is not None:
                used = held["sums"][:, :meters]
                sums[: len(used), row, : used.shape[1]] = used
        return sums[:_PRICED], sums[_PRICED:] if layers > _PRICED else None

    def clear(self, slots: Int64s) -> None:
        """Zero the sums of meters that are removed, since others will take their slots."""
        for name in self._blocks.names(_PREFIX):
            sums = self._sums(name, int(slots.max()) + 1, False)
            if sums[:, slots].any():
                sums[:, slots] = 0
                self._blocks.put(name, {"sums": sums})
        self.first.clear(slots)

    def close(self, period: OpenPeriod) -> None:
        """Drop the sums of a period that is final."""
        for name in self._blocks.names(f"{_PREFIX}{period.name}/"):
            self._blocks.drop(name)
        self.rates.close(period)
        self._keep_unpacked()

    def _by_rate(self, steps: Int64s) -> Iterator[tuple[str, slice | Int64s, Int64s | None]]:
        """Each block that these sorted steps are billed in, its rows, and their `price_layers`."""
        start = 0
        while start < len(steps):
            period = self.rates.period_at(int(steps[start]))
            end = int(steps.searchsorted(period.steps.stop))
            calendar = period.calendar
            groups: list[tuple[int, Any]] = [(calendar.change_rates[0], slice(start, end))]
            if len(calendar.change_rates) > 1:
                firsts = run_starts(steps[start:end])
                rates = calendar.rows_at(steps[start + firsts])
                rates = np.repeat(rates, np.diff(firsts, append=end - start))
                order = np.argsort(rates, kind="stable")
                groups = [(rate, start + order[rows]) for rate, rows in runs(rates[order])]
            for rate, rows in groups:
                prices = None
                if period.price_units is not None and calendar.rates[rate].by_interval:
                    prices = price_layers(period.price_units[steps[rows] - period.steps.start])
                yield f"{_PREFIX}{period.name}/{rate}", rows, prices
            start = end

    def _sums(self, name: str, meters: int, by_interval: bool) -> Int64s:
        if (held := self._blocks.get(name)) is not None:
            return with_room(held["sums"], meters)
        self._keep_unpacked()
        layers = _PRICED + (_PRICED_LAYERS if by_interval else 0)
        return with_room(np.zeros((layers, 0), np.int64), meters)

    def _keep_unpacked(self) -> None:
        """Late readings reach every rate of every open period, so their blocks stay unpacked."""
        self._blocks.fewest_unpacked = len(self._blocks.names(_PREFIX)) + _OTHER_BLOCKS

    def _guess_first_steps(self) -> None:
        """Release 1 kept no first steps, and charged from the start of a meter's first period."""
        for period in self.rates.periods:
            for name in self._blocks.names(f"{_PREFIX}{period.name}/"):
                slots = np.flatnonzero(self._sums(name, 0, False)[_READINGS])
                self.first.see(np.full(len(slots), period.steps.start), slots)

"""The settlements that a shard has counted: the first for each meter and period stands."""

import numpy as np
from numpy.typing import NDArray

from hushmeter.wire.energy_page import BY_BAND, CONTRADICTED, READINGS, SETTLED_ROWS, SUMS
from hushmeter.wire.messages import Int64s
from hushmeter.wire.packing import Arrays
from hushmeter.wire.settlement import Settlements, band_check
from streams.shard.billing.rates import OpenPeriod
from streams.state.blocks import Blocks, with_room

_PREFIX = "settled/"
_SUMS = ("import_watts", "export_watts")


class SettledSums:
    """For each open period, its pages' `settled`, `import_watts` and `export_watts`."""

    def __init__(self, blocks: Blocks) -> None:
        self._blocks = blocks

    def add(self, period: OpenPeriod, settlements: Settlements, slots: Int64s, meters: int) -> None:
        """Keep the first settlement of each slot, and mark the slot if a later one differs."""
        arrays, sent = self._arrays(period, meters), _as_columns(period, settlements)
        _, firsts = np.unique(slots, return_index=True)
        firsts = firsts[arrays["settled"][READINGS, slots[firsts]] == 0]
        for name, array in arrays.items():
            array[:, slots[firsts]] = sent[name][:, firsts]
        differs = _differs(sent, {name: array[:, slots] for name, array in arrays.items()})
        arrays["settled"][CONTRADICTED, slots[differs]] = 1
        if len(firsts) or differs.any():
            self._blocks.put(_PREFIX + period.name, arrays)

    def columns(self, period: OpenPeriod, meters: int) -> Arrays:
        """A copy of a period's arrays; empty if no meter has settled."""
        if self._blocks.get(_PREFIX + period.name) is None:
            return {}
        return {name: a[:, :meters].copy() for name, a in self._arrays(period, meters).items()}

    def clear(self, slots: Int64s) -> None:
        """Forget the settlements of meters that are removed."""
        for name in self._blocks.names(_PREFIX):
            arrays = self._blocks.get(name) or {}
            for array in arrays.values():
                array[:, slots[slots < array.shape[1]]] = 0
            self._blocks.put(name, arrays)

    def close(self, period: OpenPeriod) -> None:
        """Drop the settlements of a period that is final."""
        self._blocks.drop(_PREFIX + period.name)

    def _arrays(self, period: OpenPeriod, meters: int) -> Arrays:
        held, bands = self._blocks.get(_PREFIX + period.name) or {}, len(period.calendar.bands)
        arrays = {}
        for name, rows in {"settled": SETTLED_ROWS, **dict.fromkeys(_SUMS, bands)}.items():
            array = with_room(held.get(name, np.zeros((rows, 0), np.int64)), meters)
            # Terms that came since may have brought more bands.
            short = rows - len(array)
            arrays[name] = np.pad(array, ((0, short), (0, 0))) if short else array
        return arrays


def _as_columns(period: OpenPeriod, new: Settlements) -> Arrays:
    """The settlements in the form in which they are kept."""
    span = range(new.start_s // new.interval_s, new.end_s // new.interval_s)
    rows = _rows_of_bands(period, new, span)
    details = (span.start, span.stop, new.readings, new.scale_w, len(new.bands), bool(rows))
    guesses = (0, 0) if new.guesses is None else new.guesses
    columns = {"settled": np.stack(np.broadcast_arrays(*details, *guesses, 0))}
    for name in _SUMS:
        columns[name] = np.zeros((len(period.calendar.bands), len(new)), np.int64)
        columns[name][rows or [0]] = getattr(new, name) if rows else getattr(new, name).sum(axis=0)
    return columns


def _differs(sent: Arrays, kept: Arrays) -> NDArray[np.bool_]:
    """Which settlements are not the kept ones. New terms can change whether bands are usable."""
    differs: NDArray[np.bool_] = (sent["settled"][:SUMS] != kept["settled"][:SUMS]).any(axis=0)
    by_band = (sent["settled"][BY_BAND] & kept["settled"][BY_BAND]) == 1
    for name in _SUMS:
        change = sent[name] - kept[name]
        differs |= (change.sum(axis=0) != 0) | (by_band & change.any(axis=0))
    return differs


def _rows_of_bands(period: OpenPeriod, settlements: Settlements, span: range) -> list[int]:
    """Where the home's bands stand among the period's; empty if they are not the same bands."""
    calendar = period.calendar
    if len(settlements.bands) == 1 or not set(settlements.bands) <= set(calendar.bands):
        return []
    if settlements.band_check is not None:
        rates = calendar.rows_at(np.arange(span.start, span.stop))
        if settlements.band_check != band_check([rate.band for rate in calendar.rates], rates):
            return []
    return [calendar.bands.index(band) for band in settlements.bands]

"""The settlements that a shard has counted: the first for each meter and period stands."""

import numpy as np

from hushmeter.wire.energy_page import READINGS
from hushmeter.wire.messages import Int64s
from hushmeter.wire.packing import Arrays
from hushmeter.wire.settlement import Settlements, band_check
from streams.shard.billing.rates import OpenPeriod
from streams.state.blocks import Blocks, with_room

_PREFIX = "settled/"
_DETAILS = 6


class SettledSums:
    """For each open period, its pages' `settled`, `import_watts` and `export_watts`."""

    def __init__(self, blocks: Blocks) -> None:
        self._blocks = blocks

    def add(self, period: OpenPeriod, settlements: Settlements, slots: Int64s, meters: int) -> None:
        """Keep those of the settlements that are the first of their slot."""
        arrays = self._arrays(period, meters)
        slots, columns = np.unique(slots, return_index=True)
        is_new = arrays["settled"][READINGS, slots] == 0
        slots, new = slots[is_new], settlements.take(columns[is_new])
        if not len(new):
            return
        span = range(new.start_s // new.interval_s, new.end_s // new.interval_s)
        rows = _rows_of_bands(period, new, span)
        details = (span.start, span.stop, new.readings, new.scale_w, len(new.bands), bool(rows))
        arrays["settled"][:, slots] = np.broadcast_arrays(*details)
        for name in ("import_watts", "export_watts"):
            if rows:
                arrays[name][np.ix_(rows, slots)] = getattr(new, name)
            else:
                arrays[name][0, slots] = getattr(new, name).sum(axis=0)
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
        for name, rows in (("settled", _DETAILS), ("import_watts", bands), ("export_watts", bands)):
            array = with_room(held.get(name, np.zeros((rows, 0), np.int64)), meters)
            # Terms that came since may have brought more bands.
            short = rows - len(array)
            arrays[name] = np.pad(array, ((0, short), (0, 0))) if short else array
        return arrays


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

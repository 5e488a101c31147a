"""Each home's true sums, to set beside its bill. They stay in the process that made them."""

import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.ids import Ids
from hushmeter.tariff.calendar import RateCalendar
from hushmeter.tariff.history import TariffHistory
from hushmeter.wire.energy_page import PRICES, EnergyPage, price_layers
from producers.recording import Block


class TrueBills:
    """A fleet's true sums by period and rate. `history` is the deployment's, if it has terms."""

    def __init__(
        self, meters: Ids, deployment: Deployment, history: TariffHistory | None = None
    ) -> None:
        self._meters, self._deployment = meters, deployment
        self._history = history or TariffHistory(deployment.tariff)
        self._pages: dict[str, EnergyPage] = {}

    def add(self, block: Block) -> None:
        """Count a block's readings."""
        deployment = self._deployment
        times_s = (block.first_step + np.arange(len(block.watts))) * deployment.interval_s
        start = 0
        while start < len(times_s):
            period = deployment.period_of(int(times_s[start]))
            stop = int(times_s.searchsorted(deployment.period_bounds_s(period)[1]))
            if period not in self._pages:
                self._pages[period] = self._empty_page(period)
            page = self._pages[period]
            assert page.calendar is not None
            rates, index, units = self._history.rates_at(
                times_s[start:stop], deployment.timezone, page.calendar.rates, deployment.interval_s
            )
            for rate in np.unique(index).tolist():
                rows = start + np.flatnonzero(index == rate)
                watts = block.watts[rows]
                counts = len(rows) if block.present is None else block.present[rows].sum(axis=0)
                page.readings[rate] += counts
                if page.exported_watts is not None and rates[rate].export_price_per_kwh is not None:
                    page.exported_watts[rate] -= np.minimum(watts, 0).sum(axis=0, dtype=np.int64)
                    watts = np.maximum(watts, 0)
                page.watts[rate] += watts.sum(axis=0, dtype=np.int64)
                if page.priced is not None and rates[rate].by_interval:
                    page.priced[:PRICES, rate] += (
                        price_layers(units[index == rate])[:PRICES] @ watts
                    )
            start = stop

    def pages(self) -> list[EnergyPage]:
        """The sums in the shape of the stream's, with no noise declared."""
        return [page for page in self._pages.values() if page.readings.any()]

    def _empty_page(self, period: str) -> EnergyPage:
        calendar = RateCalendar.of(self._history, self._deployment, period)
        shape = (len(calendar.rates), len(self._meters))
        has_export = any(rate.export_price_per_kwh is not None for rate in calendar.rates)
        by_interval = any(rate.by_interval for rate in calendar.rates)
        readings, watts, squares = np.zeros((3, *shape), np.int64)
        return EnergyPage(
            *(0, 0, period, 0, False, self._meters, readings, watts, squares),
            calendar=calendar,
            priced=np.zeros((4, *shape), np.int64) if by_interval else None,
            exported_watts=np.zeros(shape, np.int64) if has_export else None,
        )

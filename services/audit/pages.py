"""One partition's energy pages, as plain tables."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import polars as pl

from hushmeter.deployment import Deployment
from hushmeter.ids import decode_ids
from hushmeter.tariff.history import Rate, rates_of
from hushmeter.wire import energy_page as layout
from hushmeter.wire.energy_page import EnergyPage
from services.audit.findings import SUMS, table

BILL = ("meter", "period")
_BILL = dict.fromkeys(BILL, pl.String)
# `cost_units` is Σ price × watts over the intervals that have a price of their own.
RATE_SUMS = _BILL | {"band": pl.Int64, **dict.fromkeys(SUMS, pl.Int64), "cost_units": pl.Int128}
# A settlement has a row of totals, whose band is empty, and a row for each band.
SETTLED_VALUES = ("readings", "scale_w", "start_step", "end_step", "import_watts", "export_watts")
SETTLED = _BILL | {"band": pl.String, **dict.fromkeys(SETTLED_VALUES, pl.Int64)}


class PublishedBills:
    """The bills that one partition has published: each meter's newest page of each period."""

    def __init__(self, deployment: Deployment, pages: Iterable[EnergyPage]) -> None:
        newest: dict[tuple[str, int], EnergyPage] = {}
        for page in pages:
            if page.version >= newest.get((page.period, page.page), page).version:
                newest[page.period, page.page] = page
        self._pages = list(_without_moved_meters(newest.values()))
        self._own_rates = rates_of(deployment.tariff)
        schema: dict[str, Any] = _BILL | dict.fromkeys(
            ("version", "retired_step", "by_band"), pl.Int64
        )
        schema |= {"final": pl.Boolean}
        # A row for each bill. A page holds exactly the records before its `version`.
        self.bills = table(schema, list(map(_bill_columns, self._pages)))

    def rates(self) -> list[Rate]:
        """Every rate that a page sums under, the deployment's own first."""
        added = (rate for page in self._pages if page.calendar for rate in page.calendar.rates)
        return list(dict.fromkeys([*self._own_rates, *added]))

    def sums(self, rates: list[Rate]) -> pl.DataFrame:
        """The sums of readings, where `band` is a place in `rates`."""
        parts = []
        for page in self._pages:
            meters = pl.Series(decode_ids(page.meters), dtype=pl.String)
            for row, rate in enumerate(page.calendar.rates if page.calendar else self._own_rates):
                cost_units: Any = 0
                if page.priced is not None:
                    high, low = page.priced[[layout.COST_HIGH, layout.COST_LOW], row]
                    whole = pl.lit(high).cast(pl.Int128) * 2**layout.PRICE_SPLIT_BITS + pl.lit(low)
                    cost_units = pl.select(whole).to_series()
                key = {"meter": meters, "period": page.period, "band": rates.index(rate)}
                sums = {name: getattr(page, name)[row] for name in SUMS}
                parts.append(key | sums | {"cost_units": cost_units})
        return table(RATE_SUMS, parts)

    def settlements(self) -> pl.DataFrame:
        """The settlements, in the form of `SETTLED`."""
        parts = []
        for page in self._pages:
            if page.settled is None or page.import_watts is None or page.export_watts is None:
                continue
            rates = page.calendar.rates if page.calendar else self._own_rates
            bands = dict.fromkeys(rate.band for rate in rates)
            rows = [layout.READINGS, layout.SCALE_W, layout.START_STEP, layout.END_STEP]
            details = dict(zip(SETTLED_VALUES, page.settled[rows], strict=False))
            key = {"meter": decode_ids(page.meters), "period": page.period}
            parts += settled_rows(key | details, bands, page.import_watts, page.export_watts)
        return table(SETTLED, parts).filter(pl.col("readings") > 0)


def settled_rows(
    details: dict[str, Any], bands: Iterable[str], import_watts: Any, export_watts: Any
) -> list[dict[str, Any]]:
    """Parts of a `SETTLED` table, from sums with a row for each band."""
    sums = [("", import_watts.sum(axis=0), export_watts.sum(axis=0))]
    sums += [row for row in zip(bands, import_watts, export_watts, strict=True) if row[0]]
    return [details | {"band": b, "import_watts": i, "export_watts": e} for b, i, e in sums]


def _bill_columns(page: EnergyPage) -> dict[str, Any]:
    service, settled = page.service, page.settled
    return {
        "meter": decode_ids(page.meters),
        "period": page.period,
        "version": page.version,
        "final": page.final,
        "retired_step": layout.NOT_RETIRED if service is None else service[layout.RETIRED_STEP],
        "by_band": 0 if settled is None else settled[layout.BY_BAND],
    }


def _without_moved_meters(pages: Iterable[EnergyPage]) -> Iterator[EnergyPage]:
    """The pages that still have meters, each without those that a newer page of its period has."""
    period, taken = "", set[bytes]()
    for page in sorted(pages, key=lambda page: (page.period, -page.version)):
        if page.period != period:
            period, taken = page.period, set()
        meters = page.meters.tolist()
        stays = np.array([meter not in taken for meter in meters], bool)
        taken.update(meters)
        if stays.any():
            yield page if stays.all() else page.take(stays)

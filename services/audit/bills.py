"""Checking one partition's bills: their sums by rate, and their settlements."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from hushmeter.deployment import Deployment
from hushmeter.ids import decode_ids
from hushmeter.tariff.history import TariffHistory, TariffTerms
from hushmeter.tariff.model import NO_PRICE
from hushmeter.wire.controls import Retire
from hushmeter.wire.settlement import Settlements
from services.audit.findings import SUMS, Findings, differing, side_by_side, table
from services.audit.pages import (
    BILL,
    RATE_SUMS,
    SETTLED,
    SETTLED_VALUES,
    PublishedBills,
    settled_rows,
)
from services.audit.retirements import RetirementCheck

_BAND = (*BILL, "band")
_VALUES = (*SUMS, "cost_units")


class BillCheck:
    """A comparison of published bills with what the partition's records, in order, add up to.

    The published bills hold at least the records before `saved_offset`. `terms` are those that
    were added before the first record.
    """

    def __init__(
        self,
        deployment: Deployment,
        published: PublishedBills,
        saved_offset: int,
        terms: Iterable[TariffTerms] = (),
    ) -> None:
        self._deployment, self._published, self._saved_offset = deployment, published, saved_offset
        self.tariffs = TariffHistory(deployment.tariff, terms)
        self._rates = published.rates()
        self._sums = table(RATE_SUMS)
        self._settlements = [table(SETTLED | {"offset": pl.Int64})]
        self.retirements = RetirementCheck(deployment, saved_offset)

    def add_readings(self, readings: pl.DataFrame) -> None:
        """Take the next readings that count, and sum them under the terms that are known by now."""
        self.retirements.see_counted(readings)
        times_s = np.sort(readings["time_s"].unique().to_numpy())
        zone, interval_s = self._deployment.timezone, self._deployment.interval_s
        rated = self.tariffs.rates_at(times_s, zone, self._rates, interval_s)
        self._rates = list(rated.rates)
        periods = list(map(self._deployment.period_of, times_s.tolist()))
        calendar = pl.DataFrame(
            {
                "time_s": times_s,
                "period": pl.Series(periods, dtype=pl.String),
                "band": rated.index,
                "price_units": np.where(rated.price_units == NO_PRICE, 0, rated.price_units),
            }
        )
        cost_units = pl.col("price_units").cast(pl.Int128) * pl.col("watts")
        due = self._due(readings.join(calendar, on="time_s"))
        sums = due.group_by(_BAND).agg(pl.col(SUMS).sum(), cost_units=cost_units.sum())
        self._sums = pl.concat([self._sums, sums.cast({"meter": pl.String})]).group_by(_BAND).sum()

    def add_settlements(self, offset: int, settlements: Settlements) -> None:
        """Take a record of settlements that was not rejected."""
        details = {
            "offset": offset,
            "meter": decode_ids(settlements.meters),
            "period": self._deployment.period_of(settlements.start_s),
            "readings": settlements.readings,
            "scale_w": settlements.scale_w,
            "start_step": settlements.start_s // settlements.interval_s,
            "end_step": settlements.end_s // settlements.interval_s,
        }
        sums = (settlements.import_watts, settlements.export_watts)
        rows = table(self._settlements[0].schema, settled_rows(details, settlements.bands, *sums))
        if self.retirements.erased:
            # Those of erased meters are dropped with no rejection, so only a bill shows otherwise.
            billed = rows.filter(pl.col("meter").is_in(self.retirements.erased)).join(
                self._published.bills, on=BILL, how="semi"
            )
            self.retirements.see_counted(billed.with_columns(time_s=settlements.start_s))
            rows = rows.filter(~pl.col("meter").is_in(self.retirements.erased))
        self._settlements.append(rows)

    def retire(self, offset: int, retire: Retire) -> None:
        """Take a retirement. An erasure drops all that the meters have so far."""
        self.retirements.add(offset, retire)
        if retire.erase:
            stays = ~pl.col("meter").is_in(retire.meters)
            self._sums = self._sums.filter(stays)
            self._settlements = [pl.concat(self._settlements).filter(stays)]

    def compare(self, findings: Findings, from_s: int) -> None:
        """Report on the periods that start from `from_s` on, and on every erasure."""
        published = self._published.sums(self._rates)
        tables = (self._sums, published, *self._settlements)
        periods = pl.concat([rows["period"] for rows in tables]).unique()
        whole = [p for p in periods if self._deployment.period_bounds_s(p)[0] >= from_s]
        checked = pl.col("period").is_in(whole) & ~pl.col("meter").is_in(self.retirements.erased)

        both = side_by_side(self._sums, published, _BAND).filter(checked)
        summed = both.filter(pl.col("readings") + pl.col("readings_published") != 0)
        findings.bills += summed.n_unique(BILL)
        findings.add_rows("bill", differing(both, _BAND, _VALUES))
        self._compare_settlements(findings, checked)
        self.retirements.compare(findings, self._published.bills, has_every_record=not from_s)

    def _compare_settlements(self, findings: Findings, checked: pl.Expr) -> None:
        sent = self._due(pl.concat(self._settlements))
        first = sent.filter(pl.col("offset") == pl.col("offset").min().over(BILL))
        expected = first.unique(_BAND, keep="first").select(*SETTLED)
        both = side_by_side(expected, self._published.settlements(), _BAND).filter(checked)
        # Bands are compared only where the bill is priced by them, and either side has energy.
        both = both.join(self._published.bills.select(*BILL, "by_band"), on=BILL, how="left")
        has_energy = pl.any_horizontal(pl.col("^(im|ex)port_watts.*$") != 0)
        both = both.filter((pl.col("band") == "") | ((pl.col("by_band") == 1) & has_energy))
        findings.settlements += both.n_unique(BILL)
        findings.add_rows("settlement", differing(both, _BAND, SETTLED_VALUES))

    def _due(self, rows: pl.DataFrame) -> pl.DataFrame:
        """The rows whose records the published bills should hold."""
        if (rows["offset"] < self._saved_offset).all():
            return rows
        versions = self._published.bills.select(*BILL, "version")
        rows = rows.cast({"meter": pl.String}).join(
            versions, on=BILL, how="left", maintain_order="left"
        )
        return rows.filter(pl.col("offset") < pl.max_horizontal("version", self._saved_offset))

"""Checking that retired meters are refused and marked, and that erased ones are gone."""

from typing import NamedTuple

import polars as pl

from hushmeter.deployment import Deployment
from hushmeter.wire.controls import Retire
from hushmeter.wire.energy_page import NOT_RETIRED
from services.audit.findings import Findings, differing
from services.audit.pages import BILL


class _Retirement(NamedTuple):
    """A meter's retirement in force, and the offset of the record that made it."""

    step: int
    erased: bool
    offset: int


class RetirementCheck:
    """A check of one partition's retirements, which takes its records in order.

    A worker may forget a retirement once the horizon has passed it. The id is then free, and a
    meter that uses it is a new one.
    """

    def __init__(self, deployment: Deployment, saved_offset: int) -> None:
        self._deployment, self._saved_offset = deployment, saved_offset
        self._retired: dict[str, _Retirement] = {}
        self._newest_step = 0
        # Meters that had a reading counted when it should have been refused.
        self._not_refused: set[str] = set()

    @property
    def erased(self) -> list[str]:
        """The meters that are erased and have not come back."""
        return [meter for meter, retirement in self._retired.items() if retirement.erased]

    def add(self, offset: int, retire: Retire) -> None:
        """Take a retirement. A later one moves the time; an erasure only brings it forward."""
        new = _Retirement(-(-retire.time_s // self._deployment.interval_s), retire.erase, offset)
        for meter in retire.meters:
            old = self._retired.get(meter, new._replace(erased=False))
            if not old.erased:
                step = min(old.step, new.step) if retire.erase else new.step
                self._retired[meter] = new._replace(step=step)

    def see_step(self, step: int) -> None:
        """Note a step that the feed has reached."""
        self._newest_step = max(self._newest_step, step)

    def see_counted(self, rows: pl.DataFrame) -> None:
        """Take the `meter`, `time_s` and `offset` of input that the workers did not refuse."""
        steps = pl.col("time_s") // self._deployment.interval_s
        self.see_step(rows.select(steps.max()).item() or 0)
        if not self._retired:
            return
        saved = rows.filter(pl.col("offset") < self._saved_offset)
        newest = saved.group_by("meter").agg(steps.max()).cast({"meter": pl.String})
        for meter, step in newest.filter(pl.col("meter").is_in(list(self._retired))).iter_rows():
            retirement = self._retired[meter]
            if retirement.erased or step >= retirement.step:
                if self._may_be_forgotten(retirement):
                    del self._retired[meter]
                else:
                    self._not_refused.add(meter)

    def compare(self, findings: Findings, bills: pl.DataFrame, has_every_record: bool) -> None:
        """Report on the published `bills`, as `PublishedBills` gives them."""
        findings.retirements += len(self._retired)
        not_refused = pl.DataFrame({"meter": sorted(self._not_refused)}, {"meter": pl.String})
        findings.add_rows("counted_after_retirement", not_refused)

        schema = {"meter": pl.String, "step": pl.Int64, "erased": pl.Boolean, "offset": pl.Int64}
        rows = [(m, *r, self._may_be_forgotten(r)) for m, r in self._retired.items()]
        retired = pl.DataFrame(rows, schema | {"lapsed": pl.Boolean}, orient="row")
        both = bills.join(retired, on="meter", how="left")
        is_saved = pl.col("offset") < self._saved_offset
        findings.add_rows("erasure", both.filter(is_saved, "erased").select(BILL).sort(BILL))

        # A final bill keeps what was known then. A retirement that Kafka has deleted is not known.
        in_force = (is_saved & ~pl.col("erased") & ~pl.col("lapsed")).fill_null(has_every_record)
        marks = both.filter(in_force, ~pl.col("final")).with_columns(
            retired_step=pl.col("step").fill_null(NOT_RETIRED),
            retired_step_published="retired_step",
        )
        findings.add_rows("retirement", differing(marks, BILL, ["retired_step"]))

    def _may_be_forgotten(self, retirement: _Retirement) -> bool:
        return self._newest_step >= retirement.step + self._deployment.horizon_steps

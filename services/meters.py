"""The list of meters, from the energy pages: where each one is, and how well it reports."""

from collections.abc import Iterable
from typing import TextIO

import numpy as np
import polars as pl

from hushmeter.deployment import Deployment
from hushmeter.wire.energy_page import (
    FIRST_STEP,
    LAST_STEP,
    NOT_RETIRED,
    READINGS,
    RETIRED_STEP,
    EnergyPage,
)
from services.billing.output import LIKE_A_FORMULA, printable
from services.view.layout import UPLOADED_BY_S

# A meter is silent once it lacks as many windows as it takes to raise `coverage_low`.
_SILENT_STEPS = 3
# The share of readings, and whether a meter settles, are over the newest periods.
_RECENT_PERIODS = 2
_TITLES = ("Meter", "Feeder", "Newest reading", "Received", "Noise scale, W", "Settles", "Silent")


def list_meters(pages: Iterable[EnergyPage], deployment: Deployment, clock_s: int) -> pl.DataFrame:
    """A row for each meter in service when the fleet's clock is at `clock_s`, sorted by id."""
    interval_s, clock = deployment.interval_s, clock_s // deployment.interval_s
    tables = [_rows(page, deployment.period_steps(page.period), clock) for page in pages]
    if not tables:
        none = np.zeros((1, 0), np.int64)
        empty = EnergyPage(0, 0, "", 0, False, np.empty(0, "S1"), none, none, none)
        tables = [_rows(empty, range(0), clock)]
    # While its partition's pages are being replaced, a meter can be on two. The newer stands.
    rows = (
        pl.concat(tables)
        .sort("start", "version")
        .unique(["meter", "start"], keep="last", maintain_order=True)
    )
    begun = rows["start"].filter(rows["start"] <= clock).unique().sort()
    is_recent = pl.col("start") >= (begun.tail(_RECENT_PERIODS).min() or 0)
    meters = rows.group_by("meter").agg(
        pl.col("feeder", "batched", "retired").last(),
        pl.col("newest").max(),
        pl.col("noise_scale_w").drop_nulls().last(),
        readings=(pl.col("readings") * is_recent).sum(),
        due=(pl.col("due") * is_recent).sum(),
        settles=(pl.col("settled") & is_recent).any(),
    )
    waited = pl.when("batched").then(UPLOADED_BY_S // interval_s).otherwise(0) + _SILENT_STEPS
    return (
        meters.filter(pl.col("retired") > clock)
        .sort("meter")
        .select(
            "meter",
            "feeder",
            newest_reading=pl.from_epoch(pl.col("newest") * interval_s).dt.strftime(
                "%Y-%m-%dT%H:%M:%SZ"
            ),
            received_share=(pl.col("readings") / pl.col("due").clip(1)).clip(0, 1).round(4),
            noise_scale_w="noise_scale_w",
            settles="settles",
            silent=clock - pl.col("newest").fill_null(0) > waited,
        )
    )


def _rows(page: EnergyPage, steps: range, clock: int) -> pl.DataFrame:
    """What one page says of its meters. What an earlier release's page lacks is null."""
    count, readings = len(page.meters), page.readings.sum(axis=0)
    first, last, retired = np.repeat([[steps.start], [0], [NOT_RETIRED]], count, axis=1)
    if page.service is not None:
        first, last, retired = page.service[[FIRST_STEP, LAST_STEP, RETIRED_STEP]]
    scale_w = np.sqrt(page.scale_squares_w2.sum(axis=0) / readings.clip(min=1))
    if page.scale_w is not None:
        scale_w = np.where(page.scale_w, page.scale_w, scale_w)
    nobody = np.zeros(count, bool)
    return pl.DataFrame(
        {
            "meter": page.meters,
            "feeder": np.zeros(count, "S1") if page.feeders is None else page.feeders,
            "start": np.full(count, steps.start),
            "version": np.full(count, page.version),
            "newest": last,
            "retired": retired,
            "readings": readings,
            "due": (min(steps.stop, clock + 1) - first.clip(min=steps.start)).clip(min=0),
            "noise_scale_w": np.rint(scale_w).astype(np.int64),
            "settled": nobody if page.settled is None else page.settled[READINGS] > 0,
            "batched": nobody if page.batched is None else page.batched,
        }
    ).with_columns(
        pl.col("meter").cast(pl.String),
        pl.col("feeder").cast(pl.String).replace("", None),
        # A page knows only that a step outside its period is before it, or after it.
        newest=pl.when(pl.col("newest").is_between(steps.start, steps.stop - 1)).then("newest"),
        noise_scale_w=pl.when(pl.col("readings") > 0).then("noise_scale_w"),
    )


def write_meters(meters: pl.DataFrame, out: TextIO, format: str) -> None:
    """Write the list as a table for people, as CSV, or as a JSON array."""
    ids = pl.col("meter", "feeder")
    if format == "json":
        out.write(f"{meters.write_json()}\n")
    elif format == "csv":
        safe = meters.with_columns(ids.str.replace(f"^({LIKE_A_FORMULA})", "'$1"))
        out.write(
            safe.write_csv(quote_style="non_numeric" if _has_separators(meters) else "necessary")
        )
    else:
        yes_or_no = pl.col(pl.Boolean).replace_strict({True: "yes", False: "no"})
        share = pl.format("{}%", (pl.col("received_share") * 100).round(1)).alias("received_share")
        cells = meters.with_columns(yes_or_no, share).cast(pl.String).fill_null("-")
        cells = pl.concat([pl.DataFrame([_TITLES], cells.schema, orient="row"), cells])
        padded = (pl.col(c.name).str.pad_end(c.str.len_chars().max()) for c in cells)  # type: ignore[arg-type]
        lines = cells.select(pl.concat_str(padded, separator="  ").str.strip_chars_end(" "))
        out.writelines(f"{printable(line)}\n" for line in lines.to_series())


def _has_separators(meters: pl.DataFrame) -> bool:
    """Whether an id has a semicolon or an outer space, which a spreadsheet may split at or drop."""
    found = pl.any_horizontal(pl.col("meter", "feeder").str.contains(r";|^\s|\s$")).any()
    return bool(meters.select(found).item())

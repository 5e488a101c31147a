"""Recomputes bills and windows from the readings topic, and compares them with what was published.

It shares only the record decoders with the streams: here every reading is a row of a table, the
first for each meter and step stands, and the sums are plain group-bys.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from hushmeter.deployment import Deployment
from hushmeter.errors import DecodeError
from hushmeter.ids import FLEET, decode_ids
from hushmeter.kafka import topics
from hushmeter.kafka.clients import Record, read_topic, topic_offsets
from hushmeter.kafka.connection import Connection
from hushmeter.limits import MAX_LEAD_S
from hushmeter.periods import period_bounds_s, period_of
from hushmeter.units import format_time, parse_time_s
from hushmeter.wire.energy_page import EnergyPage
from hushmeter.wire.frames import Frame
from hushmeter.wire.messages import Rejection, Status, Windows, decode_json

_SUMS = ["readings", "watts", "scale_squares_w2"]
_WINDOW = ["feeder", "time_s"]
_BILL = ["meter", "period", "band"]
_TEXT = ("meter", "feeder", "period")


@dataclass
class Findings:
    """What an audit compared, what it could not, and every difference."""

    readings: int = 0
    bills: int = 0
    windows: int = 0
    # Windows that are open, or have readings that the workers had yet to count.
    windows_in_flight: int = 0
    # Kafka has deleted old readings, so nothing before this time is compared.
    checked_from: str | None = None
    differences: list[dict[str, Any]] = field(default_factory=list)


def audit(connection: Connection, deployment: Deployment, status: Status) -> Findings:
    """Audit the results as they stand. `status` must have been read before this is called.

    Results are read before readings, so every reading in them is seen; the feed may go on.
    """
    windows = _published_windows(connection)
    pages = _published_pages(connection)
    offsets = topic_offsets(connection, topics.READINGS)
    rejections = _rejections(connection)
    findings, from_s, totals = Findings(), 0, []
    # One partition at a time, since a meter's readings are all in one.
    for shard in status.shards:
        held = offsets[shard.partition]
        records = list(read_topic(connection, topics.READINGS, {shard.partition: held}))
        shard_from_s = 0
        if held.start:
            deleted_s = records[0].timestamp_ms // 1000 if records else status.sent_ms // 1000
            shard_from_s = deleted_s + MAX_LEAD_S + 1
        from_s = max(from_s, shard_from_s)
        readings = _counted(records, rejections[shard.partition], deployment)
        findings.readings += len(readings)
        _check_bills(
            findings, readings, pages[shard.partition], shard.saved_offset, deployment, shard_from_s
        )
        uncounted = (pl.col("offset") >= shard.offset).sum().alias("uncounted")
        totals.append(readings.group_by(_WINDOW).agg(pl.col(_SUMS).sum(), uncounted))
    findings.checked_from = format_time(from_s) if from_s else None
    _check_windows(findings, pl.concat(totals), windows, status.open_windows, from_s)
    return findings


def _table(columns: list[str], parts: list[dict[str, Any]]) -> pl.DataFrame:
    schema = {name: pl.String if name in _TEXT else pl.Int64 for name in columns}
    frames = (pl.DataFrame(part).select(columns).cast(schema) for part in parts)  # type: ignore[arg-type]
    return pl.concat([pl.DataFrame(schema=schema), *frames])


def _counted(
    records: list[Record], rejections: list[Rejection], deployment: Deployment
) -> pl.DataFrame:
    """One partition's readings that count: not rejected, and first for their meter and time."""
    unreadable = {rejection.offset for rejection in rejections if not rejection.readings}
    parts = []
    for record in records:
        try:
            frame = Frame.decode(record.value)
        except DecodeError:
            continue
        if record.offset not in unreadable:
            steps, columns = frame.steps_and_columns()
            roster = frame.roster
            parts.append(
                {
                    "offset": np.full(len(frame), record.offset),
                    "meter": pl.Series(decode_ids(roster.meters)).gather(columns),
                    "feeder": pl.Series(decode_ids(roster.feeder_names)).gather(
                        roster.feeder_index[columns]
                    ),
                    "time_s": steps * frame.interval_s,
                    "readings": np.ones(len(frame), np.int64),
                    "watts": frame.watts,
                    "scale_squares_w2": roster.scale_w[columns].astype(np.int64) ** 2,
                }
            )
    name = ["offset", "meter", *_WINDOW]
    refused = [
        {
            "offset": [rejection.offset] * len(rejection.readings),
            "meter": [reading.meter for reading in rejection.readings],
            "feeder": [reading.feeder for reading in rejection.readings],
            "time_s": [parse_time_s(reading.time) for reading in rejection.readings],
        }
        for rejection in rejections
        if rejection.readings
    ]
    readings = _table([*name, *_SUMS], parts).join(
        _table(name, refused), on=name, how="anti", maintain_order="left"
    )
    readings = readings.unique(["meter", "time_s"], keep="first")

    times_s, zone = readings["time_s"].unique().to_numpy(), deployment.timezone
    calendar = {
        "time_s": times_s,
        "period": [period_of(time_s, zone) for time_s in times_s.tolist()],
        "band": deployment.tariff.band_of(times_s, zone)
        if deployment.tariff and len(times_s)
        else 0 * times_s,
    }
    return readings.join(_table(list(calendar), [calendar]), on="time_s")


def _check_bills(
    findings: Findings,
    readings: pl.DataFrame,
    pages: list[EnergyPage],
    saved_offset: int,
    deployment: Deployment,
    from_s: int,
) -> None:
    parts = [
        {
            "meter": decode_ids(page.meters),
            "period": [page.period] * len(page.meters),
            "band": np.full(len(page.meters), band),
            "version": np.full(len(page.meters), page.version),
            **{name: getattr(page, name)[band] for name in _SUMS},
        }
        for page in pages
        for band in range(len(page.watts))
    ]
    published = _table([*_BILL, "version", *_SUMS], parts)
    # A page holds the readings before its version, and at least those that the shard has saved.
    due = readings.join(published.select(*_BILL, "version"), on=_BILL, how="left").filter(
        pl.col("offset") < pl.max_horizontal("version", pl.lit(saved_offset))
    )
    both = _side_by_side(due.group_by(_BILL).agg(pl.col(_SUMS).sum()), published, _BILL)
    whole = [
        p for p in both["period"].unique() if period_bounds_s(p, deployment.timezone)[0] >= from_s
    ]
    both = both.filter(
        pl.col("period").is_in(whole), pl.col("readings") + pl.col("readings_published") != 0
    )
    findings.bills += both.n_unique(["meter", "period"])
    findings.differences += _differences("bill", both, _BILL)


def _check_windows(
    findings: Findings,
    totals: pl.DataFrame,
    published: pl.DataFrame,
    open_windows: int,
    from_s: int,
) -> None:
    totals = pl.concat([totals, totals.with_columns(feeder=pl.lit(FLEET))]).group_by(_WINDOW).sum()
    both = _side_by_side(totals, published, _WINDOW).filter(pl.col("time_s") >= from_s)
    settled = both.filter(pl.col("uncounted") == 0).sort("time_s", descending=True)
    # The streams said how many windows were open; any more that are unpublished are lost.
    unpublished = pl.col("readings_published") == 0
    settled = settled.filter(~unpublished | (unpublished.cum_sum() > open_windows))
    findings.windows, findings.windows_in_flight = len(settled), len(both) - len(settled)
    for difference in _differences("window", settled, _WINDOW):
        difference["time"] = format_time(difference.pop("time_s"))
        findings.differences.append(difference)


def _side_by_side(expected: pl.DataFrame, published: pl.DataFrame, key: list[str]) -> pl.DataFrame:
    return expected.join(
        published, on=key, how="full", coalesce=True, suffix="_published"
    ).fill_null(0)


def _differences(kind: str, both: pl.DataFrame, key: list[str]) -> Iterator[dict[str, Any]]:
    differs = pl.any_horizontal(pl.col(name) != pl.col(f"{name}_published") for name in _SUMS)
    for row in both.filter(differs).sort(key).iter_rows(named=True):
        yield {
            "kind": kind,
            **{name: row[name] for name in key},
            "expected": {name: row[name] for name in _SUMS},
            "published": {name: row[f"{name}_published"] for name in _SUMS},
        }


def _published_windows(connection: Connection) -> pl.DataFrame:
    batches = (Windows.decode(record.value) for record in read_topic(connection, topics.AGGREGATES))
    parts = [vars(batch) | {"readings": batch.meters} for batch in batches]
    windows = _table([*_WINDOW, "revision", *_SUMS], parts)
    return windows.sort("revision", maintain_order=True).unique(_WINDOW, keep="last")


def _published_pages(connection: Connection) -> dict[int, list[EnergyPage]]:
    newest: dict[tuple[int, str, int], EnergyPage] = {}
    for record in read_topic(connection, topics.ENERGY):
        if record.value:
            page = EnergyPage.decode(record.value)
            key = (page.partition, page.period, page.page)
            if key not in newest or page.version >= newest[key].version:
                newest[key] = page
    by_partition = defaultdict(list)
    for page in newest.values():
        by_partition[page.partition].append(page)
    return by_partition


def _rejections(connection: Connection) -> dict[int, list[Rejection]]:
    by_partition = defaultdict(list)
    for record in read_topic(connection, topics.REJECTED):
        rejection = decode_json(record.value, Rejection)
        if rejection.topic == connection.topic(topics.READINGS):
            by_partition[rejection.partition].append(rejection)
    return by_partition

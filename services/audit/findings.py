"""An audit's result, and the comparison of two tables that most of it comes from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import polars as pl

# What both a bill and a window sum over their readings.
SUMS = ("readings", "watts", "scale_squares_w2")
MAX_LISTED = 100_000


@dataclass
class Findings:
    """An audit's report: what it compared, what it could not, and the differences."""

    readings: int = 0
    bills: int = 0
    windows: int = 0
    settlements: int = 0
    retirements: int = 0
    # Windows that are open, or have readings that the workers had yet to count.
    windows_in_flight: int = 0
    # Kafka has deleted old readings, so nothing before this time is compared.
    checked_from: str | None = None
    differences: list[dict[str, Any]] = field(default_factory=list)
    # Differences past the first `MAX_LISTED` are only counted.
    differences_unlisted: int = 0
    # With the check of noise: the meters that fail it, and how many meters declare each scale.
    too_little_noise: list[dict[str, Any]] | None = None
    declared_scales: list[dict[str, Any]] | None = None

    def add_rows(self, kind: str, rows: pl.DataFrame) -> None:
        """Report each row as a difference."""
        listed = rows.head(max(MAX_LISTED - len(self.differences), 0))
        self.differences += [{"kind": kind, **row} for row in listed.iter_rows(named=True)]
        self.differences_unlisted += len(rows) - len(listed)


def table(schema: Mapping[str, Any], parts: Sequence[Mapping[str, Any]] = ()) -> pl.DataFrame:
    """One table from `parts`, which map each column to its values or to one value for all rows."""
    tables = (pl.DataFrame({name: part[name] for name in schema}) for part in parts)
    return pl.concat([pl.DataFrame(schema=schema), *(t.cast(pl.Schema(schema)) for t in tables)])


def side_by_side(
    expected: pl.DataFrame, published: pl.DataFrame, key: Sequence[str]
) -> pl.DataFrame:
    """Both tables' rows by `key`, with `_published` on the second's columns and 0 where absent."""
    return expected.join(
        published, on=key, how="full", coalesce=True, suffix="_published"
    ).fill_null(0)


def differing(both: pl.DataFrame, key: Sequence[str], values: Sequence[str]) -> pl.DataFrame:
    """The rows of `side_by_side` whose `values` differ, as `key`, `expected` and `published`."""
    published = {name: pl.col(f"{name}_published") for name in values}
    differs = pl.any_horizontal(pl.col(name) != other for name, other in published.items())
    return (
        both.filter(differs)
        .sort(key)
        .select(
            *key,
            expected=pl.struct(values),
            published=pl.struct(other.alias(name) for name, other in published.items()),
        )
    )

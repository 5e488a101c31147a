"""Parquet and JSON lines, read by Polars and handed on as CSV, so that every check applies."""

import io
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import accumulate

import polars as pl
import polars.selectors as cs
import thriftpy2
from thriftpy2.protocol import TCompactProtocol

from hushmeter.errors import InputError
from producers.files.formats.source import Source, split_lines
from producers.files.report import Report, quoted

_POLARS_ERRORS = (pl.exceptions.PolarsError, pl.exceptions.PanicException)
_BATCH_CELLS = 1_000_000
# What Polars needs for a cell, even an empty one.
_CELL_BYTES = 16
# Polars takes minutes over records that are nested hundreds deep.
_MAX_DEPTH = 8
# The only fields of a Parquet file's footer that are needed.
_FOOTER = "struct Group { 2: i64 unpacked_bytes } struct Footer { 4: list<Group> groups }"
_NUMBER_LISTS = (pl.List(pl.Float64), pl.List(pl.Int64))


@contextmanager
def damage_refused(kind: str, *errors: type[Exception]) -> Iterator[None]:
    """Replace a library's error, whose message may quote a reading."""
    damage: tuple[type[BaseException], ...] = (*_POLARS_ERRORS, *errors)
    try:
        yield
    except InputError:
        raise
    except damage:
        raise InputError(f"is damaged, or is not {kind}; export it again") from None


def csv_chunks(frame: pl.LazyFrame, height: int, source: Source, header: bool) -> Iterator[bytes]:
    """The rows of `frame` as CSV, each on one line, within the limits of `source`."""
    rows = max(1, _BATCH_CELLS // max(1, frame.collect_schema().len()))
    size = 0
    for first in range(0, height, rows):
        with damage_refused(source.format, OSError):
            batch = frame.slice(first, rows).collect()
            # A text that is stored once may stand in every row.
            if (texts := batch.select(cs.string().str.len_bytes().cast(pl.Int64))).width:
                row_bytes = texts.sum_horizontal().to_numpy()
                size += int(row_bytes.sum())
                source.limits.check_line(int(row_bytes.max()))
                source.limits.check_unpacked(size, source.size)
            batch = batch.with_columns(cs.string().str.replace_many(["\r", "\n"], [" ", " "]))
            yield batch.write_csv(include_header=header and not first).encode()


def from_parquet(source: Source, report: Report) -> Source:
    """`source`, which is Parquet, as a table whose line numbers are those of its rows."""
    data = b"".join(source.unpacked())
    with damage_refused("Parquet", Exception):
        # Polars neither shows nor limits the size that the pages unpack to.
        footer = thriftpy2.load_fp(io.StringIO(_FOOTER), "parquet_thrift").Footer()
        footer.read(
            TCompactProtocol(io.BytesIO(data[-8 - int.from_bytes(data[-8:-4], "little") :]))
        )
        source.limits.check_unpacked(sum(g.unpacked_bytes for g in footer.groups), source.size)
        frame = _flat(pl.scan_parquet(io.BytesIO(data)), source, report)
        height = frame.select(pl.len()).collect().item()
    _check_shape(source, height, frame.collect_schema().len())
    frame = frame.with_columns(
        cs.duration().dt.total_seconds(), (cs.categorical() | cs.enum()).cast(pl.String)
    )
    return _as_table(replace(source, format="Parquet"), frame, height)


def from_json_lines(source: Source, report: Report) -> Source:
    """`source`, which has a JSON object on each line, as a table with a column for each key."""
    frames, height = [], 0
    keys: set[str] = set()
    for lines, block in source.blocks():
        texts = split_lines(block).str.strip_chars()
        for at in (texts.str.count_matches(r"[\[{]") > _MAX_DEPTH).arg_true():
            if _depth(texts[at]) > _MAX_DEPTH:
                raise InputError(
                    f"line {lines[at]} is nested more than {_MAX_DEPTH} deep; write one flat "
                    "record to a line"
                )
        # Python writes a missing number as NaN, which is not JSON.
        texts = texts.str.replace_all(r'("\s*:\s*)NaN\b', "${1}null")
        # Polars passes over blank lines, which would shift the numbers of the rest.
        records = io.BytesIO(texts.replace("", "{}").str.join("\n").item().encode())
        height += len(lines)
        keys.update(texts.str.extract_all(r'"[^"]*"\s*:').explode().drop_nulls().unique())
        _check_shape(source, height, len(keys))
        try:
            frame = _flat(pl.scan_ndjson(records, infer_schema_length=None), source, report)
            frames.append(frame.cast(pl.String).collect())
        except _POLARS_ERRORS:
            bad = (n for n, text in zip(lines, texts, strict=True) if not _is_object(text or "{}"))
            raise InputError(
                f"line {next(bad, lines[0])} is not a JSON object like the others; mend or remove "
                "it, and write one record to a line"
            ) from None
    whole = pl.concat(frames, how="diagonal")
    return _as_table(replace(source, format="JSON lines"), whole.lazy(), height)


def _depth(text: str) -> int:
    brackets = re.findall(r"[][{}]", re.sub(r'"(?:[^"\\]|\\.)*+(?:"|$)', "", text))
    return max(accumulate(1 if bracket in "[{" else -1 for bracket in brackets), default=0)


def _is_object(text: str) -> bool:
    try:
        return isinstance(json.loads(text), dict)
    except ValueError:
        return False


def _check_shape(source: Source, height: int, width: int) -> None:
    source.limits.check_columns(width)
    source.limits.check_unpacked(height * width * _CELL_BYTES, source.size)


def _flat(frame: pl.LazyFrame, source: Source, report: Report) -> pl.LazyFrame:
    """`frame` with a column for each field of a nested record, and none that CSV cannot hold."""
    for _ in range(_MAX_DEPTH):
        if records := [name for name, kind in frame.collect_schema().items() if kind == pl.Struct]:
            frame = frame.unnest(records, separator=".")
    schema = frame.collect_schema()
    if lists := [name for name, kind in schema.items() if kind.is_nested() or kind == pl.Binary]:
        has_numbers = any(kind.is_numeric() for kind in schema.values())
        if not has_numbers and any(kind in _NUMBER_LISTS for kind in schema.values()):
            raise InputError(
                f"has its numbers in lists ({quoted(lists)}); give each a field of its own"
            )
        report.note(f"{source.name}: left out {quoted(lists)}, whose cells are lists or bytes")
    return frame.drop(lists)


def _as_table(source: Source, frame: pl.LazyFrame, height: int) -> Source:
    # The header is no line of the file, so it is line 0.
    return replace(
        source,
        encoding=None,
        first_line=0,
        as_csv=lambda: csv_chunks(frame, height, source, header=True),
    )

"""The sheets of an xlsx workbook, read by Polars' Excel engine and handed on as CSV."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce

import fastexcel
import polars as pl

from producers.files.formats.source import Source
from producers.files.formats.tabular import csv_chunks, damage_refused

FORMAT = "xlsx"
# The engine holds every cell between a sheet's corners, empty or not, in this many bytes.
_CELL_BYTES = 32
# The place of an element that is not empty, like B7 for a cell or 7 for a row.
_PLACE = r"""\sr\s*=\s*["']({}\d+)["']([^>]*[^/>])?>"""


def sheets(source: Source, data: bytes) -> Iterator[Source]:
    """Each sheet of the workbook `data` that holds anything. Lines are numbered as its rows are."""
    source = replace(source, format=FORMAT, encoding=None)
    with damage_refused(FORMAT, fastexcel.FastExcelError, zlib.error, RuntimeError):
        _check_size(source, zipfile.ZipFile(io.BytesIO(data)))
        workbook = fastexcel.read_excel(data)
        frames = {
            name: workbook.load_sheet(
                name, header_row=None, skip_rows=0, dtypes="string"
            ).to_polars()
            for name in workbook.sheet_names
        }
    for name, frame in frames.items():
        # A time of day is stored as a moment on the spreadsheet's day zero, and 24:00 on day one.
        clocks = pl.all().str.replace(r"^(1899-12-3[01]|1904-01-01) ", "")
        cells = clocks.str.replace(r"^(1900-01-01|1904-01-02) 00:00:00$", "24:00")
        if not frame.is_empty():
            as_csv = partial(csv_chunks, frame.lazy().select(cells), frame.height, source, False)
            yield replace(source, sheet=name, size=source.size // len(frames), as_csv=as_csv)


def _check_size(source: Source, archive: zipfile.ZipFile) -> None:
    """Work out from the XML what the engine would hold, since it has no limits of its own."""
    limits, members = source.limits, archive.infolist()
    limits.check_unpacked(sum(member.file_size for member in members), source.size)
    texts: list[int] = []
    for member in members:
        if member.filename.lower().endswith("sharedstrings.xml"):
            texts = list(map(len, re.split(rb"<(?:\w+:)?si\b", archive.read(member))[1:]))
    size = 0
    for member in members:
        xml = pl.Series([archive.read(member).decode(errors="replace")])
        height, width = _extent(xml)
        shared = _captured(xml, r"""\st\s*=\s*["']s["'][^>]*>\s*<[\w:]+>(\d+)""").cast(pl.Int64)
        size += width * height * _CELL_BYTES
        size += int(pl.Series(texts, dtype=pl.Int64).gather(shared).sum())
        limits.check_columns(width)
        limits.check_unpacked(size, source.size)


def _extent(xml: pl.Series) -> tuple[int, int]:
    """The last row and column of a sheet that hold anything."""
    cells = _captured(xml, _PLACE.format("[A-Za-z]+")).str.to_uppercase()
    if cells.is_empty():
        # Cells need not say where they are, and then follow one another in their row.
        rows = _captured(xml, _PLACE.format("")).cast(pl.Int64).to_numpy()
        counts = xml.str.split("row>").explode().str.count_matches(r"<(\w+:)?c[\s>/]").to_numpy()
        return max(int(rows.max(initial=0)), len(counts)), int(counts.max())
    height = cells.str.extract(r"(\d+)").cast(pl.Int64).to_numpy().max()
    return int(height), max(map(_column_number, cells.str.extract(r"(\D+)").unique()))


def _captured(xml: pl.Series, pattern: str) -> pl.Series:
    return xml.str.extract_all(pattern).explode().drop_nulls().str.extract(pattern)


def _column_number(letters: str) -> int:
    return reduce(lambda number, letter: 26 * number + ord(letter) - ord("A") + 1, letters, 0)

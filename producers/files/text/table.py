"""A source as a table: its separator, its header, a sample, and all its rows in blocks."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
import polars as pl
from numpy.typing import NDArray

from hushmeter.errors import InputError
from producers.files.layout import words
from producers.files.text.cells import is_missing, is_number, unwrap
from producers.files.text.header import Row, find_header
from producers.files.text.kinds import cell_kind, commonest_kind
from producers.files.text.source import Source

SEPARATORS = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "bar"}
_SAMPLE_BYTES = 1 << 18
_SAMPLE_ROWS = 600


@dataclass(frozen=True)
class Column:
    """A column's name and its cells in the sample."""

    index: int
    name: str
    cells: tuple[str, ...]

    @cached_property
    def filled(self) -> list[str]:
        """The sample's cells that are not missing."""
        return [cell for cell in self.cells if not is_missing(cell)]

    @cached_property
    def kind(self) -> str:
        """What most of it holds. Under `Hour`, 14 is a clock time, and under `Time`, 1430 is."""
        named_hour = self.words & words.HOUR and self.words <= words.HOUR | words.START | words.END
        if named_hour and self.filled and all(map(str.isdecimal, self.filled)):
            return "clock"
        if self.words - words.START - words.END == {"time"} and _are_hhmm(self.filled):
            return "clock"
        return commonest_kind(self.filled[:: 1 + len(self.filled) // 60])

    @property
    def words(self) -> frozenset[str]:
        """The words of its name."""
        return words.words(self.name)


@dataclass(frozen=True)
class TextBlock:
    """A block of rows: the wanted columns as text, by index, and each row's line number."""

    columns: dict[int, pl.Series]
    lines: NDArray[np.int64]
    too_long: NDArray[np.bool_]


@dataclass(frozen=True)
class Table:
    """What the first lines of a source show."""

    source: Source
    separator: str
    # The lines before the first row of data, and the cells of those above the header.
    head_lines: int
    preamble: list[str]
    columns: list[Column]
    # Whether the sample is the whole file.
    complete: bool

    def named(self, name: str, flag: str) -> Column:
        """The column that the user means by `name`, or by its number from 1."""

        def without_unit(text: str) -> frozenset[str]:
            return words.words(text).difference(words.UNITS) or words.words(text)

        for same in (str.strip, str.casefold, without_unit):
            found = [column for column in self.columns if same(column.name) == same(name)]
            if len(found) == 1:
                return found[0]
        if name.isdecimal() and 1 <= int(name) <= len(self.columns):
            return self.columns[int(name) - 1]
        raise InputError(
            f"{flag} {name!r} does not name exactly one of its columns: {listed(self.columns)}"
        )

    def blocks(
        self, wanted: Sequence[int], advance: Callable[[int], None] = lambda _: None
    ) -> Iterator[TextBlock]:
        """Every row below the header, blank ones too."""
        line = 0
        for block in self.source.blocks(advance=advance):
            if line < self.head_lines:
                *above, block = block.split(b"\n", self.head_lines - line)
                line += len(above)
            if block:
                count = block.count(b"\n")
                yield self._parse(block, sorted(set(wanted)), line + 1, count)
                line += count

    def holding(self, columns: Sequence[Column], is_wanted: Callable[[str], bool]) -> list[Column]:
        """Those of `columns` with a wanted cell. The file is searched where the sample has none."""
        without = {column.index for column in columns if not any(map(is_wanted, column.cells))}
        for cells in self.blocks(list(without)) if without and not self.complete else ():
            for index in list(without):
                texts = cells.columns[index].drop_nulls().unique()
                if any(is_wanted(unwrap(text)) for text in texts):
                    without.remove(index)
            if not without:
                break
        return [column for column in columns if column.index not in without]

    def _parse(self, block: bytes, wanted: list[int], first_line: int, count: int) -> TextBlock:
        # Two columns more than the header has, to notice rows that are too long.
        width, separator = len(self.columns), self.separator.encode()
        header = separator.join(b"%d" % index for index in range(width + 2)) + b"\n"
        quoted = b'"' in block and re.search(rb'(?m)(^|[%b]) *"' % separator, block) is not None
        if quoted and separator + b' "' in block:
            block = re.sub(rb'([%b]) +"(?![%b\n])' % (separator, separator), rb'\1"', block)
        try:
            frame = pl.read_csv(
                header + block,
                columns=[str(index) for index in (*wanted, width, width + 1)],
                separator=self.separator,
                quote_char='"' if quoted else None,
                infer_schema=False,
                truncate_ragged_lines=True,
            )
        except pl.exceptions.PolarsError:
            # The parser's own message would quote the row.
            frame = None
        lines = np.arange(first_line, first_line + count)
        if frame is None or frame.height != count:
            lines = np.array(self._row_lines(block, first_line))
        if frame is None or frame.height != len(lines):
            odd = (n for n, text in enumerate(block.split(b"\n")) if text.count(b'"') % 2)
            raise InputError(
                f"a quotation mark is out of place from line {first_line + next(odd, 0)}"
            )
        spare = pl.col(str(width), str(width + 1)).str.strip_chars().fill_null("") != ""
        too_long = frame.select(pl.any_horizontal(spare)).to_series().to_numpy()
        return TextBlock({index: frame[str(index)] for index in wanted}, lines, too_long)

    def _row_lines(self, block: bytes, first_line: int) -> list[int]:
        """The line on which each row starts, where quoted cells hold line ends."""
        reader = csv.reader(io.StringIO(block.decode()), delimiter=self.separator, strict=True)
        lines = [first_line]
        try:
            lines.extend(first_line + reader.line_num for _ in reader)
        except csv.Error:
            raise InputError(f"a quotation mark is out of place from line {lines[-1]}") from None
        return lines[:-1]


def _are_hhmm(cells: list[str]) -> bool:
    return bool(cells) and all(re.fullmatch(r"[0-2]\d[0-5]\d", cell) for cell in cells)


def listed(columns: Sequence[Column]) -> str:
    """Column names for a message."""
    more = f" and {len(columns) - 12} more" if len(columns) > 12 else ""
    # A name that is a number may be a reading, in a row that was taken for the header.
    names = (f"column {c.index + 1}" if is_number(c.name) else c.name for c in columns[:12])
    return ", ".join(repr(name[:40]) for name in names) + more


def open_table(source: Source) -> Table:
    """Find the separator and the header of `source`."""
    blocks = source.blocks(_SAMPLE_BYTES)
    sample = b""
    for block in blocks:
        sample += block
        if sample.count(b"\n") > 20:
            break
    text = sample.decode()
    if not text.strip():
        raise InputError("is empty")
    if text.lstrip()[0] in "{<" or re.match(r"\s*\[\s*[\[{]", text):
        raise InputError("is JSON or XML; convert it to CSV")
    separator = max(SEPARATORS, key=lambda separator: _cells_understood(text, separator))
    ends, rows = _rows(text, separator, _SAMPLE_ROWS)
    header = find_header(rows)
    body = [row for row in rows[header.first :] if any(row) and row != header.names]
    columns = [
        Column(index, name, tuple(row[index] if index < len(row) else "" for row in body))
        for index, name in enumerate(header.names)
    ]
    return Table(
        source,
        separator,
        head_lines=ends[header.first - 1] if header.first else 0,
        preamble=[cell for row in header.above for cell in row if cell],
        columns=columns,
        complete=len(rows) < _SAMPLE_ROWS and next(blocks, None) is None,
    )


def _rows(text: str, separator: str, limit: int) -> tuple[list[int], list[Row]]:
    """The first rows, and the line on which each ends."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    ends, rows = [], []
    try:
        for row in islice(reader, limit):
            ends.append(reader.line_num)
            rows.append(list(map(unwrap, row)))
    except csv.Error:
        pass  # A wrong separator, or a fault that reading the whole file will name.
    return ends, rows


def _cells_understood(text: str, separator: str) -> int:
    rows = _rows(text, separator, 100)[1][-30:]
    return sum(
        cell_kind(c) not in ("text", "empty") for row in rows if len(row) > 1 for c in row[:50]
    )

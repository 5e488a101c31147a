"""A source as a table: its separator, its header, a sample, and all its rows in blocks."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, pairwise

import numpy as np
import polars as pl
from numpy.typing import NDArray

from hushmeter.errors import InputError
from producers.files import words
from producers.files.cells import is_missing, is_number, unwrap
from producers.files.source import Source
from producers.files.times import time_kind

SEPARATORS = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "bar"}
_SAMPLE_BYTES = 1 << 18
_SAMPLE_ROWS = 600
Row = list[str]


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
        """What most of it holds: number, date, clock, datetime, text, or empty for nothing."""
        kinds = Counter(map(_kind, self.filled[:: 1 + len(self.filled) // 60]))
        # Spreadsheets leave out the clock time at midnight.
        if kinds["datetime"]:
            kinds["datetime"] += kinds.pop("date", 0)
        commonest = kinds.most_common()
        return max(commonest, key=lambda k: (k[1], k[0] != "text"))[0] if commonest else "empty"

    @property
    def words(self) -> frozenset[str]:
        """The words of its name."""
        return words.words(self.name)


@dataclass(frozen=True)
class Cells:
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
        for same in (str.strip, str.casefold, lambda text: words.words(text) - set(words.UNITS)):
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
    ) -> Iterator[Cells]:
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

    def _parse(self, block: bytes, wanted: list[int], first_line: int, count: int) -> Cells:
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
        return Cells({index: frame[str(index)] for index in wanted}, lines, too_long)

    def _row_lines(self, block: bytes, first_line: int) -> list[int]:
        """The line on which each row starts, where quoted cells hold line ends."""
        reader = csv.reader(io.StringIO(block.decode()), delimiter=self.separator, strict=True)
        lines = [first_line]
        try:
            lines.extend(first_line + reader.line_num for _ in reader)
        except csv.Error:
            raise InputError(f"a quotation mark is out of place from line {lines[-1]}") from None
        return lines[:-1]


def listed(columns: Sequence[Column]) -> str:
    """Column names for a message."""
    more = f" and {len(columns) - 12} more" if len(columns) > 12 else ""
    return ", ".join(repr(column.name[:40]) for column in columns[:12]) + more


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
    header, names, first = _find_header(rows)
    body = [row for row in rows[first:] if any(row) and row != rows[header]]
    columns = [
        Column(index, name, tuple(row[index] if index < len(row) else "" for row in body))
        for index, name in enumerate(names)
    ]
    return Table(
        source,
        separator,
        head_lines=ends[first - 1] if first else 0,
        preamble=[cell for row in rows[: max(header, 0)] for cell in row if cell],
        columns=columns,
        complete=len(rows) < _SAMPLE_ROWS and next(blocks, None) is None,
    )


def _kind(cell: str) -> str:
    return (
        "empty"
        if is_missing(cell)
        else time_kind(cell) or ("number" if is_number(cell) else "text")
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
    return sum(_kind(c) not in ("text", "empty") for row in rows if len(row) > 1 for c in row[:50])


def _find_header(rows: list[Row]) -> tuple[int, list[str], int]:
    """The header's row (-1 for none), the names, and the first row to read as data."""
    typed = [row for row in rows if len(row) > 1 and {*map(_kind, row[:12])} - {"text", "empty"}]
    if not typed:
        raise InputError(
            "has no rows of readings with fields separated by commas, semicolons, tabs or bars"
        )
    typed = typed[len(typed) // 3 :][-40:]
    width = Counter(map(len, reversed(typed))).most_common(1)[0][0]
    cells = zip(*(row for row in typed if len(row) == width), strict=True)
    kinds = [Column(0, "", column).kind for column in cells]
    times = [i for i, kind in enumerate(kinds) if kind in ("date", "clock", "datetime")]
    numbers = [i for i, kind in enumerate(kinds) if kind == "number"]
    padded = [row + [""] * (width - len(row)) for row in rows]

    def is_data(row: Row) -> bool:
        if times:
            return all(time_kind(row[i]) for i in times[:1])
        found = Counter(_kind(row[i]) for i in numbers)
        counts = len(row) > 3 and row[-3:] == [str(n) for n in range(len(row))][-3:]
        counts |= len(row) > 3 and all(c.isdecimal() for c in row[1:]) and _consecutive(row[1:])
        return found["number"] > len(numbers) - found["number"] - found["empty"] and not counts

    def is_header(row: Row) -> bool:
        return not is_data(row) and 2 * sum(bool(row[i]) for i in times + numbers) >= max(
            len(times + numbers), 1
        ) and sum(map(bool, row)) >= min(2, width - 1) and not row[0].startswith("``")  # fmt: skip

    first = next((n for n, row in enumerate(padded) if is_data(row)), len(rows))
    # A date among the lines above the header is not data.
    for n in range(first + 1, min(first + 8, len(rows) - 1)):
        named_above = any(_known_names(row) > 1 and is_header(row) for row in padded[:first])
        if not named_above and is_header(padded[n]) and _known_names(padded[n]) > 1:
            first = next((m for m in range(n, len(rows)) if is_data(padded[m])), first)
            break
    above = [n for n in range(first) if is_header(padded[n])]
    if not above:
        return -1, [f"column {index + 1}" for index in range(width)], 0
    # The nearest line that names something, so that a damaged first row is not taken for it.
    header = next((n for n in reversed(above[-3:]) if _known_names(padded[n])), above[-1])
    names, below = padded[header], padded[header + 1 : header + 2]
    if header - 1 in above and _are_units(names, padded[header - 1]):
        header, names, below = header - 1, padded[header - 1], [names]
    if below and not is_data(below[0]) and _are_units(below[0], names):
        names = [
            f"{name} ({unit})" if words.is_unit(unit) or words.is_other(unit) else name
            for name, unit in zip(names, below[0] + [""] * len(names), strict=False)
        ]
        return header, names, header + 2
    # Cells beyond the header's last name are no columns: they may be half of a decimal comma.
    return header, names[: max(len(rows[header]), 2)], header + 1


def _consecutive(cells: Row) -> bool:
    return int(cells[0]) <= 1 and all(int(b) - int(a) == 1 for a, b in pairwise(cells))


def _known_names(row: Row) -> int:
    known = words.TIME | words.READING | set(words.UNITS)
    return sum(bool(words.words(c) & known) or words.meter_rank(c) is not None for c in row[:20])


def _are_units(row: Row, above: Row) -> bool:
    """Whether `row` gives the units of the names in `above`, and is not itself the header."""
    others = [cell for cell in row if not words.is_unit(cell)]
    known_above = _known_names([a for a, c in zip(above, row, strict=False) if c in others])
    return len(others) < len(row) and _known_names(others) <= known_above

"""A source as tables: each with its header, a sample that shows every label, and all its rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress, islice

import numpy as np
import polars as pl
from numpy.typing import NDArray

from hushmeter.errors import InputError
from producers.files import words
from producers.files.formats.source import Advance, NoReadingsError, Source, read_ahead
from producers.files.report import quoted, shown
from producers.files.text.cells import is_missing, is_number, rough_number, sample_row, unwrap
from producers.files.text.header import Header, Row, find_header
from producers.files.text.kinds import TIME_KINDS, cell_kind, commonest_kind
from producers.files.text.preamble import Preamble, name_and_value, read_preamble
from producers.files.text.sections import Section, find_sections

SEPARATORS = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "bar"}
_SAMPLE_BYTES = 1 << 18
_SAMPLE_ROWS = 600
# The sample gains the first rows of each label that appears later, for this many labels a column.
_MAX_LABELS, _ROWS_PER_LABEL = 40, 48
_MAX_ROWS_FOR_NUMBERS = 150
# In a wider table, every column of numbers is a meter or a time of day.
_NARROW_COLUMNS = 200


@dataclass(frozen=True, eq=False)
class Column:
    """A column's name and its cells in the sample."""

    index: int
    name: str
    cells: tuple[str, ...] = field(repr=False)

    @cached_property
    def filled(self) -> list[str]:
        """The sample's cells that are not missing."""
        return [cell for cell in self.cells if not is_missing(cell)]

    @cached_property
    def labels(self) -> list[str]:
        """Its distinct cells, in order of appearance."""
        return list(dict.fromkeys(self.filled))

    @cached_property
    def numbers(self) -> NDArray[np.float64]:
        """Roughly the number in each cell, or NaN."""
        known = {label: rough_number(label) for label in self.labels}
        return np.array([known.get(cell, np.nan) for cell in self.cells])

    @property
    def shown(self) -> str:
        """Its name for a message. A number may be a reading, in a row taken for the header."""
        is_name = self.name and not is_number(self.name)
        return shown(self.name) if is_name else f"column {self.index + 1}"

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

    def by_fraction(self, column: Column) -> "TextBlock":
        """With the neighbouring rows of one second in the order of their times in `column`."""
        times = self.columns[column.index]
        seconds = times.str.replace(r"(:\d\d|^\d{10})[.,]?\d*", "$1").rle_id()
        order = np.lexsort((times.fill_null("").rank("dense"), seconds))
        columns = {index: texts[order] for index, texts in self.columns.items()}
        return TextBlock(columns, self.lines[order], self.too_long[order])


@dataclass(frozen=True, eq=False)
class Table:
    """One header and the rows below it, with a sample of them."""

    section: Section
    # What messages call it.
    name: str
    separator: str
    # How many of the section's lines stand before the first row of data, and that row's line.
    head_lines: int
    first_data_line: int
    # The rows above the header, each after its line, and what they state.
    above: list[tuple[int, Row]] = field(repr=False)
    preamble: Preamble
    columns: list[Column]
    # Whether the sample is the whole table.
    complete: bool

    @property
    def source(self) -> Source:
        """The file that it is in."""
        return self.section.source

    @property
    def header(self) -> tuple[str, ...]:
        """Enough of its names to tell whether another table is of the same kind."""
        return tuple(column.name for column in self.columns[:50])

    @cached_property
    def titles(self) -> set[str]:
        """Its sheet's name and the values above its header, like `Gas` in `Service: Gas`."""
        cells = [[cell for cell in row if cell] for _, row in self.above]
        titles = {name_and_value("", row[-1])[1] for row in cells if len(row) <= 2}
        return {title for title in (*titles, self.source.sheet) if title}

    def titled(self, labels: Sequence[str]) -> bool:
        """Whether one of the user's `labels` is among its titles."""
        whole = {cell for _, row in self.above for cell in row[:1] if not any(row[1:])}
        titles = {title.lower() for title in self.titles | whole}
        return any(label.strip().lower() in titles for label in labels)

    @property
    def names_a_unit(self) -> bool:
        """Whether its header does."""
        return any(map(words.units_in, self.header))

    def find(self, name: str) -> Column | None:
        """The column that the user means by `name`, or by its number from 1."""

        def without_unit(text: str) -> frozenset[str]:
            return words.words(text).difference(words.UNITS) or words.words(text)

        for same in (str.strip, str.casefold, without_unit, shown):
            found = [column for column in self.columns if same(column.name) == same(name)]
            if len(found) == 1:
                return found[0]
        number = name.removeprefix("column ")
        if number.isdecimal() and 1 <= int(number) <= len(self.columns):
            return self.columns[int(number) - 1]
        return None

    def named(self, name: str, flag: str) -> Column:
        """Like `find`, for a column that `flag` needs."""
        if column := self.find(name):
            return column
        raise InputError(
            f"{flag} {name!r} does not name exactly one of its columns: {listed(self.columns)}"
        )

    def with_rows(self, kept: Sequence[bool]) -> "Table":
        """This table with only the `kept` rows in its sample."""
        columns = [replace(c, cells=tuple(compress(c.cells, kept))) for c in self.columns]
        return replace(self, columns=columns)

    def blocks(
        self, wanted: Sequence[int], advance: Advance = lambda _: None
    ) -> Iterator[TextBlock]:
        """Every row below the header, blank ones too."""
        columns = sorted(set(wanted))
        return read_ahead(
            self._parse(block, columns, lines) for lines, block in self._body(advance)
        )

    def _body(self, advance: Advance = lambda _: None) -> Iterator[tuple[NDArray[np.int64], bytes]]:
        head = self.head_lines
        for lines, block in self.section.blocks(advance=advance):
            if head:
                *above, block = block.split(b"\n", head)
                lines, head = lines[len(above) :], head - len(above)
            if block:
                yield lines, block

    def surveyed(self) -> "Table":
        """This table with, added to its sample, the first rows of whatever appears only later.

        That is a new label, or a number in a column that was empty or hardly changed.
        """
        seen = {c.index: {*c.cells} for c in self.columns if _may_hide_something(c, self)}
        added, later = dict.fromkeys(seen, 0), list[Row]()
        for lines, block in self._body() if seen else ():
            cells, rows = self._parse(block, sorted(seen), lines), set[int]()
            for index, texts in cells.columns.items():
                labels, is_text = seen[index], self.columns[index].kind == "text"
                for text in texts.drop_nulls().unique(maintain_order=True):
                    if unwrap(text) not in labels and not is_missing(unwrap(text)):
                        labels.add(unwrap(text))
                        first = (texts == text).arg_true().head(_ROWS_PER_LABEL)
                        rows.update(first)
                        added[index] += 0 if is_text else len(first)
                    if len(labels) > 2 * _MAX_LABELS or added[index] > _MAX_ROWS_FOR_NUMBERS:
                        del seen[index]
                        break
            if rows:
                whole = self._parse(block, list(range(len(self.columns))), lines).columns.values()
                found = pl.DataFrame(list(whole))[sorted(rows)].fill_null("").rows()
                later += map(sample_row, found)
            if not seen:
                break
        later = [row for row in later if row != [column.name for column in self.columns]]
        columns = [
            replace(c, cells=(*c.cells, *(row[c.index] for row in later))) for c in self.columns
        ]
        return replace(self, columns=columns) if later else self

    def _parse(self, block: bytes, wanted: list[int], lines: NDArray[np.int64]) -> TextBlock:
        # Two columns more than the header has, to notice rows that are too long.
        width, separator = len(self.columns), self.separator.encode()
        header = separator.join(b"%d" % index for index in range(width + 2)) + b"\n"
        in_quotes = b'"' in block and re.search(rb'(?m)(^|[%b]) *"' % separator, block) is not None
        if in_quotes and separator + b' "' in block:
            block = re.sub(rb'([%b]) +"(?![%b\n])' % (separator, separator), rb'\1"', block)
        try:
            frame = pl.read_csv(
                header + block,
                columns=[str(index) for index in (*wanted, width, width + 1)],
                separator=self.separator,
                quote_char='"' if in_quotes else None,
                infer_schema=False,
                truncate_ragged_lines=True,
            )
        except pl.exceptions.PolarsError:
            # The parser's own message would quote the row.
            frame = None
        row_lines = lines
        if frame is None or frame.height != len(lines):
            row_lines = self._row_lines(block, lines)
        if frame is None or frame.height != len(row_lines):
            odd = (n for n, text in enumerate(block.split(b"\n")) if text.count(b'"') % 2)
            raise _misplaced_quote(lines[next(odd, 0)])
        too_long = np.zeros(frame.height, np.bool_)
        for spare in (frame[str(width)], frame[str(width + 1)]):
            if spare.count():
                too_long |= (spare.str.strip_chars().fill_null("") != "").to_numpy()
        return TextBlock({index: frame[str(index)] for index in wanted}, row_lines, too_long)

    def _row_lines(self, block: bytes, lines: NDArray[np.int64]) -> NDArray[np.int64]:
        """The line on which each row starts, where quoted cells hold line ends."""
        reader = csv.reader(io.StringIO(block.decode()), delimiter=self.separator, strict=True)
        starts = [0]
        try:
            starts.extend(reader.line_num for _ in reader)
        except csv.Error:
            raise _misplaced_quote(lines[starts[-1]]) from None
        return lines[starts[:-1]]


def _misplaced_quote(line: int) -> InputError:
    return InputError(f"a quotation mark is out of place from line {line}; close or remove it")


def _may_hide_something(column: Column, table: Table) -> bool:
    """Whether rows beyond the sample could change what `column` is taken for."""
    if column.kind in TIME_KINDS or len(column.labels) > _MAX_LABELS:
        return False
    if words.names_meter(column.name) and all(re.search(r"\d", c) for c in column.labels):
        return not column.labels  # More ids would say nothing new.
    return column.kind == "text" or len(table.columns) <= _NARROW_COLUMNS


def _are_hhmm(cells: list[str]) -> bool:
    return bool(cells) and all(re.fullmatch(r"[0-2]\d[0-5]\d", cell) for cell in cells)


def listed(columns: Sequence[Column]) -> str:
    """Column names for a message. Columns that share a name go by their numbers."""
    uses = Counter(column.shown for column in columns)
    return quoted([c.shown if uses[c.shown] == 1 else f"column {c.index + 1}" for c in columns])


def open_tables(source: Source, labels: Sequence[str] = ()) -> list[Table]:
    """The tables in `source`: one, unless its heading changes. `labels` may name titles."""
    text = _first_lines(Section(source))[1]
    if not text.strip():
        raise NoReadingsError("is empty")
    for line in text.split("\n", _SAMPLE_ROWS)[:_SAMPLE_ROWS]:
        source.limits.check_columns(max(map(line.count, SEPARATORS)) + 1)
    separator = ","
    if not source.as_csv:
        separator = max(SEPARATORS, key=lambda separator: _cells_understood(text, separator))
    sections, footer = [Section(source)], Preamble()
    if source.first_line:
        sections, footer = find_sections(source, separator, labels)
    tables = [_open(section, separator) for section in sections]
    top = tables[0].preamble
    for n, table in enumerate(tables):
        name = f"{source.name} from line {table.first_data_line}" if n else source.name
        preamble = table.preamble.within(top).within(footer)
        tables[n] = replace(table, name=name, preamble=preamble)
    return [table if table.complete else table.surveyed() for table in tables]


def _first_lines(section: Section) -> tuple[list[int], str, bool]:
    """The numbers and text of a section's first lines, and whether those are all."""
    blocks = section.blocks(_SAMPLE_BYTES)
    numbers: list[int] = []
    sample = b""
    for lines, block in blocks:
        numbers += lines.tolist()
        sample += block
        if len(numbers) > 20:
            break
    return numbers, sample.decode(), next(blocks, None) is None


def _open(section: Section, separator: str) -> Table:
    source = section.source
    lines, text, is_all = _first_lines(section)
    ends, rows = _rows(text, separator, _SAMPLE_ROWS)
    # Parquet and JSON name their own columns.
    header = find_header(rows) if source.first_line else Header(rows[0], [], 1)
    body = [row for row in rows[header.first :] if any(row) and row != header.names]
    columns = [
        Column(index, name, tuple(row[index] if index < len(row) else "" for row in body))
        for index, name in enumerate(header.names)
    ]
    head_lines = ends[header.first - 1] if header.first else 0
    return Table(
        section,
        source.name,
        separator,
        head_lines,
        first_data_line=lines[min(head_lines, len(lines) - 1)],
        above=[(lines[ends[n] - 1], row) for n, row in enumerate(header.above) if any(row)],
        preamble=read_preamble([*header.above, [source.sheet or ""]]),
        columns=columns,
        complete=len(rows) < _SAMPLE_ROWS and is_all,
    )


def _rows(text: str, separator: str, limit: int) -> tuple[list[int], list[Row]]:
    """The first rows, and the line on which each ends."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    ends, rows = [], []
    try:
        for row in islice(reader, limit):
            ends.append(reader.line_num)
            rows.append(sample_row(row))
    except csv.Error:
        pass  # A wrong separator, or a fault that reading the whole file will name.
    return ends, rows


def _cells_understood(text: str, separator: str) -> int:
    rows = _rows(text, separator, 100)[1][-30:]
    return sum(
        cell_kind(c) not in ("text", "empty") for row in rows if len(row) > 1 for c in row[:50]
    )

"""Splitting a file where a new header, or a title like `Export`, changes what its rows mean."""

import csv
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from producers.files import words
from producers.files.formats.source import Advance, NumberedLines, Source, read_ahead, split_lines
from producers.files.text.cells import sample_row
from producers.files.text.header import Row, known_names
from producers.files.text.kinds import TIME_KINDS, cell_kind
from producers.files.text.preamble import Preamble, name_and_value, read_preamble

# A date in any form that is read. Only the lines without one, and their neighbours, are looked at.
_DATED = (
    r"(?-u)20\d\d[-/. ]\w|[-/., ]20\d\d\b|\b20\d{6}|\d[-/.]\d\d?[-/.]\d\d"
    r"|\d[- ][A-Za-z]{3,}[- ]\d\d|\b(1\d{9}(\d{3})*|[3-7]\d{4})\b"
)
_NEIGHBOURS = 3
# Fewer rows than this above a header, and of another shape than those below it, are a summary.
_SUMMARY_ROWS = 8
_Lines = list[tuple[int, str]]


@dataclass
class Section:
    """The lines of a source that stand under one heading. Most files are a single section."""

    source: Source
    # The lines themselves, where they are only a part of the source.
    held: list[NumberedLines] | None = field(default=None, repr=False)

    def blocks(self, size: int = 0, advance: Advance = lambda _: None) -> Iterator[NumberedLines]:
        """Its heading and its rows."""
        return self.source.blocks(size, advance) if self.held is None else iter(self.held)


def find_sections(
    source: Source, separator: str, labels: Sequence[str]
) -> tuple[list[Section], Preamble]:
    """The sections of `source`, and what the lines below its last row state.

    Rows under the same heading belong together, wherever they are.
    """
    *headings, (_, below) = _headings(source, separator, {label.lower() for label in labels})
    # A total has a unit of its own, such as kWh below readings in W.
    remarks = (text for _, text in below if not words.words(text[:200]) & words.TOTAL)
    footer = read_preamble([_cells(text, separator) for text in remarks])
    sections = [Section(source, [])]
    # From each of `starts` on, lines belong to that one of `owners`.
    starts, owners = [0], [0]
    heading_lines: list[int] = []
    numbers: dict[tuple[str, ...], int] = {}
    for first_row, heading in headings:
        texts = tuple(text for _, text in heading)
        number = numbers.setdefault(texts, len(numbers))
        if number == len(sections):
            lines = np.array([line for line, _ in heading])
            sections.append(Section(source, [(lines, "\n".join([*texts, ""]).encode())]))
        if number != owners[-1]:
            heading_lines += [line for line, _ in heading]
            starts.append(first_row)
            owners.append(number)
    if len(sections) == 1:
        return [Section(source)], footer
    for lines, block in source.blocks():
        cut = np.array(block.split(b"\n")[:-1], object)
        owner = np.array(owners)[np.searchsorted(starts, lines, "right") - 1]
        owner[np.isin(lines, heading_lines)] = -1
        for number in np.unique(owner[owner >= 0]):
            held, own = sections[number].held, owner == number
            assert held is not None
            held.append((lines[own], b"\n".join([*cut[own], b""])))
    return sections, footer


def _headings(source: Source, separator: str, labels: set[str]) -> Iterator[tuple[int, _Lines]]:
    """Each heading, after the line of the first row below it; then the text below the last row."""
    # A heading is a header with its titles. `pending` holds the text since the last row of data.
    header: _Lines = []
    heading: _Lines = []
    pending: _Lines = []
    # The kinds of cell in the last two rows of data.
    shapes: list[list[str]] = []
    # Until the data has `begun`, rows may be a summary above the real header.
    first_row, begun = 0, False
    # Titles in unknown words divide a file once its time starts again, or the user names one.
    first_times: set[tuple[str, ...]] = set()
    any_title = False
    for line, text, dated in _lines_near_text(source):
        row = _cells(text, separator)
        kinds = [cell_kind(cell) for cell in row[:30]]
        if not (dated and len(row) > 1 and {"number", *TIME_KINDS}.intersection(kinds)):
            pending += [] if dated else [(line, text)]
            continue
        known = set(_cells(header[0][1], separator)) if header else None
        new_header = [p for p in pending if _is_header(_cells(p[1], separator), row, known)][-1:]
        titles = [p for p in pending if p not in new_header and _is_title(_cells(p[1], separator))]
        if new_header:
            above = _titles_above(new_header[0][0], pending, separator)
            times = tuple(compress(row, (kind in TIME_KINDS for kind in kinds)))
            # Unix times and serial days look like any other number.
            times = times or (row[kinds.index("number")],)
            any_title |= times in first_times or any(labels & named for named in above.values())
            titles = sorted({*titles, *above}) if any_title or titles or not header else []
            first_times.add(times)
        if new_header or titles:
            steady = len(shapes) == 2 and shapes[0] == shapes[1] and "number" in shapes[0]
            alike = shapes[-1:] == [kinds] and bool(header or steady)
            if not begun and (alike or (steady and line - first_row > _SUMMARY_ROWS)):
                begun = True
                yield 0, heading
            header = new_header or header
            # A title alone keeps the header that is in force.
            kept = [] if new_header else [(titles[-1][0], text) for _, text in header]
            own = sorted(titles + new_header) + kept
            if not begun:
                heading = [each for each in heading if _is_title(_cells(each[1], separator))] + own
            elif titles or header[0][1] not in (text for _, text in heading):
                yield line, (heading := own)
        first_row, shapes, pending = first_row or line, [*shapes[-1:], kinds], []
    yield 0, pending


def _titles_above(line: int, pending: _Lines, separator: str) -> dict[tuple[int, str], set[str]]:
    """The short lines just above the header at `line`, with the labels that name each."""
    texts, found = dict(pending), {}
    # One blank line may stand between a title and its header.
    line -= line - 1 not in texts
    while (line := line - 1) in texts:
        if 0 < len(cells := [cell for cell in _cells(texts[line], separator) if cell]) <= 2:
            found[line, texts[line]] = {cells[-1].lower(), name_and_value("", cells[-1])[1].lower()}
    return found


def _lines_near_text(source: Source) -> Iterator[tuple[int, str, bool]]:
    """The number and text of the lines around each that has no date, and whether they have one."""
    for lines, texts in read_ahead((lines, split_lines(block)) for lines, block in source.blocks()):
        dated = texts.str.contains(_DATED).to_numpy()
        shown = np.arange(len(texts))
        if not dated.all():
            # Blank lines, and those that carry on a quoted cell, are no headings.
            quotes = texts.str.count_matches('"', literal=True).to_numpy()
            outside = (np.cumsum(quotes) - quotes) % 2 == 0
            shown = np.flatnonzero(outside & (dated | texts.str.contains(r"\pL").to_numpy()))
        undated = np.flatnonzero(~dated[shown])
        if len(undated) > max(200, len(texts) // 4):
            continue  # A table whose rows have no dates.
        centres = np.concatenate([[0, len(shown)], undated])
        near = np.unique(centres[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1))
        for at in shown[near[(near >= 0) & (near < len(shown))]].tolist():
            yield int(lines[at]), texts[at], bool(dated[at])


def _cells(text: str, separator: str) -> Row:
    # The CSV module refuses very long cells, and a line's start shows what it is.
    rows = csv.reader([text[:10_000]], delimiter=separator, skipinitialspace=True)
    return sample_row(next(rows, []))


def _is_header(row: Row, below: Row, earlier: set[str] | None) -> bool:
    """Whether `row` names the columns of `below`, and is not a damaged row like it."""
    pairs = list(zip(row, below, strict=False))
    names = [name for name, cell in pairs if name and cell_kind(cell) not in ("text", "empty")]
    if len(names) < 2 or any(name == cell for name, cell in pairs if cell_kind(cell) == "text"):
        return False
    if cell_kind(names[0]) != "text" or words.words(names[0]) & words.TOTAL:
        return False
    if "number" in map(cell_kind, names):
        # Meters may be named by numbers, but a row with a damaged time has numbers too.
        return bool(words.words(names[0]) & words.TIME) and words.words(names[0]) <= words.TIME
    is_known = known_names(row) or any(map(words.is_other, names))
    return earlier is None or bool(is_known or earlier.intersection(names))


def _is_title(row: Row) -> bool:
    """Whether `row` is a short line, or a row of units, that says something of the readings."""
    cells = [cell for cell in row if cell]
    short = len(cells) <= 2 or all(map(words.is_unit, cells))
    is_total = any(words.words(cell) & words.TOTAL for cell in cells)
    return short and not is_total and bool(read_preamble([cells]).stated)

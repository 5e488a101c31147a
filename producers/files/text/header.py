"""Finding the header among a file's first rows, by what the rows below it hold."""

from collections import Counter
from dataclasses import dataclass

from producers.files import words
from producers.files.formats.source import NoReadingsError
from producers.files.text.cells import is_number
from producers.files.text.kinds import TIME_KINDS, cell_kind, commonest_kind, counts_up
from producers.files.text.preamble import read_preamble
from producers.files.text.zones import zone_in

Row = list[str]


@dataclass(frozen=True)
class Header:
    """The column names, the rows above them, and the index of the first row to read as data."""

    names: Row
    above: list[Row]
    first: int


class _Body:
    """The shape of the rows of data: how wide they are, and where their times and numbers stand."""

    def __init__(self, rows: list[Row]) -> None:
        typed = [r for r in rows if len(r) > 1 and {*map(cell_kind, r[:12])} - {"text", "empty"}]
        if not typed:
            raise NoReadingsError(
                "has no rows of readings with fields separated by commas, semicolons, tabs or bars"
            )
        typed = typed[len(typed) // 3 :][-40:]
        self.width = Counter(map(len, reversed(typed))).most_common(1)[0][0]
        columns = zip(*(row for row in typed if len(row) == self.width), strict=True)
        kinds = list(map(commonest_kind, columns))
        self._times = [i for i, kind in enumerate(kinds) if kind in TIME_KINDS]
        self._numbers = [i for i, kind in enumerate(kinds) if kind == "number"]

    def is_data(self, row: Row) -> bool:
        if self._times:
            return cell_kind(row[self._times[0]]) in TIME_KINDS
        cells = [row[i] for i in self._numbers]
        found = Counter(map(cell_kind, cells))
        if found["text"] and known_names(cells):
            return False
        return 2 * found["number"] > len(cells) - found["empty"] and not counts_up(row[1:])

    def is_header(self, row: Row) -> bool:
        typed = self._times + self._numbers
        filled = 2 * sum(cell_kind(row[i]) != "empty" for i in typed) >= len(typed)
        # A table's index may have no name, but a title has nothing beside it.
        return filled and any(row[1:]) and not self.is_data(row)


def find_header(rows: list[Row]) -> Header:
    """The header of `rows`. With none, the columns are called `column 1` and so on."""
    body = _Body(rows)
    padded = [row + [""] * (body.width - len(row)) for row in rows]

    def data_from(start: int) -> int:
        return next((n for n in range(start, len(rows)) if body.is_data(padded[n])), len(rows))

    def is_plain_header(n: int) -> bool:
        return known_names(padded[n]) > 1 and body.is_header(padded[n])

    first = data_from(0)
    if not any(map(is_plain_header, range(first))):
        # A date among the lines above the header is not data.
        later = filter(is_plain_header, range(first, min(first + 8, len(rows) - 1)))
        first = data_from(next(later, first))
    above = [n for n in range(first) if body.is_header(padded[n])]
    if not above:
        return Header([f"column {index + 1}" for index in range(body.width)], [], 0)
    at = above[-1]
    # A first row of data with a damaged time still has numbers, where a header has names.
    if len(above) > 1 and not known_names(padded[at]) and is_plain_header(above[-2]):
        at = above[-2] if "number" in map(cell_kind, padded[at]) and above[-2] == at - 1 else at
    if at - 1 in above and _are_units(padded[at], padded[at - 1]):
        at -= 1
    # Cells beyond the header's last name are no columns: they may be half of a decimal comma.
    names = rows[at]
    if at + 1 < first and _are_units(padded[at + 1], padded[at]):
        units = padded[at + 1] + [""] * len(names)
        names = [
            f"{name} ({unit})" if _adds_unit(unit, name) else name
            for name, unit in zip(names, units, strict=False)
        ]
        return Header(names, rows[:at], at + 2)
    return Header(names, rows[:at], at + 1)


def known_names(row: Row) -> int:
    """How many cells of `row` are names of a time, a reading or a meter."""
    known = words.TIME | words.READING | set(words.UNITS)
    return sum(bool(words.words(c) & known) or words.meter_rank(c) is not None for c in row[:20])


def _are_units(row: Row, above: Row) -> bool:
    """Whether `row` gives the units of the names in `above`, and is not itself the header."""
    others = [cell for cell in row if not words.is_unit(cell)]
    if any(others) and len(pair := [cell for cell in above if cell]) == 2:
        # Above a header of two columns, a line like `Time zone,UTC` is as wide as the header.
        said = read_preamble([pair])
        if is_number(pair[1]) or said.meter or said.multiplier or (said.zone and zone_in(pair[1])):
            return False
    known_above = known_names([a for a, c in zip(above, row, strict=False) if c in others])
    return len(others) < len(row) and known_names(others) <= known_above


def _adds_unit(unit: str, name: str) -> bool:
    is_unit = words.is_unit(unit) or words.is_other(unit)
    return is_unit and not words.words(unit) <= words.words(name)

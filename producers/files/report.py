"""What the reader decided and left out. Nothing here holds a reading's value."""

import re
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hushmeter.errors import InputError

# Each reason's stable code, and its wording after a count.
SKIP_REASONS = {
    "blank": "blank rows",
    "not_data": "rows of headings, totals or comments",
    "missing": "empty or missing values",
    "bad_value": "values that are not numbers",
    "bad_time": "rows with no readable time in the years 2000 to 2099",
    "no_meter": "rows with no meter id",
    "extra_fields": "rows with more fields than the header",
    "other_quantity": "rows that are not active electric power or energy",
    "skip_label": "rows with a label of --skip-label",
    "second_measure": "rows that measure again what other rows do",
    "unknown_label": "rows whose unit or direction is not known",
    "repeated": "repeated readings",
    "conflict": "readings that differ from the one kept for their time",
    "superseded": "readings replaced by a later one",
    "skipped_hour": "readings in the hour that the clocks skip",
    "wild_value": "values far above all of their meter's others",
    "far_date": "dates far from all of their meter's others",
    "export_alone": "export values whose import is missing",
    "register_stray": "stray register values",
    "register_reset": "register resets or jumps",
}
Places = NDArray[np.integer[Any]]


@dataclass
class Tally:
    """A count of rows or values, and the place of the first."""

    count: int = 0
    first: int = 2**32

    def add(self, places: Places) -> None:
        """Count one for each of `places`."""
        self.count += len(places)
        self.first = min(self.first, int(places.min())) if len(places) else self.first


@dataclass
class Report:
    """The account of one read.

    A place is a line number that runs on through all files, so that one integer names both.
    """

    skips_outliers: bool = False
    # For each table, what was decided about it; `file` is its name.
    files: list[dict[str, Any]] = field(default_factory=list)
    skipped: dict[str, Tally] = field(default_factory=dict)
    # What puts the total in doubt, by its cause and the advice on it.
    doubted: dict[tuple[str, str], Tally] = field(default_factory=dict)
    # For each file, the place before its first line.
    bases: list[int] = field(default_factory=list)
    _names: list[str] = field(default_factory=list)
    # Each note, and whether it is a warning.
    _notes: dict[str, bool] = field(default_factory=dict)
    _last_place: int = 0

    def begin(self, name: str) -> None:
        """Start on the file called `name`."""
        self._last_place += 1
        self._names.append(name)
        self.bases.append(self._last_place)

    def places(self, lines: NDArray[np.int64]) -> NDArray[np.int64]:
        """The places of these lines of the file that was begun last."""
        self._last_place = max(self._last_place, self.bases[-1] + int(lines.max(initial=0)))
        return lines + self.bases[-1]

    def where(self, place: int) -> str:
        """A place as `name.csv line 12`."""
        index = bisect_left(self.bases, place) - 1
        return f"{self._names[index]} line {place - self.bases[index]}"

    def skip(self, reason: str, places: Places) -> None:
        """Count one skipped row or value for each of `places`."""
        if len(places):
            self.skipped.setdefault(reason, Tally()).add(places)

    def doubt(self, cause: str, advice: str, places: Places) -> None:
        """Warn that the total may be wrong because of the values at `places`."""
        if len(places):
            self.doubted.setdefault((cause, advice), Tally()).add(places)

    def outliers(self, reason: str, places: Places, wild: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Name the `wild` values, and return which to skip: all or none, as the user asked."""
        if self.skips_outliers:
            self.skip(reason, places[wild])
        else:
            self.doubt(f"kept {SKIP_REASONS[reason]}", "--skip-outliers skips them", places[wild])
        return wild & self.skips_outliers

    def note(self, text: str, warn: bool = False) -> None:
        """Tell the user something, once. With `warn`, the total may be wrong because of it."""
        self._notes[text] = warn

    @property
    def warnings(self) -> list[str]:
        """The notes that put the total in doubt."""
        return [text for text, warn in self._notes.items() if warn] + [
            f"{cause}: {tally.count:,}, first at {self.where(tally.first)} ({advice})"
            for (cause, advice), tally in self.doubted.items()
        ]

    @property
    def notes(self) -> list[str]:
        """All notes, the warnings last."""
        return [text for text, warn in self._notes.items() if not warn] + self.warnings

    def messages(self) -> list[str]:
        """A line for each plain note, each reason for skipping, and then each warning."""
        skips = [
            f"skipped {SKIP_REASONS[reason]}: {tally.count:,}, first at {self.where(tally.first)}"
            for reason, tally in self.skipped.items()
        ]
        plain = [text for text, warn in self._notes.items() if not warn]
        return plain + skips + warning_lines(self.warnings)


def warning_lines(warnings: Sequence[str]) -> list[str]:
    """`warnings` as every command prints them."""
    return [f"WARNING, the total may be wrong: {text}" for text in warnings]


@contextmanager
def about(name: str) -> Iterator[None]:
    """Put `name` before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        error.args = (f"{name}: {error}",)
        raise


def shown(text: str) -> str:
    """A file's own text for a message: short, printable, and with no number like a reading.

    A code like 1.8.0, and digits that are part of a word, stay.
    """
    text = re.sub(r"(?<![\w.:-])-?(?!\d\.\d\.\d)(\d+[.,]\d+|\d{3,})(?![\d:-])", "#", text)
    text = re.sub(r"^-?\d+(?= |$)", "#", text)
    return "".join(c if c.isprintable() else " " for c in text[:60])


def quoted(texts: Sequence[str]) -> str:
    """The first dozen of a file's names or labels, for a message."""
    more = f" and {len(texts) - 12:,} more" if len(texts) > 12 else ""
    return ", ".join(repr(shown(text)) for text in texts[:12]) + more

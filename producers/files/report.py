"""What the reader decided and left out. Nothing here holds a reading's value."""

from bisect import bisect_left
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Each reason's stable code, and its wording after a count.
SKIP_REASONS = {
    "blank": "blank rows",
    "not_data": "rows of headings, totals or comments",
    "missing": "empty or missing values",
    "bad_value": "values that are not numbers",
    "bad_time": "rows with no readable time in the years 2000 to 2099",
    "no_meter": "rows with no meter id",
    "extra_fields": "rows with more fields than the header",
    "other_quantity": "rows that are not active power or energy",
    "unknown_label": "rows whose unit or direction is not known",
    "repeated": "repeated readings",
    "conflict": "readings that differ from the one kept for their time",
    "export_alone": "export values whose import is missing",
    "register_stray": "stray register values",
    "register_reset": "register resets or jumps",
}


@dataclass
class Skipped:
    """How many were left out for one reason, and the place of the earliest."""

    count: int
    place: int


@dataclass
class Report:
    """A place is a line number that runs on through all files, so one integer names both."""

    # For each file, what was decided about it; `file` is its name.
    files: list[dict[str, Any]] = field(default_factory=list)
    bases: list[int] = field(default_factory=list)
    skipped: dict[str, Skipped] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def skip(self, reason: str, places: NDArray[np.integer[Any]]) -> None:
        """Count one skipped row or value for each of `places`."""
        if len(places):
            entry = self.skipped.setdefault(reason, Skipped(0, int(places.min())))
            entry.count += len(places)
            entry.place = min(entry.place, int(places.min()))

    def note(self, text: str) -> None:
        """Tell the user something, once."""
        if text not in self.notes:
            self.notes.append(text)

    def where(self, place: int) -> str:
        """A place as `name.csv line 12`."""
        index = bisect_left(self.bases, place) - 1
        return f"{self.files[index]['file']} line {place - self.bases[index]}"

    def messages(self) -> list[str]:
        """A line for each note and each reason for skipping."""
        return self.notes + [
            f"skipped {SKIP_REASONS[reason]}: {entry.count:,}, first at {self.where(entry.place)}"
            for reason, entry in self.skipped.items()
        ]

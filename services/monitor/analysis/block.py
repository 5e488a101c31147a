"""What the analysis is given: some steps of some assets, in arrays laid out as [time, asset]."""

from typing import NamedTuple

import numpy as np

from services.monitor.analysis.scans import Bools
from services.view.layout import Rows
from services.view.results import Int64s

# What a parent's children add up to at one step. Their windows are added to the parent's own.
CHILDREN = np.dtype(
    [
        ("summed", "?"),
        ("total_meters", "<i8"),
        ("unpowered_meters", "<i8"),
        ("unmetered_w", "<f8"),
        # Counts of the children with homes: those that have a reference, those that have none, and
        # those whose reference has no stated count. `measured` counts all that have a reference.
        *((name, "<i8") for name in ("referenced", "unreferenced", "uncounted", "measured")),
        # The sums of those references.
        *((name, "<i8") for name in ("covered_meters", "reference_w")),
        ("sensor_w", "<f8"),
        # The sums of their loads and its bands, and how many with homes have no known load.
        *((name, "<f8") for name in ("load_w", "load_band_w")),
        ("unwitnessed", "<i8"),
    ]
)


class Block(NamedTuple):
    """Consecutive steps of some assets."""

    steps: Int64s
    # Rows of `INPUT`.
    rows: Rows
    # A window that is not here is missing, and not merely still to come.
    closed: Bools
    # Rows of `CHILDREN`, or None if no asset is a parent.
    children: Rows | None = None

    def of_children(self, name: str) -> np.ndarray:
        """A field of `children`, which is 0 for an asset that has none."""
        if self.children is None:
            return np.zeros(self.rows.shape, CHILDREN[name])
        return self.children[name]

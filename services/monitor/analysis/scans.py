"""Running quantities over arrays laid out as [time, asset].

Each takes the value before the first row, and gives the same result however time is cut up.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from services.view.results import Int64s

Bools = NDArray[np.bool_]
_WIDE_ROW = 256


def with_start(start: NDArray[Any], values: NDArray[Any]) -> NDArray[Any]:
    """`values` with `start` as a first row."""
    return np.concatenate([start[None], values])


def hold(start: NDArray[Any], where: Bools, values: NDArray[Any]) -> NDArray[Any]:
    """In each row, the value of the latest row at which `where` was true."""
    if len(where) == 1 or where[0].size >= _WIDE_ROW:
        # A row at a time is then several times quicker.
        held = np.where(where, values, start)
        for row in range(1, len(held)):
            held[row] = np.where(where[row], held[row], held[row - 1])
        return held
    times = np.arange(1, len(where) + 1).reshape(-1, *[1] * (where.ndim - 1))
    return np.take_along_axis(with_start(start, values), np.maximum.accumulate(where * times), 0)


def previous(start: NDArray[Any], where: Bools, values: NDArray[Any]) -> NDArray[Any]:
    """As `hold`, but of the rows before each. Updates `start` in place."""
    held = with_start(start, hold(start, where, values))
    start[:] = held[-1]
    return held[:-1]


def latch(start: Bools, on: Bools, off: Bools) -> Bools:
    """True from each `on` until the next `off`. Updates `start` in place."""
    active = hold(start, on | off, on)
    start[:] = active[-1]
    return active


def total_since(start: Int64s, reset: Bools, terms: NDArray[Any]) -> Int64s:
    """The sum of the whole numbers `terms` after the latest `reset`. Updates `start` in place."""
    totals = start + (
        np.cumsum(terms, axis=0, dtype=np.int64) if len(terms) > 1 else terms.astype(np.int64)
    )
    since: Int64s = totals - hold(np.zeros_like(start), reset, totals)
    start[:] = since[-1]
    return since


def run_length(start: Int64s, counted: Bools, condition: Bools) -> Int64s:
    """How many `counted` rows in a row have met `condition`. Updates `start` in place."""
    return total_since(start, counted & ~condition, counted)


def recent_total(start: Int64s, turn: Bools, terms: NDArray[Any]) -> Int64s:
    """The sum of whole numbers over the current era and the one before. `turn` begins an era.

    `start` holds each feeder's sums for those two eras, and is updated in place.
    """
    totals = start[:, 0] + np.cumsum(terms, axis=0, dtype=np.int64)
    current = totals - hold(np.zeros_like(start[:, 0]), turn, totals - terms)
    recent: Int64s = current + _era_before(start, turn, current)
    return recent


def recent_highest(start: Int64s, turn: Bools, values: Int64s) -> Int64s:
    """As `recent_total`, but the highest of `values`, which are from 0 to 2⁴⁰."""
    # Lifting each era above the last makes one running maximum start afresh in each.
    lift = np.cumsum(turn, axis=0, dtype=np.int64) << 40
    current = np.maximum(np.maximum.accumulate(values + lift), start[:, 0]) - lift
    recent: Int64s = np.maximum(current, _era_before(start, turn, current))
    return recent


def _era_before(start: Int64s, turn: Bools, current: Int64s) -> Int64s:
    before = hold(start[:, 1], turn, with_start(start[:, 0], current[:-1]))
    start[:, 0], start[:, 1] = current[-1], before[-1]
    return before

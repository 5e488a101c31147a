"""Running quantities over arrays laid out as [time, feeder].

Each takes the value before the first row, and gives the same result however time is cut up.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from services.view.results import Floats, Int64s

Bools = NDArray[np.bool_]


class Finding(NamedTuple):
    """Where an alert is active, what was measured there, and the limit that it was held against."""

    active: Bools
    value: Floats
    limit: Floats


def with_start(start: NDArray[Any], values: NDArray[Any]) -> NDArray[Any]:
    """`values` with `start` as a first row."""
    return np.concatenate([start[None], values])


def hold(start: NDArray[Any], where: Bools, values: NDArray[Any]) -> NDArray[Any]:
    """In each row, the value of the latest row at which `where` was true."""
    times = np.arange(1, len(where) + 1).reshape(-1, *[1] * (where.ndim - 1))
    return np.take_along_axis(with_start(start, values), np.maximum.accumulate(where * times), 0)


def latch(start: Bools, on: Bools, off: Bools) -> Bools:
    """True from each `on` until the next `off`."""
    return hold(start, on | off, on)


def total_since(start: Int64s, reset: Bools, terms: NDArray[Any]) -> Int64s:
    """The sum of the whole numbers `terms` after the latest `reset`."""
    totals = start + np.cumsum(terms, axis=0, dtype=np.int64)
    since: Int64s = totals - hold(np.zeros_like(start), reset, totals)
    return since

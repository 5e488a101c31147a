"""Sorting whole numbers from 0 up, several times quicker than `np.argsort` and `np.unique`."""

import numpy as np
from numpy.typing import NDArray

_Numbers = NDArray[np.int64]


def stable_order(numbers: _Numbers) -> _Numbers:
    """The rows in the order of their numbers; equal numbers keep their order."""
    row_bits = len(numbers).bit_length()
    if int(numbers.max(initial=0)).bit_length() + row_bits > 63:
        return np.argsort(numbers, kind="stable")
    # NumPy sorts values far quicker than it finds their order, so each value carries its row.
    rows = numbers << row_bits
    rows |= np.arange(len(numbers))
    rows.sort()
    rows &= (1 << row_bits) - 1
    return rows


def distinct(numbers: _Numbers) -> tuple[_Numbers, _Numbers]:
    """The first row of each distinct number, in their order, and each row's place among those."""
    order = stable_order(numbers)
    is_first, places = starts_run(numbers.take(order)), np.empty(len(order), np.int64)
    places[order] = is_first.astype(np.int64).cumsum() - 1
    return order.compress(is_first), places


def starts_run(numbers: _Numbers) -> NDArray[np.bool_]:
    """Which numbers differ from the one before."""
    is_first = np.empty(len(numbers), bool)
    is_first[:1] = True
    np.not_equal(numbers[1:], numbers[:-1], out=is_first[1:])
    return is_first

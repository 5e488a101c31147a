"""Sorting whole numbers, several times quicker than `np.argsort` and `np.unique`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_Numbers = NDArray[np.int64]


def stable_order(numbers: _Numbers) -> _Numbers:
    """The rows in the order of their numbers; equal numbers keep their order."""
    # NumPy sorts 16-bit numbers by counting, so the bits that vary are cut into such digits.
    varying, digits = int(np.bitwise_or.reduce(numbers ^ numbers[:1])), []
    if varying < 0:
        return np.argsort(numbers, kind="stable")
    while varying:
        lowest = (varying & -varying).bit_length() - 1
        digits.append((numbers >> lowest).astype(np.uint16))
        varying &= -1 << (lowest + 16)
    return np.lexsort(digits) if digits else np.arange(len(numbers))


def distinct(numbers: _Numbers) -> tuple[_Numbers, _Numbers]:
    """The first row of each distinct number, in their order, and each row's place among those."""
    order = stable_order(numbers)
    is_first, places = starts_run(numbers.take(order)), np.empty(len(order), np.int64)
    places[order] = is_first.astype(np.int64).cumsum() - 1
    return order.compress(is_first), places


def starts_run(numbers: NDArray[Any]) -> NDArray[np.bool_]:
    """Which numbers differ from the one before. The first always does."""
    is_first = np.empty(len(numbers), bool)
    is_first[:1] = True
    np.not_equal(numbers[1:], numbers[:-1], out=is_first[1:])
    return is_first

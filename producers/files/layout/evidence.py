"""What the numbers in a table's sample show, in whatever language its names are."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from producers.files.series.rows import Mask
from producers.files.text.table import Column

Numbers = NDArray[np.float64]
# The numbers of the rows with one label, by the rest of their key: their time, and their meter.
Series = dict[tuple[str, ...], float]
_ENOUGH_ROWS = 12


def name_family(name: str) -> str:
    """What `m1` and `m22` have in common."""
    return re.sub(r"\d+", "#", name.lower())


def are_one_family(names: Iterable[str]) -> bool:
    """Whether `names` differ only in their digits, as the ids of one utility's meters do."""
    return len(set(map(name_family, names))) == 1


def are_whole(numbers: Numbers) -> bool:
    """Whether there is no fraction among `numbers`."""
    return bool((np.nan_to_num(numbers) % 1 == 0).all())


def runs_part_time(numbers: Numbers) -> bool:
    """Whether a series is zero for hours on end, like solar power or one tariff. No home is."""
    numbers = numbers[~np.isnan(numbers)]
    if len(numbers) < _ENOUGH_ROWS:
        return False
    steps = np.diff(numbers)
    is_register = numbers.min() > 0 and ((steps >= 0).all() or (steps <= 0).all())
    idle = (steps if is_register else numbers) == 0
    if is_register and len(set(numbers)) < 4:
        return False
    return bool(0.2 <= idle.mean() < 0.97 and 2 <= np.diff(idle).sum() <= len(idle) / 4)


def look_like_one_home(series: dict[str, Numbers]) -> bool:
    """Whether a few named series are more like the parts of one home's load than like homes."""
    part_time = map(runs_part_time, series.values())
    return 1 < len(series) <= 4 and (all if are_one_family(series) else any)(part_time)


def sum_of_the_others(series: dict[str, Numbers]) -> str | None:
    """The name of the series, among three or more, that is the sum of the rest."""
    if len(series) < 3 or (rows := min(map(len, series.values()))) < _ENOUGH_ROWS:
        return None
    table = np.nan_to_num([numbers[:rows] for numbers in series.values()])
    is_half = np.isclose(2 * table, table.sum(axis=0), rtol=0.01).all(axis=1) & table.any(axis=1)
    return list(series)[is_half.argmax()] if is_half.sum() == 1 else None


def fills_gaps(numbers: Numbers, readings: Numbers, meters: NDArray[np.intp]) -> bool:
    """Whether `numbers` stand where a meter's readings are empty or zero, and hardly elsewhere."""
    has_reading = np.nan_to_num(readings) != 0
    filled = (np.nan_to_num(numbers) != 0) & np.isin(meters, meters[has_reading])
    is_code = are_whole(numbers) and len(set(numbers[filled])) <= 2
    return bool(filled.any() and not is_code and has_reading[filled].mean() <= 0.1)


def is_fixed_per_meter(numbers: Numbers, meters: NDArray[np.intp]) -> bool:
    """Whether each meter has one number, in several rows."""
    known = ~np.isnan(numbers)
    count = len(set(meters[known]))
    return len(set(zip(meters[known], numbers[known], strict=True))) == count < known.sum()


def split_by_label(
    column: Column, key: Sequence[Column], readings: Numbers, rows: Mask
) -> dict[str, Series]:
    """The readings in `rows` under each label of `column`."""
    found: dict[str, Series] = defaultdict(dict)
    for row in np.flatnonzero(rows):
        found[column.cells[row]][tuple(part.cells[row] for part in key)] = readings[row]
    return dict(found)


def share_times(series: Series, others: Sequence[Series]) -> bool:
    """Whether most of `series` stands beside another's reading, and differs from it."""
    differing = sum(
        any(other.get(key, value) != value for other in others) for key, value in series.items()
    )
    return len(series) > 4 and differing > len(series) / 2


def is_sum(series: Series, others: Sequence[Series]) -> bool:
    """Whether `series` is the sum of `others` wherever they meet. The sum of one is its copy."""
    keys = [key for key in series if any(key in other for other in others)]
    own = [series[key] for key in keys]
    sums = [sum(other.get(key, 0.0) for other in others) for key in keys]
    return len(set(own)) > 3 and np.allclose(own, sums, rtol=0.01 if len(others) > 1 else 0)

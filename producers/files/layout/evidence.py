"""What the numbers in a table's sample show, in whatever language its names are."""

import re
from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from hushmeter.units import DAY_S
from producers.files.text.cells import Ints, Mask

Numbers = NDArray[np.float64]
# The numbers of the rows with one label, by the rest of their key: their time, and their meter.
Series = dict[tuple[str, ...], float]
_ENOUGH_ROWS = 12
# One home has no more series than this: import, export, a second tariff and gas.
FEW_SERIES = 4


def name_family(name: str) -> str:
    """What `m1` and `m22` have in common."""
    return re.sub(r"\d+", "#", name.lower())


def are_ids(names: Collection[str]) -> bool:
    """Whether a number or a lone letter tells `names` apart, as in `H1`, `K2` or `flat_a`."""
    marks = {tuple(re.findall(r"\d+|\b\w\b", name.replace("_", " "))) for name in names}
    return len(marks - {()}) == len(names)


def are_whole(numbers: Numbers) -> bool:
    """Whether there is no fraction among `numbers`."""
    return bool((np.nan_to_num(numbers) % 1 == 0).all())


def runs_part_time(numbers: Numbers) -> bool:
    """Whether a series is zero for hours on end, like solar power, one tariff or an empty home."""
    idle = ~_is_active(numbers)[~np.isnan(numbers)]
    if len(idle) < _ENOUGH_ROWS:
        return False
    return bool(0.2 <= idle.mean() < 0.97 and 2 <= np.diff(idle).sum() <= len(idle) / 4)


def _is_active(numbers: Numbers) -> Mask:
    """The rows in which energy flows: those above zero, or those after which a register moves."""
    known = ~np.isnan(numbers)
    active: Mask = known & (numbers != 0)
    steps = np.diff(numbers[known])
    if active[known].all() and len(set(numbers[known])) > 3 and steps.min() * steps.max() >= 0:
        active[known] = np.append(steps, steps[-1]) != 0
    return active


def keeps_daily_hours(numbers: Numbers, wall_s: Ints) -> bool:
    """Whether a series runs in the same part of each day, unlike a meter that was off once."""
    if not runs_part_time(numbers):
        return False
    days, clock_s = np.divmod(wall_s[_is_active(numbers)], DAY_S)
    hours, span_days = set(clock_s // 3600), round(np.ptp(wall_s) / DAY_S)
    if span_days < 2:
        # A single day cannot show a habit, so there only daylight counts.
        return hours <= set(range(4, 22))
    return len(hours) <= 18 and len(set(days)) > span_days / 2


def look_like_one_home(series: dict[str, tuple[Numbers, Ints]]) -> bool:
    """Whether a few series, each with its times, are parts of one home's load and not meters.

    They are if they take turns, as tariffs do, or if one that has no id keeps daily hours.
    """
    if not 1 < len(series) <= FEW_SERIES:
        return False
    if all(runs_part_time(numbers) for numbers, _ in series.values()):
        active_s = np.concatenate([times[_is_active(each)] for each, times in series.values()])
        if len(set(active_s)) > 0.9 * max(len(active_s), *(len(t) for _, t in series.values())):
            return True
    return not are_ids(series) and any(keeps_daily_hours(*each) for each in series.values())


def may_be_another_flow(numbers: Numbers, readings: Numbers, wall_s: Ints) -> bool:
    """Whether `numbers` look like export or a second circuit beside `readings`.

    Such a flow keeps daily hours and has the readings' size, but is too large to be part of them.
    """
    flow = np.abs(np.nan_to_num(numbers))
    is_code = are_whole(flow) and (len(set(flow)) <= 3 or not are_whole(readings))
    if is_code or not keeps_daily_hours(flow, wall_s) or np.ptp(wall_s) < 0.8 * DAY_S:
        return False
    idle_together = not readings[flow == 0].any()
    return bool((flow > readings).any() and flow.max() < 5 * readings.max() and not idle_together)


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

"""Cumulative registers: telling them from interval energy, and taking their differences safely."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from hushmeter.errors import InputError
from hushmeter.sorting import starts_run
from producers.files import words
from producers.files.report import Report
from producers.files.series.rows import Rows, last_marked, next_marked
from producers.files.text.cells import Mask

# A step this many times a series' usual power, and above what a home can draw, is not consumption.
_JUMP_FACTOR = 50
HOME_LIMIT_W, _TINY_WH = 50_000, 1000


def is_register(rows: Rows, names: frozenset[str]) -> bool:
    """Whether sorted energy values, from columns with the words `names`, are running totals."""
    if names & words.REGISTER:
        return True
    rows = rows.without(np.isnan(rows.value))
    # Two series that nothing tells apart would seem to rise at every new time.
    rows = rows.without(~(rows.series_starts() | starts_run(rows.time_s)))
    rows = rows.without((rows.value == 0) & (np.count_nonzero(rows.value) > len(rows) / 2))
    follows = ~rows.series_starts()[1:] & (np.diff(rows.time_s) > 0)
    if not follows.any():
        return False
    change, level = np.diff(np.abs(rows.value))[follows], np.abs(rows.value[1:][follows])
    hours = np.diff(rows.time_s)[follows] / 3600
    rises, falls = change[change > 0], change < 0
    rising = len(rises) >= 2 * falls.sum()
    too_large = np.median(level / hours) > HOME_LIMIT_W
    creeping = np.median(np.abs(change)) < 0.05 * np.median(level)
    if rising and ((too_large and creeping and len(rises)) or "register" in names):
        return True
    # A register falls only to start again from about nothing.
    restarts = (
        level[falls] <= 5 * np.median(rises if len(rises) else 0)
    ).any() or falls.sum() <= len(rises) / 100
    steady = restarts and len(rises) >= 8 * max(1, falls.sum())
    named = bool(names & words.MAYBE_REGISTER)
    if named and (steady or (rising and creeping and len(rises))):
        return True
    suspect = len(rises) > 1 and ((rising and creeping) or (named and not falls.any()))
    suspect |= "today" in names
    if steady or suspect or (too_large and np.median(np.abs(change)) < 0.01 * np.median(level)):
        raise InputError(
            "its values behave like a meter's running total, but it does not say that they are; "
            "pass --cumulative if so, or --no-cumulative if each is one interval's energy"
        )
    return False


def differences(rows: Rows, report: Report) -> Rows:
    """The energy between each sorted register value and the next, as rows with a duration."""
    rows = _with_one_sign(rows.without(np.isnan(rows.value)))
    for find_strays in (_stray_zeros, _lone_strays):
        if len(rows):
            stray = find_strays(rows)
            report.skip("register_stray", rows.place[stray])
            rows = rows.without(stray)
    if len(rows) < 2:
        return rows[:0]
    follows = ~rows.series_starts()[1:]
    change, seconds = np.diff(rows.value), np.diff(rows.time_s)
    power_w = change * 3600 / np.maximum(seconds, 1)
    series = np.cumsum(~follows, dtype=np.int64)
    rises_w = np.where(follows & (change > 0) & (rows.value[:-1] != 0), power_w, np.nan)
    median = pl.col("w").drop_nans().quantile(0.5, "lower").over("series").fill_null(0.0)
    usual_w = pl.DataFrame({"w": rises_w, "series": series}).select(median).to_series().to_numpy()
    # A first value of zero may be a stray too, so a step from zero is held to the usual power.
    held = (rows.value[:-1] == 0) & (usual_w > 0)
    limit_w = np.maximum(_JUMP_FACTOR * usual_w, np.where(held, 0, HOME_LIMIT_W))
    jump = np.abs(power_w) > limit_w
    is_net = _runs_backwards(rows)[1:]
    broken = follows & (jump | ((change < 0) & ~is_net))
    # Even a net register does not lose half of its count in one step, unless that is tiny.
    broken |= (
        follows & (change < -np.maximum(rows.value[:-1] / 2, _TINY_WH)) & (rows.value[1:] >= 0)
    )
    report.doubt("a register is reset or jumps", "energy may be missing", rows.place[1:][broken])
    if (restarts := broken & ~is_net & _restarts(rows, usual_w, limit_w)).any():
        change, broken = np.where(restarts, rows.value[1:], change), broken & ~restarts
    report.skip("register_reset", rows.place[1:][broken])
    spans = rows[:-1]
    spans.value, spans.duration_s = change, seconds
    return spans.without(~follows | broken)


def _with_one_sign(rows: Rows) -> Rows:
    """Undo each change of sign that leaves a large count's size as it was."""
    before = rows.value[:-1]
    after = rows.value[1:]
    most_wh = HOME_LIMIT_W * np.diff(rows.time_s) / 3600
    flips = (np.abs(after + before) < np.abs(before) / 10) & (np.abs(after - before) > most_wh)
    counts = np.cumsum(np.append(False, flips))[: len(rows)]
    rows.value = rows.value * (-1) ** (counts - counts[last_marked(rows.series_starts())])
    return rows


def _restarts(rows: Rows, usual_w: NDArray[np.float64], limit_w: NDArray[np.float64]) -> Mask:
    """The steps at which a counter like "energy today" starts again, and shows the energy since.

    Such a counter falls again and again, or began from about nothing. A replaced meter does not.
    """
    starts, value = rows.series_starts(), rows.value
    series, hours = np.cumsum(starts)[1:] - 1, np.diff(rows.time_s) / 3600
    falls = ~starts[1:] & (value[1:] < value[:-1] / 2)
    began_empty = value[starts][series] <= 5 * usual_w * hours
    periodic = (np.bincount(series, falls)[series] > 1) | began_empty
    found: Mask = falls & periodic & (value[1:] > 0) & (value[1:] <= limit_w * hours)
    return found


def _runs_backwards(rows: Rows) -> Mask:
    """The rows of series that fall gently twice running, as a net register does under export."""
    starts, value = rows.series_starts(), rows.value
    falls = (value[1:] < value[:-1]) & ((value[1:] > value[:-1] / 2) | (value[1:] < 0))
    gentle = np.append(False, falls) & ~starts
    series = np.cumsum(starts)
    return np.isin(series, series[1:][gentle[1:] & gentle[:-1]])


def _stray_zeros(rows: Rows) -> Mask:
    """Zeros after which the register carries on from where it was, or never speaks again."""
    series, counting = np.cumsum(rows.series_starts()), rows.value != 0
    before, after = last_marked(counting), next_marked(counting)
    had_count = counting[before] & (series[before] == series)
    resumes = counting[after] & (series[after] == series)
    restarted = resumes & (rows.value[after] < rows.value[before] / 2)
    stray: Mask = ~counting & had_count & ~restarted
    return stray


def _lone_strays(rows: Rows) -> Mask:
    """Single values outside the range of two neighbours that agree with each other."""
    starts, value = rows.series_starts(), rows.value
    before, here, after = value[:-2], value[1:-1], value[2:]
    stray = np.zeros(len(rows), np.bool_)
    stray[1:-1] = (
        (before <= after) & ((here < before) | (here > after)) & ~starts[1:-1] & ~starts[2:]
    )
    if (net := _runs_backwards(rows)).any():
        allowed = np.abs(before + after) / 2 + 20 * np.abs(after - before)
        far = np.abs(2 * here - before - after) > allowed
        stray[1:-1] = np.where(net[1:-1], far & ~starts[1:-1] & ~starts[2:], stray[1:-1])
    return stray

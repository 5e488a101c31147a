"""The running maxima of the observed errors, and the paper's bounds on the signed one."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hushmeter.accuracy import maximum_bounds
from services.monitor.analysis.errors import WindowErrors
from services.monitor.analysis.scans import Bools
from services.view.layout import Rows

STATE = np.dtype(
    [
        *((name, "<i8") for name in ("k", "max_error_w", "max_abs_error_w")),
        *((name, "<f8") for name in ("most_squares_w2", "least_squares_w2")),
    ]
)


def running_maxima(
    states: Rows, errors: WindowErrors, restart: Bools | None = None
) -> dict[str, NDArray[Any]]:
    """Each window's count, maxima and bounds. A feeder starts afresh wherever `restart` is set."""
    length = len(errors.observed)
    cuts = [] if restart is None else np.flatnonzero(restart.any(axis=1)).tolist()
    starts, parts = sorted({0, *cuts}), []
    for start, end in zip(starts, [*starts[1:], length], strict=True):
        if restart is not None:
            states["k"][restart[start]] = 0
        parts.append(_advance(states, errors, slice(start, end)))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _advance(states: Rows, errors: WindowErrors, times: slice) -> dict[str, NDArray[Any]]:
    observed, error_w = errors.observed[times], errors.error_w[times]
    largest = np.iinfo(np.int64).max
    started = states["k"] > 0
    k = states["k"] + np.cumsum(observed, axis=0)
    running = {}
    for name, extreme, values, nothing in (
        ("max_error_w", np.maximum, error_w, -largest),
        ("max_abs_error_w", np.maximum, np.abs(error_w), 0),
        ("most_squares_w2", np.maximum, errors.squares_w2[times], 0),
        ("least_squares_w2", np.minimum, errors.noise_squares_w2[times], largest),
    ):
        start = np.where(started, states[name], nothing)
        so_far = extreme(start, extreme.accumulate(np.where(observed, values, nothing)))
        running[name] = np.where(k > 0, so_far, 0)
        states[name] = running[name][-1]
    states["k"] = k[-1]
    lower_w = np.rint(maximum_bounds(running.pop("least_squares_w2"), np.maximum(k, 1)).lower)
    upper_w = np.rint(maximum_bounds(running.pop("most_squares_w2"), np.maximum(k, 1)).upper)
    return running | {"k": k, "bound_lower_w": lower_w, "bound_upper_w": upper_w}

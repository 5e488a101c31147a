"""How far a bill can be trusted: its flags, and the quality that follows from them."""

from collections.abc import Mapping
from functools import cache
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

# From best to worst. An `incomplete` amount leaves something out, and so does its interval.
Quality = Literal["actual", "estimated", "incomplete"]
Flag = Literal[
    "disagrees",
    "partial_settlement",
    "export_unsettled",
    "late_terms",
    "read_after_retirement",
    "missing_readings",
    "unpriced_readings",
    "noisy_readings",
    "noisy_settlement",
    "split_estimated",
    "guessed_readings",
    "second_settlement",
    "repriced",
    "unset_clock",
]
QUALITIES: tuple[Quality, ...] = get_args(Quality)

_FLAGS: tuple[Flag, ...] = get_args(Flag)
_LEAVES_OUT = {"missing_readings", "unpriced_readings", "export_unsettled"}
# Other prices make an amount no less exact.
_HARMLESS = {"repriced"}


def grade(raised: Mapping[Flag, NDArray[np.bool_]]) -> tuple[list[Quality], list[tuple[Flag, ...]]]:
    """Each bill's quality and flags, given for which bills each flag is raised."""
    bits = 1 << np.arange(len(_FLAGS))
    graded = list(map(_grade, (bits @ np.stack([raised[flag] for flag in _FLAGS])).tolist()))
    return [quality for quality, _ in graded], [flags for _, flags in graded]


@cache
def _grade(bits: int) -> tuple[Quality, tuple[Flag, ...]]:
    flags = tuple(flag for bit, flag in enumerate(_FLAGS) if bits >> bit & 1)
    if _LEAVES_OUT.intersection(flags):
        return "incomplete", flags
    return "actual" if _HARMLESS.issuperset(flags) else "estimated", flags

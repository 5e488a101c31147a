"""True readings in memory. Nothing here may be logged, sent or put in an error message."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hushmeter.ids import Ids


@dataclass(frozen=True)
class Recording:
    """What a set of files holds: a row for each reading, in no order, no (meter, step) twice."""

    interval_s: int
    # Sorted and distinct, each with the feeder that it is on.
    meters: Ids
    feeders: Ids
    meter_index: NDArray[np.int32] = field(repr=False)
    steps: NDArray[np.int64] = field(repr=False)
    watts: NDArray[np.int32] = field(repr=False)


@dataclass(frozen=True)
class Block:
    """Consecutive steps of a fleet: a row for each step and a column for each meter."""

    first_step: int
    watts: NDArray[np.int32] = field(repr=False)
    # False where a meter has no reading, and `watts` is then 0. None where all have one.
    present: NDArray[np.bool_] | None = field(default=None, repr=False)

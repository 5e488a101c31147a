"""From a measured rate to the number of meters that the pipeline would carry."""

from dataclasses import dataclass

from hushmeter.units import DAY_S
from producers.simulation.field import FieldTraits


@dataclass(frozen=True)
class Capacity:
    """The largest fleet whose worst step the pipeline would count within one interval."""

    meters_carried: int
    # The readings in that step, the one at midnight, for each meter.
    midnight_margin: float
    # Whether that is more meters than were tested.
    extrapolated: bool
    # The role whose processes were busiest. If it is the producer, the pipeline can do more.
    limited_by: str


def capacity(
    readings_per_s: float,
    cores_a_process: dict[str, float],
    meters: int,
    interval_s: int,
    traits: FieldTraits | None,
) -> Capacity:
    """The capacity that a rate implies. A tidy feed is given the field feed's batches too."""
    traits = traits or FieldTraits()
    kept_steps = (max(span_s // interval_s, 1) - 1 for span_s in (DAY_S, traits.batch_every_s))
    margin = 1 + traits.midnight * next(kept_steps) + traits.batch * next(kept_steps)
    carried = int(readings_per_s * interval_s / margin)
    # More than two digits would claim a precision that no such test has.
    carried -= carried % 10 ** max(len(str(carried)) - 2, 0)
    busiest = max(cores_a_process, key=cores_a_process.__getitem__)
    return Capacity(carried, round(margin, 2), carried > meters, busiest)

"""From a measured rate to the number of meters that the pipeline would carry."""

from dataclasses import dataclass

from hushmeter.units import DAY_S
from producers.simulation.field import FieldTraits

# The batches at midnight may hold up live windows for this long, or one interval if that is longer.
_CATCH_UP_S = 900


@dataclass(frozen=True)
class Capacity:
    """The largest fleet that the pipeline would keep up with, even at midnight."""

    meters_carried: int
    # The load while it catches up, as a multiple of the usual load.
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
    batches = (traits.midnight, DAY_S), (traits.batch, traits.batch_every_s)
    kept_s = sum(share * max(span_s - interval_s, 0) for share, span_s in batches)
    margin = 1 + kept_s / max(_CATCH_UP_S, interval_s)
    carried = int(readings_per_s * interval_s / margin)
    # More than two digits would claim a precision that no such test has.
    carried -= carried % 10 ** max(len(str(carried)) - 2, 0)
    busiest = max(cores_a_process, key=cores_a_process.__getitem__)
    return Capacity(carried, round(margin, 2), carried > meters, busiest)

"""What a choice of ε and b costs and hides, worked out with no data."""

import math
import re
from bisect import bisect_left
from dataclasses import dataclass

from hushmeter import accuracy
from hushmeter.errors import InputError
from hushmeter.privacy.mechanism import Privacy
from hushmeter.privacy.settlement import Settle, guarantee
from hushmeter.tails import laplace_sum_quantile, laplace_sum_tail
from hushmeter.units import parse_duration_s

# The probability behind every `_95_` figure and both backward questions.
CONFIDENCE = 0.95
_TAIL = (1 - CONFIDENCE) / 2
_MOST_METERS = 10**12


@dataclass(frozen=True)
class DemandEvent:
    """A change in a home's demand that its occupants would keep to themselves."""

    power_kw: float
    duration_s: int

    @classmethod
    def parse(cls, text: str) -> "DemandEvent":
        """The event in text such as `2kW:30m` or `300W:7d`."""
        match = re.fullmatch(r"(\d{0,9}\.?\d{1,9})\s*(k?)w\s*:(.{1,24})", text.strip(), re.I)
        if not match:
            raise InputError(f"{text!r} is not an event; write it like 2kW:30m or 300W:7d")
        event = cls(float(match[1]) / (1 if match[2] else 1000), parse_duration_s(match[3]))
        if not (event.power_kw and event.duration_s):
            raise InputError(f"{text!r} needs a power and a duration above zero")
        return event


@dataclass(frozen=True)
class Cost:
    """The errors that noise causes. A `_95_` level holds either way, with 95% probability.

    The other figures for a maximum are of the signed error, as in the paper: `mean` and `sd` are
    the true values, `lower` and `upper` the paper's bounds on that mean.
    """

    bill_sd_kwh: float
    bill_95_kwh: float
    worst_bill_mean_kwh: float
    worst_bill_sd_kwh: float
    worst_bill_95_kwh: float
    worst_bill_lower_kwh: float
    worst_bill_upper_kwh: float
    worst_bill_sd_upper_kwh: float
    aggregate_sd_kw: float
    aggregate_95_kw: float
    max_error_mean_kw: float
    max_error_sd_kw: float
    max_error_95_kw: float
    max_error_lower_kw: float
    max_error_upper_kw: float
    max_error_sd_upper_kw: float


@dataclass(frozen=True)
class Strongest:
    """The most noise that keeps every bill within a limit: the least ε at b, or the most b at ε."""

    scale_kw: float
    epsilon: float
    adjacency_kw: float
    # The least ε if only the mean of the largest overcharge need be within the limit.
    epsilon_on_average: float | None


@dataclass(frozen=True)
class SmallestFeeder:
    """The fewest meters whose total is within a share of the load: at one step, and at all."""

    meters: int
    meters_at_every_step: int


@dataclass(frozen=True)
class Protection:
    """How well an event is hidden."""

    power_kw: float
    duration_s: int
    epsilon: float
    # The b at which the chosen ε covers the event, and one bill's error with that b.
    adjacency_kw: float
    bill_sd_kwh: float
    # How often someone who knows all else about the home can tell, at even odds, whether the event
    # took place: by adding up its readings, and at most by any means.
    guess_by_sum: float
    guess_at_most: float


@dataclass(frozen=True)
class BillingMode:
    """One way to bill: its guarantee, and the error of a bill with one band."""

    # `off`, `exact`, or the settlement's ε, as `--settle` takes them.
    settle: str
    guarantee: str
    bill_sd_kwh: float
    bill_95_kwh: float


@dataclass(frozen=True)
class Plan:
    """A roll-out: so many meters, each with `steps` readings on a bill."""

    meters: int
    steps: int
    interval_s: int
    privacy: Privacy

    def __post_init__(self) -> None:
        if min(self.meters, self.steps, self.interval_s) < 1:
            raise InputError("meters, steps and the interval must each be at least 1")

    @property
    def scale_kw(self) -> float:
        """c = b/ε, before a meter rounds it up to whole watts."""
        return self.privacy.adjacency_kw / self.privacy.epsilon

    def cost(self) -> Cost:
        """The errors of bills and of the aggregate."""
        c, meters, steps = self.scale_kw, self.meters, self.steps
        bill = (c, steps, self.interval_s, meters)
        worst, peak = accuracy.worst_bill_kwh(*bill), accuracy.max_error_kw(c, meters, steps)
        worst_size = accuracy.worst_bill_kwh(*bill, absolute=True)
        peak_size = accuracy.max_error_kw(c, meters, steps, absolute=True)
        worst_bounds = accuracy.worst_bill_bounds_kwh(*bill)
        peak_bounds = accuracy.max_error_bounds_kw(c, meters, steps)
        return Cost(
            bill_sd_kwh=worst.error_sd,
            bill_95_kwh=self.billing_mode(None).bill_95_kwh,
            worst_bill_mean_kwh=worst.mean,
            worst_bill_sd_kwh=worst.sd,
            worst_bill_95_kwh=float(worst_size.quantile(CONFIDENCE)),
            worst_bill_lower_kwh=float(worst_bounds.lower),
            worst_bill_upper_kwh=float(worst_bounds.upper),
            worst_bill_sd_upper_kwh=float(worst_bounds.sd_upper),
            aggregate_sd_kw=peak.error_sd,
            aggregate_95_kw=c * float(laplace_sum_quantile(_TAIL, meters)),
            max_error_mean_kw=peak.mean,
            max_error_sd_kw=peak.sd,
            max_error_95_kw=float(peak_size.quantile(CONFIDENCE)),
            max_error_lower_kw=float(peak_bounds.lower),
            max_error_upper_kw=float(peak_bounds.upper),
            max_error_sd_upper_kw=float(peak_bounds.sd_upper),
        )

    def billing_mode(self, settle: Settle | None) -> BillingMode:
        """What billing from the readings, or from such a settlement, promises and costs."""
        name, scale_kw, terms = "off", self.scale_kw, self.steps
        if settle is not None:
            name = "exact" if settle.epsilon is None else f"{settle.epsilon:.3g}"
            # One sum for import and one for export.
            scale_kw, terms = self.privacy.adjacency_kw / (settle.epsilon or math.inf), 2
        scale_kwh = scale_kw * self.interval_s / 3600
        return BillingMode(
            settle=name,
            guarantee=guarantee(self.privacy, settle),
            bill_sd_kwh=float(accuracy.noise_sd(terms * scale_kwh**2)),
            bill_95_kwh=scale_kwh * float(laplace_sum_quantile(_TAIL, terms)),
        )

    def strongest_privacy(self, limit_kwh: float) -> Strongest:
        """The privacy at which, with 95% probability, no bill is off by more than `limit_kwh`."""
        if not 0 < limit_kwh < math.inf:
            raise InputError("the limit on a bill's error must be a finite number above zero")
        # Every error is proportional to the scale, so one look at a scale of 1 kW is enough.
        unit = (1.0, self.steps, self.interval_s, self.meters)
        level_kwh = float(accuracy.worst_bill_kwh(*unit, absolute=True).quantile(CONFIDENCE))
        mean_kwh = accuracy.worst_bill_kwh(*unit).mean
        b = self.privacy.adjacency_kw
        return Strongest(
            scale_kw=limit_kwh / level_kwh,
            epsilon=b * level_kwh / limit_kwh,
            adjacency_kw=self.privacy.epsilon * limit_kwh / level_kwh,
            epsilon_on_average=b * mean_kwh / limit_kwh if self.meters > 1 else None,
        )

    def smallest_feeder(self, percent: float, mean_load_kw: float) -> SmallestFeeder:
        """The meters needed to be within `percent` of their mean load, with 95% probability."""
        allowed = percent / 100 * mean_load_kw / self.scale_kw

        def fewest(tail: float) -> int:
            meters = 1 + bisect_left(
                range(1, _MOST_METERS + 1),
                True,
                key=lambda n: bool(laplace_sum_quantile(tail, n) <= allowed * n),
            )
            if meters > _MOST_METERS:
                raise InputError(f"no fleet is large enough to be within {percent:g}%")
            return meters

        every_step = -math.expm1(math.log(CONFIDENCE) / self.steps) / 2
        return SmallestFeeder(fewest(_TAIL), fewest(every_step))

    def protection(self, event: DemandEvent) -> Protection:
        """The ε at which `event` is protected, and what covering it fully would take."""
        shape = (event.power_kw, event.duration_s, self.interval_s)
        size_kw = accuracy.event_size_kw(*shape)
        epsilon = accuracy.event_epsilon(*shape, self.scale_kw)
        readings = math.ceil(event.duration_s / self.interval_s)
        needed_scale_kw = size_kw / self.privacy.epsilon
        return Protection(
            power_kw=event.power_kw,
            duration_s=event.duration_s,
            epsilon=epsilon,
            adjacency_kw=size_kw,
            bill_sd_kwh=float(accuracy.bill_sd_kwh(needed_scale_kw, self.steps, self.interval_s)),
            # The observer says yes when the sum is more than half the event above the usual.
            guess_by_sum=1 - float(laplace_sum_tail(epsilon / 2, readings)),
            guess_at_most=1 / (1 + math.exp(-epsilon)),
        )

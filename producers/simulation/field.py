"""The field feed: what a real network does to readings between the homes and Kafka.

Some readings never arrive, some meters die, some upload in batches, and some readings come late or
twice. A reading's fate is a function of (seed, meter, step), so it does not depend on how the feed
is cut into blocks.
"""

import re
import secrets
from dataclasses import dataclass, fields
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hushmeter.deployment import Deployment
from hushmeter.errors import InputError
from hushmeter.units import DAY_S, parse_duration_s, parse_zone
from producers.simulation.fleet import scramble

# In place of a delay: the reading never arrives.
NEVER = -1
METERS_PER_FEEDER = 300


@dataclass(frozen=True)
class FieldTraits:
    """The settings of a field feed. Shares are from 0 to 1, and are assumptions, not measured."""

    # Readings that never arrive, different ones at each step.
    silent: float = 0.02
    # Meters that die at some time in the feed, and stay silent.
    dead: float = 0.01
    # Meters that upload every `batch_every_s`, and meters that upload at midnight.
    batch: float = 0.05
    batch_every_s: int = 4 * 3600
    midnight: float = 0.05
    # Readings that come late, by anything up to `late_by_s`.
    late: float = 0.01
    late_by_s: int = 30 * DAY_S
    # Readings that are sent again one step later.
    twice: float = 0.01
    # The head-end meter measures every home plus these losses, to within `sensor_error`.
    losses: float = 0.04
    sensor_error: float = 0.005
    # Whether the head-end meter says how many meters are behind it.
    count: bool = True


# Head ends, on a network that loses and delays nothing.
FLAWLESS = FieldTraits(
    silent=0, dead=0, batch=0, midnight=0, late=0, twice=0, losses=0, sensor_error=0
)
_SETTINGS = {
    trait.name.removesuffix("_s").replace("_", "-"): trait for trait in fields(FieldTraits)
}
SYNTAX = "field[:silent=2%,dead=1%,...]"


def parse_feed(text: str) -> FieldTraits | None:
    """None for `tidy`; otherwise the traits of a feed written as `SYNTAX` shows."""
    kind, _, rest = text.strip().partition(":")
    if kind == "tidy" and not rest:
        return None
    if kind != "field":
        raise InputError(f"a feed is tidy or {SYNTAX}, not {text!r}")
    given: dict[str, Any] = {}
    for item in filter(None, rest.split(",")):
        name, _, value = (part.strip() for part in item.partition("="))
        if (trait := _SETTINGS.get(name.replace("_", "-"))) is None:
            raise InputError(f"a field feed has no {name!r}; choose from {', '.join(_SETTINGS)}")
        if trait.type is bool:
            if value not in ("yes", "no"):
                raise InputError(f"{name} is yes or no")
            given[trait.name] = value == "yes"
        elif trait.type is int:
            given[trait.name] = parse_duration_s(value)
        elif re.fullmatch(r"\d+(\.\d+)?%|0", value) and float(value.rstrip("%")) <= 50:
            given[trait.name] = float(value.rstrip("%")) / 100
        else:
            raise InputError(f"{name} is a share from 0% to 50%, like 2%")
    return FieldTraits(**given)


class FieldNetwork:
    """The network behind a fleet of `meters` meters. Those that die do so within `steps`."""

    def __init__(
        self,
        traits: FieldTraits,
        meters: int,
        steps: range,
        deployment: Deployment,
        seed: int | None,
    ) -> None:
        self.traits = traits
        self._interval_s, self._zone = deployment.interval_s, parse_zone(deployment.timezone)
        # Nothing is held back so long that the workers would refuse it as too old.
        self._longest_steps = max(deployment.horizon_steps * 6 // 7, 1)
        self._seed = secrets.randbits(64) if seed is None else seed
        random = np.random.default_rng([self._seed, 2])
        self._salts = random.integers(0, 2**32, meters, dtype=np.uint32)
        batch, midnight = round(traits.batch * meters), round(traits.midnight * meters)
        order = random.permutation(meters)
        self._batch, self._midnight = order[:batch], order[batch : batch + midnight]
        self._dying = random.choice(meters, round(traits.dead * meters), replace=False)
        self._death_steps = random.integers(steps.start, steps.stop, len(self._dying))

    def fates(self, first_step: int, steps: int) -> tuple[NDArray[np.int32], NDArray[np.bool_]]:
        """Each reading's delay in steps or `NEVER`, and whether it is sent twice.

        Both have a row for each step and a column for each meter.
        """
        traits, step = self.traits, first_step + np.arange(steps)
        delays = np.zeros((steps, len(self._salts)), np.int32)
        batch_steps = min(max(traits.batch_every_s // self._interval_s, 1), self._longest_steps)
        delays[:, self._batch] = (-(step + 1) % batch_steps)[:, None]
        delays[:, self._midnight] = (self._steps_to_midnight(step) % self._longest_steps)[:, None]

        # One uniform draw decides a reading's fate: each fate owns a stretch of its range.
        draws = scramble(self._salts, step.astype(np.uint32))
        shares = np.cumsum([traits.silent, traits.late, traits.twice])
        silent, late, twice = np.minimum(shares * 2**32, 2**32 - 1).astype(np.uint32)
        odd = np.flatnonzero(draws < late)
        odd_draws = draws.ravel()[odd]
        most = min(max(traits.late_by_s // self._interval_s, 1), self._longest_steps)
        delays.ravel()[odd] = np.where(odd_draws < silent, NEVER, 1 + odd_draws % most)
        is_dead = step[:, None] >= self._death_steps
        delays[:, self._dying] = np.where(is_dead, NEVER, delays[:, self._dying])
        return delays, (draws >= late) & (draws < twice) & (delays != NEVER)

    def alive(self, step: int) -> NDArray[np.bool_]:
        """Which meters have not died by `step`."""
        alive = np.ones(len(self._salts), bool)
        alive[self._dying[self._death_steps <= step]] = False
        return alive

    def head_end_w(self, first_step: int, drawn_w: NDArray[np.int64]) -> NDArray[np.int64]:
        """What head-end meters read, given the power drawn at each step (row) on each feeder."""
        steps, feeders = drawn_w.shape
        random = np.random.default_rng([self._seed, 3])
        salts = random.integers(0, 2**32, int(feeders), dtype=np.uint32)
        draws = scramble(salts, np.arange(first_step, first_step + steps, dtype=np.uint32))
        error = (draws / 2**31 - 1) * self.traits.sensor_error
        read_w: NDArray[np.float64] = drawn_w * (1 + self.traits.losses) * (1 + error)
        return np.rint(read_w).astype(np.int64)

    def _steps_to_midnight(self, steps: NDArray[np.int64]) -> NDArray[np.int64]:
        """How many steps after each of `steps` the local day's last one comes."""
        ends_s = (steps + 1) * self._interval_s
        hours, hour = np.unique(ends_s // 3600, return_inverse=True)
        offsets = (datetime.fromtimestamp(h * 3600, self._zone).utcoffset() for h in hours.tolist())
        offsets_s = np.array([offset.total_seconds() if offset else 0 for offset in offsets], int)
        left: NDArray[np.int64] = -(ends_s + offsets_s[hour]) % DAY_S // self._interval_s
        return left

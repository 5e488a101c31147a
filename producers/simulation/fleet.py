"""A synthetic fleet that looks like homes.

A home's demand is its base load, its own mix of the day's rhythms, and appliance bursts, less any
solar output. Every reading is a function of (seed, home, step), so any run of steps can be made
in any order and comes out the same.
"""

import secrets

import numpy as np
from numpy.typing import NDArray

from hushmeter.errors import InputError
from hushmeter.ids import Ids
from hushmeter.units import DAY_S
from producers.recording import Block

Floats = NDArray[np.float32]

_SOLAR_SHARE = 0.12
# Each appliance: watts, minutes that it stays on, and its chance of running in the busiest hour.
_APPLIANCES = ((2200, 5, 0.08), (1500, 45, 0.12), (110, 15, 0.4))
_CHUNK_READINGS = 32_768


def numbered_ids(prefix: str, numbers: NDArray[np.int64], digits: int) -> Ids:
    """Ids such as `home-007`, which sort as their numbers do."""
    matrix = np.empty((len(numbers), len(prefix) + digits), np.uint8)
    matrix[:, : len(prefix)] = list(prefix.encode())
    for place in range(digits):
        matrix[:, -1 - place] = numbers // 10**place % 10 + ord("0")
    return matrix.view(f"S{matrix.shape[1]}").ravel()


class SyntheticFleet:
    """A model of `meters` homes, shared evenly among `feeders` feeders. Their day follows UTC.

    Ids are in ascending order. They count up, feeder by feeder, unless they are `scattered`: then
    they are random 13-digit numbers, as a utility's are, and say nothing of their feeder.
    """

    def __init__(
        self, meters: int, feeders: int, interval_s: int, seed: int | None, scattered: bool = False
    ) -> None:
        if not 1 <= feeders <= meters:
            raise InputError(f"{meters} meters cannot be spread over {feeders} feeders")
        self.interval_s = interval_s
        numbers = np.arange(meters)
        self.meters = numbered_ids("home-", numbers + 1, len(str(meters)))
        self.feeders = numbered_ids("feeder-", numbers * feeders // meters + 1, len(str(feeders)))
        if scattered:
            # Not from `seed`, so that every simulation of this size is of the same meters.
            fixed = np.random.default_rng(meters)
            serials = np.sort(fixed.integers(10**12, 10**13 - meters, meters)) + numbers
            self.meters = numbered_ids("", serials, 13)
            self.feeders = fixed.permutation(self.feeders)
        self._seed = secrets.randbits(64) if seed is None else seed
        random = np.random.default_rng([self._seed, 0])
        size = random.lognormal(0, 0.4, meters)
        lark = random.uniform(0, 1, meters)
        solar_w = (random.random(meters) < _SOLAR_SHARE) * random.uniform(1500, 4000, meters)
        # Watts of each of the rhythms in `_rhythms`.
        self._mix: Floats = np.array(
            [
                size * random.uniform(90, 260, meters),
                size * lark * 900,
                size * (1 - lark) * 600,
                size * random.uniform(60, 350, meters),
                size * (300 + lark * 700),
                size * (1 - lark) * 700,
                -solar_w,
            ],
            dtype=np.float32,
        )
        self._salts = random.integers(0, 2**32, meters, dtype=np.uint32)

    def block(self, first_step: int, steps: int) -> Block:
        """The true readings of `steps` steps."""
        times_s = (first_step + np.arange(steps)) * self.interval_s
        rhythms = self._rhythms(times_s)
        activity = np.clip(0.08 + rhythms[:, 1:6].sum(axis=1) / 1.6, 0, 1)
        watts = np.empty((steps, len(self.meters)), np.int32)
        width = max(_CHUNK_READINGS // steps, 64)
        for start in range(0, len(self.meters), width):
            homes = slice(start, start + width)
            # Not a matrix product, whose rounding would depend on the block's shape.
            demand = rhythms[:, :1] * self._mix[0, homes]
            for rhythm in range(1, len(self._mix)):
                demand += rhythms[:, rhythm, None] * self._mix[rhythm, homes]
            for number, (power_w, minutes, chance) in enumerate(_APPLIANCES):
                slots = (times_s // (60 * minutes) * len(_APPLIANCES) + number).astype(np.uint32)
                # An interval longer than a burst holds only its share of the energy.
                share = min(60 * minutes / self.interval_s, 1)
                limit = (np.minimum(activity * chance / share, 0.99) * 2**32).astype(np.uint32)
                running = scramble(self._salts[homes], slots) < limit[:, None]
                demand += running * np.float32(power_w * share)
            watts[:, homes] = demand
        return Block(first_step, watts)

    def _rhythms(self, times_s: NDArray[np.int64]) -> Floats:
        """For each time: base, early and late morning, day, early and late evening, and sun."""
        days, hours = times_s // DAY_S, times_s % DAY_S / 3600
        weekend = (days + 3) % 7 >= 5

        def bump(peak_h: NDArray[np.float64] | float, width_h: float) -> NDArray[np.float64]:
            return np.exp(-0.5 * (((hours - peak_h + 12) % 24 - 12) / width_h) ** 2)

        distinct, day = np.unique(days, return_inverse=True)
        weather = [np.random.default_rng([self._seed, 1, d]).random(2) for d in distinct.tolist()]
        sunshine, chill = np.array(weather)[day].T
        rhythms = [
            np.ones(len(hours)),
            bump(6.8 + 1.5 * weekend, 0.8) * (1 - 0.3 * weekend),
            bump(8.2 + 1.7 * weekend, 1.0),
            bump(13.0, 3.5) * (1 + 0.9 * weekend),
            bump(18.3, 1.4) * (0.9 + 0.2 * chill),
            bump(21.0, 1.5) * (0.9 + 0.2 * chill),
            np.maximum(np.sin((hours - 6) * np.pi / 13), 0) ** 2 * (0.3 + 0.7 * sunshine),
        ]
        return np.stack(rhythms, axis=1).astype(np.float32)


def scramble(salts: NDArray[np.uint32], slots: NDArray[np.uint32]) -> NDArray[np.uint32]:
    """A well-mixed random word for each slot (row) and salt (column)."""
    words = salts ^ (slots * np.uint32(0x9E3779B1))[:, None]
    words *= np.uint32(0x85EBCA6B)
    words ^= words >> np.uint32(15)
    words *= np.uint32(0xC2B2AE35)
    return words

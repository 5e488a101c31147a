"""Shards alone, with no broker: CPU time for each kind of frame, and a full horizon's memory."""

import argparse
import multiprocessing
import time
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
import psutil
from numpy.typing import NDArray

from hushmeter.deployment import Deployment
from hushmeter.units import DAY_S
from hushmeter.wire.frames import Readings
from hushmeter.wire.framing import frames_of
from producers.publish.framer import Framer
from producers.simulation.field import METERS_PER_FEEDER, FieldTraits
from producers.simulation.fleet import SyntheticFleet
from streams.shard.state import Shard
from streams.state.blocks import Part

_START_S, _NOW_MS, _SCALE_W = 1_501_545_600, 1_700_000_000_000, 1443
_FIELD = FieldTraits()
_PATTERN_STEPS = 64
_PARTITIONS = 8
_SHUFFLED_SIZE = 2000
_ROUNDS = 16


class ShardFeed:
    """Readings for one shard of meters with random ids. Its gaps repeat every 64 steps."""

    def __init__(self, meters: int, interval_s: int) -> None:
        self.deployment = Deployment(partitions=1, interval_s=interval_s)
        self.step = self._first_step = _START_S // interval_s
        self._fleet = SyntheticFleet(meters, meters // METERS_PER_FEEDER, interval_s, 1, True)
        self._random = np.random.default_rng(1)
        self._scale_w = np.full(meters, _SCALE_W, np.int32)
        self._framer = Framer(
            self.deployment, self._fleet.meters, self._fleet.feeders, self._scale_w
        )
        self._watts = self._random.laplace(500, _SCALE_W, (_PATTERN_STEPS, meters)).astype(np.int32)
        draws = self._random.random(self._watts.shape, np.float32)
        self._prompt = draws >= _FIELD.silent + _FIELD.late
        self._prompt[:, self._random.random(meters) < _FIELD.dead] = False
        self._gaps = np.nonzero(~self._prompt)

    def steps(self, count: int, silent: float) -> list[bytes]:
        """The next steps, each in frames of its own, with a share of the readings missing."""
        frames = []
        for _ in range(count):
            watts = self._watts[[self.step % _PATTERN_STEPS]]
            present = self._random.random(watts.shape) >= silent
            frames += [
                frame.encode() for _, frame in self._framer.frames(self.step, watts, present)
            ]
            self.step += 1
        return frames

    def history(self, days: int) -> Iterator[bytes]:
        """So many days with silent and dead meters, and then two days' worth of late readings."""
        pattern = [frame for _, frame in self._framer.frames(0, self._watts, self._prompt)]
        day_steps = DAY_S // self.deployment.interval_s
        for _ in range(-(-days * day_steps // _PATTERN_STEPS)):
            for frame in pattern:
                yield replace(frame, first_step=self.step + frame.first_step).encode()
            self.step += _PATTERN_STEPS
        late = self._late(int(2 * day_steps * _FIELD.late * len(self._scale_w)))
        yield from self._encoded(*late)

    def shuffled(self, frames: int, size: int, late: int) -> list[bytes]:
        """Frames as a gateway sends them: `size` readings in any order, `late` of them late."""
        values: list[bytes] = []
        while len(values) < frames:
            order, prompt = self._random.permutation(len(self._scale_w)), size - late
            for start in range(0, len(order) - prompt + 1, prompt)[: frames - len(values)]:
                steps, columns = self._late(late)
                values += self._encoded(
                    np.append(steps, np.full(prompt, self.step)),
                    np.append(columns, order[start : start + prompt]),
                )
            self.step += 1
        return values

    def _late(self, count: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The steps and columns of readings that fill gaps of the last 30 days."""
        patterns = (self.step - self._first_step) // _PATTERN_STEPS
        recent = _FIELD.late_by_s // self.deployment.interval_s // _PATTERN_STEPS
        pattern = self._random.integers(max(patterns - recent, 0), patterns, count)
        rows, columns = self._gaps
        gaps = self._random.integers(0, len(rows), count)
        return self._first_step + pattern * _PATTERN_STEPS + rows[gaps], columns[gaps]

    def _encoded(self, steps: NDArray[np.int64], columns: NDArray[np.int64]) -> list[bytes]:
        meters, feeders = self._fleet.meters[columns], self._fleet.feeders[columns]
        readings = Readings(meters, feeders, steps, self._watts[0, columns], self._scale_w[columns])
        return [frame.encode() for _, frame in frames_of(readings, self.deployment.interval_s, 1)]


def fold(shard: Shard, values: Iterable[bytes]) -> tuple[float, int]:
    """Fold records into the shard. Returns the CPU seconds, and how many readings it counted."""
    before, started_s = shard.progress(None).status.readings, time.process_time()
    for number, value in enumerate(values):
        shard.fold(shard.offset, _NOW_MS, value)
        if number % 16 == 15:
            shard.take_outputs()
    shard.take_outputs()
    return time.process_time() - started_s, shard.progress(None).status.readings - before


def aged_shard(meters: int, interval_s: int, days: int) -> tuple[ShardFeed, Shard]:
    """A feed, and a shard that has folded so many days of it."""
    feed = ShardFeed(meters, interval_s)
    shard = Shard(feed.deployment, "readings", 0, {})
    fold(shard, feed.history(days))
    return feed, shard


def rates(meters: int, interval_s: int) -> None:
    """Print the rate of each kind of frame, and what a late reading adds to a gateway's frame."""
    late = round(_SHUFFLED_SIZE * _FIELD.late)
    cases: dict[Hashable, tuple[Shard, Callable[[], list[bytes]]]] = {}
    for name, silent in ("tidy", 0), ("silent", _FIELD.silent):
        feed = ShardFeed(meters, interval_s)
        shard = Shard(feed.deployment, "readings", 0, {})
        fold(shard, feed.steps(3, silent))
        cases[name] = shard, partial(feed.steps, _PATTERN_STEPS // _ROUNDS, silent)
    for size in (meters, meters // 10):
        feed, shard = aged_shard(size, interval_s, days=30)
        for count in (0, late):
            cases[size, count] = shard, partial(feed.shuffled, 50, _SHUFFLED_SIZE, count)

    # In turns, so that a change in the machine's speed falls on all alike.
    totals = {name: np.zeros(3) for name in cases}
    for _ in range(_ROUNDS):
        for case, (shard, next_frames) in cases.items():
            values = next_frames()
            totals[case] += (*fold(shard, values), sum(map(len, values)))
    rate = {case: readings / cpu_s for case, (cpu_s, readings, _) in totals.items()}
    size_of = {case: size / readings for case, (_, readings, size) in totals.items()}

    print(
        f"Tidy frames: {rate['tidy'] / 1e6:.0f} million a second, {size_of['tidy']:.1f} bytes each"
    )
    print(
        f"2% silent: {rate['silent'] / 1e6:.0f} million a second, "
        f"{rate['silent'] / rate['tidy']:.2f} of tidy, "
        f"in {size_of['silent'] / size_of['tidy']:.2f} times the bytes"
    )
    for size in (meters, meters // 10):
        added_s = (1 / rate[size, late] - 1 / rate[size, 0]) / _FIELD.late
        print(
            f"Shuffled frames of {_SHUFFLED_SIZE:,} with 1% late, {size:,} meters, 30 days behind: "
            f"{rate[size, late] / 1e6:.2f} million a second, "
            f"1/{rate['tidy'] / rate[size, late]:.0f} of tidy; "
            f"a late reading adds {added_s * 1e6:.0f} µs"
        )


def full_horizon(meters: int, interval_s: int) -> None:
    """Print the memory of a fleet's shards, as copies of one restored in a new process."""
    feed, shard = aged_shard(meters // _PARTITIONS, interval_s, days=36)
    parts, live = (
        shard.parts(),
        feed.steps(2, _FIELD.silent) + feed.shuffled(60, _SHUFFLED_SIZE, 20),
    )
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        restore_s, memory_bytes = pool.submit(_restore, feed.deployment, parts, live).result()
    stored_bytes = _PARTITIONS * sum(len(part.data) for part in parts.values())
    print(
        f"{meters:,} meters over the horizon, every {interval_s // 60} minutes: "
        f"{memory_bytes / 1e6:.0f} MB in memory, {stored_bytes / 1e6:.0f} MB stored, "
        f"restored from that in {restore_s:.1f} s"
    )


def _restore(
    deployment: Deployment, parts: dict[str, Part], live: list[bytes]
) -> tuple[float, int]:
    copies = [parts] + [
        {name: Part(part.version, bytes(bytearray(part.data))) for name, part in parts.items()}
        for _ in range(_PARTITIONS - 1)
    ]
    started_s = time.process_time()
    shards = [Shard(deployment, "readings", 0, copy) for copy in copies]
    restore_s = time.process_time() - started_s
    for shard in shards:
        fold(shard, live)
        shard.parts()
    return restore_s, psutil.Process().memory_info().rss


def main() -> None:
    """Print a line for each measurement."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--meters", type=int, default=500_000, help="in the timed shard")
    parser.add_argument("--fleet", type=int, default=1_000_000, help="meters, for the memory")
    parser.add_argument("--interval-s", type=int, default=900)
    args = parser.parse_args()
    rates(args.meters, args.interval_s)
    full_horizon(args.fleet, args.interval_s)


if __name__ == "__main__":
    main()

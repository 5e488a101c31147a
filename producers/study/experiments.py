"""The paper's four experiments and the choice of b, with the product's own mechanism."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hushmeter import accuracy
from hushmeter.errors import InputError
from hushmeter.privacy.mechanism import Mechanism, Privacy, simulation_key
from hushmeter.privacy.settlement import Settle, noisy_epsilon
from hushmeter.tails import Floats, Maximum
from hushmeter.units import DAY_S
from producers.publish.feed import Feed
from producers.recording import Block
from producers.study.choosing_b import choosing_b

Table = dict[str, NDArray[Any]]

_AGGREGATE_DAYS = 4
# The fleet size of the paper's quoted figures.
_PAPER_WORST_OF = 250
_POINTS = 30
# Orders of the homes in each trial. Each gives one random set of every size.
_SHUFFLES = 20
# Trials for the choice of b, which has many days in each.
_OCCUPANCY_TRIALS = 10
# Up to this many readings are kept between trials, and more are made again for each.
_KEPT_READINGS = 30_000_000
_BLOCK_READINGS = 500_000


@dataclass(frozen=True)
class Study:
    """A table for each experiment. `home_day` holds one home's true readings."""

    meters: int
    steps: int
    readings: int
    home_day: Table = field(repr=False)
    worst_bill: Table
    aggregate: Table = field(repr=False)
    max_error: Table
    choosing_b: Table
    settlement_epsilon: float
    # The data had too few near-empty days of its own.
    near_empty_days_made_up: bool


@dataclass(frozen=True)
class _Coverage:
    """The number of readings at each step that has any, and from each meter."""

    of_step: NDArray[np.int64]
    of_meter: NDArray[np.int64]


def run_study(
    feed: Feed,
    privacy: Privacy,
    trials: int,
    seed: int | None,
    on_progress: Callable[[float], None] = lambda share: None,
    settle: Settle | None = None,
) -> Study:
    """Add fresh noise to every reading `trials` times. `on_progress` gets the share done."""
    if trials < 2:
        raise InputError("a study needs at least 2 trials")
    coverage, kept = _survey(feed)
    readings = int(coverage.of_step.sum())
    reporting = np.flatnonzero(coverage.of_meter)
    sizes = _points(len(reporting), also=_PAPER_WORST_OF)
    lengths = _points(len(coverage.of_step), also=DAY_S // feed.interval_s)
    random = np.random.default_rng(seed)
    traces = _Traces(int(coverage.of_meter.argmax()))
    worst, peaks, resampled, done = [], [], [], 0
    # The first trial has the noise of `run` with this seed; no other is any seed's.
    keys = [simulation_key(None if seed is None else seed + (n << 64)) for n in range(trials)]
    for trial, key in enumerate(keys):
        mechanism = Mechanism(key, feed.meters, privacy.scale_w, feed.interval_s)
        of_meter, of_step = np.zeros(len(feed.meters), dtype=np.int64), []
        for block in kept or _blocks(feed):
            present = _present(block)
            time_s = (block.first_step + np.arange(len(present))) * feed.interval_s
            noise = (mechanism.privatise(time_s, block.watts) - block.watts) * present
            of_meter += noise.sum(axis=0, dtype=np.int64)
            of_step.append(noise.sum(axis=1, dtype=np.int64)[present.any(axis=1)])
            if trial == 0:
                traces.add(time_s, block.watts, noise, present)
            done += int(np.count_nonzero(present))
            on_progress(done / (trials * readings))
        errors_kwh = of_meter[reporting].astype(np.float64) * feed.interval_s / 3_600_000
        shuffled = (random.permutation(errors_kwh) for _ in range(_SHUFFLES))
        worst.append([np.maximum.accumulate(errors)[sizes - 1] for errors in shuffled])
        resampled.append(_resampled(errors_kwh, sizes))
        peaks.append([np.maximum.accumulate(np.concatenate(of_step))[lengths - 1] / 1000])

    scale_kw = privacy.scale_w / 1000
    bill_scale_kwh = scale_kw * feed.interval_s / 3600
    means, sds = np.array(resampled).transpose(1, 0, 2)
    epsilon = noisy_epsilon(privacy, settle)
    choices, is_made_up = choosing_b(
        feed, kept or _blocks(feed), privacy, epsilon, keys[:_OCCUPANCY_TRIALS]
    )
    return Study(
        meters=len(reporting),
        steps=len(coverage.of_step),
        readings=readings,
        home_day=traces.home_day(),
        worst_bill={
            "meters": sizes,
            **_measured(np.array(worst), "kwh"),
            **_predicted(sizes, [coverage.of_meter[reporting]] * len(sizes), bill_scale_kwh, "kwh"),
            "resampled_mean_kwh": means.mean(axis=0),
            "resampled_mean_spread_kwh": means.std(axis=0, ddof=1),
            "resampled_sd_kwh": sds.mean(axis=0),
        },
        aggregate=traces.aggregate(),
        max_error={
            "steps": lengths,
            **_measured(np.array(peaks), "kw"),
            **_predicted(lengths, [coverage.of_step[:k] for k in lengths], scale_kw, "kw"),
        },
        choosing_b=choices,
        settlement_epsilon=epsilon,
        near_empty_days_made_up=is_made_up,
    )


def _blocks(feed: Feed) -> Iterator[Block]:
    steps = max(_BLOCK_READINGS // len(feed.meters), 1)
    for first_step in feed.steps[::steps]:
        block = feed.block(first_step, min(steps, feed.steps.stop - first_step))
        if block.present is None or block.present.any():
            yield block


def _present(block: Block) -> NDArray[np.bool_]:
    return np.ones(block.watts.shape, dtype=np.bool_) if block.present is None else block.present


def _survey(feed: Feed) -> tuple[_Coverage, list[Block]]:
    """The fleet's coverage, and its blocks if they are few enough to keep."""
    of_step = []
    of_meter = np.zeros(len(feed.meters), dtype=np.int64)
    kept, cells = [], 0
    for block in _blocks(feed):
        present = _present(block)
        of_step.append(present.sum(axis=1)[present.any(axis=1)])
        of_meter += present.sum(axis=0)
        if (cells := cells + present.size) <= _KEPT_READINGS:
            kept.append(block)
    if not of_meter.any():
        raise InputError("there are no readings to study")
    coverage = _Coverage(np.concatenate(of_step), of_meter)
    return coverage, kept if cells <= _KEPT_READINGS else []


def _points(most: int, also: int) -> NDArray[np.int64]:
    """Counts from 1 to `most`, spread evenly on a logarithmic axis."""
    counts = [*np.geomspace(1, most, _POINTS).round(), accuracy.MIN_BOUND_COUNT, also]
    return np.unique(np.minimum(counts, most).astype(np.int64))


def _measured(samples: Floats, unit: str) -> Table:
    """Statistics of samples by (trial, repeat, point). Only trials are independent."""
    return {
        f"mean_{unit}": samples.mean(axis=(0, 1)),
        f"mean_error_{unit}": samples.mean(axis=1).std(axis=0, ddof=1) / np.sqrt(len(samples)),
        f"sd_{unit}": samples.std(axis=(0, 1), ddof=1),
    }


def _predicted(
    counts: NDArray[np.int64], terms: list[NDArray[np.int64]], scale: float, unit: str
) -> Table:
    """Theory for the largest of each count of sums. `terms` has the sums' numbers of readings."""
    # Where readings are missing, the prediction takes every sum to have the mean number.
    exact = [
        Maximum(int(count), n.mean(), float(accuracy.noise_sd(scale**2 * n.mean())))
        for count, n in zip(counts, terms, strict=True)
    ]
    least, most = (
        accuracy.maximum_bounds([scale**2 * pick(n) for n in terms], counts)
        for pick in (np.min, np.max)
    )
    return {
        f"predicted_mean_{unit}": np.array([maximum.mean for maximum in exact]),
        f"predicted_sd_{unit}": np.array([maximum.sd for maximum in exact]),
        f"lower_{unit}": np.where(counts >= accuracy.MIN_BOUND_COUNT, least.lower, np.nan),
        f"upper_{unit}": most.upper,
        f"sd_upper_{unit}": most.sd_upper,
    }


def _resampled(errors: Floats, sizes: NDArray[np.int64]) -> tuple[Floats, Floats]:
    """The paper's method: the mean and s.d. of the worst of N draws from one set of errors."""
    ranked, shares = np.sort(errors), np.linspace(0, 1, len(errors) + 1)
    weights = (np.diff(shares**size) for size in sizes)
    means, squares = np.array([(w @ ranked, w @ ranked**2) for w in weights]).T
    return means, np.sqrt(np.maximum(squares - means**2, 0))


class _Traces:
    """One home's first day and the fleet's first days, true and private, from one trial."""

    def __init__(self, home: int) -> None:
        self._home = home
        self._day: list[NDArray[np.int64]] = []
        self._days: list[NDArray[np.int64]] = []

    def add(
        self,
        time_s: NDArray[np.int64],
        watts: NDArray[np.int32],
        noise: NDArray[np.int32],
        present: NDArray[np.bool_],
    ) -> None:
        for pieces, columns, days in (
            (self._day, slice(self._home, self._home + 1), 1),
            (self._days, slice(None), _AGGREGATE_DAYS),
        ):
            sums = (part[:, columns].sum(axis=1) for part in (present, watts, noise))
            rows = np.column_stack([time_s, *sums])
            rows = rows[rows[:, 1] > 0]
            if len(rows):
                start_s = (pieces[0] if pieces else rows)[0, 0]
                pieces.append(rows[rows[:, 0] < start_s + days * DAY_S])

    def home_day(self) -> Table:
        return {name: column for name, column in self._table(self._day).items() if name != "meters"}

    def aggregate(self) -> Table:
        return self._table(self._days)

    @staticmethod
    def _table(pieces: list[NDArray[np.int64]]) -> Table:
        time_s, meters, watts, noise = np.concatenate(pieces).T
        return {
            "time": time_s.astype("datetime64[s]"),
            "meters": meters,
            "true_kw": watts / 1000,
            "private_kw": (watts + noise) / 1000,
        }

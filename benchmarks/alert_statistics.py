"""False alarms, delays and the estimate's band, from the monitor's own statistics with no broker.

Each month is one feeder: homes drawn from a pool, behind a simulated network, with fresh noise.
It is scored twice: on windows as they first close, and as they stand once everything has arrived.
"""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.privacy.mechanism import Privacy
from hushmeter.units import DAY_S, parse_time_s
from hushmeter.wire.reference import UNKNOWN
from producers.files.options import ReadOptions
from producers.files.reader import read_files
from producers.publish.feed import Feed
from producers.simulation.field import NEVER, FieldNetwork, FieldTraits
from producers.simulation.fleet import SyntheticFleet
from services.monitor.analysis.coverage import CoverageTracker, note_revisions
from services.monitor.analysis.detectors import ErrorDetectors
from services.monitor.analysis.errors import window_errors
from services.monitor.analysis.evaluator import FACTS, Evaluator
from services.monitor.history.arrivals import corrected_reference
from services.monitor.settings import MonitorSettings
from services.view.layout import ROW

KINDS = ("error_excursion", "error_drift", "noise_mismatch")
TIDY = FieldTraits(silent=0, dead=0, batch=0, midnight=0, late=0, losses=0, sensor_error=0)
SCALE_W = Privacy().scale_w
_BLOCK_CELLS = 16_000


@dataclass(frozen=True)
class Pool:
    """True readings, as [step, home]."""

    watts: np.ndarray
    first_step: int
    interval_s: int

    @classmethod
    def synthetic(cls, interval_s: int = 300, days: int = 30) -> "Pool":
        first = parse_time_s("2017-08-01") // interval_s
        block = SyntheticFleet(3000, 1, interval_s, 1).block(first, days * DAY_S // interval_s)
        return cls(block.watts, first, interval_s)

    @classmethod
    def recorded(cls, paths: list[Path], options: ReadOptions) -> "Pool":
        """The first 30 days of the files. An empty cell counts as no demand."""
        feed = Feed.recorded(read_files(paths, options)[0])
        steps = min(len(feed.steps), 30 * DAY_S // feed.interval_s)
        return cls(feed.block(feed.steps.start, steps).watts, feed.steps.start, feed.interval_s)


class Months:
    """`count` feeders of `homes` homes each. Every array is [step, feeder]."""

    def __init__(self, pool: Pool, homes: int, traits: FieldTraits, count: int, seed: int) -> None:
        self.homes, self.traits, self.seed = homes, traits, seed
        self.deployment = Deployment(interval_s=pool.interval_s)
        steps = range(pool.first_step, pool.first_step + len(pool.watts))
        self.steps, shape = np.array(steps), (len(steps), count)
        self.true_w = np.empty(shape, np.int64)
        # As first closed, and in the end.
        self.meters, self.sums_w = np.empty((2, 2, *shape), np.int32)
        random = np.random.default_rng(seed)
        for month in range(count):
            watts = pool.watts.take(random.permutation(pool.watts.shape[1])[:homes], axis=1)
            network = FieldNetwork(traits, homes, steps, self.deployment, seed * 10**6 + month)
            delays, _ = network.fates(steps.start, len(steps))
            self.true_w[:, month] = watts.sum(axis=1)
            for stage, arrived in enumerate((delays == 0, delays != NEVER)):
                self.meters[stage, :, month] = arrived.sum(axis=1)
                self.sums_w[stage, :, month] = (watts * arrived).sum(axis=1)
        self.network = network


@dataclass(frozen=True)
class Trial:
    """Some months, with one choice of noise, head end and fault."""

    months: Months
    scale_w: int = SCALE_W
    count: bool = True
    head_end: bool = True
    # From the window `fault_at`: load that no meter records, and the noise that meters really add.
    fault_at: int = 0
    theft_w: int = 0
    noise_share: float = 1.0
    # From then on too, the homes draw this in all, the rise shared evenly.
    surge_to_w: int = 0
    rating_kw: float = np.inf
    budget: float = 0.01

    def facts(self) -> np.ndarray:
        traits = self.months.traits
        facts = self.rating_kw, traits.losses, traits.sensor_error, 0, 0
        return np.array([facts] * self.months.true_w.shape[1], FACTS)

    def blocks(self, final: bool, states: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """The monitor's rows, a few steps at a time. `states` are the feeders' coverage states."""
        months, facts = self.months, self.facts()
        random = np.random.default_rng([months.seed, self.scale_w])
        length, count = months.true_w.shape
        size, day = max(_BLOCK_CELLS // count, 1), DAY_S // months.deployment.interval_s
        for start in range(0, length, size):
            times = slice(start, min(start + size, length))
            faulty = (np.arange(length) >= self.fault_at)[times, None]
            meters, true_w = months.meters[int(final), times], months.true_w[times]
            rise_w = faulty * (self.surge_to_w - true_w) * bool(self.surge_to_w)
            # A sum of Laplace variables is the difference of two Gamma variables.
            noise_w = self.scale_w * (random.gamma(meters) - random.gamma(meters))
            noise_w *= np.where(faulty, self.noise_share, 1)
            rows = np.zeros(meters.shape, ROW)
            rows["revision"], rows["meters"] = meters > 0, meters
            rows["closing_meters"] = months.meters[0, times]
            rows["watts"] = (
                months.sums_w[int(final), times] + rise_w * meters / months.homes + noise_w
            )
            rows["scale_squares_w2"] = meters.astype(np.int64) * self.scale_w**2
            rows["max_scale_w"] = self.scale_w
            if self.head_end:
                drawn_w = true_w + rise_w + faulty * self.theft_w
                rows["sent_watts"] = months.network.head_end_w(months.steps[start], drawn_w)
                rows["has_reference"], rows["sent_digest"] = True, UNKNOWN
                rows["sent_meters"] = months.homes if self.count else UNKNOWN
                for name, values in corrected_reference(rows["sent_watts"], facts).items():
                    rows[name] = values
            if not final and start >= day:
                # By now the windows of a day ago have had their batches.
                revised = months.meters[1, max(start - day - size, 0) : start - day + 1]
                note_revisions(states, np.arange(count), revised.max(axis=0))
            yield times, rows

    def first_alarms(self, final: bool) -> np.ndarray:
        """For each of `KINDS` and each month, the window in which it first fired, or infinity."""
        interval_s, facts = self.months.deployment.interval_s, self.facts()
        tracker, detectors = CoverageTracker(interval_s), ErrorDetectors(self.budget, interval_s)
        states = np.zeros(len(facts), Evaluator(self.months.deployment, MonitorSettings()).state)
        first = np.full((len(KINDS), len(facts)), np.inf)
        for times, rows in self.blocks(final, states["coverage"]):
            coverage = tracker.update(states["coverage"], facts, self.months.steps[times], rows)
            findings = detectors.update(states["detectors"], window_errors(rows, coverage))
            for when, kind in zip(first, KINDS, strict=True):
                active = findings[kind].active
                np.minimum(when, times.start + active.argmax(0), out=when, where=active.any(0))
        return first

    def evaluate(self, final: bool) -> tuple[np.ndarray, list]:
        """Whether each window's band held the whole feeder's truth, and the alerts' changes."""
        months, facts = self.months, self.facts()
        evaluator = Evaluator(months.deployment, MonitorSettings())
        states, changes = np.zeros(len(facts), evaluator.state), []
        held = np.empty(months.true_w.shape, bool)
        for times, rows in self.blocks(final, states["coverage"]):
            changes += evaluator.evaluate(states, facts, months.steps[times], rows)
            held[times] = np.abs(rows["total_w"] - months.true_w[times]) <= rows["total_band_w"]
        return held, changes

    def delay(self, kind: str, final: bool) -> str:
        """The median and 90th percentile of the windows that it takes to catch the fault."""
        windows = self.first_alarms(final)[KINDS.index(kind)] - self.fault_at + 1
        delays = np.quantile(windows[windows > 0], [0.5, 0.9], method="higher")
        return "{:.0f} ({:.0f})".format(*delays).replace("inf", "never")


def table(*header: str) -> None:
    print("\n|", " | ".join(header), "|\n" + "|---" * len(header) + "|")


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def false_alarms(pool: Pool, args: argparse.Namespace) -> None:
    table("Homes", "Dead", "Noise", "With a count", "Without")
    for homes, dead in product(args.homes, args.dead):
        months = Months(pool, homes, FieldTraits(dead=dead), args.months, args.seed)
        for noise, scale_w in (("default", SCALE_W), ("a tenth", SCALE_W // 10)):
            cells = []
            for trial in (Trial(months, scale_w), Trial(months, scale_w, count=False)):
                fired = (np.isfinite(trial.first_alarms(final)) for final in (False, True))
                cells.append("{}, {}".format(*(kinds.any(axis=0).sum() for kinds in fired)))
            row(homes, f"{dead:.0%}", noise, *cells)


def delays(pool: Pool, args: argparse.Namespace) -> None:
    table("Homes", "Feed", "30 kW theft", "The same, in the end", "Noise halved", "Noise doubled")
    for homes in args.homes:
        tidy, field = (
            Months(pool, homes, t, args.months, args.seed) for t in (TIDY, FieldTraits())
        )
        for name, months, count in (
            ("tidy", tidy, True),
            ("field", field, True),
            ("field, no count", field, False),
        ):
            healthy = Trial(months, count=count, fault_at=len(months.steps) // 3)
            theft = replace(healthy, theft_w=30_000)
            row(
                homes,
                name,
                *(theft.delay("error_drift", final) for final in (False, True)),
                *(replace(healthy, noise_share=s).delay("noise_mismatch", False) for s in (0.5, 2)),
            )


def bands(pool: Pool, args: argparse.Namespace) -> None:
    table("Homes", "Noise", "Count", "As first closed", "In the end", "Months with `coverage_low`")
    for homes in args.homes:
        months = Months(pool, homes, FieldTraits(), args.months, args.seed)
        for scale_w, count in product((SCALE_W, SCALE_W // 10), (True, False)):
            results = [Trial(months, scale_w, count).evaluate(final) for final in (False, True)]
            low = {c.feeder for _, changes in results for c in changes if c.kind == "coverage_low"}
            shares = (f"{held.mean():.1%}" for held, _ in results)
            noise = "default" if scale_w == SCALE_W else "a tenth"
            row(homes, noise, "yes" if count else "no", *shares, len(low))


def overloads(pool: Pool, args: argparse.Namespace) -> None:
    table("Homes", "Rating", "Head end", "Within 2 windows", "Within 6", "Alerted before it")
    traits, day = FieldTraits(batch=0, midnight=0.2), DAY_S // pool.interval_s
    fault_at = 10 * day + 3 * day // 4
    pool = replace(pool, watts=pool.watts[: fault_at + 6])
    for homes, headroom, head_end in product(args.homes, (1.1, 4 / 3, 2), (True, False)):
        months = Months(pool, homes, traits, args.months, args.seed)
        rating_kw = round(headroom * months.true_w.max() * (1 + traits.losses) / 1000)
        surge_w = round(1250 * rating_kw / (1 + traits.losses))
        trial = Trial(months, head_end=head_end, fault_at=fault_at, surge_to_w=surge_w)
        _, changes = replace(trial, rating_kw=rating_kw).evaluate(final=False)
        first = np.full(args.months, np.inf)
        for change in changes:
            if change.kind == "overload" and change.active:
                windows = change.step - months.steps[fault_at] + 1
                first[change.feeder] = min(first[change.feeder], windows)
        shares = (f"{(first[first > 0] <= windows).mean():.0%}" for windows in (2, 6))
        row(homes, f"{rating_kw} kW", "yes" if head_end else "no", *shares, (first <= 0).sum())


def main() -> None:
    tables = {make.__name__: make for make in (false_alarms, delays, bands, overloads)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("files", nargs="*", type=Path, help="homes (default: synthetic ones)")
    parser.add_argument("--swiss", action="store_true", help="the files have the Swiss layout")
    parser.add_argument("--months", type=int, default=2000)
    parser.add_argument("--homes", type=int, nargs="+", default=[300, 40])
    parser.add_argument("--dead", type=float, nargs="+", default=[0.01, 0.05])
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    swiss = ReadOptions(unit="kWh", start="2018-10-29", column_interval_s=900)
    options = swiss if args.swiss else ReadOptions()
    tables[args.table](Pool.recorded(args.files, options) if args.files else Pool.synthetic(), args)


if __name__ == "__main__":
    main()

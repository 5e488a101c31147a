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
from producers.simulation.field import FLAWLESS, NEVER, FieldNetwork, FieldTraits
from producers.simulation.fleet import SyntheticFleet
from services.monitor.analysis.block import Block
from services.monitor.analysis.episodes import Statistic
from services.monitor.analysis.evaluator import Evaluator
from services.monitor.feeder_file import FeederFacts, Feeders
from services.monitor.network import facts_of
from services.monitor.settings import MonitorSettings
from services.view.layout import INPUT, Sent

ERRORS = (Statistic.EXCURSION, Statistic.OFFSET, Statistic.NOISE, Statistic.HEAD_END)
SWISS = ReadOptions(unit="kWh", start="2018-10-29", column_interval_s=900)
SCALE_W = Privacy().scale_w
_BLOCK_CELLS = 16_000
_NOISY_W = 400_000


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
    rating_kw: float | np.ndarray = np.inf
    budget: float = 0.01
    # A feeder in five has each of these: an outage of nearly all meters, one that ends as they
    # upload one by one, a fifth of the homes exporting and late, and one very noisy home.
    troubles: bool = False

    def facts(self) -> np.ndarray:
        traits, count = self.months.traits, self.months.true_w.shape[1]
        known = FeederFacts(loss_factor=traits.losses, sensor_error=traits.sensor_error)
        facts = facts_of(Feeders(known), [""] * count)
        facts["rating_kw"] = self.rating_kw
        return facts

    def blocks(self, final: bool, size: int = 0) -> Iterator[tuple[slice, Block]]:
        """The monitor's inputs, a few steps at a time."""
        months = self.months
        random = np.random.default_rng([months.seed, self.scale_w])
        length, count = months.true_w.shape
        size = size or max(_BLOCK_CELLS // count, 1)
        for start in range(0, length, size):
            times = slice(start, min(start + size, length))
            faulty = (np.arange(length) >= self.fault_at)[times, None]
            meters, true_w = months.meters[int(final), times], months.true_w[times]
            rise_w = faulty * (self.surge_to_w - true_w) * bool(self.surge_to_w)
            rows = np.zeros(meters.shape, INPUT)
            rows["meters"], rows["closing_meters"] = meters, months.meters[0, times]
            rows["watts"] = months.sums_w[int(final), times] + rise_w * meters / months.homes
            rows["max_scale_w"] = self.scale_w
            if self.troubles:
                self._trouble(rows, np.arange(length)[times, None], random)
            # A sum of Laplace variables is the difference of two Gamma variables.
            meters = rows["meters"].astype(np.int64)
            noise_w = self.scale_w * (random.gamma(meters) - random.gamma(meters))
            rows["watts"] += (noise_w * np.where(faulty, self.noise_share, 1)).astype(np.int64)
            rows["scale_squares_w2"] += meters * self.scale_w**2
            rows["revision"] = meters > 0
            if self.head_end:
                drawn_w = true_w + rise_w + faulty * self.theft_w
                rows["sent_watts"] = months.network.head_end_w(months.steps[start], drawn_w)
                rows["sent"], rows["sent_digest"] = Sent.READING, UNKNOWN
                rows["sent_meters"] = months.homes if self.count else UNKNOWN
            yield times, Block(months.steps[times], rows, np.ones(rows.shape, bool))

    def _trouble(self, rows: np.ndarray, steps: np.ndarray, random: np.random.Generator) -> None:
        kind, day = np.arange(rows.shape[1]) % 5, DAY_S // self.months.deployment.interval_s
        # Every third day has a quarter of a day of outage.
        out = (steps // day % 3 == 2) & (steps % day >= day * 3 // 4)
        left = np.select(
            [out & (kind == 1), out & (kind == 2)], [0.03, random.random(rows.shape)], 1
        )
        # At noon each exporter sends 4 kW to the other homes, so the feeder's load is unchanged.
        noon = abs(steps % day - day / 2) < day / 8
        left = np.where(kind == 3, 0.8, left)
        for name in ("meters", "closing_meters", "watts"):
            rows[name] = np.rint(rows[name] * left)
        rows["watts"] += (kind == 3) * noon * rows["meters"] * 1000
        noisy = (kind == 4) & (rows["meters"] > 0)
        rows["watts"] += (noisy * random.laplace(0, _NOISY_W, rows.shape)).astype(np.int64)
        rows["scale_squares_w2"], rows["max_scale_w"] = (
            noisy * _NOISY_W**2,
            np.where(noisy, _NOISY_W, self.scale_w),
        )

    def evaluate(self, final: bool) -> tuple[np.ndarray, np.ndarray]:
        """Whether each window's band held the truth; and each statistic's first step, by month."""
        months, facts = self.months, self.facts()
        evaluator = Evaluator(months.deployment, MonitorSettings(self.budget))
        states = np.zeros(len(facts), evaluator.state)
        held = np.empty(months.true_w.shape, bool)
        first = np.full((len(Statistic), len(facts)), np.inf)
        day = DAY_S // months.deployment.interval_s
        for times, block in self.blocks(final):
            if not final and times.start >= day:
                # By now the windows of a day ago have had their batches, and have been evaluated
                # again. Only the count of meters that they teach is kept here.
                revised = months.meters[
                    1, max(times.start - day - len(block.steps), 0) : times.start - day + 1
                ]
                for name in ("fullest", "fullest_lately"):
                    learnt = states["coverage"][name][:, 0]
                    np.maximum(learnt, revised.max(axis=0), out=learnt)
            rows, findings = evaluator.evaluate(states, facts, block)
            held[times] = np.abs(rows["total_w"] - months.true_w[times]) <= rows["total_band_w"]
            for statistic, when in zip(Statistic, first, strict=True):
                active = findings.bits >> statistic & 1
                np.minimum(when, times.start + active.argmax(0), out=when, where=active.any(0))
        return held, first

    def fired(self, statistics: tuple[Statistic, ...], final: bool) -> int:
        """The months in which any of these was out of bounds."""
        return np.isfinite(self.evaluate(final)[1][list(statistics)]).any(axis=0).sum()

    def delay(self, statistic: Statistic, final: bool) -> str:
        """The median and 90th percentile of the windows that it takes to catch the fault."""
        windows = self.evaluate(final)[1][statistic] - self.fault_at + 1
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
                cells.append(", ".join(str(trial.fired(ERRORS, final)) for final in (False, True)))
            row(homes, f"{dead:.0%}", noise, *cells)


def false_overloads(pool: Pool, args: argparse.Namespace) -> None:
    table("Homes", "Rating, over the peak", "Head end", "Critical", "Warning", "`loading_high`")
    for homes in args.homes:
        months = Months(pool, homes, FieldTraits(), args.months, args.seed)
        peak_kw = np.abs(months.true_w).max(axis=0) * (1 + months.traits.losses) / 1000
        for headroom, head_end in product((1.01, 4 / 3), (True, False)):
            trial = Trial(months, head_end=head_end, rating_kw=headroom * peak_kw, troubles=True)
            fired = np.isfinite(trial.evaluate(final=False)[1])
            # The noisy home's own alert holds back its feeder's warnings.
            fired[[Statistic.OVER, Statistic.HIGH]] &= ~fired[Statistic.NOISY_METER]
            counts = fired[[Statistic.SURELY_OVER, Statistic.OVER, Statistic.HIGH]].sum(axis=1)
            row(homes, f"{headroom - 1:.0%}", "yes" if head_end else "no", *counts)


def delays(pool: Pool, args: argparse.Namespace) -> None:
    table("Homes", "Feed", "30 kW theft", "The same, in the end", "Noise halved", "Noise doubled")
    for homes in args.homes:
        tidy, field = (
            Months(pool, homes, t, args.months, args.seed) for t in (FLAWLESS, FieldTraits())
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
                *(theft.delay(Statistic.OFFSET, final) for final in (False, True)),
                *(replace(healthy, noise_share=s).delay(Statistic.NOISE, False) for s in (0.5, 2)),
            )


def bands(pool: Pool, args: argparse.Namespace) -> None:
    table("Homes", "Noise", "Count", "As first closed", "In the end", "Months with `coverage_low`")
    for homes in args.homes:
        months = Months(pool, homes, FieldTraits(), args.months, args.seed)
        for scale_w, count in product((SCALE_W, SCALE_W // 10), (True, False)):
            results = [Trial(months, scale_w, count).evaluate(final) for final in (False, True)]
            low = np.isfinite([first[Statistic.SILENCE] for _, first in results]).any(axis=0)
            shares = (f"{held.mean():.1%}" for held, _ in results)
            noise = "default" if scale_w == SCALE_W else "a tenth"
            row(homes, noise, "yes" if count else "no", *shares, low.sum())


def forecasts(pool: Pool, args: argparse.Namespace) -> None:
    """A forecast is made at each midnight and noon, and scored on the next 24 hours."""
    table("Homes", "Head end", "RMS error, of the mean load", "Windows in the band")
    day = DAY_S // pool.interval_s
    for homes, head_end in product(args.homes, (False, True)):
        months = Months(pool, homes, FieldTraits(), args.months, args.seed)
        trial, evaluator = (
            Trial(months, head_end=head_end),
            Evaluator(months.deployment, MonitorSettings()),
        )
        states, misses = np.zeros(args.months, evaluator.state), []
        for times, block in trial.blocks(final=True, size=day // 2):
            evaluator.evaluate(states, trial.facts(), block)
            ahead = slice(times.stop, times.stop + day)
            if times.stop >= args.from_day * day and ahead.stop <= min(
                len(months.steps), args.to_day * day
            ):
                load_w, sd_w = evaluator.forecaster.predict(
                    states["forecast"], months.steps[ahead] * pool.interval_s
                )
                true_w = months.true_w[ahead] * (1 + months.traits.losses)
                misses.append([load_w - true_w, sd_w, true_w])
        miss_w, sd_w, true_w = np.concatenate(misses, axis=1)
        error = (np.sqrt((miss_w**2).mean(axis=0)) / true_w.mean(axis=0)).mean()
        row(
            homes,
            "yes" if head_end else "no",
            f"{error:.1%}",
            f"{(abs(miss_w) <= 1.96 * sd_w).mean():.1%}",
        )


def overloads(pool: Pool, args: argparse.Namespace) -> None:
    table("Homes", "Rating", "Head end", "Within 2", "Within 6", "Critical by 6", "Too early")
    traits, day = FieldTraits(batch=0, midnight=0.2), DAY_S // pool.interval_s
    fault_at = 10 * day + 3 * day // 4
    pool = replace(pool, watts=pool.watts[: fault_at + 6])
    for homes, headroom, head_end in product(args.homes, (1.1, 4 / 3, 2), (True, False)):
        months = Months(pool, homes, traits, args.months, args.seed)
        rating_kw = round(headroom * months.true_w.max() * (1 + traits.losses) / 1000)
        surge_w = round(1250 * rating_kw / (1 + traits.losses))
        trial = Trial(months, head_end=head_end, fault_at=fault_at, surge_to_w=surge_w)
        first = replace(trial, rating_kw=rating_kw).evaluate(final=False)[1] - fault_at + 1
        over, sure = first[Statistic.OVER], first[Statistic.SURELY_OVER]
        shares = [f"{(over[over > 0] <= windows).mean():.0%}" for windows in (2, 6)]
        cells = *shares, f"{(sure <= 6).mean():.0%}", (over <= 0).sum()
        row(homes, f"{rating_kw} kW", "yes" if head_end else "no", *cells)


def main() -> None:
    tables = {
        make.__name__: make
        for make in (false_alarms, false_overloads, delays, bands, forecasts, overloads)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("files", nargs="*", type=Path, help="homes (default: synthetic ones)")
    parser.add_argument("--swiss", action="store_true", help="the files have the Swiss layout")
    parser.add_argument("--months", type=int, default=2000)
    parser.add_argument("--homes", type=int, nargs="+", default=[300, 40])
    parser.add_argument("--dead", type=float, nargs="+", default=[0.01, 0.05])
    parser.add_argument("--from-day", type=int, default=7, help="the first day of forecasts")
    parser.add_argument("--to-day", type=int, default=30)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    options = SWISS if args.swiss else ReadOptions()
    tables[args.table](Pool.recorded(args.files, options) if args.files else Pool.synthetic(), args)


if __name__ == "__main__":
    main()

"""Work out, with no data, what privacy costs in bills and in the aggregate, and what it hides."""

import argparse
import json
import math
import textwrap
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from hushmeter.accuracy import MIN_BOUND_COUNT
from hushmeter.limits import MAX_SCALE_W
from hushmeter.planning import DemandEvent, Plan
from hushmeter.privacy.mechanism import Privacy
from hushmeter.privacy.settlement import Settle, noisy_epsilon
from hushmeter.units import DAY_S, format_duration
from hushmeter_cli.flags.shared import (
    PAPER_INTERVAL_S,
    add_shared,
    checked,
    positive_number,
    reword,
)

EXAMPLE = "hushmeter plan --meters 5000 --interval 30m --steps 1440 --adjacency-kw 8"

_EVERYDAY_EVENTS = {
    DemandEvent(2, 120): "a kettle",
    DemandEvent(2, 1800): "an oven",
    DemandEvent(0.3, 7 * DAY_S): "a week away",
}
# ln 3 is the top of the range of ε that the paper calls typical. At 3, odds can move 20 times.
_VERDICTS = ((math.log(3), "hidden"), (3.0, "partly hidden"), (math.inf, "not hidden"))

Report = dict[str, Any]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared(parser, "meters", "steps", "interval", "epsilon", "adjacency-kw", "settle", "json")
    reword(parser, settle="the ε of the noisy settlement that is shown (default: a tenth of ε)")
    parser.add_argument(
        "--price-per-kwh",
        type=_modest_number,
        default=0.129,
        metavar="MONEY",
        help="the price of energy, in any currency (default: %(default)s)",
    )
    parser.add_argument(
        "--hide",
        type=checked(DemandEvent.parse),
        action="append",
        metavar="POWER:DURATION",
        help="an event such as 2kW:30m: give its ε, and the b that it needs (may be repeated)",
    )
    parser.add_argument(
        "--max-bill-error",
        type=_modest_number,
        metavar="MONEY",
        help="find the strongest privacy that keeps every bill's error under this sum",
    )
    parser.add_argument(
        "--max-aggregate-error",
        type=lambda text: _modest_number(text.strip().removesuffix("%")),
        metavar="PERCENT",
        help="find the smallest feeder whose total is within this percentage of its mean load",
    )
    parser.add_argument(
        "--mean-load-kw",
        type=_modest_number,
        default=0.5,
        metavar="KW",
        help="a home's mean demand, for percentages (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> int:
    report = _report(args)
    print(json.dumps(report, indent=2) if args.json else "\n".join(_lines(report)))
    return 0


def _modest_number(text: str) -> float:
    """Bounded, so that no product of these overflows."""
    if not 1e-9 <= (number := positive_number(text)) <= 1e12:
        raise argparse.ArgumentTypeError(f"must be from 1e-9 to 1e12, not {text}")
    return number


def _report(args: argparse.Namespace) -> Report:
    privacy = Privacy(args.epsilon, args.adjacency_kw)
    plan = Plan(args.meters, args.steps, args.interval_s or PAPER_INTERVAL_S, privacy)
    cost = asdict(plan.cost())
    if args.settle:
        # Refuses more noise than a meter can add.
        args.settle.scale_w(privacy)
    modes = (None, Settle(noisy_epsilon(privacy, args.settle)), Settle())
    report: Report = {
        "meters": plan.meters,
        "steps": plan.steps,
        "interval_s": plan.interval_s,
        **asdict(privacy),
        "scale_kw": plan.scale_kw,
        "price_per_kwh": args.price_per_kwh,
        "mean_load_kw": args.mean_load_kw,
        **cost,
        **{
            f"{name.removesuffix('_kwh')}_cost": kwh * args.price_per_kwh
            for name, kwh in cost.items()
            if name.endswith("_kwh")
        },
        "billing_modes": [asdict(plan.billing_mode(settle)) for settle in modes],
        "events": [asdict(plan.protection(event)) for event in args.hide or _EVERYDAY_EVENTS],
    }
    if args.max_bill_error:
        strongest = plan.strongest_privacy(args.max_bill_error / args.price_per_kwh)
        report["strongest_privacy"] = {"limit_cost": args.max_bill_error, **asdict(strongest)}
    if args.max_aggregate_error:
        feeder = plan.smallest_feeder(args.max_aggregate_error, args.mean_load_kw)
        report["smallest_feeder"] = {"limit_percent": args.max_aggregate_error, **asdict(feeder)}
    report["notes"] = list(_notes(report, privacy))
    return report


def _notes(report: Report, privacy: Privacy) -> Iterator[str]:
    for count, name, unit in (("meters", "worst_bill", "kwh"), ("steps", "max_error", "kw")):
        if report[count] < MIN_BOUND_COUNT:
            yield f"The paper proves its lower bound only for {MIN_BOUND_COUNT} {count} or more."
        if report[count] > 1 and report[f"{name}_mean_{unit}"] > report[f"{name}_upper_{unit}"]:
            yield (
                f"The true mean of the largest error over all {count} is above the paper's upper "
                "bound: a sum of so few readings is not Gaussian."
            )
    if privacy.scale_w > 1010 * report["scale_kw"]:
        yield f"Meters round the scale up to {privacy.scale_w} W, so errors will be larger."


def _lines(r: Report) -> Iterator[str]:
    def energy(label: str, name: str) -> str:
        return f"  {label:<44}{r[f'{name}_kwh']:>12,.2f} kWh {r[f'{name}_cost']:>11,.2f}"

    def power(label: str, name: str) -> str:
        share = r[f"{name}_kw"] / (r["meters"] * r["mean_load_kw"])
        return f"  {label:<44}{r[f'{name}_kw']:>12,.2f} kW {share:>12,.1%}"

    yield (
        f"{r['meters']:,} meters, {r['steps']:,} readings of {format_duration(r['interval_s'])} "
        f"({r['steps'] * r['interval_s'] / DAY_S:,.4g} days). ε = {r['epsilon']:.3g}, "
        f"b = {r['adjacency_kw']:g} kW: noise of scale {r['scale_kw']:.4g} kW."
    )
    yield f"\nError of a bill (zero on average), and its cost at {r['price_per_kwh']:g} a kWh"
    yield energy("One bill, standard deviation", "bill_sd")
    yield energy("19 bills in 20 are within", "bill_95")
    yield energy("Worst-hit customer's overcharge, mean", "worst_bill_mean")
    yield energy("  the paper's upper bound on that mean", "worst_bill_upper")
    yield energy("In 19 periods of 20, every bill is within", "worst_bill_95")
    yield f"\nError of the aggregate, and its share of a load of {r['mean_load_kw']:g} kW a home"
    yield power("One step, standard deviation", "aggregate_sd")
    yield power("19 steps in 20 are within", "aggregate_95")
    yield power("Largest error of the period, mean", "max_error_mean")
    yield power("  the paper's upper bound on that mean", "max_error_upper")
    yield power("In 19 periods of 20, every step is within", "max_error_95")
    for title, paragraphs in (
        ("To meet your limits", _answers(r)),
        ("Three ways to bill, and the guarantee of each", _modes(r)),
        ("What is hidden, and what is not", _hidden(r)),
        ("Notes", r["notes"]),
    ):
        wrapped = [
            textwrap.fill(text, 80, initial_indent="  - ", subsequent_indent="    ")
            for text in paragraphs
        ]
        yield from [f"\n{title}", *wrapped] if wrapped else []


def _answers(r: Report) -> Iterator[str]:
    if strongest := r.get("strongest_privacy"):
        yield (
            f"For every bill to be within {strongest['limit_cost']:,g} in 19 periods of 20, the "
            f"strongest privacy is ε = {strongest['epsilon']:.4g} at b = {r['adjacency_kw']:g} kW, "
            f"or b = {strongest['adjacency_kw']:.4g} kW at ε = {r['epsilon']:.3g}."
        )
    if feeder := r.get("smallest_feeder"):
        yield (
            f"To be within {feeder['limit_percent']:g}% of its mean load at 19 steps in 20, a "
            f"feeder needs {feeder['meters']:,} meters; at every step, in 19 periods of 20, it "
            f"needs {feeder['meters_at_every_step']:,}."
        )


def _modes(r: Report) -> Iterator[str]:
    for mode in r["billing_modes"]:
        kwh = mode["bill_95_kwh"]
        error = f"19 bills in 20 are within {kwh:,.2f} kWh, or {kwh * r['price_per_kwh']:,.2f}"
        if mode["settle"] == "off":
            yield f"From the readings, the default: {error}. {mode['guarantee']}"
        else:
            error = f"{error}, times the root of the number of bands" if kwh else "bills are exact"
            yield f"With --settle {mode['settle']}: {error}. {mode['guarantee']}"


def _hidden(r: Report) -> Iterator[str]:
    yield (
        f"ε = {r['epsilon']:.3g} covers a change of up to "
        f"{r['adjacency_kw'] * r['interval_s'] / 3600:.3g} kWh in all. A longer or larger event is "
        "protected less, and so is the same event at a shorter interval."
    )
    for event in r["events"]:
        name = _EVERYDAY_EVENTS.get(DemandEvent(event["power_kw"], event["duration_s"]))
        verdict = next(words for limit, words in _VERDICTS if event["epsilon"] <= limit)
        text = (
            f"{event['power_kw']:g} kW for {format_duration(event['duration_s'])}"
            f"{f' ({name})' if name else ''} is {verdict}: ε = {event['epsilon']:,.3g}. "
            "Someone who knows all else about the home can guess whether it happened "
            f"{_guess(event['guess_by_sum'], event['guess_at_most'])} of the time (a coin: 50%)."
        )
        if event["adjacency_kw"] > r["adjacency_kw"]:
            text += f" Covering it needs b = {event['adjacency_kw']:,.6g} kW, " + (
                "which is more noise than a meter can add."
                if 1000 * event["adjacency_kw"] / r["epsilon"] > MAX_SCALE_W
                else f"and a bill's standard deviation is then {event['bill_sd_kwh']:,.1f} kWh."
            )
        yield text
    yield "Not hidden: a home's monthly use, habits repeated over weeks, and when a meter reports."


def _guess(low: float, high: float) -> str:
    shares = dict.fromkeys([f"{low:.0%}", f"{high:.0%}"])
    return "nearly all" if low > 0.995 else " to ".join(shares)

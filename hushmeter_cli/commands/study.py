"""Repeat the paper's four experiments, on a synthetic fleet or your files, and plot them.

Each has a PNG and a CSV file in the --out folder: one home's day, the worst bill error against
the number of homes, the aggregate over four days, and the largest aggregate error against time.
A fifth helps to choose b: how well it hides near-empty days, and a bill's error in each mode.
The folder holds one home's true readings, so keep it as private as the files themselves.
"""

import argparse
import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hushmeter.errors import InputError
from hushmeter.limits import MAX_TIME_S
from hushmeter.privacy.mechanism import Privacy
from hushmeter.units import parse_time_s
from hushmeter_cli.flags.feed import PAPER_START
from hushmeter_cli.flags.files import add_file_flags, read_feed
from hushmeter_cli.flags.shared import PAPER_INTERVAL_S, add_shared, reword, whole_number
from hushmeter_cli.progress import ProgressLine
from hushmeter_cli.results import make_folder
from producers.publish.feed import Feed
from producers.simulation.fleet import SyntheticFleet
from producers.study.experiments import Table, run_study

EXAMPLE = "hushmeter study examples/readings.csv --out study"

_PROGRESS_UNITS = 1000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="*",
        type=Path,
        metavar="FILE",
        help="meter data, used whole (default: a synthetic fleet of --meters and --steps)",
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="folder for the plots and numbers"
    )
    parser.add_argument(
        "--trials",
        type=whole_number(2),
        default=100,
        help="times to add fresh noise to every reading (default: %(default)s)",
    )
    add_shared(parser, "meters", "steps", "interval", "epsilon", "adjacency-kw", "seed")
    add_shared(parser, "settle", "timezone", "json")
    reword(parser, settle="the ε of the noisy settlement in the plot (default: a tenth of ε)")
    add_file_flags(parser)


def run(args: argparse.Namespace) -> int:
    # Matplotlib takes a second to import, which --help should not wait for.
    from producers.study.plots import write_study

    privacy = Privacy(args.epsilon, args.adjacency_kw)
    feed = _feed(args)
    make_folder(args.out)
    with ProgressLine(_PROGRESS_UNITS) as line:

        def show(share: float) -> None:
            trial = math.ceil(share * args.trials)
            line.show(int(share * _PROGRESS_UNITS), f"trial {trial} of {args.trials}")

        study = run_study(feed, privacy, args.trials, args.seed, show, args.settle)
    summary = {
        "version": 1,
        "meters": study.meters,
        "steps": study.steps,
        "readings": study.readings,
        "interval_s": feed.interval_s,
        **asdict(privacy),
        "trials": args.trials,
        "worst_bill": _row(study.worst_bill, -1),
        "max_error": _row(study.max_error, -1),
        "settlement_epsilon": study.settlement_epsilon,
        "near_empty_days_made_up": study.near_empty_days_made_up,
        "choosing_b": [
            _row(study.choosing_b, row) for row in range(len(study.choosing_b["adjacency_kw"]))
        ],
        "files": write_study(study, args.out),
    }
    text = json.dumps(summary, indent=2)
    (args.out / "study.json").write_text(text + "\n", encoding="utf-8")
    print(text if args.json else _describe(summary, args.out))
    return 0


def _feed(args: argparse.Namespace) -> Feed:
    if args.files:
        return read_feed(args, args.interval_s)[0]
    interval_s = args.interval_s or PAPER_INTERVAL_S
    start_s = parse_time_s(args.start or PAPER_START, args.timezone or "UTC")
    if not 0 <= start_s <= MAX_TIME_S - args.steps * interval_s:
        raise InputError("--start and --steps must keep the readings within the years 1970 to 2099")
    fleet = SyntheticFleet(args.meters, 1, interval_s, args.seed)
    return Feed.synthetic(fleet, -(-start_s // interval_s), args.steps)


def _row(table: Table, row: int) -> dict[str, float | None]:
    return {
        name: None if math.isnan(column[row]) else round(column[row].item(), 4)
        for name, column in table.items()
    }


def _describe(summary: dict[str, Any], folder: Path) -> str:
    lines = [
        f"{summary['readings']:,} readings, each given fresh noise {summary['trials']:,} times.",
        "",
        f"{'Mean of the largest':<38}{'Measured':>18}{'Predicted':>12}   Paper's bounds",
    ]
    for label, row, unit in (
        (f"overcharge of {summary['meters']:,} bills, kWh", summary["worst_bill"], "kwh"),
        (f"aggregate error of {summary['steps']:,} steps, kW", summary["max_error"], "kw"),
    ):
        measured = f"{row[f'mean_{unit}']:,.2f} ± {row[f'mean_error_{unit}']:.2f}"
        lower = "up" if row[f"lower_{unit}"] is None else f"{row[f'lower_{unit}']:,.2f}"
        lines.append(
            f"  {label:<36}{measured:>18}{row[f'predicted_mean_{unit}']:>12,.2f}   "
            f"{lower} to {row[f'upper_{unit}']:,.2f}"
        )
    days = "made-up near-empty days" if summary["near_empty_days_made_up"] else "near-empty days"
    lines += ["", f"{'b, kW':>7}{f'AUC of {days}':>32}{'Bill s.d., kWh':>17}{'If settled':>13}"]
    for row in summary["choosing_b"]:
        auc = "-" if row["near_empty_auc"] is None else f"{row['near_empty_auc']:.2f}"
        lines.append(
            f"{row['adjacency_kw']:>7g}{auc:>32}{row['bill_sd_kwh']:>17,.1f}"
            f"{row['settled_bill_sd_kwh']:>13,.1f}"
        )
    lines.append(
        f"That settlement has ε = {summary['settlement_epsilon']:.2g}; exact has no error."
    )
    return "\n".join([*lines, "", f"Plots and their numbers are in {folder}"])

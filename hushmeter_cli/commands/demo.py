"""Watch a month of 300 homes, the paper's setting, go through the pipeline in under a minute.

The feed is a real network's, with silent and late meters, and one feeder is robbed, so that an
alert fires. In a terminal the dashboard stays open until Ctrl-C.
"""

import argparse
import sys

from hushmeter.units import DAY_S
from hushmeter_cli.flags.shared import PAPER_INTERVAL_S, reword
from hushmeter_cli.run.pipeline import add_run_flags, run_pipeline
from producers.simulation.faults import Fault
from producers.simulation.field import FieldTraits

EXAMPLE = "hushmeter demo --out results"
MAIN_FLAGS = ("out", "no-fault", "port")

_LASTS_S = 40
_SLOWEST_STEPS_PER_S = 20
_FEEDERS = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_flags(parser)
    parser.add_argument("--no-fault", action="store_true", help="leave every feeder healthy")
    reword(
        parser,
        speed=f"1 is real time, and max flat out (default: to last {_LASTS_S} s)",
        traits="tidy, or field as `hushmeter run --help` describes it (default: field)",
        feeders="feeders that share the homes (default: %(default)s)",
    )
    # A speed of 0 cannot be given, and stands for the default.
    parser.set_defaults(files=[], feeders=_FEEDERS, speed=0, traits=FieldTraits())


def run(args: argparse.Namespace) -> int:
    interval_s = args.interval_s or PAPER_INTERVAL_S
    args.feeders = min(args.feeders, args.meters)
    if args.speed == 0:
        args.speed = max(args.steps / _LASTS_S, _SLOWEST_STEPS_PER_S) * interval_s
    if not (args.fault or args.no_fault):
        start_s = args.steps // 4 * interval_s
        # In whole days where it is that long, so that it reads well.
        args.fault = [Fault("theft", 20, start_s - start_s % DAY_S or start_s)]
    run_pipeline(args, dashboard=True, linger=sys.stdin.isatty() and sys.stdout.isatty())
    return 0

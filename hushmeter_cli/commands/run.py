"""Run the whole pipeline, start to finish, on files or on a synthetic fleet.

It starts Kafka and Redis unless they are given, adds noise to every reading, sends them through the
workers and the monitor, and compares the results with the truth.
"""

import argparse
from pathlib import Path

from hushmeter_cli.flags.shared import reword
from hushmeter_cli.run.pipeline import add_run_flags, run_pipeline

EXAMPLE = "hushmeter run examples/readings.csv --out results"
MAIN_FLAGS = ("out", "tariff", "timezone", "epsilon", "adjacency-kw", "settle", "feed")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="*", type=Path, metavar="FILE", help="meter readings (default: synthetic)"
    )
    add_run_flags(parser)
    reword(parser, port="serve the dashboard on this port while it runs; 0 picks a free one")


def run(args: argparse.Namespace) -> int:
    run_pipeline(args, dashboard=args.port is not None)
    return 0

"""Print each customer's bill from a running stack, found by --redis or --data-dir.

A bill covers one billing period. It gives energy and cost with 95% intervals, whether they come
from a settlement or from the readings, what is missing, and whether it can still change. Its
quality is actual, estimated or incomplete, and its flags say why.
"""

import argparse
import logging
import sys
from contextlib import closing
from itertools import chain
from pathlib import Path

from hushmeter.deployment import Deployment, has_only_grown
from hushmeter.errors import InputError
from hushmeter.periods import period_bounds_s
from hushmeter.tariff import load_tariff
from hushmeter_cli.flags.servers import add_server_flags
from hushmeter_cli.flags.shared import checked
from hushmeter_cli.results import add_format_flags, open_view, warn_if_behind
from services.billing.bills import Bills, compute_bills
from services.billing.output import describe_qualities, write_bills
from services.billing.quality import QUALITIES
from services.view.reader import View
from services.web.pipeline import fleet_clock_s

log = logging.getLogger(__name__)

EXAMPLE = "hushmeter bills --data-dir stack --period 2024-05 --format csv"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--period",
        type=checked(_period),
        metavar="YYYY-MM",
        help="the period to bill, by the month in which it starts (default: all)",
    )
    parser.add_argument("--meter", metavar="ID", help="only this meter's bills")
    parser.add_argument(
        "--quality",
        choices=QUALITIES,
        action="append",
        help="only bills of this quality; may be repeated",
    )
    add_format_flags(parser)
    parser.add_argument(
        "--tariff",
        type=Path,
        metavar="FILE",
        help="reprice with this TOML tariff: a flat price, or new prices for the same band times",
    )
    add_server_flags(parser, kafka=True, redis=True)


def run(args: argparse.Namespace) -> int:
    view, deployment = open_view(args)
    with closing(view):
        bills = _read_bills(view, deployment, args)
    form = "json" if args.json else args.format
    counts = write_bills(bills, sys.stdout, form, args.quality or QUALITIES)
    sys.stdout.flush()
    print(f"Bills: {describe_qualities(counts)}.", file=sys.stderr)
    return 0


def _period(text: str) -> str:
    period_bounds_s(text, "UTC")
    return text


def _read_bills(view: View, deployment: Deployment, args: argparse.Namespace) -> Bills:
    tariff = load_tariff(args.tariff) if args.tariff else None
    # `up` takes the same setting, and the terms added since then still hold.
    if "tariff" in args.shared_settings and has_only_grown(deployment.tariff, tariff):
        log.info("that is the deployment's own first tariff, so nothing is repriced")
        tariff = None
    health, periods = view.health(), view.periods()
    warn_if_behind(view, deployment, "bills")
    if args.meter is None:
        pages = list(chain.from_iterable(map(view.energy_pages, periods)))
    elif not (pages := view.meter_pages(args.meter)):
        raise InputError(f"there are no readings from a meter called {args.meter!r}")
    if not periods:
        log.warning("there are no readings yet")
    elif args.period and args.period not in periods:
        log.warning(
            "%s has no readings; they run from %s to %s", args.period, periods[0], periods[-1]
        )
    clock_s = fleet_clock_s(health)
    return compute_bills(pages, deployment, clock_s, period=args.period, tariff=tariff)

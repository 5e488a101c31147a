"""List a running stack's meters, found by --redis or --data-dir.

Each has its feeder, its newest reading, the share of its readings that came in this billing period
and the last, the noise scale that it declares, and whether it has settled either period.
"""

import argparse
import sys
from contextlib import closing

import polars as pl

from hushmeter.errors import InputError
from hushmeter.ids import FLEET
from hushmeter_cli.flags.servers import add_server_flags
from hushmeter_cli.results import add_format_flags, open_view, warn_if_behind
from services.meters import list_meters, write_meters
from services.view.reader import View
from services.web.pipeline import fleet_clock_s

EXAMPLE = "hushmeter meters --data-dir grid --feeder north --silent"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--feeder",
        action="append",
        metavar="ID",
        help="only on or below this asset; may be repeated",
    )
    add(
        "--silent",
        action="store_true",
        help="only those that lack the last 3 windows, or 26 hours if they upload in batches",
    )
    add("--noisiest", action="store_true", help="sort by noise scale, the largest first")
    add_format_flags(parser)
    add_server_flags(parser, kafka=True, redis=True)


def run(args: argparse.Namespace) -> int:
    view, deployment = open_view(args)
    with closing(view):
        feeders = _with_descendants(view, args.feeder or [FLEET])
        warn_if_behind(view, deployment, "meters")
        pages = (page for period in view.periods() for page in view.energy_pages(period))
        meters = list_meters(pages, deployment, fleet_clock_s(view.health()) or 0)
    if FLEET not in feeders:
        meters = meters.filter(pl.col("feeder").is_in(feeders))
    count, silent = len(meters), meters.filter("silent")
    meters = silent if args.silent else meters
    if args.noisiest:
        meters = meters.sort("noise_scale_w", descending=True, nulls_last=True, maintain_order=True)
    write_meters(meters, sys.stdout, "json" if args.json else args.format)
    sys.stdout.flush()
    print(f"Meters: {count:,}, of which {len(silent):,} silent.", file=sys.stderr)
    return 0


def _with_descendants(view: View, assets: list[str]) -> set[str]:
    places, found = view.places(), set(assets)
    if unknown := sorted(found - places.keys() - {FLEET}):
        raise InputError(f"no asset called {unknown[0]!r} has had a reading or a reference")
    while below := {name for name, place in places.items() if place.parent in found} - found:
        found |= below
    return found

"""Write a running stack's results as the CSV files that `run --out` writes.

Bills are of every meter, whatever its asset, for each billing period that the span touches.
"""

import argparse
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from hushmeter.errors import InputError
from hushmeter.units import parse_time_s
from hushmeter_cli.flags.servers import add_server_flags
from hushmeter_cli.results import make_folder, open_view, wait_for_balances, warn_if_behind
from services.billing.bills import compute_bills
from services.export import write_results
from services.web.pipeline import fleet_clock_s

EXAMPLE = "hushmeter export --data-dir grid --out results --start 2024-05-01 --end 2024-06-01"
# On a live feed some balance is always due, and the last one worked out will do.
_BALANCES_WAIT_S = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="the folder to write to")
    add("--start", metavar="TIME", help="from this time on; the deployment's zone if it has none")
    add("--end", metavar="TIME", help="before this time")
    add("--feeder", action="append", metavar="ID", help="only this asset; may be repeated")
    add_server_flags(parser, kafka=True, redis=True)


def run(args: argparse.Namespace) -> int:
    view, deployment = open_view(args)
    with closing(view):
        start_s, end_s = (
            t and parse_time_s(t, deployment.timezone) for t in (args.start, args.end)
        )
        if start_s and end_s and end_s <= start_s:
            raise InputError("--end must be after --start")
        assets = args.feeder or view.feeder_names()
        if unknown := [name for name in args.feeder or () if view.feeder(name) is None]:
            raise InputError(f"there is no asset called {unknown[0]!r}")
        warn_if_behind(view, deployment, "results")
        wait_for_balances(view, _BALANCES_WAIT_S)
        # Earlier periods say which meters are in service, so all are read.
        pages = (page for period in view.periods() for page in view.energy_pages(period))
        bills = compute_bills(pages, deployment, fleet_clock_s(view.health()))
        bounds_s = {p: deployment.period_bounds_s(p.sums.page.period) for p in bills.periods}
        touched = [p for p, (s, e) in bounds_s.items() if e > (start_s or 0) and s < (end_s or e)]
        bills = replace(bills, periods=touched)
        make_folder(args.out)
        write_results(view, args.out, bills, assets, (start_s, end_s))
    print(f"Wrote {len(assets):,} assets' results, and {len(bills):,} bills, to {args.out}.")
    return 0

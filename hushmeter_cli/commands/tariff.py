"""Add tariff terms to a running deployment, or with no FILE list those in force.

Terms apply from --from on. Without it, FILE must be the tariff in force with a longer schedule or
price file, and only its new dates are added, so the same command can run every day. Nothing that is
already summed is ever repriced.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import msgspec

from hushmeter.tariff import Tariff, load_tariff
from hushmeter.tariff.history import TariffHistory
from hushmeter.units import format_time, parse_time_s
from hushmeter_cli.flags.deployment import existing_deployment
from hushmeter_cli.flags.servers import add_server_flags, connection_from
from hushmeter_cli.flags.shared import add_shared
from services.billing.terms import add_terms, finish_deliveries

EXAMPLE = "hushmeter tariff new.toml --from 2025-04-01 --data-dir stack"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", type=Path, metavar="FILE", help="a tariff, as TOML")
    parser.add_argument(
        "--from",
        dest="begin",
        metavar="TIME",
        help="when the terms begin; in the deployment's zone unless it has an offset",
    )
    add_shared(parser, "json")
    add_server_flags(parser, kafka=True, redis=False)


def run(args: argparse.Namespace) -> int:
    connection = connection_from(args)
    tariff = load_tariff(args.file) if args.file else None
    deployment = existing_deployment(connection)
    if tariff is None:
        listed = _listing(finish_deliveries(connection, deployment))
        print(json.dumps(listed) if args.json else _describe(listed))
        return 0
    from_s = None if args.begin is None else parse_time_s(args.begin, deployment.timezone)
    terms = add_terms(connection, deployment, tariff, from_s)
    listed = _listing(TariffHistory(None, [terms] if terms else []))
    if args.json:
        print(json.dumps(listed))
    else:
        print(
            f"Added. {_describe(listed)}" if terms else "Nothing to add: this is in force already."
        )
    return 0


def _listing(history: TariffHistory) -> list[dict[str, Any]]:
    """An entry for each change of terms. Those that only add dates go with the one before."""
    listed: list[dict[str, Any]] = []
    previous = None
    for seconds, tariff in history.spans():
        if tariff.undated() != previous:
            previous = tariff.undated()
            listed.append({"from": format_time(seconds.start) if seconds.start else None})
        listed[-1] |= _prices(tariff)
    return listed


def _prices(tariff: Tariff) -> dict[str, Any]:
    changes_s = tariff.dated_changes_s()
    bands = zip(tariff.bands, tariff.prices_per_kwh, strict=True)
    prices: dict[str, Any] = msgspec.to_builtins(
        {
            "currency": tariff.currency,
            "prices_per_kwh": {band: price for band, price in bands if price is not None},
            "interval_prices": tariff.interval_prices is not None,
            "export_price_per_kwh": tariff.export_price_per_kwh,
            "standing_charge_per_day": tariff.standing_charge_per_day,
            "tiers": tariff.tiers,
            "dated_until": format_time(int(changes_s.max())) if len(changes_s) else None,
        }
    )
    return prices


def _describe(listed: list[dict[str, Any]]) -> str:
    lines = []
    for terms in listed:
        parts = ["a price for each interval"] * terms["interval_prices"]
        parts += [f"{band} {price}" for band, price in terms["prices_per_kwh"].items()]
        parts += [f"{t['extra_per_kwh']} more above {t['above_kwh']} kWh" for t in terms["tiers"]]
        if terms["export_price_per_kwh"] is not None:
            parts.append(f"export {terms['export_price_per_kwh']}")
        parts.append(f"{terms['standing_charge_per_day']} a day")
        currency = f" in {terms['currency']}" if terms["currency"] else ""
        until = f" Its dates run to {terms['dated_until']}." if terms["dated_until"] else ""
        lines.append(f"From {terms['from'] or 'the start'}{currency}: {', '.join(parts)}.{until}")
    return "\n".join(lines) or "The deployment has no tariff."

"""Take meters out of service at a given time, or erase them.

A retired meter gets no bill for a later period, its later readings are refused, and it leaves its
feeder's expected count. --erase also removes it from every bill, the workers' tables and Redis, and
cannot be undone. If this command is cut off, run it again.
"""

import argparse
import json
import logging
import time
from pathlib import Path
from typing import Any

from hushmeter.deployment import Deployment
from hushmeter.errors import InputError
from hushmeter.kafka.connection import Connection
from hushmeter.limits import MIN_TIME_S
from hushmeter.tariff.dated_csv import read_text
from hushmeter.units import format_time, parse_time_s
from hushmeter.wire.controls import LAST_RETIREMENT_S
from hushmeter_cli.flags.deployment import existing_deployment
from hushmeter_cli.flags.servers import add_server_flags, connection_from
from hushmeter_cli.flags.shared import add_shared
from services.audit.backlog import wait_for_workers
from services.billing.feed_front import first_unread_s
from services.billing.retirement import erase_pages, last_heard_s, retentions_s, retire

log = logging.getLogger(__name__)

EXAMPLE = "hushmeter retire A17 --at 2025-03-10T11:00 --data-dir stack"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("ids", nargs="*", metavar="METER", help="the meters' ids")
    parser.add_argument(
        "--at",
        metavar="TIME",
        help="when their service ends; in the deployment's zone unless it has an offset",
    )
    parser.add_argument("--erase", action="store_true", help="also erase them and all their bills")
    parser.add_argument("--force", action="store_true", help="erase ids that have no bill too")
    parser.add_argument("--ids-file", type=Path, metavar="FILE", help="more ids, one on each line")
    add_shared(parser, "json")
    add_server_flags(parser, kafka=True, redis=False)


def run(args: argparse.Namespace) -> int:
    meters = list(dict.fromkeys([*args.ids, *_read_ids(args.ids_file)]))
    if not meters:
        raise InputError("name the meters, or a file of them with --ids-file")
    if args.at is None and not args.erase:
        raise InputError("say when their service ends, with --at TIME")
    connection = connection_from(args)
    deployment = existing_deployment(connection)
    if args.at is None:
        time_s = first_unread_s(connection, deployment) or int(time.time())
    elif (
        not MIN_TIME_S
        <= (time_s := parse_time_s(args.at, deployment.timezone))
        <= LAST_RETIREMENT_S
    ):
        raise InputError("--at must be in the years 2000 to 2099")
    if args.erase and not args.force:
        meters = _billed(connection, deployment, meters)
    result, text = (_erase if args.erase else _retire)(connection, deployment, meters, time_s)
    print(json.dumps(result) if args.json else text)
    return 0


def _read_ids(path: Path | None) -> list[str]:
    try:
        lines = read_text(path).split("\n") if path else []
    except InputError as error:
        raise InputError(f"{path} {error}") from None
    return [line.strip() for line in lines if line.strip()]


def _retire(
    connection: Connection, deployment: Deployment, meters: list[str], time_s: int
) -> tuple[dict[str, Any], str]:
    heard_s = last_heard_s(connection, deployment, meters)
    if unknown := [meter for meter in meters if meter not in heard_s]:
        raise InputError(f"there is no bill for {_some(unknown)}, so nothing was retired")
    retire(connection, deployment, meters, time_s)
    if later := [meter for meter in meters if heard_s[meter] >= time_s]:
        log.warning(
            "readings after that time are summed already for %s. Those of %s stay on its bill, "
            "which cannot use a settlement, and later periods are not billed. To avoid that, "
            "retire again with --at %s",
            *(_some(later), deployment.period_of(time_s)),
            format_time(max(heard_s.values()) + deployment.interval_s),
        )
    result = {"retired": len(meters), "time": format_time(time_s)}
    return result, f"Retired {_some(meters)} from {format_time(time_s)}."


def _billed(connection: Connection, deployment: Deployment, meters: list[str]) -> list[str]:
    """An erased id is refused from then on, which must not happen to one that was mistyped."""
    # A meter that has only just begun has no bill until the workers have saved its readings.
    wait_for_workers(connection)
    known = last_heard_s(connection, deployment, meters)
    if unknown := [meter for meter in meters if meter not in known]:
        log.warning(
            "there is no bill for %s: erased already, or mistyped; --force erases it all the same",
            _some(unknown),
        )
    return [meter for meter in meters if meter in known]


def _erase(
    connection: Connection, deployment: Deployment, meters: list[str], time_s: int
) -> tuple[dict[str, Any], str]:
    retire(connection, deployment, meters, time_s, erase=True)
    wait_for_workers(connection)
    erase_pages(connection, deployment, meters)
    now_s = int(time.time())
    expiry = {
        name: None if kept_s is None else format_time(now_s + kept_s)
        for name, kept_s in retentions_s(connection, deployment).items()
    }
    lines = [
        f"Erased {_some(meters) or 'no meter'} from the bills and the tables; Redis follows once "
        "the monitor has read this. Kafka drops the old table records when it next compacts.",
        "Raw readings cannot be deleted one by one. Those sent until now expire from:",
        *(f"  {name}: {f'by {when}' if when else 'never'}" for name, when in expiry.items()),
    ]
    return {"erased": len(meters), "raw_readings_expire": expiry}, "\n".join(lines)


def _some(meters: list[str]) -> str:
    others = len(meters) - 3
    return ", ".join(map(repr, meters[:3])) + (f" and {others:,} more" if others > 0 else "")

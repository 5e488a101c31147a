"""Send head ends' readings to the monitor: a SCADA export, or standard input as it comes.

The table needs a column of times, one that names the feeder, and one of power or energy. Samples at
any spacing become the means of the deployment's intervals. A head end's total is not private.
"""

import argparse
import json
import logging
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

from hushmeter.deployment import Deployment
from hushmeter.errors import InputError, ServerError
from hushmeter.kafka import topics
from hushmeter.kafka.clients import confirmed_sender
from hushmeter.kafka.connection import Connection
from hushmeter.units import format_time
from hushmeter.wire.reference import References
from hushmeter_cli.flags.deployment import existing_deployment
from hushmeter_cli.flags.files import add_file_flags, read_options, read_with_report
from hushmeter_cli.flags.servers import add_server_flags, connection_from
from hushmeter_cli.flags.shared import add_shared, reword
from producers.head_ends import LiveTable, have_begun, misfits, references_of
from producers.live.inputs.lines import read_lines
from services.view.reader import View

log = logging.getLogger(__name__)

EXAMPLE = "hushmeter head-end scada.csv --unit kW --stamp end --data-dir grid"
MAIN_FLAGS = ("data-dir", "unit", "stamp", "feeder-column", "feeder")

_PAUSE_S, _LONGEST_WAIT_S = 0.3, 5
_MOST_NAMED = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="*", metavar="FILE", help="default, or -: standard input")
    add_file_flags(parser)
    add = parser.add_argument
    add("--feeder-column", dest="meter_column", metavar="NAME", help="column of the feeders' ids")
    add("--feeder", dest="meter_id", metavar="ID", help="the feeder of a table that names none")
    add_shared(parser, "timezone", "json")
    reword(parser, timezone="zone of times without an offset (default: the deployment's)")
    add_server_flags(parser, kafka=True, redis=True)
    parser.set_defaults(head_ends=True)


def run(args: argparse.Namespace) -> int:
    connection = connection_from(args)
    deployment = existing_deployment(connection)
    args.timezone = args.timezone or (deployment.timezone if deployment.timezone != "UTC" else None)
    # A lone sample stands for one of the deployment's intervals.
    args.column_interval_s = args.column_interval_s or deployment.interval_s
    is_live = args.files in ([], ["-"])
    count, names, times_s, doubts = 0, set[str](), list[int](), list[str]()
    for references in (_as_they_come if is_live else _from_files)(args, deployment):
        # Asked first, since the monitor takes any id that it is sent for an asset.
        if new := set(references.feeder) - names:
            doubts += _check_ids(connection, new)
        with confirmed_sender(connection) as send:
            for record in references.encode():
                send(topics.REFERENCE, record)
        count, names = count + len(references), names | new
        times_s = [
            min([*times_s, *references.time_s[:1].tolist()]),
            max([*times_s, *references.time_s[-1:].tolist()]),
        ]
    if not count:
        raise InputError("the input covers most of no interval, so nothing was sent")
    first, last = map(format_time, times_s)
    result = {"references": count, "feeders": len(names), "first": first, "last": last}
    told = (
        f"Kafka confirmed {count:,} interval means of {len(names):,} head ends, {first} to {last}."
    )
    print(json.dumps(result | {"unknown_ids": doubts}) if args.json else told)
    return 0


def _from_files(args: argparse.Namespace, deployment: Deployment) -> Iterator[References]:
    recording, report = read_with_report(args.files, args, deployment.interval_s)
    for message in report.messages():
        print(message, file=sys.stderr)
    yield references_of(recording, have_begun(recording, time.time()))


def _as_they_come(args: argparse.Namespace, deployment: Deployment) -> Iterator[References]:
    with tempfile.TemporaryDirectory() as folder:
        table = LiveTable(Path(folder) / "input.csv", read_options(args), deployment.interval_s)
        waiting_since_s, has_read = None, False
        for lines in _then_a_pause(read_lines(sys.stdin.fileno(), _PAUSE_S, 1 << 20)):
            now_s = time.monotonic()
            if lines:
                waiting_since_s = waiting_since_s or now_s
                table.add(lines[:], now_s)
            if not waiting_since_s or (lines and now_s - waiting_since_s < _LONGEST_WAIT_S):
                continue
            waiting_since_s = None
            try:
                news = table.news(time.time())
            except InputError as error:
                # Once it works, one bad line must not stop a live feed.
                if not has_read:
                    raise
                log.warning("leaving out the last lines that came: %s", error)
                continue
            if news:
                has_read = True
                yield news


def _then_a_pause(batches: Iterator[list[bytes]]) -> Iterator[list[bytes]]:
    yield from batches
    yield []


def _check_ids(connection: Connection, names: set[str]) -> list[str]:
    """Warn of ids that the monitor does not know, and return them."""
    known = None
    if connection.redis:
        with closing(View(connection)) as view, suppress(ServerError):
            known = view.known_assets()
    if known is None:
        log.warning("the ids were not checked, since that takes the monitor's Redis")
        return []
    for sentence in (sentences := misfits(names, known))[:_MOST_NAMED]:
        log.warning("%s; it is sent as it is", sentence)
    if len(sentences) > _MOST_NAMED:
        log.warning("and so on for %d more ids", len(sentences) - _MOST_NAMED)
    return sorted(names - known)

"""Run in a home: read `time,watts` lines from standard input, add noise, and send only that.

Samples are averaged over each interval. Noisy readings wait on disk through an outage or a restart.
"""

import argparse
import hashlib
import logging
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from hushmeter.errors import InputError, ServerError
from hushmeter.ids import encode_ids
from hushmeter.kafka.connection import Connection
from hushmeter.meter import Meter
from hushmeter.privacy.key_file import state_folder
from hushmeter.privacy.mechanism import Privacy
from hushmeter.units import format_duration, parse_zone
from hushmeter_cli.flags.servers import add_server_flags, connection_from
from hushmeter_cli.flags.shared import PAPER_INTERVAL_S, SHARED, add_shared, duration_s
from producers.live.home import Home
from producers.live.lines import LineParser, read_lines
from producers.live.spool import Spool
from producers.live.uplink import Uplink, deployment_interval_s, listens

_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--meter-id", required=True, metavar="ID", help="this home's meter")
    add("--feeder", metavar="ID", help="the feeder that it is on")
    add_shared(parser, "epsilon", "adjacency-kw", "interval", "timezone")
    add(
        "--input-interval",
        type=SHARED["interval"]["type"],
        dest="input_interval_s",
        metavar="DURATION",
        help="how long each line lasts, if that is longer than the interval",
    )
    add(
        "--state-dir",
        type=Path,
        metavar="DIR",
        help="holds the key and the spool (default: ~/.local/state/hushmeter)",
    )
    add("--key-file", type=Path, metavar="FILE", help="made on first use (default: in --state-dir)")
    add(
        "--wait",
        type=duration_s,
        default=10,
        dest="wait_s",
        metavar="DURATION",
        help="how long to wait for Kafka once the input has ended (default: 10s)",
    )
    add("--stdout", action="store_true", help="print the noisy readings instead of sending them")
    add_server_flags(parser, kafka=True, redis=False)


def run(args: argparse.Namespace) -> int:
    connection = connection_from(args)
    if not (args.stdout or connection.kafka):
        raise InputError("say where Kafka is, with --kafka HOST:PORT, or pass --stdout")
    if sys.stdin is None:
        raise InputError("standard input is closed")
    privacy = Privacy(args.epsilon, args.adjacency_kw)
    encode_ids([args.meter_id])
    state = (args.state_dir or state_folder()).expanduser()
    # An id may hold any character, so it is not used as a file name.
    digest = hashlib.sha256(args.meter_id.encode()).hexdigest()[:16]
    with closing(Spool(state / f"{connection.namespace}.{digest}.spool")) as spool:
        interval_s = _interval_s(args, connection, spool)
        meter = Meter(
            args.meter_id,
            key_file=args.key_file or state / "meter.key",
            privacy=privacy,
            interval_s=interval_s,
            feeder=args.feeder,
        )
        parser = LineParser(parse_zone(args.timezone or "UTC"))
        home = Home(meter, spool, parser, interval_s, args.input_interval_s)
        if args.stdout:
            _serve(home, lambda: _print_unsent(spool))
        else:
            _serve_kafka(home, Uplink(connection, spool, args.meter_id, interval_s), spool, args)
    if home.skipped and not home.readings:
        raise InputError(f"none of {home.lines:,} lines could be used; each must be time,watts")
    return 0


def _interval_s(args: argparse.Namespace, connection: Connection, spool: Spool) -> int:
    """Kafka is asked only on first use, so that a restart never waits for it."""
    known_s, source = spool.interval_s(), f"the readings in {spool.path}"
    if known_s is None and not args.stdout:
        known_s = deployment_interval_s(connection) if listens(connection) else None
        source = "the deployment"
        if known_s is None and args.interval_s is None:
            _log.warning("cannot read the deployment's interval, so taking 5m; set --interval")
    if known_s and args.interval_s not in (None, known_s):
        raise InputError(
            f"--interval is {format_duration(args.interval_s)}, but that of {source} is "
            f"{format_duration(known_s)}"
        )
    return known_s or args.interval_s or PAPER_INTERVAL_S


def _serve(home: Home, send: Callable[[], None]) -> bool:
    """Work until the input ends (True) or the process is told to stop (False)."""
    stop = threading.Event()
    before = signal.signal(signal.SIGTERM, lambda *_: stop.set())
    try:
        for lines in read_lines(sys.stdin.fileno(), patience_s=0.5):
            home.take(lines, time.time())
            send()
            if stop.is_set():
                # The open interval is left for the next start, whose samples may complete it.
                return False
    finally:
        signal.signal(signal.SIGTERM, before)
    home.finish()
    send()
    _log.info("%d lines gave %d readings; %d skipped", home.lines, home.readings, home.skipped)
    return True


def _serve_kafka(home: Home, uplink: Uplink, spool: Spool, args: argparse.Namespace) -> None:
    try:
        if not _serve(home, uplink.send):
            return
        uplink.drain(args.wait_s)
    finally:
        uplink.stop()
    if waiting := spool.waiting():
        raise ServerError(
            f"{waiting:,} noisy readings are unsent ({uplink.trouble or 'Kafka did not answer'}); "
            f"they wait in {spool.path} for the next start"
        )


def _print_unsent(spool: Spool) -> None:
    while batch := spool.unsent(1000):
        print(*(message.decode() for _, message in batch), sep="\n", flush=True)
        spool.mark_sent([time_s for time_s, _ in batch])

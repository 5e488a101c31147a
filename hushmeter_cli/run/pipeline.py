"""What `run` and `demo` share: one feed through a whole stack, from start to summary."""

import argparse
import contextlib
import json
import secrets
import sys
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from hushmeter.deployment import Deployment
from hushmeter.errors import InputError
from hushmeter.ids import FLEET
from hushmeter.kafka.connection import Connection
from hushmeter.kafka.tariff_log import read_history
from hushmeter.kafka.topics import find_deployment, open_deployment
from hushmeter.privacy.mechanism import simulation_key
from hushmeter.units import format_time
from hushmeter_cli.flags.deployment import add_deployment_flags, wanted_deployment
from hushmeter_cli.flags.feed import (
    PAPER_START,
    add_fleet_flags,
    add_sending_flags,
    sending_from,
    synthetic_feed,
)
from hushmeter_cli.flags.files import add_file_flags, print_warnings, read_feed
from hushmeter_cli.flags.monitor import add_monitor_flags, monitor_environment
from hushmeter_cli.flags.serve import add_serve_flags, address_from, serve_environment
from hushmeter_cli.flags.servers import add_server_flags, connection_from
from hushmeter_cli.flags.shared import PAPER_INTERVAL_S, add_shared, limit_flags, reword
from hushmeter_cli.progress import ProgressLine
from hushmeter_cli.results import make_folder, wait_for_balances
from hushmeter_cli.run.results import RunResults
from hushmeter_cli.run.summary import tell
from hushmeter_cli.run.waiting import end_feed, settle, wait_for_zero
from hushmeter_cli.stack.local import LocalStack, add_broker_flag
from producers.publish.feed import Feed
from producers.publish.producer import ConfirmingProducer
from producers.publish.sending import Sending
from producers.publish.true_bills import TrueBills
from services.view.reader import View

# With this few, a step of a partition is one frame, so no window can close between its frames.
_METERS_PER_PARTITION = 25_000
# The end of the feed closes the last windows, so a busy machine need not be taken for silence.
_QUIET_S = 600
_BALANCES_WAIT_S = 120


def add_run_flags(parser: argparse.ArgumentParser) -> None:
    """Give `parser` every flag of a run but its files."""
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="write the summary, bills, windows and report here"
    )
    add_fleet_flags(parser)
    add_sending_flags(parser)
    add_shared(parser, "json")
    add_broker_flag(parser)
    add_file_flags(parser)
    add_server_flags(parser, kafka=True, redis=True, joins_stack=False)
    add_deployment_flags(parser)
    add_monitor_flags(parser)
    add_serve_flags(parser)
    reword(
        parser,
        start=f"time of the first reading, if no file says it (synthetic default: {PAPER_START})",
        partitions=f"shards of the fleet (default: one for each {_METERS_PER_PARTITION:,} homes)",
        quiet_s="silence after which open windows close (default: 10m, or the end of the feed)",
    )


def run_pipeline(args: argparse.Namespace, *, dashboard: bool, linger: bool = False) -> None:
    """Do the run and print its result. With `linger`, then keep the dashboard until Ctrl-C."""
    # Whatever can be refused is refused before anything slow starts.
    connection, wanted = connection_from(args), wanted_deployment(args)
    if args.files and connection.kafka and any(f.kind == "weak-noise" for f in args.fault):
        raise InputError(
            "weak-noise would leave real homes almost bare on that Kafka; leave out --kafka, or "
            "rehearse it on synthetic homes"
        )
    warnings: list[str] = []
    if args.files:
        feed, warnings = read_feed(args, args.interval_s)
    else:
        feed = synthetic_feed(args, args.interval_s or PAPER_INTERVAL_S, args.timezone or "UTC")
    sending = sending_from(args, feed, simulation_key(args.seed))
    sending.settle_to_the_end, sending.input_warnings = True, warnings
    partitions = -(-len(feed.meters) // _METERS_PER_PARTITION)
    wanted = {
        "partitions": partitions,
        "quiet_s": _QUIET_S,
        **wanted,
        "interval_s": feed.interval_s,
    }
    Deployment(**wanted)
    _fit_monitor_flags(args, feed)
    monitor_settings = monitor_environment(args)
    serve_settings = serve_environment(args) if dashboard else None
    if args.out:
        make_folder(args.out)
        (args.out / "summary.json").unlink(missing_ok=True)

    _say("Starting the pipeline.")
    with LocalStack(connection, args.broker) as stack:
        stack.connection = _unused_namespace(stack.connection, connection, args.namespace is None)
        deployment = open_deployment(stack.connection, wanted)
        stack.start_role("worker", *limit_flags(args))
        stack.start_role("monitor", environment=monitor_settings)
        if serve_settings:
            stack.start_role("serve", environment=serve_settings)
        with closing(View(stack.connection)) as view:
            if args.speed:
                wait_for_zero(lambda: int(not view.health().streams), stack.check, "the workers")
            if dashboard:
                _say(f"Dashboard: {address_from(args).url}")
            for fault in sending.describe_faults():
                _say(f"Fault, on purpose: {fault}.")
            results = _feed_through(stack, view, deployment, sending)
            if args.out:
                results.write(args.out)
        print(json.dumps(results.summary()) if args.json else tell(results, args.out), flush=True)
        print_warnings(warnings)
        if linger:
            _say(f"\nThe dashboard stays at {address_from(args).url} until Ctrl-C.")
            with contextlib.suppress(KeyboardInterrupt):
                while True:
                    stack.check()
                    time.sleep(0.5)


def _fit_monitor_flags(args: argparse.Namespace, feed: Feed) -> None:
    """Set the monitor's flags that the user left alone from what is known of the feed."""
    args.history = args.history or f"{(len(feed.steps) + 1) * feed.interval_s}s"
    # The end of the feed is no stall.
    if args.stall_after == "auto" and all(f.kind not in ("outage", "blackout") for f in args.fault):
        args.stall_after = "never"
    # A utility knows its losses and its sensors, so the monitor is told the simulated ones.
    if args.traits and args.loss_factor is None:
        args.loss_factor = args.traits.losses
    if args.traits and args.sensor_error is None:
        args.sensor_error = args.traits.sensor_error


def _feed_through(
    stack: LocalStack, view: View, deployment: Deployment, sending: Sending
) -> RunResults:
    feed = sending.feed
    true_bills = TrueBills(feed.meters, deployment, read_history(stack.connection, deployment))
    with ProgressLine(len(feed.steps)) as line:
        show = _watcher(stack, view, feed, line)
        with ConfirmingProducer(stack.connection) as producer:
            sent = sending.send(producer, deployment, lambda *_: show(), true_bills)
        end_feed(stack.connection, deployment)
        settle(stack.connection, view, show)
        wait_for_balances(view, _BALANCES_WAIT_S)
    return RunResults(view, deployment, sending, sent, true_bills.pages())


def _watcher(stack: LocalStack, view: View, feed: Feed, line: ProgressLine) -> Callable[[], None]:
    """A function that checks on the stack and shows the monitor's latest word on the fleet."""
    shown_s = 0.0

    def show() -> None:
        nonlocal shown_s
        if time.monotonic() - shown_s < 0.2:
            return
        shown_s = time.monotonic()
        stack.check()
        if (fleet := view.feeder(FLEET)) is None:
            line.show(0, "waiting for the first window")
            return
        now = fleet.latest
        text = f"{format_time(now.time_s)[5:16].replace('T', ' ')}  demand {now.demand_kw:,.0f} kW"
        if now.max_error_kw is not None and now.bound_upper_kw is not None:
            text += f"  max error {now.max_error_kw:,.0f} kW, bound {now.bound_upper_kw:,.0f} kW"
        firing = sum(n for kind, n in view.health().firing.items() if kind != "bound_exceeded")
        done = now.time_s // feed.interval_s + 1 - feed.steps.start
        line.show(done, text + (f"  alerts: {firing}" if firing else ""))

    return show


def _unused_namespace(started: Connection, given: Connection, may_rename: bool) -> Connection:
    """A run compares its own feed with the results, so it cannot share a namespace."""
    with closing(View(started)) as view:
        if not ((given.kafka and find_deployment(started)) or (given.redis and view.deployment())):
            return started
    if not may_rename:
        raise InputError(
            f"the namespace {started.namespace} is in use on these servers; choose another, or "
            "add to it with `hushmeter simulate` or `hushmeter replay`"
        )
    fresh = replace(started, namespace=f"run-{secrets.token_hex(4)}")
    _say(f"The namespace {started.namespace} is in use, so this run takes {fresh.namespace}.")
    return fresh


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)

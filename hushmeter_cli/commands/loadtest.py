"""Drive synthetic meters through the whole pipeline, and report throughput, latency and costs.

With no --rate or --steps it ramps up to the highest rate that holds. With --kafka and --redis it
uses your servers, in a namespace of its own that it deletes afterwards.
"""

import argparse
import json
import re
import secrets
import sys
from contextlib import ExitStack, closing, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from hushmeter.deployment import Deployment
from hushmeter.errors import InputError, ServerError
from hushmeter.kafka.clients import admin_client
from hushmeter.kafka.connection import Connection
from hushmeter.kafka.topics import delete_deployment, find_deployment, open_deployment
from hushmeter.privacy.mechanism import Privacy, simulation_key
from hushmeter_cli.flags.deployment import add_deployment_flags, wanted_deployment
from hushmeter_cli.flags.feed import add_feed_flag
from hushmeter_cli.flags.servers import add_server_flags, connection_from
from hushmeter_cli.flags.shared import add_shared, duration_s, positive_number, reword, whole_number
from hushmeter_cli.loadtest.baseline import (
    check_writable,
    compared,
    read_baseline,
    save,
    this_machine,
)
from hushmeter_cli.loadtest.capacity import capacity
from hushmeter_cli.loadtest.probe import Probe
from hushmeter_cli.loadtest.report import describe
from hushmeter_cli.loadtest.stages import Stages, is_exact
from hushmeter_cli.run.waiting import end_feed, settle, wait_for_zero
from hushmeter_cli.stack.children import stop_together
from hushmeter_cli.stack.local import LocalStack, add_broker_flag
from producers.publish.producer import ConfirmingProducer
from producers.simulation import field
from producers.simulation.fleet import SyntheticFleet
from producers.simulation.load import Load
from services.view.layout import Keys, redis_client, redis_errors
from services.view.reader import View

EXAMPLE = "hushmeter loadtest --feed field --meters 100000 --rate max"
MAIN_FLAGS = ("feed", "meters", "rate", "format")

_METERS_PER_FEEDER = 1000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_feed_flag(parser)
    add("--meters", type=whole_number(1), default=100_000, help="homes (default: %(default)s)")
    add(
        "--feeders",
        type=whole_number(1),
        help=f"feeders (default: one for {_METERS_PER_FEEDER} homes, or for "
        f"{field.METERS_PER_FEEDER} on a field feed)",
    )
    add("--rate", type=_rate, help="readings a second, or max for flat out (default: ramp)")
    add("--steps", type=whole_number(1), help="readings from each home, in place of --duration")
    add("--duration", type=duration_s, default="10s", help="of each stage (default: %(default)s)")
    add(
        "--max-latency-ms",
        type=positive_number,
        default=1000,
        metavar="MS",
        help="a rate holds while its p99 latency is within this (default: %(default)s)",
    )
    add(
        "--format",
        choices=("frames", "json"),
        default="frames",
        help="of the readings on the wire (default: %(default)s)",
    )
    add(
        "--workers",
        type=whole_number(0),
        default=1,
        help="workers to start here; with 0, start yours in the --namespace (default: %(default)s)",
    )
    add(
        "--storm",
        type=duration_s,
        metavar="SPAN",
        help="then silence the fleet for this long in event time, and time its recovery",
    )
    add("--out", type=Path, metavar="FILE", help="save the result, its settings and the machine")
    add("--baseline", type=Path, metavar="FILE", help="compare with a result saved by --out")
    add(
        "--margin",
        type=_margin,
        default="20%",
        help="how much slower than the baseline is no worse (default: %(default)s)",
    )
    add(
        "--check",
        action="store_true",
        help="exit with 1 if the rate does not hold, or is worse than the baseline",
    )
    add_shared(parser, "epsilon", "adjacency-kw", "seed", "json")
    add_broker_flag(parser)
    add_server_flags(parser, kafka=True, redis=True)
    add_deployment_flags(parser)
    reword(parser, namespace="an unused prefix of topics and keys (default: a random one)")


def _rate(text: str) -> float | str:
    return text if text == "max" else positive_number(text.replace(",", ""))


def _margin(text: str) -> float:
    if not re.fullmatch(r"\d\d?(\.\d+)?%", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a share like 20%")
    return float(text[:-1]) / 100


def run(args: argparse.Namespace) -> int:
    given, wanted = connection_from(args), wanted_deployment(args)
    if not args.workers and not (given.kafka and args.namespace):
        raise InputError("--workers 0 needs --kafka and --namespace, for your workers to join")
    if args.workers > 1 and args.broker == "lite" and not given.kafka:
        raise InputError("the lite broker carries only one worker")
    per_feeder = field.METERS_PER_FEEDER if args.traits else _METERS_PER_FEEDER
    args.feeders = args.feeders or -(-args.meters // per_feeder)
    settings = _settings(args, Deployment(**wanted))
    baseline = args.baseline and read_baseline(args.baseline, settings)
    if args.out:
        check_writable(args.out)

    result = _test(args, given, wanted)
    result |= {"settings": settings, "machine": this_machine()}
    if baseline:
        result["baseline"] = compared(result, baseline, args.margin)
    print(json.dumps(result) if args.json else describe(result))
    has_failed = not result["holds"] and any(stage["offered_per_s"] for stage in result["stages"])
    is_worse = baseline and result["baseline"]["is_worse"]
    status = int(not result["exact"] or bool(args.check and (has_failed or is_worse)))
    # A failure must not become the baseline, or the next try would pass.
    if args.out and not (status and baseline and args.out.resolve() == args.baseline.resolve()):
        save(args.out, result)
    return status


def _settings(args: argparse.Namespace, deployment: Deployment) -> dict[str, Any]:
    """What two tests must share to be compared."""
    if args.storm and args.storm > deployment.horizon_s // 8:
        raise InputError(
            "a storm may last an eighth of the horizon, or late readings would pass it"
        )
    same = ("meters", "feeders", "format", "workers", "broker", "rate", "steps", "max_latency_ms")
    return {
        **{name: getattr(args, name) for name in same},
        "feed": asdict(args.traits) if args.traits else "tidy",
        "duration_s": args.duration,
        "storm_s": args.storm,
        "interval_s": deployment.interval_s,
        "partitions": deployment.partitions,
    }


def _test(args: argparse.Namespace, given: Connection, wanted: dict[str, Any]) -> dict[str, Any]:
    privacy, is_field = Privacy(args.epsilon, args.adjacency_kw), args.traits is not None
    interval_s = Deployment(**wanted).interval_s
    fleet = SyntheticFleet(args.meters, args.feeders, interval_s, args.seed, scattered=is_field)
    namespace = args.namespace or f"loadtest-{secrets.token_hex(4)}"
    with ExitStack() as scope:
        stack = scope.enter_context(LocalStack(replace(given, namespace=namespace), args.broker))
        connection, view = stack.connection, scope.enter_context(closing(View(stack.connection)))
        if find_deployment(connection) or view.deployment():
            raise InputError(
                f"the namespace {namespace} is in use, and a load test deletes its own"
            )
        scope.callback(_clean_up, stack, given)
        deployment = open_deployment(connection, wanted)
        for _ in range(args.workers):
            stack.start_role("worker")
        stack.start_role("monitor", "--stall-after", "never", *_head_end_flags(args.traits))
        print(f"Starting in the namespace {namespace}.", file=sys.stderr)
        producer = scope.enter_context(ConfirmingProducer(connection))
        key = simulation_key(args.seed)
        as_json = args.format == "json"
        load = Load(
            connection,
            producer,
            deployment,
            fleet,
            privacy,
            key,
            as_json=as_json,
            traits=args.traits,
            seed=args.seed,
        )
        wait_for_zero(lambda: int(not view.health().streams), stack.check, "the workers")
        result = {"meters": args.meters, "feeders": args.feeders, "format": args.format}
        result["feed"] = "field" if is_field else "tidy"
        return result | _measure(args, stack, view, deployment, load)


def _head_end_flags(traits: field.FieldTraits | None) -> list[str]:
    """Without these the monitor would take a field feed's losses for theft."""
    if traits is None:
        return []
    return [f"--loss-factor={traits.losses}", f"--sensor-error={traits.sensor_error}"]


def _measure(
    args: argparse.Namespace, stack: LocalStack, view: View, deployment: Deployment, load: Load
) -> dict[str, Any]:
    with Probe(stack, view) as probe:
        stages = Stages(load, probe, stack, view, deployment, args.max_latency_ms)
        stages.warm_up()
        rate = None if args.rate == "max" else args.rate
        if args.rate or args.steps:
            done = [stages.run(rate, args.duration, args.steps)]
        else:
            done = stages.ramp(args.duration)
        best = max(done, key=lambda stage: (stage.holds, stage.holds and stage.readings_per_s))
        storm = asdict(stages.storm(args.storm, rate, best)) if args.storm else {}
        end_feed(stack.connection, deployment)
        settle(stack.connection, view, stack.check)
        probe.sample()
    cores = {role: used / probe.processes(role) for role, used in best.cpu_cores.items()}
    carried = capacity(best.readings_per_s, cores, args.meters, deployment.interval_s, args.traits)
    readings = load.readings
    return {
        "workers": args.workers,
        "broker": stack.broker,
        **asdict(best),
        **asdict(carried),
        **storm,
        "readings": readings,
        "exact": is_exact(view, load),
        "bytes_per_reading": round(load.sink.bytes_sent / readings, 2),
        "peak_lag_records": {
            role: probe.peak_lag_records[role] for role in ("gateway", "worker", "monitor")
        },
        "peak_memory_mb": {role: round(mb) for role, mb in probe.peak_memory_mb.items()},
        "stages": list(map(asdict, done)),
    }


def _clean_up(stack: LocalStack, given: Connection) -> None:
    """Leave nothing on the user's servers. Roles stop first, or they would write again."""
    connection = stack.connection
    if given.kafka or given.redis:
        stop_together(
            [child for child in stack.children.all if child.role in ("worker", "monitor")]
        )
    if given.kafka:
        delete_deployment(connection)
        # A group that still has members expires by itself.
        with suppress(ServerError), admin_client(connection) as admin:
            admin.delete_groups([connection.topic("workers"), connection.topic("gateways")])
    if given.redis:
        with redis_errors(connection), redis_client(connection) as client:
            if keys := list(
                client.scan_iter(f"{Keys(connection.namespace).prefix}*", count=10_000)
            ):
                client.unlink(*keys)

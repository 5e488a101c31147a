"""Recompute every bill and window from the readings topic, and report each difference.

It also checks settlements, added tariff terms, retirements and erasures. It exits with status 1 if
there is a difference, if Kafka deleted readings unread, or if the workers have stopped counting.
With --noise it does so too if a meter has less noise than it declares.
"""

import argparse
import json
from collections.abc import Iterator
from dataclasses import asdict

from hushmeter_cli.flags.deployment import existing_deployment
from hushmeter_cli.flags.servers import add_server_flags, connection_from
from hushmeter_cli.flags.shared import add_shared
from services.audit import Findings, audit
from services.audit.backlog import wait_for_workers
from services.audit.noise import FALSE_ALARM_RATE

EXAMPLE = "hushmeter audit --data-dir grid"
_SCALES_SHOWN = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--noise",
        action="store_true",
        help="also name meters with too little noise, and give the ε of each declared scale",
    )
    add_shared(parser, "adjacency-kw", "json")
    add_server_flags(parser, kafka=True, redis=True)


def run(args: argparse.Namespace) -> int:
    connection = connection_from(args)
    deployment = existing_deployment(connection)
    noise_at_kw = args.adjacency_kw if args.noise else None
    findings = audit(connection, deployment, wait_for_workers(connection), noise_at_kw)
    if args.json:
        print(json.dumps(asdict(findings)))
    else:
        print(_describe(findings), *_describe_noise(findings, args.adjacency_kw), sep="\n")
    return 1 if findings.differences or findings.too_little_noise else 0


def _describe_noise(findings: Findings, adjacency_kw: float) -> Iterator[str]:
    if not (scales := findings.declared_scales):
        return
    yield f"Each meter's least declared noise scale, and its ε at b = {adjacency_kw:g} kW:"
    # The smallest scales are the ones that give least privacy.
    for scale in scales[:_SCALES_SHOWN]:
        yield "  {noise_scale_w:>9,} W  ε = {epsilon:<8.3g} {meters:,} meters".format(**scale)
    if rest := sum(scale["meters"] for scale in scales[_SCALES_SHOWN:]):
        yield f"  and {rest:,} meters with larger scales."
    yield from map(json.dumps, findings.too_little_noise or ())
    yield (
        f"Meters with too little noise: {len(findings.too_little_noise or ()):,}. An honest one is "
        f"named in at most one week in {1 / FALSE_ALARM_RATE:,.0f}."
    )


def _describe(findings: Findings) -> str:
    lines = [json.dumps(difference) for difference in findings.differences]
    count = len(findings.differences) + findings.differences_unlisted
    lines.append(
        f"Checked {findings.bills:,} bills and {findings.windows:,} windows against "
        f"{findings.readings:,} readings: {count or 'no'} difference{'s' * (count != 1)}."
    )
    if findings.settlements or findings.retirements:
        lines.append(
            f"That includes {findings.settlements:,} settlements, and {findings.retirements:,} "
            "meters that were retired or erased."
        )
    if findings.windows_in_flight:
        lines.append(f"{findings.windows_in_flight:,} windows are still open or being revised.")
    if findings.checked_from:
        lines.append(
            f"Kafka has deleted old readings, so the check starts at {findings.checked_from}."
        )
    return "\n".join(lines)

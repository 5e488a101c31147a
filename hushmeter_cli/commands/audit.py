"""Recompute every bill and window from the readings topic, and report each difference.

It also checks settlements, added tariff terms, retirements and erasures. It exits with status 1 if
there is a difference, if Kafka deleted readings unread, or if the workers have stopped counting.
"""

import argparse
import json
from dataclasses import asdict

from hushmeter_cli.flags.deployment import existing_deployment
from hushmeter_cli.flags.servers import add_server_flags, connection_from
from hushmeter_cli.flags.shared import add_shared
from services.audit import Findings, audit
from services.audit.backlog import wait_for_workers

EXAMPLE = "hushmeter audit --data-dir grid"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared(parser, "json")
    add_server_flags(parser, kafka=True, redis=True)


def run(args: argparse.Namespace) -> int:
    connection = connection_from(args)
    deployment = existing_deployment(connection)
    findings = audit(connection, deployment, wait_for_workers(connection))
    print(json.dumps(asdict(findings)) if args.json else _describe(findings))
    return 1 if findings.differences else 0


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

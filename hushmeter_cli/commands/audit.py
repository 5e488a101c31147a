"""Recompute every bill and window from the readings topic, and report each difference.

It exits with status 1 if there is one, or if the workers have readings that they do not count.
"""

import argparse
import json
import sys
import time
from dataclasses import asdict

from hushmeter.errors import HushmeterError, InputError
from hushmeter.kafka import topics
from hushmeter.kafka.clients import topic_offsets
from hushmeter.kafka.connection import Connection
from hushmeter.wire.messages import Status
from hushmeter_cli.flags.servers import add_server_flags, connection_from
from hushmeter_cli.flags.shared import add_shared
from services.audit import Findings, audit

_PATIENCE_S = 40


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared(parser, "json")
    add_server_flags(parser, kafka=True, redis=True)


def run(args: argparse.Namespace) -> int:
    connection = connection_from(args)
    if (deployment := topics.find_deployment(connection)) is None:
        raise InputError(f"Kafka has no deployment called {connection.namespace}; see --namespace")
    findings = audit(connection, deployment, _caught_up(connection))
    print(json.dumps(asdict(findings)) if args.json else _describe(findings))
    return 1 if findings.differences else 0


def _caught_up(connection: Connection) -> Status:
    """The streams' status, once they have saved every reading sent before the audit began."""
    ends = topic_offsets(connection, topics.READINGS)
    last, deadline_s = None, 0.0
    while True:
        status = topics.latest_status(connection)
        behind = status and sum(
            max(ends[s.partition].stop - s.saved_offset, 0) for s in status.shards
        )
        if status and not behind:
            return status
        if not deadline_s:
            print("Waiting for the workers to catch up.", file=sys.stderr)
        if behind != last or not deadline_s:
            last, deadline_s = behind, time.monotonic() + _PATIENCE_S
        if time.monotonic() > deadline_s:
            raise HushmeterError(
                f"no reading was counted for {_PATIENCE_S} s; is a worker running?"
            )
        time.sleep(0.3)


def _describe(findings: Findings) -> str:
    lines = [json.dumps(difference) for difference in findings.differences]
    lines.append(
        f"Checked {findings.bills:,} bills and {findings.windows:,} windows against "
        f"{findings.readings:,} readings: {len(findings.differences) or 'no'} differences."
    )
    if findings.windows_in_flight:
        lines.append(f"{findings.windows_in_flight:,} windows are still open or being revised.")
    if findings.checked_from:
        lines.append(
            f"Kafka has deleted old readings, so the check starts at {findings.checked_from}."
        )
    return "\n".join(lines)

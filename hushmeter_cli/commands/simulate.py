"""Send the noisy readings of a synthetic fleet, and each feeder's true total."""

import argparse
import sys

from hushmeter.kafka.topics import open_deployment
from hushmeter.privacy.mechanism import simulation_key
from hushmeter_cli.flags.deployment import add_deployment_flags, wanted_deployment
from hushmeter_cli.flags.feed import (
    PAPER_START,
    add_fleet_flags,
    add_sending_flags,
    sending_from,
    synthetic_feed,
)
from hushmeter_cli.flags.servers import add_server_flags, connection_from
from hushmeter_cli.flags.shared import add_shared
from hushmeter_cli.run.producing import check_not_too_old, next_step, produce

EXAMPLE = "hushmeter simulate --data-dir grid --feed field --speed 1"
MAIN_FLAGS = ("data-dir", "feed", "meters", "steps", "speed", "fault")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_fleet_flags(parser)
    parser.add_argument(
        "--start",
        metavar="TIME",
        help=f"time of the first reading (default: now at --speed 1, else {PAPER_START}; "
        "after the deployment's newest reading if that is later)",
    )
    add_sending_flags(parser)
    add_shared(parser, "json")
    add_server_flags(parser, kafka=True, redis=False)
    add_deployment_flags(parser)


def run(args: argparse.Namespace) -> int:
    connection = connection_from(args)
    deployment = open_deployment(connection, wanted_deployment(args))
    first_new_step = next_step(connection, deployment)
    feed = synthetic_feed(args, deployment.interval_s, deployment.timezone, first_new_step)
    check_not_too_old(feed, deployment, first_new_step)
    sending = sending_from(args, feed, simulation_key(args.seed))
    # The earlier feed's readings stand, so its references must stand too.
    sending.first_reference_step = first_new_step
    if (traits := args.traits) and not args.no_references:
        print(
            f"Unless the monitor has --loss-factor {traits.losses * 100:g}% --sensor-error "
            f"{traits.sensor_error * 100:g}%, it will take this feed's losses for theft.",
            file=sys.stderr,
        )
    return produce(sending, connection, deployment, args.json)

"""Add noise to the readings in files and send them, with each feeder's true total."""

import argparse
import sys
from pathlib import Path

from hushmeter.errors import InputError
from hushmeter.kafka.topics import find_deployment, open_deployment
from hushmeter.privacy.key_file import load_key, state_folder
from hushmeter.privacy.mechanism import simulation_key
from hushmeter_cli.flags.deployment import add_deployment_flags, wanted_deployment
from hushmeter_cli.flags.feed import add_sending_flags, sending_from
from hushmeter_cli.flags.files import add_file_flags, read_feed
from hushmeter_cli.flags.servers import add_server_flags, connection_from
from hushmeter_cli.flags.shared import add_shared
from hushmeter_cli.run.producing import check_not_too_old, next_step, produce

EXAMPLE = "hushmeter replay examples/readings.csv --data-dir history"
MAIN_FLAGS = ("data-dir", "epsilon", "adjacency-kw", "settle", "no-references")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="meter readings")
    add_sending_flags(parser)
    parser.add_argument(
        "--key-file",
        type=Path,
        metavar="FILE",
        help="the noise's key, made on first use (default: ~/.local/state/hushmeter/replay.key)",
    )
    add_shared(parser, "json")
    add_file_flags(parser)
    add_server_flags(parser, kafka=True, redis=False)
    add_deployment_flags(parser)
    parser.set_defaults(traits=None)


def run(args: argparse.Namespace) -> int:
    connection, wanted = connection_from(args), wanted_deployment(args)
    if any(fault.kind == "weak-noise" for fault in args.fault):
        raise InputError(
            "weak-noise would expose real homes; rehearse it with `hushmeter simulate`"
        )
    # A deployment that exists sets the interval; one that this creates takes the files'.
    if recorded := find_deployment(connection):
        recorded.check_agrees(wanted)
        args.timezone = recorded.timezone if recorded.timezone != "UTC" else args.timezone
    interval_s = recorded.interval_s if recorded else args.interval_s
    feed, warnings = read_feed(args, interval_s)
    sending = sending_from(args, feed, _key(args))
    sending.input_warnings = warnings
    deployment = open_deployment(connection, wanted | {"interval_s": feed.interval_s})
    check_not_too_old(feed, deployment, next_step(connection, deployment))
    return produce(sending, connection, deployment, args.json)


def _key(args: argparse.Namespace) -> bytes:
    """A lasting key, since the same readings sent twice with fresh noise could be averaged."""
    if args.seed is None:
        return load_key((args.key_file or state_folder() / "replay.key").expanduser())
    if args.key_file:
        raise InputError("--seed makes the noise's key, so it cannot go with --key-file")
    print(
        "Warning: the seed setting makes this noise, so whoever knows or guesses the seed can "
        "take it off. For real homes, remove --seed, HUSHMETER_SEED and `seed` in hushmeter.toml.",
        file=sys.stderr,
    )
    return simulation_key(args.seed)

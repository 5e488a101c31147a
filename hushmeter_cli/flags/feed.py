"""Flags that describe a feed, and the feed, the noise and the faults that they ask for."""

import argparse
import time

from hushmeter.limits import MIN_REFERENCE_METERS
from hushmeter.privacy.mechanism import Privacy
from hushmeter.units import parse_time_s
from hushmeter_cli.flags.shared import (
    add_shared,
    checked,
    positive_number,
    settle_from,
    whole_number,
)
from producers.publish.feed import Feed
from producers.publish.sending import Sending
from producers.simulation import field
from producers.simulation.faults import KINDS, SYNTAX, parse_fault
from producers.simulation.fleet import SyntheticFleet

PAPER_START = "2017-08-01"


def add_feed_flag(parser: argparse.ArgumentParser) -> None:
    """Give `parser` the choice between the tidy feed and the field feed."""
    parser.add_argument(
        "--feed",
        type=checked(field.parse_feed),
        dest="traits",
        metavar="FEED",
        help="tidy, where every reading comes on time, or field, with the silent, late and "
        f"repeated readings of a real network, written {field.SYNTAX.replace('%', '%%')} "
        "(default: tidy)",
    )


def add_fleet_flags(parser: argparse.ArgumentParser) -> None:
    """Give `parser` the flags of a synthetic fleet, but for `--start`."""
    add_feed_flag(parser)
    add_shared(parser, "meters", "steps")
    parser.add_argument(
        "--feeders",
        type=whole_number(1),
        help="feeders that share the homes "
        f"(default: 1, or one for {field.METERS_PER_FEEDER} homes on a field feed)",
    )


def add_sending_flags(parser: argparse.ArgumentParser) -> None:
    """Give `parser` the flags for noise, pace, faults and references."""
    add_shared(parser, "epsilon", "adjacency-kw", "settle", "settle-least", "seed")
    parser.add_argument(
        "--speed",
        type=_speed,
        metavar="X",
        help="1 is real time, 60 an hour a minute, and max flat out (default: max)",
    )
    parser.add_argument(
        "--fault",
        type=checked(parse_fault),
        action="append",
        default=[],
        metavar="FAULT",
        help=f"rehearse a fault, written {SYNTAX}; the kinds are {', '.join(KINDS)}; may repeat",
    )
    parser.add_argument(
        "--no-references",
        action="store_true",
        help="publish no feeder's true total; the monitor then cannot observe the error",
    )
    parser.add_argument(
        "--min-reference-meters",
        type=whole_number(MIN_REFERENCE_METERS),
        default=MIN_REFERENCE_METERS,
        metavar="N",
        help="publish no true total of fewer homes than this (default: %(default)s)",
    )


def _speed(text: str) -> float | None:
    return None if text == "max" else positive_number(text.removesuffix("x"))


def synthetic_feed(
    args: argparse.Namespace, interval_s: int, zone: str, earliest_step: int = 0
) -> Feed:
    """The synthetic fleet that the flags describe.

    With no `--start` it is live at speed 1, and otherwise in the paper's month, but in neither case
    before `earliest_step`.
    """
    if args.start is None and args.speed == 1:
        first_step = int(time.time()) // interval_s - 1
    else:
        first_step = -(-parse_time_s(args.start or PAPER_START, zone) // interval_s)
    if args.start is None:
        first_step = max(first_step, earliest_step)
    scattered = args.traits is not None
    feeders = args.feeders or (-(-args.meters // field.METERS_PER_FEEDER) if scattered else 1)
    fleet = SyntheticFleet(args.meters, feeders, interval_s, args.seed, scattered)
    return Feed.synthetic(fleet, first_step, args.steps)


def sending_from(args: argparse.Namespace, feed: Feed, key: bytes) -> Sending:
    """The plan to send `feed` as the flags ask."""
    return Sending(
        feed=feed,
        key=key,
        privacy=Privacy(args.epsilon, args.adjacency_kw),
        speed=args.speed,
        faults=args.fault,
        traits=args.traits,
        seed=args.seed,
        settle=settle_from(args),
        min_reference_meters=None if args.no_references else args.min_reference_meters,
    )

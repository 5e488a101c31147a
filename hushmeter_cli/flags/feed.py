"""Flags that describe a feed, and the feed, the noise and the faults that they ask for."""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.privacy.mechanism import Privacy
from hushmeter.units import parse_time_s
from hushmeter_cli.flags.shared import add_shared, checked, positive_number, whole_number
from producers.publish.feed import Feed
from producers.publish.producer import ConfirmingProducer
from producers.publish.publisher import Homes, Publisher, place_faults
from producers.publish.sinks import Framer, FrameSink
from producers.publish.totals import TrueBills
from producers.simulation.faults import KINDS, SYNTAX, parse_fault
from producers.simulation.fleet import SyntheticFleet

PAPER_START = "2017-08-01"


def add_fleet_flags(parser: argparse.ArgumentParser) -> None:
    """Give `parser` the flags of a synthetic fleet, but for `--start`."""
    add_shared(parser, "meters", "steps")
    parser.add_argument(
        "--feeders",
        type=whole_number(1),
        default=1,
        help="feeders that share the homes (default: %(default)s)",
    )


def add_sending_flags(parser: argparse.ArgumentParser) -> None:
    """Give `parser` the flags for noise, pace and faults."""
    add_shared(parser, "epsilon", "adjacency-kw", "seed")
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


def _speed(text: str) -> float | None:
    return None if text == "max" else positive_number(text.removesuffix("x"))


def synthetic_feed(args: argparse.Namespace, interval_s: int, zone: str) -> Feed:
    """The synthetic fleet that the flags describe: live at speed 1, else in the paper's month."""
    if args.start is None and args.speed == 1:
        first_step = int(time.time()) // interval_s - 1
    else:
        first_step = -(-parse_time_s(args.start or PAPER_START, zone) // interval_s)
    fleet = SyntheticFleet(args.meters, args.feeders, interval_s, args.seed)
    return Feed.synthetic(fleet, first_step, args.steps)


@dataclass
class Sending:
    """A feed with its noise, pace and faults, all checked before anything is started."""

    feed: Feed
    args: argparse.Namespace
    key: bytes

    def __post_init__(self) -> None:
        feed, args = self.feed, self.args
        feed.check_times(args.speed)
        self.privacy = Privacy(args.epsilon, args.adjacency_kw)
        self._faults = place_faults(args.fault, feed.feeders, feed.steps, feed.interval_s)

    def __repr__(self) -> str:
        return f"Sending({len(self.feed.meters)} meters)"

    def send(
        self,
        sender: ConfirmingProducer,
        deployment: Deployment,
        on_progress: Callable[[int, int], None],
        true_bills: TrueBills | None = None,
    ) -> int:
        """Send it all as frames, and return how many readings Kafka has confirmed.

        `on_progress` gets the steps and readings sent so far.
        """
        feed, speed = self.feed, self.args.speed
        scale_w = np.full(len(feed.meters), self.privacy.scale_w, np.int32)
        homes = Homes(feed.meters, feed.feeders, scale_w, self.key)
        outlet = FrameSink(sender, Framer(deployment, feed.meters, feed.feeders, scale_w))
        publisher = Publisher(homes, deployment, sender, outlet, self._faults, true_bills)
        # A live feed sends each reading as its interval ends.
        first_due_s = (feed.steps.start + 1) * feed.interval_s
        is_live = speed == 1 and 0 <= time.time() - first_due_s < 2 * feed.interval_s
        for block in feed.paced(deployment, speed, first_due_s if is_live else None):
            publisher.publish(block)
            on_progress(block.first_step + len(block.watts) - feed.steps.start, publisher.readings)
        publisher.finish()
        return publisher.readings

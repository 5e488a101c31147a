"""What `simulate` and `replay` share: send a feed to a deployment, and say what was confirmed."""

import json
import sys
from contextlib import suppress

from hushmeter.deployment import Deployment
from hushmeter.errors import InputError, ServerError
from hushmeter.kafka.connection import Connection
from hushmeter.kafka.tariff_log import read_history
from hushmeter.kafka.topics import latest_status
from hushmeter.units import format_duration, format_time
from hushmeter_cli.flags.files import print_warnings
from hushmeter_cli.progress import ProgressLine
from hushmeter_cli.run.disclosure import disclosures
from producers.publish.feed import Feed
from producers.publish.producer import ConfirmingProducer
from producers.publish.sending import Sending


def next_step(connection: Connection, deployment: Deployment) -> int:
    """The first step that the deployment's clock has not reached; 0 if that is not known."""
    # A producer's account need not be allowed to read the status.
    with suppress(ServerError):
        if (status := latest_status(connection)) and status.clock_s:
            return status.clock_s // deployment.interval_s + 1
    return 0


def check_not_too_old(feed: Feed, deployment: Deployment, next_step: int) -> None:
    """Refuse a feed that is all behind the horizon, and warn of one that starts in the past.

    Kafka confirms such readings like any others, so nothing else would tell the sender.
    """
    if feed.steps.start >= next_step:
        return
    reached = f"deployment has reached {format_time((next_step - 1) * feed.interval_s)}"
    oldest_step, horizon = next_step - 1 - deployment.horizon_steps, deployment.horizon_s
    too_old = f"readings over {format_duration(horizon)} older are rejected"
    if feed.steps[-1] < oldest_step:
        raise InputError(
            f"nothing was sent: this {reached}, {too_old}, and the newest of these is from "
            f"{format_time(feed.steps[-1] * feed.interval_s)}; use another --namespace"
        )
    fate = "where a meter has a reading already, that one stands"
    fate = too_old if feed.steps.start < oldest_step else fate
    print(f"This {reached}, and this feed starts before that: {fate}.", file=sys.stderr)


def produce(sending: Sending, connection: Connection, deployment: Deployment, as_json: bool) -> int:
    """Send the feed, print the result, and return the exit status."""
    feed = sending.feed
    if sending.settle:
        sending.tariffs = read_history(connection, deployment)
    for fault in sending.describe_faults():
        print(f"Fault: {fault}.", file=sys.stderr)
    with ConfirmingProducer(connection) as producer, ProgressLine(len(feed.steps)) as line:
        sent = sending.send(
            producer, deployment, lambda steps, count: line.show(steps, f"{count:,} readings")
        )
    first, last = (format_time(step * feed.interval_s) for step in (feed.steps[0], feed.steps[-1]))
    if as_json:
        counts = {"meters": len(feed.meters), "steps": len(feed.steps), **vars(sent)}
        doubts = {"input_warnings": list(sending.input_warnings)} if feed.is_recorded else {}
        print(json.dumps({**counts, "first": first, "last": last, **doubts}))
    else:
        print(
            f"Kafka confirmed {sent.readings:,} noisy readings of {len(feed.meters):,} meters, "
            f"{first} to {last}."
        )
        for sentence in disclosures(sending, sent):
            print(sentence)
    print_warnings(sending.input_warnings)
    return 0

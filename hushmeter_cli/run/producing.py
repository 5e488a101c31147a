"""What `simulate` and `replay` share: send a feed to a deployment, and say what was confirmed."""

import json
import sys
from contextlib import suppress

from hushmeter.deployment import Deployment
from hushmeter.errors import ServerError
from hushmeter.kafka.connection import Connection
from hushmeter.kafka.topics import latest_status
from hushmeter.units import format_duration, format_time
from hushmeter_cli.flags.feed import Sending
from hushmeter_cli.progress import ProgressLine
from producers.publish.producer import ConfirmingProducer


def produce(sending: Sending, connection: Connection, deployment: Deployment, as_json: bool) -> int:
    """Send the feed, print the result, and return the exit status."""
    feed = sending.feed
    _warn_of_old_times(connection, deployment, feed.steps[0] * feed.interval_s)
    for fault in sending.args.fault:
        print(f"Fault: {fault.describe()}.", file=sys.stderr)
    with ConfirmingProducer(connection) as sender, ProgressLine(len(feed.steps)) as line:
        readings = sending.send(
            sender, deployment, lambda steps, sent: line.show(steps, f"{sent:,} readings")
        )
    first, last = (format_time(step * feed.interval_s) for step in (feed.steps[0], feed.steps[-1]))
    if as_json:
        counts = {"meters": len(feed.meters), "steps": len(feed.steps), "readings": readings}
        print(json.dumps({**counts, "first": first, "last": last}))
    else:
        print(
            f"Kafka confirmed {readings:,} noisy readings of {len(feed.meters):,} meters, "
            f"{first} to {last}."
        )
    return 0


def _warn_of_old_times(connection: Connection, deployment: Deployment, first_s: int) -> None:
    """Kafka confirms such readings like any others, so nothing else would tell the sender."""
    status = None
    # A producer's account need not be allowed to read this.
    with suppress(ServerError):
        status = latest_status(connection)
    if status and status.clock_s and first_s <= status.clock_s:
        fate = "where a meter has a reading already, that one stands"
        if first_s < status.clock_s - deployment.horizon_s:
            fate = f"readings over {format_duration(deployment.horizon_s)} older are rejected"
        reached = f"This deployment has reached {format_time(status.clock_s)}"
        print(f"{reached}, and this feed starts before that: {fate}.", file=sys.stderr)

"""What `simulate` and `replay` share: send a feed to a deployment, and say what was confirmed."""

import json
import sys

from hushmeter.connection import Connection
from hushmeter.deployment import Deployment
from hushmeter.units import format_time
from hushmeter_cli.feed_flags import Sending
from hushmeter_cli.progress import ProgressLine
from producers.sender import Sender


def produce(sending: Sending, connection: Connection, deployment: Deployment, as_json: bool) -> int:
    """Send the feed, print the result, and return the exit status."""
    feed = sending.feed
    for fault in sending.args.fault:
        print(f"Fault: {fault.describe()}.", file=sys.stderr)
    with Sender(connection) as sender, ProgressLine(len(feed.steps)) as line:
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

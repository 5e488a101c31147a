"""How fast one worker refuses each kind of bad JSON, and what a flood does to a live feed.

python -m benchmarks.refusals [--records 1000000] [--rounds 3]
"""

import argparse
import json
import secrets
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import replace
from statistics import median

from confluent_kafka import Producer

from benchmarks.engines import wait_for
from hushmeter.kafka import topics
from hushmeter.kafka.clients import read_topic, topic_offsets
from hushmeter.kafka.connection import Connection
from hushmeter.units import format_time
from hushmeter_cli.stack.local import LocalStack
from services.view.reader import View

METERS, START_S = 10_000, 1_501_545_600
GOOD = {"meter": "home-%d", "time": "%s", "watts": 500, "noise_scale_w": 1443}
# By reason: what differs from a good record, and how far its time is shifted.
KINDS = {
    "good": ({}, 0),
    "bad_json": ({}, 0),
    "bad_field": ({"watts": "many"}, 0),
    "bad_watts": ({"watts": 1e12}, 0),
    "bad_id": ({"feeder": "\n"}, 0),
    "bad_time": ({}, -20 * 365 * 86_400),
    "off_grid": ({}, 1),
    "wrong_interval": ({"interval_s": 60}, 0),
    "future": ({}, 60 * 365 * 86_400),
    "too_old": ({}, -365 * 86_400),
    "meter_limit": ({"meter": "new-%d"}, 0),
    # Watts that are not whole, and differ from record to record, so that each is read alone.
    "unalike": ({}, 0),
}


@contextmanager
def deployed(servers, **settings):
    connection = replace(servers, namespace=f"bench-{secrets.token_hex(4)}")
    topics.open_deployment(connection, {"partitions": 4, **settings})
    with LocalStack(connection) as stack:
        yield stack
    topics.delete_deployment(connection)


def send(connection, kind, times_s, meters=METERS, producer=None):
    producer = producer or Producer(connection.confluent_options())
    topic, (changes, shift_s) = connection.topic(topics.READINGS_JSON), KINDS[kind]
    layout = json.dumps(GOOD | changes)[: -1 if kind == "bad_json" else None]
    watts = [f"{meter * 37 % 3000}{'.5' * (kind == 'unalike')}" for meter in range(meters)]
    layouts = [layout.replace(": 500,", f": {one},") for one in watts]
    for time_s in times_s:
        when = format_time(time_s + shift_s)
        for meter in range(meters):
            producer.produce(topic, layouts[meter] % (meter, when), str(meter))
        while len(producer) > 80_000:
            producer.poll(0.005)
    producer.flush()


def drain_per_s(servers, kind, records):
    """From the worker's first write to its having counted, or kept, every record."""
    with deployed(servers) as stack:
        connection, steps = stack.connection, records // METERS
        limit = ["--max-meters", str(METERS)] * (kind == "meter_limit")
        # The meters and the clock are there first, as they are in a running deployment.
        send(connection, "good", [START_S])
        worker = stack.start_role("worker", *limit)
        wait_for(lambda: topic_offsets(connection, topics.AGGREGATES)[0], worker, 0.5)
        worker.stop()
        begins = topic_offsets(connection, topics.READINGS)[0].stop
        send(connection, kind, range(START_S + 300, START_S + 300 * (steps + 1), 300))
        worker.start()

        def taken():
            rejected = topic_offsets(connection, topics.REJECTED)[0].stop
            if not (status := topics.latest_status(connection)):
                return False
            refused = sum(shard.rejected for shard in status.shards) or rejected
            return status.readings + refused >= records + METERS

        wait_for(taken, worker, 0.5)
        # Good records end as windows, of which the last closes as soon as it is complete.
        last = topics.AGGREGATES if kind == "good" else topics.REJECTED
        written = read_topic(connection, last, {0: topic_offsets(connection, last)[0][-1:]})
        first = next(read_topic(connection, topics.READINGS, {0: range(begins, begins + 1)}))
        return records / (next(written).timestamp_ms - first.timestamp_ms) * 1000


def worst_delay_s(servers, records):
    """The oldest that the newest window gets, on a feed of 100 meters a second, in a flood."""
    with deployed(servers, interval_s=1, horizon_s=3600) as stack, ThreadPoolExecutor() as pool:
        connection, producer = stack.connection, Producer(stack.connection.confluent_options())
        stack.start_role("worker")
        stack.start_role("monitor")
        flood, worst_s = None, 0
        with closing(View(connection)) as view:
            while sum(view.health().rejected.values()) < records:
                time.sleep(1 - time.time() % 1)
                send(connection, "good", [int(time.time()) - 1], 100, producer)
                if newest_s := (progress := view.progress()) and progress.fleet_time_s:
                    worst_s = max(worst_s, time.time() - newest_s - 1) if flood else 0
                    times_s = [START_S] * (records // METERS)
                    flood = flood or pool.submit(send, connection, "bad_field", times_s)
        return worst_s


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--records", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("kinds", nargs="*", default=list(KINDS)[1:])
    args = parser.parse_args()
    with LocalStack(Connection(), "apache") as stack:
        # A new broker is slow at first.
        drain_per_s(stack.connection, "good", args.records)
        rates = defaultdict(list)
        for turn, kind in enumerate(args.kinds * args.rounds):
            # The machine's speed drifts, so good records take every fourth turn.
            for name in ["good"] * (turn % 3 == 0) + [kind]:
                rates[name].append(drain_per_s(stack.connection, name, args.records))
        for kind, found in rates.items():
            rate, good = median(found), median(rates["good"])
            print(f"{kind:<16}{rate:>10,.0f} a second, {rate / good:.2f} of good", flush=True)
        delay_s = worst_delay_s(stack.connection, 1_000_000)
        print(f"Under a million bad records, live windows were at most {delay_s:.1f} s late.")


if __name__ == "__main__":
    main()

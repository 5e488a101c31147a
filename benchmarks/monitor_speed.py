"""The monitor alone: windows written straight to Kafka, timed until they show in the view."""

import argparse
import secrets
import time
from contextlib import closing

import numpy as np
import psutil
from confluent_kafka import Producer

from hushmeter.ids import FLEET
from hushmeter.kafka import topics
from hushmeter.kafka.connection import Connection
from hushmeter.wire.messages import Windows
from hushmeter.wire.reference import References
from hushmeter_cli.stack.local import LocalStack
from services.view.layout import redis_client
from services.view.reader import View

_START_S, _INTERVAL_S, _METERS, _SCALE_W = 1_501_545_600, 300, 300, 1443


def records(names: list[str], steps: range, rng: np.random.Generator) -> list[tuple[str, bytes]]:
    """References and then windows for these steps."""
    time_s = np.repeat(_START_S + _INTERVAL_S * np.array(steps), len(names))
    true_w = (_METERS * (600 + 300 * np.sin(time_s * 2 * np.pi / 86_400))).astype(np.int64)
    noise_w = (_SCALE_W * np.diff(rng.gamma(_METERS, size=(len(time_s), 2)))[:, 0]).astype(np.int64)
    one, feeders = np.ones_like(time_s), names * len(steps)
    meters, scale_w = _METERS * one, _SCALE_W * one
    windows = Windows(
        feeders, time_s, one, meters, true_w + noise_w, meters * scale_w**2, scale_w, one
    )
    references = References(feeders, time_s, true_w, meters, one)
    return [(topics.REFERENCE, value) for value in references.encode()] + [
        (topics.AGGREGATES, value) for value in windows.encode()
    ]


def measure(stack: LocalStack, view: View, args: argparse.Namespace) -> None:
    connection, rng = stack.connection, np.random.default_rng(1)
    stack.start_role("monitor")
    while not view.progress():
        stack.check()
        time.sleep(0.01)
    monitor = psutil.Process(stack.pids()["monitor"][0])
    started_cpu_s = sum(monitor.cpu_times()[:2])
    producer = Producer(connection.confluent_options() | {"linger.ms": 0})
    names = [FLEET, *(f"feeder-{number}" for number in range(args.feeders))]

    sent_s, seen_s, started_s = [], [], time.time()
    while len(seen_s) < args.steps:
        if len(sent_s) < args.steps and time.time() >= started_s + len(sent_s) / args.steps_per_s:
            steps = range(len(sent_s), min(args.steps, len(sent_s) + args.steps_per_record))
            for name, value in records(names, steps, rng):
                sending_s = time.time()
                producer.produce(connection.topic(name), value)
                producer.flush()
            sent_s += [sending_s] * len(steps)
        else:
            stack.check()
            time.sleep(0.003)
        seen_s += [time.time()] * (view.progress().windows // len(names) - len(seen_s))

    cpu_s, count = sum(monitor.cpu_times()[:2]) - started_cpu_s, args.steps * len(names)
    latency_ms = 1000 * (np.array(seen_s) - sent_s)
    print(f"start: {started_cpu_s:.1f} s of CPU")
    print(f"{count:,} windows in {seen_s[-1] - started_s:.1f} s, with {cpu_s:.1f} s of CPU")
    print("latency: p50 {:.0f} ms, p99 {:.0f} ms".format(*np.percentile(latency_ms, [50, 99])))
    with redis_client(connection) as redis:
        used = redis.info()
    print(f"monitor: {monitor.memory_info().rss >> 20} MB; Redis: {used['used_memory'] >> 20} MB")
    for what, read in (
        ("100 worst feeders", view.feeders),
        ("all of a feeder's windows", lambda: view.windows(FLEET)),
    ):
        started_cpu_s = time.process_time()
        read()
        print(f"reading {what}: {1000 * (time.process_time() - started_cpu_s):.0f} ms of CPU")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--feeders", type=int, default=3000)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--steps-per-s", type=float, default=10)
    parser.add_argument("--steps-per-record", type=int, default=1)
    parser.add_argument("--kafka", default="", help="brokers to use instead of starting one")
    parser.add_argument("--broker", default="apache")
    args = parser.parse_args()
    wanted = Connection(args.kafka, namespace=f"bench-{secrets.token_hex(4)}")
    with LocalStack(wanted, args.broker) as stack, closing(View(stack.connection)) as view:
        try:
            measure(stack, view, args)
        finally:
            topics.delete_deployment(stack.connection)


if __name__ == "__main__":
    main()

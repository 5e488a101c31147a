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
from hushmeter.units import DAY_S
from hushmeter.wire.messages import Windows
from hushmeter.wire.reference import UNKNOWN, References
from hushmeter_cli.stack.local import LocalStack
from services.view.layout import redis_client
from services.view.reader import View

_START_S, _INTERVAL_S, _METERS, _SCALE_W = 1_501_545_600, 300, 300, 1443
_NOISE = np.random.default_rng(1).standard_normal(1_000_003)


def window_records(
    names: np.ndarray, feeders: np.ndarray, steps: np.ndarray, revision: int, meters: int
) -> list[tuple[str, bytes]]:
    """Windows of these feeders at these steps, with the same noise at every revision."""
    one = np.ones_like(steps)
    noise = _NOISE[(feeders * 100_003 + steps) % len(_NOISE)]
    watts = (meters * home_w(steps) + _SCALE_W * (2 * meters) ** 0.5 * noise).astype(np.int64)
    sums = meters * one, watts, meters * _SCALE_W**2 * one, _SCALE_W * one, one
    windows = Windows(
        names[feeders].tolist(), _START_S + _INTERVAL_S * steps, revision * one, *sums
    )
    return [(topics.AGGREGATES, value) for value in windows.encode()]


def home_w(steps: np.ndarray) -> np.ndarray:
    return 600 + 300 * np.sin(steps * _INTERVAL_S * 2 * np.pi / DAY_S)


def records(names: np.ndarray, steps: range, *, field: bool) -> list[tuple[str, bytes]]:
    """References and windows for these steps, and the revisions that a `field` feed brings."""
    everyone = np.arange(len(names))

    def grid(steps: range) -> tuple[np.ndarray, np.ndarray]:
        return np.tile(everyone, len(steps)), np.repeat(np.array(steps, np.int64), len(names))

    feeders, step = grid(steps)
    true_w, one = (_METERS * home_w(step)).astype(np.int64), np.ones_like(step)
    time_s = _START_S + _INTERVAL_S * step
    references = References(names[feeders].tolist(), time_s, true_w, _METERS * one, UNKNOWN * one)
    sent = [(topics.REFERENCE, value) for value in references.encode()]
    sent += window_records(names, feeders, step, 1, 260 if field else _METERS)
    for now in steps if field else ():
        # Each feeder's 3 late readings; then the uploads of every 4 hours, and of midnight.
        late = np.repeat(everyone, 3)
        delays = np.random.default_rng(now).integers(1, 30 * DAY_S // _INTERVAL_S, len(late))
        sent += window_records(names, late, now - delays % (now + 1), 3 * now + 2, 291)
        for revision, every, meters in (3 * now + 3, 48, 275), (3 * now + 4, 288, 290):
            if (now + 1) % every == 0:
                sent += window_records(names, *grid(range(now + 1 - every, now)), revision, meters)
    return sent


def measure(stack: LocalStack, view: View, args: argparse.Namespace) -> None:
    connection = stack.connection
    stack.start_role("monitor", environment={"HUSHMETER_STALL_AFTER": "never"})
    producer = Producer(connection.confluent_options() | {"linger.ms": 0})
    names = np.array([FLEET, *(f"feeder-{number}" for number in range(args.feeders))], object)

    def send(steps: range, *, field: bool) -> None:
        for name, value in records(names, steps, field=field):
            producer.produce(connection.topic(name), value)
        producer.flush()

    def steps_seen() -> int:
        stack.check()
        time.sleep(0.003)
        return progress.windows // len(names) if (progress := view.progress()) else -1

    for start in range(0, args.history_steps, 32):
        send(range(start, min(start + 32, args.history_steps)), field=False)
    while steps_seen() < args.history_steps:
        pass
    monitor = psutil.Process(stack.pids()["monitor"][0])
    started_cpu_s = sum(monitor.cpu_times()[:2])

    sent_s, seen_s, started_s = [], [], time.time()
    while len(seen_s) < args.steps:
        if len(sent_s) < args.steps and time.time() >= started_s + len(sent_s) / args.steps_per_s:
            first = args.history_steps + len(sent_s)
            count = min(args.steps_per_record, args.steps - len(sent_s))
            send(range(first, first + count), field=args.feed == "field")
            sent_s += [time.time()] * count
        seen_s += [time.time()] * (steps_seen() - args.history_steps - len(seen_s))

    cpu_s, count = sum(monitor.cpu_times()[:2]) - started_cpu_s, args.steps * len(names)
    latency_ms = 1000 * (np.array(seen_s) - sent_s)
    print(f"{count:,} new windows in {seen_s[-1] - started_s:.1f} s, with {cpu_s:.1f} s of CPU")
    print("latency: p50 {:.0f} ms, p99 {:.0f} ms".format(*np.percentile(latency_ms, [50, 99])))
    with redis_client(connection) as redis:
        used = redis.info()
    print(f"Redis: {used['used_cpu_user'] + used['used_cpu_sys']:.1f} s of CPU, history included")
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
    parser.add_argument("--feeders", type=int, default=3300)
    parser.add_argument("--feed", choices=["field", "tidy"], default="field")
    parser.add_argument("--history-steps", type=int, default=0, help="steps sent before the timing")
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--steps-per-s", type=float, default=5)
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

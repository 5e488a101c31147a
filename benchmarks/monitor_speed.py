"""The monitor alone, at two sizes of network: windows go straight to Kafka, and show in the API.

Each step's references follow its windows. Every feeder also has three old windows revised at each
step, and its last four hours at every 48th.
"""

import argparse
import secrets
import time
import urllib.request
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
from hushmeter_cli.stack.ports import free_port
from services.view.layout import redis_client
from services.view.reader import View

_INTERVAL_S, _METERS, _SCALE_W = 300, 300, 1443
_NOISE = np.random.default_rng(1).standard_normal(1_000_003)
_ROUTES = {
    "a feeder": "api/v1/feeders/feeder-7",
    "a page": "api/v1/feeders?limit=50",
    "metrics": "metrics",
}


class Network:
    """The records of `feeders` feeders, for `steps` steps that end at the present."""

    def __init__(self, feeders: int, steps: int) -> None:
        self._names = np.array([f"feeder-{number}" for number in range(feeders)], object)
        self._everyone = np.arange(feeders)
        self.first_step = int(time.time()) // _INTERVAL_S - steps

    def windows(self, now: int) -> list[bytes]:
        """A step's new windows, and the revisions that its late readings bring."""
        new = self._windows(self._everyone, np.full(len(self._names), now), 1, 260)
        sums = (new.meters, new.watts, new.scale_squares_w2)
        one = np.ones(1, np.int64)
        fleet = Windows(
            [FLEET], new.time_s[:1], one, *(c.sum() * one for c in sums), _SCALE_W * one, one
        )
        late = np.repeat(self._everyone, 3 * (now > 0))
        ago = np.random.default_rng(now).integers(0, max(now, 1), len(late))
        revised = [self._windows(late, ago, 2 * now + 2, 291)]
        if now % 48 == 47:
            steps = np.arange(now - 47, now).repeat(len(self._names))
            revised.append(self._windows(np.tile(self._everyone, 47), steps, 2 * now + 3, 291))
        return [value for table in (fleet, new, *revised) for value in table.encode()]

    def references(self, now: int) -> list[bytes]:
        one = np.ones(len(self._names), np.int64)
        time_s = (self.first_step + now) * _INTERVAL_S * one
        true_w = (_METERS * _home_w(time_s) + self._everyone % 7).astype(np.int64)
        return References(
            self._names.tolist(), time_s, true_w, _METERS * one, UNKNOWN * one
        ).encode()

    def _windows(
        self, feeders: np.ndarray, steps: np.ndarray, revision: int, meters: int
    ) -> Windows:
        one, time_s = np.ones_like(steps), (self.first_step + steps) * _INTERVAL_S
        noise = _NOISE[(feeders * 100_003 + steps) % len(_NOISE)]
        watts = (meters * _home_w(time_s) + _SCALE_W * (2 * meters) ** 0.5 * noise).astype(np.int64)
        sums = meters * one, watts, meters * _SCALE_W**2 * one, _SCALE_W * one, one
        return Windows(self._names[feeders].tolist(), time_s, revision * one, *sums)


def _home_w(time_s: np.ndarray) -> np.ndarray:
    return 600 + 300 * np.sin(time_s * 2 * np.pi / DAY_S)


def measure(stack: LocalStack, view: View, feeders: int, steps: int) -> dict[str, float]:
    connection, port = stack.connection, free_port()
    stack.start_role("monitor", environment={"HUSHMETER_STALL_AFTER": "never"})
    stack.start_role("serve", environment={"HUSHMETER_PORT": str(port)})
    producer, network = (
        Producer(connection.confluent_options() | {"linger.ms": 0}),
        Network(feeders, steps),
    )
    monitor, redis = psutil.Process(stack.pids()["monitor"][0]), redis_client(connection)

    def cpu_s() -> float:
        used = redis.info()
        return sum(monitor.cpu_times()[:2]) + used["used_cpu_user"] + used["used_cpu_sys"]

    def send(topic: str, values: list[bytes], is_applied) -> None:
        for value in values:
            producer.produce(connection.topic(topic), value)
        producer.flush()
        while not ((last := view.feeder(f"feeder-{feeders - 1}")) and is_applied(last)):
            stack.check()
            time.sleep(0.01)

    while view.progress() is None:
        time.sleep(0.1)
    started_s, peak_kb = cpu_s(), 0
    for now in range(steps):
        send(topics.AGGREGATES, network.windows(now), lambda f, n=now: f.windows > n)
        send(
            topics.REFERENCE,
            network.references(now),
            lambda f: f.latest.observation != "no_reference",
        )
        peak_kb = max(peak_kb, monitor.memory_info().rss / 1000)
    found = {
        "µs of CPU a window": 1e6 * (cpu_s() - started_s) / (feeders * steps),
        "monitor's MB": peak_kb / 1000,
        "KB a feeder": peak_kb / feeders,
        "Redis's MB": redis.info()["used_memory"] / 1e6,
    }
    # So that its rounds do not compete with the routes.
    monitor.suspend()
    for name, path in _ROUTES.items():
        times_s = []
        for _ in range(3 if name == "metrics" else 100):
            started_s = time.perf_counter()
            urllib.request.urlopen(f"http://127.0.0.1:{port}/{path}").read()
            times_s.append(time.perf_counter() - started_s)
        found[f"ms for {name}"] = 1000 * float(np.median(times_s))
    monitor.resume()
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--feeders", type=int, nargs=2, default=[3000, 30_000])
    parser.add_argument("--steps", type=int, default=100)
    args = parser.parse_args()
    results = []
    for feeders in args.feeders:
        wanted = Connection(namespace=f"bench-{secrets.token_hex(4)}")
        with LocalStack(wanted) as stack, closing(View(stack.connection)) as view:
            results.append(measure(stack, view, feeders, args.steps))
    print("| Feeders | {:,} | {:,} | Ratio |\n|---|---|---|---|".format(*args.feeders))
    for name, small in results[0].items():
        print(
            f"| {name} | {small:,.1f} | {results[1][name]:,.1f} | {results[1][name] / small:.2f} |"
        )


if __name__ == "__main__":
    main()

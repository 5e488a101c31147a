"""hushmeter beside its peers and its targets, in one run on one Apache Kafka. Run it alone.

python -m benchmarks.compare [PART ...]
"""

import argparse
import json
import os
import platform
import subprocess
import sys
import time
from collections import defaultdict

import numpy as np

from benchmarks import engines
from benchmarks.backlog import Backlog
from hushmeter.deployment import Deployment
from hushmeter.kafka.clients import read_topic, topic_offsets
from hushmeter.kafka.connection import Connection
from hushmeter.kafka.topics import AGGREGATES, delete_deployment
from hushmeter.privacy.mechanism import Mechanism, new_key
from hushmeter_cli.flags.servers import connection_environment
from hushmeter_cli.stack.children import stop_together
from hushmeter_cli.stack.local import LocalStack
from producers.publish.framer import Framer
from producers.simulation.fleet import SyntheticFleet, numbered_ids

# Steps of 10,000 meters, chosen so that each engine works for some tens of seconds.
JSON_STEPS = {"Kafka Streams": 1000, "Quix Streams": 80, "plain Faust": 6, "hushmeter": 1000}
ROUNDS = 3


class Bench:
    def __init__(self, stack):
        self.stack = stack
        self.json_rates = {}

    def show(self, what, value, unit=""):
        print(f"{what:<62}{value:>16,.{0 if value >= 100 else 2}f} {unit}", flush=True)

    def target(self, what, value, low=None, high=None):
        met = value >= low if high is None else value <= high
        goal = f"at least {low:,}" if high is None else f"at most {high:,}"
        self.show(f"  {what}", value, f"({goal}: {'met' if met else 'MISSED'})")

    def against_kafka_streams(self, rate, times):
        if "Kafka Streams" in self.json_rates:
            self.target("× Kafka Streams on JSON", rate / self.json_rates["Kafka Streams"], times)

    def drain(self, *shape, **settings):
        backlog = Backlog.fill(self.stack.connection, *shape, **settings)
        drained = engines.run_worker(self.stack, backlog)
        delete_deployment(backlog.connection)
        return drained

    def loadtest(self, *flags):
        command = [sys.executable, "-m", "hushmeter_cli", "loadtest", "--json", *flags]
        settings = connection_environment(self.stack.connection)
        del settings["HUSHMETER_NAMESPACE"]
        done = subprocess.run(
            command, env=os.environ | settings, stdout=subprocess.PIPE, check=True
        )
        return json.loads(done.stdout)

    def json(self):
        """Like for like: every engine on the same one-reading JSON records"""
        rates = defaultdict(list)
        # The closest pair takes turns, since a shared machine's speed drifts within a run.
        for name in ["Kafka Streams", "hushmeter"] * ROUNDS + ["Quix Streams", "plain Faust"]:
            backlog = Backlog.fill(
                self.stack.connection, 10_000, 10, JSON_STEPS[name], as_json=True
            )
            if name == "hushmeter":
                drained = engines.run_worker(self.stack, backlog, as_json=True)
            else:
                drained = engines.run_peer(self.stack, backlog, name)
            delete_deployment(backlog.connection)
            rates[name].append(drained.readings_per_s)
            cost = f"readings/s, {drained.seconds:.0f} s, {drained.peak_mb:.0f} MB"
            self.show(name, drained.readings_per_s, cost)
        self.json_rates = {name: np.median(found) for name, found in rates.items()}
        for peer, times in (("Kafka Streams", 2), ("Quix Streams", 10), ("plain Faust", 100)):
            self.target(f"× {peer}", self.json_rates["hushmeter"] / self.json_rates[peer], times)

    def frames(self):
        """Not like for like: our frames, against the limit of a consumer that only reads them"""
        backlog = Backlog.fill(self.stack.connection, 200_000, 200, 2000)
        bare = max(engines.run_bare_consumer(backlog) for _ in range(3))
        rate = engines.run_worker(self.stack, backlog).readings_per_s
        delete_deployment(backlog.connection)
        self.show("bare consumer", bare, "readings/s")
        self.show("one worker", rate, "readings/s")
        self.target("share of the bare consumer", rate / bare, 0.1)
        self.against_kafka_streams(rate, 100)
        self.target("bytes a reading", backlog.load.sink.bytes_sent / backlog.readings, high=5)

    def whole(self):
        """Simulator to monitor, every role on this machine"""
        result = self.loadtest("--meters", "1000000", "--rate", "max", "--duration", "30s")
        self.show("1 million meters", result["readings_per_s"], "readings/s")
        self.against_kafka_streams(result["readings_per_s"], 40)
        each_second = ("--interval", "1s", "--rate", "100000", "--duration", "120s")
        result = self.loadtest("--meters", "100000", *each_second)
        self.show("100,000 meters each second: p50 latency", result["latency_p50_ms"], "ms")
        self.target("p99 latency, ms", result["latency_p99_ms"], high=1000)

    def million(self):
        """One worker with 1 million meters, over a day and a half"""
        backlog = Backlog.fill(self.stack.connection, 1_000_000, 1000, 432, partitions=8)
        self.target("peak memory, MB", engines.run_worker(self.stack, backlog).peak_mb, high=1000)
        started_ms, worker = time.time() * 1000, engines.start_worker(self.stack, backlog)
        restored_ms = engines.wait_for(lambda: engines.assigned_ms(worker), worker, 0.1)
        worker.stop()
        delete_deployment(backlog.connection)
        self.target("from process start to restored, s", (restored_ms - started_ms) / 1000, high=30)

    def scaling(self):
        """Ten times the meters, steps or feeders, from 100,000 meters, 1,000 steps, 100 feeders"""
        settings = {"horizon_s": 86_400}
        base = self.drain(100_000, 100, 1000, **settings)
        self.show("base", base.seconds, f"s, {base.peak_mb:.0f} MB")
        shapes = {
            "meters": (1_000_000, 100, 1000),
            "steps": (100_000, 100, 10_000),
            "feeders": (100_000, 1000, 1000),
        }
        for name, shape in shapes.items():
            drained = self.drain(*shape, **settings)
            self.show(f"ten times the {name}", drained.seconds, f"s, {drained.peak_mb:.0f} MB")
            self.target("× the time", drained.seconds / base.seconds, high=12)

    def failover(self):
        """The pause in windows when one of two workers is killed, under a paced feed"""
        backlog = Backlog.fill(self.stack.connection, 10_000, 10, 0)
        connection, settings = backlog.connection, connection_environment(backlog.connection)
        workers = [engines.start_worker(self.stack, backlog) for _ in range(2)]
        flags = ("--meters", "10000", "--feeders", "10", "--steps", "100000", "--speed", "1500")
        feed = self.stack.start_role("simulate", *flags, environment=settings)
        pauses_s = []
        for victim in workers * 2:
            time.sleep(10)
            first = topic_offsets(connection, AGGREGATES)[0].stop - 1
            victim.kill()
            time.sleep(22)
            since = {0: range(first, topic_offsets(connection, AGGREGATES)[0].stop)}
            times_ms = [r.timestamp_ms for r in read_topic(connection, AGGREGATES, since)]
            pauses_s.append(np.diff([*times_ms, time.time() * 1000]).max() / 1000)
            victim.start()
        stop_together([feed, *workers])
        delete_deployment(connection)
        self.target("longest of four, s", max(pauses_s), high=20)

    def ids(self):
        """Bytes a reading in frames of one step, for 1 million meters on 1,000 feeders"""
        fleet, random = SyntheticFleet(1_000_000, 1000, 300, 1), np.random.default_rng(1)
        noisy = random.laplace(500, 1443, (1, 1_000_000)).astype(np.int32)
        scattered = np.sort(numbered_ids("", random.integers(0, 10**13, 1_000_000), 13))
        for name, meters, feeders in (
            ("ids numbered in order", fleet.meters, fleet.feeders),
            ("random 13-digit ids", scattered, random.permutation(fleet.feeders)),
        ):
            framer = Framer(Deployment(), meters, feeders, np.full(len(meters), 1443, np.int32))
            size = sum(len(frame.encode()) for _, frame in framer.frames(5_005_152, noisy, None))
            self.target(name, size / noisy.size, high=5)

    def noise(self):
        """Draws of noise, on one core"""
        mechanism = Mechanism(new_key(), SyntheticFleet(100_000, 1, 300, 1).meters, 1443, 300)
        times_s, watts = np.arange(50) * 300, np.zeros((50, 100_000), np.int32)
        ours = watts.size / _best_s(lambda: mechanism.privatise(times_s, watts))
        numpy = watts.size / _best_s(lambda: np.random.default_rng().laplace(0, 1443, watts.size))
        opendp = float(
            subprocess.check_output([engines.PEER_PYTHON, engines.PEERS / "opendp_peer.py"])
        )
        for name, rate in (("hushmeter", ours), ("NumPy, insecure", numpy), ("OpenDP", opendp)):
            self.show(name, rate, "draws/s")
        self.target("× OpenDP", ours / opendp, 100)
        self.target("× NumPy", ours / numpy, 0.5)


def _best_s(work):
    spent_s = []
    for _ in range(7):
        started_s = time.perf_counter()
        work()
        spent_s.append(time.perf_counter() - started_s)
    return min(spent_s)


PARTS = ("json", "frames", "whole", "million", "scaling", "failover", "ids", "noise")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parts = parser.parse_args().parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"no part called {', '.join(unknown)}")
    engines.install_peers()
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    with LocalStack(Connection(), "apache") as stack:
        bench = Bench(stack)
        for part in (getattr(bench, name) for name in PARTS if name in parts):
            print(f"\n{part.__doc__}")
            part()


if __name__ == "__main__":
    main()

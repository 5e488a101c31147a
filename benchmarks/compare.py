"""hushmeter beside its peers, on the field feed and the tidy one. Run it alone.

python -m benchmarks.compare [PART ...]
"""

import argparse
import inspect
import json
import os
import platform
import subprocess
import sys
import time

import numpy as np

from benchmarks import engines
from benchmarks.backlog import Backlog
from benchmarks.engines import FLINK, KAFKA_STREAMS
from hushmeter.kafka.clients import read_topic, topic_offsets
from hushmeter.kafka.connection import Connection
from hushmeter.kafka.topics import AGGREGATES, topic_specs
from hushmeter.privacy.mechanism import Mechanism, new_key
from hushmeter_cli.flags.servers import connection_environment
from hushmeter_cli.stack.children import stop_together
from hushmeter_cli.stack.local import LocalStack
from producers.simulation.field import METERS_PER_FEEDER
from producers.simulation.fleet import SyntheticFleet

# These run when no part is named. The last counts bytes, so it alone needs no idle machine.
USUAL_PARTS = (
    *("field", "tidy", "whole", "frames", "latency"),
    *("shard", "full_horizon", "starts", "growth"),
)
OTHER_PARTS = ("refusals", "failover", "scaling", "python_peers", "noise")


def show(what, value, unit=""):
    print(f"{what:<52}{value:>16,.{0 if value >= 100 else 2}f} {unit}", flush=True)


def show_drained(what, drained):
    costs = f"{drained.seconds:.0f} s, {drained.cpu_s:.0f} CPU s, {drained.peak_mb:.0f} MB"
    show(what, drained.readings_per_s, f"readings/s, {costs}")
    return drained.readings_per_s


def run_alone(module, *flags):
    subprocess.run([sys.executable, "-m", f"benchmarks.{module}", *flags], check=True)


class Bench:
    """The parts of the benchmark, as methods. `size` scales the length of their feeds."""

    def __init__(self, stack, size):
        self.stack, self.size = stack, size
        self.kafka_streams_tidy_per_s = None

    def fill(self, meters, feeders, steps, **options):
        steps = steps and max(round(steps * self.size), 2)
        return Backlog.fill(self.stack.connection, meters, feeders, steps, **options)

    def race(self, backlog):
        """Our rate and Kafka Streams', beside Flink's. Each reads the same topic from its start."""
        engines.build(KAFKA_STREAMS)
        engines.build(FLINK)
        rates = []
        # A new broker is slow, and so is the machine at times, so the two take turns.
        for turn in range(3):
            if turn:
                backlog.forget_results()
            ours = show_drained("hushmeter", engines.run_worker(self.stack, backlog))
            rates.append((ours, show_drained(FLINK, engines.run_flink(self.stack, backlog))))
        ours, flink = np.median(rates, axis=0)
        show("  × Flink, at the medians", ours / flink)
        theirs = show_drained(KAFKA_STREAMS, engines.run_peer(self.stack, backlog, KAFKA_STREAMS))
        show("  × Kafka Streams", ours / theirs)
        return ours, theirs

    def show_topic_sizes(self, backlog):
        for name in topic_specs(backlog.deployment):
            files = self.stack.folder.path.glob(
                f"kafka-0/data/{backlog.connection.topic(name)}-[0-9]*/*.log"
            )
            if size := sum(path.stat().st_size for path in files):
                show(f"  {name}", size / backlog.readings, "bytes a reading")

    def against_tidy_json(self, rate):
        if self.kafka_streams_tidy_per_s:
            show("  × Kafka Streams on tidy JSON", rate / self.kafka_streams_tidy_per_s)

    def loadtest(self, *flags, seconds):
        duration = ("--duration", f"{max(round(seconds * self.size), 2)}s")
        command = [sys.executable, "-m", "hushmeter_cli", "loadtest", "--json", *flags, *duration]
        settings = connection_environment(self.stack.connection)
        del settings["HUSHMETER_NAMESPACE"]
        done = subprocess.run(
            command, env=os.environ | settings, stdout=subprocess.PIPE, check=True
        )
        return json.loads(done.stdout)

    def field(self):
        """Field JSON from 1 million meters, on one worker"""
        meters, options = 1_000_000, {"as_json": True, "interval_s": 900}
        with self.fill(meters, meters // METERS_PER_FEEDER, 6, field=True, **options) as backlog:
            field, _ = self.race(backlog)
            self.show_topic_sizes(backlog)
        with self.fill(meters, 1000, 6, **options) as backlog:
            tidy = show_drained("hushmeter, tidy feed", engines.run_worker(self.stack, backlog))
        show("  field as a share of tidy", field / tidy)

    def tidy(self):
        """Tidy JSON from 10,000 meters, on one worker"""
        with self.fill(10_000, 10, 1000, as_json=True) as backlog:
            _, self.kafka_streams_tidy_per_s = self.race(backlog)

    def whole(self):
        """Frames from 1 million meters, from the simulator to the monitor"""
        for feed in ("field", "tidy"):
            result = self.loadtest(
                "--feed", feed, "--meters", "1000000", "--rate", "max", seconds=20
            )
            show(f"{feed} feed", result["readings_per_s"], "readings/s")
            self.against_tidy_json(result["readings_per_s"])
            show("  bytes a reading", result["bytes_per_reading"])
            print(f"  peak MB: {result['peak_memory_mb']}", flush=True)

    def shard(self):
        """One shard alone, with no broker: silent meters, late readings and a full horizon"""
        run_alone("shard")

    def full_horizon(self):
        """One worker's memory and restore, with 1 million field meters and 35 days behind them"""
        run_alone("full_horizon")

    def starts(self):
        """A start and a rebalance after one day, and ten days, of 5,000 live meters"""
        run_alone("longevity", "--live-s", "0")

    def growth(self):
        """The growth of each topic under 5,000 live JSON meters, in real time"""
        run_alone("longevity", "--days", "1")

    def refusals(self):
        """Bad JSON of each kind, and a live feed under a flood of it"""
        run_alone("refusals")

    def frames(self):
        """Frames from 200,000 meters on one worker, beside a consumer that only fetches them"""
        rates = []
        for feed, feeders, steps in ("tidy", 200, 2000), ("field", 667, 500):
            with self.fill(200_000, feeders, steps, field=feed == "field") as backlog:
                bare = max(engines.run_bare_consumer(backlog) for _ in range(3))
                show(f"{feed} feed, bare consumer", bare, "readings/s")
                drained = engines.run_worker(self.stack, backlog)
            rates.append(show_drained(f"{feed} feed, one worker", drained))
            show("  share of the bare consumer", rates[-1] / bare)
            show("  bytes a reading", backlog.load.sink.bytes_sent / backlog.readings)
        show("field as a share of tidy", rates[1] / rates[0])

    def latency(self):
        """From a step being due to its window being in Redis: 100,000 field meters a second"""
        flags = ("--feed", "field", "--meters", "100000", "--interval", "1s", "--rate", "100000")
        result = self.loadtest(*flags, seconds=205)
        for name in ("p50", "p99", "max"):
            if latency_ms := result[f"latency_{name}_ms"]:
                show(f"{name}, over {result['windows']} windows", latency_ms, "ms")

    def failover(self):
        """The pause in windows when one of two workers is killed, under a paced field feed"""
        flags = ("--feed", "field", "--meters", "10000", "--feeders", "30", "--steps", "100000")
        with self.fill(10_000, 30, 0) as backlog:
            connection, settings = backlog.connection, connection_environment(backlog.connection)
            workers = [engines.start_worker(self.stack, backlog) for _ in range(2)]
            feed = self.stack.start_role(
                "simulate", *flags, "--speed", "1500", environment=settings
            )
            for victim in workers:
                time.sleep(10)
                first = topic_offsets(connection, AGGREGATES)[0].stop - 1
                victim.kill()
                time.sleep(20)
                since = {0: range(first, topic_offsets(connection, AGGREGATES)[0].stop)}
                times_ms = [r.timestamp_ms for r in read_topic(connection, AGGREGATES, since)]
                show("longest pause", np.diff([*times_ms, time.time() * 1000]).max() / 1000, "s")
                victim.start()
            stop_together([feed, *workers])

    def scaling(self):
        """Ten times the meters, steps or feeders, on the field feed as frames"""
        shapes = {
            "100,000 meters, 100 feeders, 300 steps": (100_000, 100, 300),
            "ten times the meters": (1_000_000, 100, 300),
            "ten times the feeders": (100_000, 1000, 300),
            "ten times the steps": (100_000, 100, 3000),
        }
        for name, shape in shapes.items():
            with self.fill(*shape, field=True, horizon_s=86_400) as backlog:
                show_drained(name, engines.run_worker(self.stack, backlog))

    def python_peers(self):
        """Other Python engines on tidy JSON from 10,000 meters"""
        engines.install_python_peers()
        for name, steps in ("Quix Streams", 80), ("plain Faust", 6):
            with self.fill(10_000, 10, steps, as_json=True) as backlog:
                show_drained(name, engines.run_peer(self.stack, backlog, name))

    def noise(self):
        """Draws of noise, on one core"""
        engines.install_python_peers()
        mechanism = Mechanism(new_key(), SyntheticFleet(100_000, 1, 300, 1).meters, 1443, 300)
        times_s, watts = np.arange(50) * 300, np.zeros((50, 100_000), np.int32)
        ours = watts.size / _best_s(lambda: mechanism.privatise(times_s, watts))
        numpy = watts.size / _best_s(lambda: np.random.default_rng().laplace(0, 1443, watts.size))
        opendp = float(
            subprocess.check_output([engines.PEER_PYTHON, engines.PEERS / "opendp_peer.py"])
        )
        for name, rate in (("hushmeter", ours), ("NumPy, insecure", numpy), ("OpenDP", opendp)):
            show(name, rate, "draws/s")


def _best_s(work):
    spent_s = []
    for _ in range(7):
        started_s = time.perf_counter()
        work()
        spent_s.append(time.perf_counter() - started_s)
    return min(spent_s)


def main():
    titles = {name: inspect.getdoc(getattr(Bench, name)) for name in USUAL_PARTS + OTHER_PARTS}
    parser = argparse.ArgumentParser(
        description=__doc__.splitlines()[0],
        epilog="\n".join(f"{name:<14}{title}" for name, title in titles.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"default: all but {', '.join(OTHER_PARTS)}")
    add("--size", type=float, default=1, help="scales the feeds' length; try 0.1 for a quick check")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(titles):
        parser.error(f"no part called {', '.join(unknown)}")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    with LocalStack(Connection(), "apache") as stack:
        bench = Bench(stack, args.size)
        for name in args.parts or USUAL_PARTS:
            print(f"\n{name}: {titles[name]}", flush=True)
            started_s = time.monotonic()
            getattr(bench, name)()
            print(f"({name} took {time.monotonic() - started_s:.0f} s)", flush=True)


if __name__ == "__main__":
    main()

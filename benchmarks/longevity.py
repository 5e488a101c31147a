"""A live field feed of 5,000 JSON meters at 5 minutes, with a month behind it: how long a start and
a rebalance take after days of checkpoints, and how fast each topic grows.

python -m benchmarks.longevity [--days 10] [--live-s 300]

The month runs in simulated time, through the workers' own tasks, which write to a real Kafka. The
starts and the live feed then use real workers.
"""

import argparse
import time
from collections import Counter
from itertools import pairwise

import numpy as np
from kafka.admin import ConfigResource

from benchmarks.workers import DirectWriter, timed_start
from hushmeter.kafka import topics
from hushmeter.kafka.clients import admin_client, read_topic, topic_offsets
from hushmeter.kafka.connection import Connection
from hushmeter.privacy.mechanism import Privacy
from hushmeter.units import DAY_S
from hushmeter.wire.messages import Status, decode_json
from hushmeter_cli.stack.local import LocalStack
from producers.publish.framer import Framer
from producers.publish.sinks import JsonSink
from producers.publish.transit import InTransit, LooseReadings
from producers.simulation.field import METERS_PER_FEEDER, FieldNetwork, FieldTraits
from producers.simulation.fleet import SyntheticFleet
from tests.streams.driver import MemoryPipeline, MemoryWorker

METERS, INTERVAL_S, HISTORY_DAYS = 5000, 300, 30
DAY_STEPS = DAY_S // INTERVAL_S
_COMPACTED = (topics.SHARD_TABLE, topics.WINDOW_TABLE)


class FieldArrivals:
    """The fleet's readings as they reach Kafka. The history ends at the present."""

    def __init__(self, deployment):
        self.fleet = SyntheticFleet(METERS, METERS // METERS_PER_FEEDER, INTERVAL_S, 1, True)
        self.scale_w = np.full(METERS, Privacy().scale_w, np.int32)
        now = int(time.time()) // INTERVAL_S - 1
        steps = range(now - HISTORY_DAYS * DAY_STEPS, now)
        self.step, self._network = (
            steps.start,
            FieldNetwork(FieldTraits(), METERS, steps, deployment, 1),
        )
        self._random, self._in_transit = np.random.default_rng(1), InTransit()

    def take(self, steps):
        """What arrives during the next steps."""
        watts = self._random.laplace(500, self.scale_w[0], (steps, METERS)).astype(np.int32)
        delays, twice = self._network.fates(self.step, steps)
        for chosen, extra in (delays > 0, 0), (twice, 1):
            held = LooseReadings.of_grid(self.step, watts, chosen)
            self._in_transit.hold(held, delays[chosen] + np.int32(extra))
        prompt = LooseReadings.of_grid(self.step, watts, delays == 0)
        self.step += steps
        return LooseReadings.joined([prompt, self._in_transit.release(self.step)])


class MirroredPipeline(MemoryPipeline):
    """The tasks in simulated time, with all that they read and write copied to Kafka."""

    def __init__(self, connection):
        super().__init__(partitions=topics.open_deployment(connection).partitions)
        self._connection, self._writer = connection, DirectWriter(connection)
        self.arrivals = arrivals = FieldArrivals(self.deployment)
        fleet = arrivals.fleet
        self._framer = Framer(self.deployment, fleet.meters, fleet.feeders, arrivals.scale_w)

    def append(self, topic, partition, value, key=None):
        if topic in (topics.READINGS, topics.PARTIALS):
            super().append(topic, partition, value)
        if topic != topics.STATUS:
            self._writer.write(topic, partition, value, key)

    def age(self, days, steps_per_checkpoint):
        for _ in range(days * DAY_STEPS // steps_per_checkpoint):
            self.now_ms = (self.arrivals.step + steps_per_checkpoint) * INTERVAL_S * 1000
            for shard, frame in self._framer.loose_frames(self.arrivals.take(steps_per_checkpoint)):
                self.append(topics.READINGS, shard, frame.encode())
            self.run()
            self.worker.save()
        self._writer.confirm()

    def reload(self):
        """Take over from real workers, which have added to the topics."""
        self.logs.clear()
        for name in (topics.READINGS, topics.PARTIALS, *_COMPACTED):
            for record in read_topic(self._connection, name):
                self.logs[name, record.partition].append(
                    (record.timestamp_ms, record.key, record.value or None)
                )
        self.worker = MemoryWorker(self)


def set_compaction_hour(connection, hour_s):
    """Have Kafka compact the changelogs as if an hour took this long."""
    timers = dict.fromkeys(("segment.ms", "delete.retention.ms"), str(round(hour_s * 1000)))
    resources = [ConfigResource("TOPIC", connection.topic(name), timers) for name in _COMPACTED]
    with admin_client(connection) as admin:
        admin.alter_configs(resources, raise_on_unknown=False, incremental=True)


def records_since(connection, name, before):
    now = topic_offsets(connection, name)
    return read_topic(connection, name, {p: range(before[p].stop, now[p].stop) for p in now})


def show_start_and_rebalance(stack, what):
    connection = stack.connection
    records = [record for name in _COMPACTED for record in read_topic(connection, name)]
    written, held = sum(len(r.value) for r in records), {r.key: len(r.value) for r in records}
    first, start_s = timed_start(stack)
    before = topic_offsets(connection, topics.STATUS)
    second = stack.start_role("worker")
    second.wait_until(lambda: "owns partitions" in second.log_path.read_text())
    time.sleep(4)
    statuses = [
        decode_json(r.value, Status) for r in records_since(connection, topics.STATUS, before)
    ]
    read_to_ms = [min(shard.read_to_ms for shard in status.shards) for status in statuses]
    pause_s = np.diff([*read_to_ms, time.time() * 1000]).max() / 1000
    for worker in (first, second):
        worker.stop()
    print(
        f"After {what}, the changelogs hold {len(records):,} records of {written / 1e6:.1f} MB, "
        f"of which {sum(held.values()) / 1e6:.1f} MB are current.\n"
        f"  A start takes {start_s:.1f} s, "
        f"and a second worker's joining pauses a shard for {pause_s:.1f} s",
        flush=True,
    )


def log_sizes(stack):
    return {path: path.stat().st_size for path in stack.folder.path.glob("kafka-0/data/*/*.log")}


def show_growth(stack, arrivals, seconds):
    """Send JSON in real time, evenly spread, and compare the topics' files with what was sent."""
    connection, fleet = stack.connection, arrivals.fleet
    sink = JsonSink(connection, INTERVAL_S, fleet.meters, fleet.feeders, arrivals.scale_w)
    timed_start(stack)
    sizes, energy = log_sizes(stack), topic_offsets(connection, topics.ENERGY)
    random, started_s, sent = np.random.default_rng(2), time.time(), 0
    for tick in range(seconds * 10):
        if tick % (INTERVAL_S * 10) == 0:
            due = arrivals.take(1)
            parts = iter(np.array_split(random.permutation(len(due)), INTERVAL_S * 10))
        time.sleep(max(started_s + tick / 10 - time.time(), 0))
        sink.send_loose(some := due.take(next(parts)))
        sent += len(some)
    sink.confirm()
    stopped_s, grown = time.time(), Counter()
    for path, size in log_sizes(stack).items():
        topic = path.parent.name.rpartition("-")[0].removeprefix(connection.topic(""))
        grown[topic] += max(size - sizes.get(path, 0), 0)
    input_bytes = sink.bytes_sent + sent * fleet.meters.itemsize
    print(f"{sent:,} readings in {seconds} s, {input_bytes / sent:.0f} bytes each. Kafka's files:")
    stored_bytes = grown.pop(topics.READINGS_JSON)
    del grown["__cluster_metadata"]
    rows = [(topics.READINGS_JSON, stored_bytes), *(+grown).most_common()]
    for name, size in [*rows, ("all but readings-json", grown.total())]:
        print(
            f"  {name:<24}{size / seconds * DAY_S / 1e6:>7.0f} MB a day{size / input_bytes:>7.2f} ×"
        )

    time.sleep(10)
    stack.check()
    pages = [r for r in records_since(connection, topics.ENERGY, energy) if r.value]
    gaps_s = [
        later - earlier
        for shard in {page.partition for page in pages}
        for earlier, later in pairwise(
            [started_s, *(page.timestamp_ms / 1000 for page in pages if page.partition == shard)]
        )
    ]
    last_s = max(page.timestamp_ms for page in pages) / 1000 - stopped_s
    print(f"Energy sums came at most {max(gaps_s):.0f} s apart, and {last_s:.1f} s after the end")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--days", type=int, default=10, help="of checkpoints, from 1 to 30")
    parser.add_argument("--live-s", type=int, default=INTERVAL_S, help="0 skips the live feed")
    args = parser.parse_args()
    eager = {"log.cleaner.backoff.ms": 200, "log.segment.delete.delay.ms": 200}
    with LocalStack(Connection(), "apache", kafka_settings=eager) as stack:
        pipeline = MirroredPipeline(stack.connection)
        pipeline.age(HISTORY_DAYS - args.days, DAY_STEPS)
        started_s = time.monotonic()
        # A live feed has a checkpoint for each step.
        pipeline.age(1, steps_per_checkpoint=1)
        hour_s = (time.monotonic() - started_s) / 24
        show_start_and_rebalance(stack, "a day's checkpoints, none of them compacted")
        if args.days > 1:
            set_compaction_hour(stack.connection, hour_s)
            pipeline.reload()
            pipeline.age(args.days - 1, steps_per_checkpoint=1)
            set_compaction_hour(stack.connection, 3600)
            show_start_and_rebalance(stack, f"{args.days} days', compacted at the same pace")
        if args.live_s:
            show_growth(stack, pipeline.arrivals, args.live_s)


if __name__ == "__main__":
    main()

"""A million field meters with 35 days behind them: late readings' cost to the window agent, and a
real worker's restore.

python -m benchmarks.full_horizon [--interval-s 300]

So many readings would take hours to send. The windows are filled from made-up partials, and one
shard is aged and then stored as all eight.
"""

import argparse
import re
import time
from pathlib import Path

import numpy as np

from benchmarks.shard import aged_shard
from benchmarks.workers import DirectWriter, timed_start
from hushmeter.deployment import Deployment
from hushmeter.kafka import topics
from hushmeter.kafka.connection import Connection
from hushmeter.units import DAY_S
from hushmeter.wire.messages import ShardStatus
from hushmeter_cli.run.waiting import end_feed
from hushmeter_cli.stack.local import LocalStack
from producers.simulation.field import METERS_PER_FEEDER, FieldTraits
from producers.simulation.fleet import numbered_ids
from streams.state.partials import ShardProgress, cut_partials, encode_partials
from streams.state.snapshots import SnapshotStore
from streams.state.sums import WindowSums, cell_keys
from streams.windows.state import WindowState

_START_S, _NOW_MS, _SCALE_W = 1_501_545_600, 1_700_000_000_000, 1443
_FIELD = FieldTraits()
_TIMED_STEPS = 30


class WindowFeed:
    """A window agent's state, its table, and the partials of a field fleet to feed it."""

    def __init__(self, meters, interval_s):
        self.deployment = Deployment(interval_s=interval_s)
        self.state, self.table = WindowState(self.deployment, {}), {}
        self._store, self._random = SnapshotStore(0), np.random.default_rng(1)
        self._meters, self._frames = meters, 0
        self._feeders = numbered_ids("feeder-", np.arange(meters // METERS_PER_FEEDER), 5)
        self._step = self._first_step = _START_S // interval_s

    def history(self, days):
        """So many days of windows, in records that each hold whole feeders."""
        for _ in range(days * DAY_S // self.deployment.interval_s // 2):
            steps = np.repeat([self._step, self._step + 1], len(self._feeders))
            slots = np.tile(np.arange(len(self._feeders)), 2)
            self._step += 2
            self._fold(steps, slots, self._random.binomial(METERS_PER_FEEDER, 0.96, len(slots)))

    def step(self, frame_readings, late_share):
        """One step in shuffled frames. Returns the CPU seconds, and how many readings were late."""
        late = round(frame_readings * late_share)
        oldest = max(self._step - _FIELD.late_by_s // self.deployment.interval_s, self._first_step)
        frames, cpu_s = self._meters // frame_readings, 0.0
        self._step += 1
        for _ in range(frames):
            steps = np.full(frame_readings, self._step - 1)
            steps[:late] = self._random.integers(oldest, self._step - 3, late)
            slots = self._random.integers(0, len(self._feeders), frame_readings)
            cpu_s += self._fold(steps, slots, np.ones(frame_readings, np.int64))
        return cpu_s, frames * late

    def age_journal(self):
        """Revise an eighth of the windows, which is as many as the journal ever holds."""
        for _ in range((self._step - self._first_step) * len(self._feeders) // 8 // 8000):
            steps = self._random.integers(self._first_step, self._step - 3, 8000)
            slots = self._random.integers(0, len(self._feeders), 8000)
            self._fold(steps, slots, np.ones(8000, np.int64))

    def checkpoint(self):
        """Returns the CPU seconds and the bytes written."""
        started_s = time.process_time()
        pages = self._store.pages_to_write(self.state.offset, self.state.parts(), {})
        cpu_s = time.process_time() - started_s
        self.table |= pages
        for key in self._store.confirm():
            del self.table[key]
        return cpu_s, sum(map(len, pages.values()))

    def _fold(self, steps, slots, meters):
        watts = self._random.normal(500 * meters, 2000 * np.sqrt(meters)).astype(np.int64)
        digests = self._random.integers(0, 2**32, len(meters))
        rows = np.broadcast_arrays(meters, watts, meters * _SCALE_W**2, digests, _SCALE_W)
        cells = WindowSums.summed(cell_keys(steps, slots), np.stack(rows))
        partials = cut_partials(0, self._frames + 1, self._frames, cells, self._feeders)
        self._frames += 1
        newest, floor = self._step - 1, self._step - self.deployment.horizon_steps
        reports = [
            ShardProgress(ShardStatus(shard, meters=1000), _NOW_MS, newest, floor, [newest] * 8)
            for shard in range(self.deployment.partitions)
        ]
        records = list(encode_partials(partials, reports))
        started_s = time.process_time()
        for record in records:
            self.state.fold(self.state.offset, _NOW_MS, record)
        self.state.take_outputs()
        return time.process_time() - started_s


def late_costs(meters, interval_s, days):
    """Print what a late reading costs with so many days behind it, and return the feed."""
    feed = WindowFeed(meters, interval_s)
    feed.history(days)
    feed.age_journal()
    feed.checkpoint()
    print(f"The window agent, {days} days behind it:")
    for frame_readings in (2000, 125_000):
        prompt_s, _ = feed.step(frame_readings, 0)
        cpu_s, late = feed.step(frame_readings, _FIELD.late)
        print(
            f"  frames of {frame_readings:,}: {prompt_s / meters * 1e9:.0f} ns a reading, "
            f"and {(cpu_s - prompt_s) / late * 1e6:.1f} µs more for a late one"
        )
    feed.checkpoint()
    totals = np.zeros(3)
    for _ in range(_TIMED_STEPS):
        totals += [feed.step(125_000, _FIELD.late)[1], *feed.checkpoint()]
    late, cpu_s, written = totals
    print(
        f"  a checkpoint at each step: {written / late:.0f} bytes and {cpu_s / late * 1e6:.1f} µs "
        f"a late reading; {sum(map(len, feed.table.values())) / 1e6:.0f} MB stored",
        flush=True,
    )
    return feed


def restore(feed, meters):
    """Print a real worker's time and memory to restore those windows and a fleet's shards."""
    deployment = feed.deployment
    _, shard = aged_shard(meters // deployment.partitions, deployment.interval_s, days=36)
    with LocalStack(Connection(), "apache") as stack:
        topics.open_deployment(stack.connection, {"interval_s": deployment.interval_s})
        writer, stored_bytes = DirectWriter(stack.connection), 0
        tables = [(topics.PARTIALS, topics.WINDOW_TABLE, 0, feed.state.offset, feed.table)]
        for partition in range(deployment.partitions):
            pages = SnapshotStore(partition).pages_to_write(shard.offset, shard.parts(), {})
            tables.append((topics.READINGS, topics.SHARD_TABLE, partition, shard.offset, pages))
        for source, changelog, partition, offset, pages in tables:
            # The input that a table has counted must exist, though it is never read again.
            for _ in range(offset):
                writer.write(source, partition, b"")
            for key, page in pages.items():
                writer.write(changelog, partition, page, key)
                stored_bytes += len(page)
        writer.confirm()
        worker, seconds = timed_start(stack)
        # That brings a checkpoint and the energy pages, which count towards the peak.
        end_feed(stack.connection, deployment)
        time.sleep(5)
        stack.check()
        status = Path(f"/proc/{worker.pid}/status").read_text()
        peak_mb, now_mb = (int(kb) / 1000 for kb in re.findall(r"Vm(?:HWM|RSS):\s+(\d+)", status))
    print(
        f"One worker, {meters:,} meters every {deployment.interval_s // 60} minutes: restored "
        f"{stored_bytes / 1e6:.0f} MB in {seconds:.1f} s; {now_mb:.0f} MB, peak {peak_mb:.0f}"
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--meters", type=int, default=1_000_000)
    parser.add_argument("--interval-s", type=int, default=900)
    args = parser.parse_args()
    late_costs(args.meters, args.interval_s, days=3)
    restore(late_costs(args.meters, args.interval_s, days=35), args.meters)


if __name__ == "__main__":
    main()

"""The soak test: a live field feed at one step a second, long past its horizon.

python -m tests.slow.soak --minutes 30    # what `make soak` runs

JSON readings go to two workers and the monitor, and one worker is killed near the end. It passes if
memory and the tables stay flat, bills stay current, every reading counts and the audit is clean.
"""

import argparse
import shutil
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil
from msgspec.structs import replace

from hushmeter.kafka import topics
from hushmeter.kafka.clients import read_topic
from hushmeter.kafka.connection import Connection
from hushmeter.privacy.mechanism import new_key
from hushmeter_cli.run.waiting import settle
from hushmeter_cli.stack.local import LocalStack
from producers.publish.feed import Feed
from producers.publish.producer import ConfirmingProducer
from producers.publish.sending import Sending
from producers.publish.sinks import JsonSink
from producers.simulation.field import METERS_PER_FEEDER, FieldTraits
from producers.simulation.fleet import SyntheticFleet
from services.audit import audit
from services.audit.backlog import wait_for_workers
from services.view.reader import View
from tests.support.waiting import wait_for

# As shares of the run: the horizon, the two spans whose memory is compared, and the kill.
HORIZON, EARLY, LATE, KILL = 1 / 4, (0.35, 0.5), (0.7, 0.85), 0.85
# Between those spans a process may grow by this share.
MEMORY_GROWTH = 0.05
# The tables swing by up to this much, as the windows' journal and blocks fill and are dropped.
TABLE_SWING_BYTES = 100_000
BILLS_LIVE_S, BILLS_AT_END_S = 60, 10
METERS, PARTITIONS, SAMPLE_S = 1200, 2, 2


def send(connection, deployment, seconds, seed):
    """Returns how many distinct readings were sent, and when Kafka had confirmed the last."""
    fleet = SyntheticFleet(METERS, METERS // METERS_PER_FEEDER, 1, seed, scattered=True)
    # Delays fill half of the horizon, so that the killed worker's backlog does not fall past it.
    deployment = replace(deployment, horizon_s=deployment.horizon_s // 2)
    traits = FieldTraits(batch_every_s=deployment.horizon_s // 4)
    feed = Feed.synthetic(fleet, int(time.time()), seconds)
    sending = Sending(feed=feed, key=new_key(), speed=1, traits=traits, seed=seed)
    sink = JsonSink(connection, 1, fleet.meters, fleet.feeders, sending.homes.scale_w)
    with ConfirmingProducer(connection) as producer:
        return sending.send(producer, deployment, sink=sink).readings, time.monotonic()


def table_bytes(connection):
    """The size of both tables, as compaction will leave them."""
    sizes = {
        (name, record.key): len(record.value)
        for name in (topics.SHARD_TABLE, topics.WINDOW_TABLE)
        for record in read_topic(connection, name)
    }
    return sum(sizes.values())


def billed(view):
    """How many readings the bills in Redis hold."""
    return sum(
        int(p.readings.sum()) for period in view.periods() for p in view.energy_pages(period)
    )


def counted(view):
    """How many readings the workers have counted."""
    return sum(shard.readings for shard in view.health().streams.shards)


class Soak:
    """One run: its processes, what was measured, and the checks that failed."""

    def __init__(self, stack, view, seconds):
        self.stack, self.view, self.seconds = stack, view, seconds
        self.roles = [stack.start_role("worker"), stack.start_role("worker")]
        self.roles.append(stack.start_role("monitor", "--history", f"{round(seconds * HORIZON)}s"))
        wait_for(lambda: all("owns" in w.log_path.read_text() for w in self.roles[:2]))
        wait_for(lambda: view.health().streams, tend=stack.check)
        # Each sample: its time, readings counted, readings billed, and each role's memory in MB.
        self.samples, self.table_sizes, self.failures = [], [], []

    def watch(self, sending):
        """Take samples while the feed lasts, and kill a worker near its end."""
        started_s, killed = time.monotonic(), False
        while not sending.done():
            now_s = time.monotonic() - started_s
            self.stack.check()
            memory_mb = [psutil.Process(role.pid).memory_info().rss / 1e6 for role in self.roles]
            self.samples.append([now_s, counted(self.view), billed(self.view), *memory_mb])
            if not self.table_sizes and now_s >= EARLY[1] * self.seconds:
                self.table_sizes.append(table_bytes(self.stack.connection))
            if not killed and now_s >= KILL * self.seconds:
                # This one has the windows, which are the harder state to take over.
                victim = next(w for w in self.roles[:2] if owns_windows(w))
                victim.kill()
                victim.start()
                killed = True
            time.sleep(SAMPLE_S)
        self.check(killed, "a worker was killed")

    def check(self, holds, what):
        print(f"{'ok    ' if holds else 'FAILED'}  {what}", flush=True)
        if not holds:
            self.failures.append(what)

    def check_samples(self):
        times_s, counts, bills, *memories_mb = np.array(self.samples).T
        for role, memory_mb in zip(self.roles, memories_mb, strict=True):
            early, late = (
                np.median(
                    memory_mb[(low < times_s / self.seconds) & (times_s / self.seconds < high)]
                )
                for low, high in (EARLY, LATE)
            )
            flat = late - early <= MEMORY_GROWTH * early
            self.check(flat, f"{role.name} took {early:.0f} MB early and {late:.0f} MB late")
        early, late = self.table_sizes[0], table_bytes(self.stack.connection)
        self.check(
            late <= early + TABLE_SWING_BYTES, f"the tables held {early:,} and {late:,} bytes"
        )
        # A sample's bills are as old as the first sample that had counted more than they hold.
        first_unbilled = np.searchsorted(np.maximum.accumulate(counts), bills, side="right")
        behind_s = (times_s - np.append(times_s, np.inf)[first_unbilled]).max(initial=0) + SAMPLE_S
        self.check(behind_s <= BILLS_LIVE_S, f"bills were at most {behind_s:.0f} s behind")


def owns_windows(worker):
    lines = [line for line in worker.log_path.read_text().splitlines() if "owns partitions" in line]
    return "[0]" in [line for line in lines if line.endswith(topics.PARTIALS)][-1]


def run_soak(stack, minutes, seed):
    """Returns the checks that failed."""
    connection, seconds = stack.connection, round(minutes * 60)
    settings = {"interval_s": 1, "horizon_s": round(seconds * HORIZON), "partitions": PARTITIONS}
    deployment = topics.open_deployment(connection, settings)
    with closing(View(connection)) as view:
        soak = Soak(stack, view, seconds)
        with ThreadPoolExecutor() as pool:
            sending = pool.submit(send, connection, deployment, seconds, seed)
            soak.watch(sending)
        sent, ended_s = sending.result()

        def all_accounted_for():
            return billed(view) + sum(view.health().rejected.values()) >= sent

        wait_for(all_accounted_for, tend=stack.check, pause_s=0.2)
        waited_s = time.monotonic() - ended_s
        soak.check(waited_s <= BILLS_AT_END_S, f"bills were whole {waited_s:.1f} s after the end")
        settle(connection, view, stack.check)
        refused = view.health().rejected
        soak.check(billed(view) == sent, f"{billed(view):,} of {sent:,} billed; refused {refused}")
        soak.check_samples()
    cpu_s = {c.name: sum(psutil.Process(c.pid).cpu_times()[:2]) for c in stack.children.all}
    print("CPU seconds:", ", ".join(f"{name} {spent_s:.0f}" for name, spent_s in cpu_s.items()))
    findings = audit(connection, deployment, wait_for_workers(connection))
    soak.check(
        findings.readings == sent and not findings.differences,
        f"the audit found {len(findings.differences)} differences in {findings.bills:,} bills "
        f"and {findings.windows:,} windows, from {findings.readings:,} readings",
    )
    return soak.failures


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--minutes", type=float, default=30, help="at least 2")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--logs", type=Path, default=Path("out/soak"), help="kept if it fails")
    args = parser.parse_args()
    if args.minutes < 2:
        parser.error("--minutes must be at least 2, for the killed worker to be replaced")
    passed = False
    with LocalStack(Connection(), "apache") as stack:
        try:
            passed = not run_soak(stack, args.minutes, args.seed)
        finally:
            if not passed:
                shutil.copytree(stack.children.log_dir, args.logs, dirs_exist_ok=True)
    print("passed" if passed else f"FAILED, see {args.logs}")
    return not passed


if __name__ == "__main__":
    sys.exit(main())

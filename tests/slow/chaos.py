"""The fault test: five million readings of a field feed through a stack that is being broken.

python -m tests.slow.chaos --seeds 20         # what `make chaos` runs
python -m tests.slow.chaos --brokers 3        # replication 3, one broker killed for good
python -m tests.slow.chaos --rebalances 50    # a second worker joins and leaves
"""

import argparse
import heapq
import random
import shutil
import signal
import sys
import time
import traceback
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import redis

from hushmeter.kafka.connection import Connection
from hushmeter_cli.stack.local import LocalStack
from producers.publish.producer import ConfirmingProducer
from services.view.reader import View
from streams.runtime.faust_patches import SESSION_TIMEOUT_S
from tests.pipeline.checks import assert_exact
from tests.pipeline.rough_feed import RoughFeed
from tests.support.waiting import wait_for

METERS, STEPS = 2700, 2016
SETTINGS = {"partitions": 4, "quiet_s": 2}


class Saboteur:
    """Does each kind of harm, in a seeded order, and undoes it some seconds later."""

    def __init__(self, stack, seed, brokers):
        self.stack, self.random, self.brokers = stack, random.Random(seed), brokers
        self.workers = [stack.start_role("worker") for _ in range(2)]
        self.monitor = stack.start_role("monitor")
        self.paused, self.plan, self.done = set(), [], Counter()

    def schedule(self, seconds, rounds):
        harms = [
            *(self.kill_worker, self.pause_worker, self.add_worker, self.remove_worker),
            *(self.kill_worker, self.kill_monitor, self.empty_redis),
        ] * rounds + [self.kill_broker]
        self.random.shuffle(harms)
        for index, harm in enumerate(harms):
            self.later((index + self.random.random()) * seconds / len(harms), harm)

    def later(self, seconds, action):
        heapq.heappush(self.plan, (time.monotonic() + seconds, self.random.random(), action))

    def tend(self):
        while self.plan and self.plan[0][0] <= time.monotonic():
            action = heapq.heappop(self.plan)[2]
            action()
            self.done[action.__name__] += 1
        for child in [*self.workers, self.monitor]:
            if not child.running and not child.dismissed:
                # As `up` would. It is counted, since a role should seldom need it.
                self.done[f"{child.role} ended by itself: {child.last_lines(1)}"] += 1
                child.start()

    def _awake_worker(self):
        if not (awake := [w for w in self.workers if w.running and w not in self.paused]):
            self.add_worker()
        return self.random.choice(awake or self.workers[-1:])

    def kill_worker(self):
        (worker := self._awake_worker()).kill()
        self.later(self.random.uniform(0, 3), worker.start)

    def pause_worker(self):
        (worker := self._awake_worker()).signal(signal.SIGSTOP)
        self.paused.add(worker)

        def resume():
            worker.signal(signal.SIGCONT)
            self.paused.remove(worker)

        self.later(SESSION_TIMEOUT_S + self.random.uniform(2, 6), resume)

    def add_worker(self):
        self.workers.append(self.stack.start_role("worker"))

    def remove_worker(self):
        (worker := self._awake_worker()).signal(signal.SIGTERM)
        self.workers.remove(worker)
        if not self.workers:
            self.add_worker()

    def kill_monitor(self):
        if self.monitor.running:
            self.monitor.kill()
            self.later(self.random.uniform(0, 2), self.monitor.start)

    def empty_redis(self):
        with redis.Redis.from_url(**self.stack.connection.redis_options()) as client:
            client.flushall()

    def kill_broker(self):
        self.stack.kafka.kill(self.random.randrange(self.brokers))

        def restart_broker():
            self.stack.kafka.start(0, wait=False)

        if self.brokers == 1:
            self.later(self.random.uniform(0, 3), restart_broker)


def send_paced(connection, feed, seconds):
    with ConfirmingProducer(connection) as producer:
        started_s = time.monotonic()
        for block in range(feed.blocks):
            time.sleep(max(started_s + block * seconds / feed.blocks - time.monotonic(), 0))
            feed.send_block(producer, block)
        feed.finish(producer)


def wait_for_streams(connection, tend):
    with closing(View(connection)) as view:
        wait_for(lambda: view.health().streams, tend=tend)


def run_chaos(stack, seed, seconds, rounds=1, brokers=1):
    connection = stack.connection
    feed = RoughFeed(seed, connection, SETTINGS, METERS, STEPS, block_steps=12)
    assert feed.readings >= 5_000_000
    saboteur = Saboteur(stack, seed, brokers)
    wait_for_streams(connection, saboteur.tend)
    saboteur.schedule(seconds, rounds)
    with ThreadPoolExecutor() as pool:
        sending = pool.submit(send_paced, connection, feed, seconds)
        wait_for(lambda: sending.done() and not saboteur.plan, seconds + 120, saboteur.tend)
        sending.result()
    if brokers == 1:
        stack.kafka.wait_ready()
    status = assert_exact(connection, feed, saboteur.tend)
    duplicates = sum(shard.duplicates for shard in status.shards)
    return {
        "readings": feed.readings,
        "duplicates": duplicates,
        "late": status.late,
        **saboteur.done,
    }


def run_rebalances(stack, seed, times):
    """A steady feed of about 100 records a second, while a second worker comes and goes."""
    connection = stack.connection
    feed = RoughFeed(seed, connection, SETTINGS, 200, 60 * times, block_steps=1)
    first = stack.start_role("worker")
    stack.start_role("monitor")
    wait_for_streams(connection, stack.check)

    def come_and_go():
        for _ in range(times):
            second = stack.start_role("worker")
            wait_for(lambda w=second: "owns partitions" in w.log_path.read_text())
            time.sleep(random.uniform(0, 1))
            second.stop()
            assert second.status == 0, second.last_lines()

    with ThreadPoolExecutor() as pool, ConfirmingProducer(connection) as producer:
        churn, block = pool.submit(come_and_go), 0
        while not churn.done():
            # Slow enough to outlast the churn; what is left then goes at once.
            time.sleep(0.15)
            if block < feed.blocks:
                feed.send_block(producer, block)
                block += 1
        churn.result()
        for rest in range(block, feed.blocks):
            feed.send_block(producer, rest)
        feed.finish(producer)
    assert_exact(connection, feed, stack.check)
    log = first.log_path.read_text()
    return {
        "readings": feed.readings,
        "paced to the end": block < feed.blocks,
        "rebalances": log.count(".readings\n"),
        "rereads": log.count("rereading"),
    }


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--brokers", type=int, choices=(1, 3), default=1)
    parser.add_argument("--rebalances", type=int, metavar="TIMES")
    parser.add_argument(
        "--logs", type=Path, default=Path("out/chaos"), help="kept for a failed seed"
    )
    args = parser.parse_args()
    failed = 0
    for seed in range(args.first_seed, args.first_seed + args.seeds):
        started_s = time.monotonic()
        with LocalStack(Connection(), "apache", kafka_nodes=args.brokers) as stack:
            try:
                if args.rebalances:
                    result = run_rebalances(stack, seed, args.rebalances)
                else:
                    result = run_chaos(stack, seed, seconds=60, rounds=2, brokers=args.brokers)
                print(
                    f"seed {seed}: exact, in {time.monotonic() - started_s:.0f} s: {result}",
                    flush=True,
                )
            except Exception:
                failed += 1
                shutil.copytree(stack.children.log_dir, args.logs / str(seed), dirs_exist_ok=True)
                print(f"seed {seed}: FAILED, see {args.logs}\n{traceback.format_exc()}", flush=True)
    print(f"{args.seeds - failed} passed, {failed} failed")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())

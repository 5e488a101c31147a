"""The real tasks over logs in memory, with a clock moved by hand and crashes placed at will."""

import asyncio
from collections import Counter, defaultdict

import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.ids import FLEET, decode_ids, encode_ids
from hushmeter.kafka import topics
from hushmeter.kafka.connection import Connection
from hushmeter.wire.controls import Flush, encode_control
from hushmeter.wire.energy_page import EnergyPage
from hushmeter.wire.frames import Readings
from hushmeter.wire.framing import frames_of
from hushmeter.wire.messages import Rejection, Windows, decode_json
from streams.runtime.output_queue import OutputQueue
from streams.runtime.partition_task import ShardTask, TaskContext, WindowTask

CONNECTION = Connection(namespace="t")
# 2017-08-01T00:00Z at five minutes.
START = 1_501_545_600 // 300
NOW_MS = 1_700_000_000_000


class Crash(Exception):
    pass


def readings(rows):
    """Rows of (meter, step, watts[, feeder[, scale]])."""
    rows = [(*row, *("north", 1443)[len(row) - 3 :]) for row in rows]
    meters, steps, watts, feeders, scales = zip(*rows, strict=True)
    return Readings(
        encode_ids(meters),
        encode_ids(feeders),
        np.array(steps),
        np.array(watts, np.int32),
        np.array(scales, np.int32),
    )


def assert_exact(pipeline, rows):
    """Every bill and window is the plain sum of `rows`, which are distinct readings."""
    bills, windows = defaultdict(Counter), defaultdict(lambda: defaultdict(Counter))
    for meter, step, watts, feeder, _ in rows:
        for sums in (
            bills[meter, pipeline.deployment.period_of(step * 300)],
            windows[feeder][step],
            windows[FLEET][step],
        ):
            sums.update(count=1, watts=watts)

    def pairs(sums):
        return {key: (value["count"], value["watts"]) for key, value in sums.items()}

    assert pipeline.bills() == pairs(bills)
    for feeder, expected in windows.items():
        assert pipeline.windows(feeder) == pairs(expected)
    # A repeat of a revision never says something else.
    history = set(pipeline.window_history())
    assert len({row[:3] for row in history}) == len(history)


class MemoryPipeline:
    def __init__(self, **settings):
        self.deployment = Deployment(**{"partitions": 2, **settings})
        self.now_ms = NOW_MS
        self.logs = defaultdict(list)
        self.worker = MemoryWorker(self)

    def append(self, topic, partition, value, key=None):
        self.logs[topic, partition].append((self.now_ms, key, value))

    def send(self, rows):
        interval_s, partitions = self.deployment.interval_s, self.deployment.partitions
        for partition, frame in frames_of(readings(rows), interval_s, partitions):
            self.append(topics.READINGS, partition, frame.encode())

    def tell_all(self, control):
        for partition in range(self.deployment.partitions):
            self.append(topics.READINGS, partition, encode_control(control))

    def run(self, seconds=0, behind=()):
        """Let time pass, then let the worker catch up, but for the partitions `behind`."""
        self.now_ms += seconds * 1000
        self.worker.work(behind=behind)

    def finish(self):
        self.tell_all(Flush(self.now_ms))
        self.worker.work()
        self.worker.save()

    def values(self, topic):
        return [v for (name, _), log in self.logs.items() if name == topic for _, _, v in log if v]

    def compacted(self, topic, partition):
        latest = {key: value for _, key, value in self.logs[topic, partition]}
        return {key: value for key, value in latest.items() if value is not None}

    def window_history(self):
        """Every published (feeder, step, revision, meters, watts), in order."""
        rows = []
        for batch in map(Windows.decode, self.values(topics.AGGREGATES)):
            steps = batch.time_s // self.deployment.interval_s
            numbers = (steps, batch.revision, batch.meters, batch.watts)
            rows += zip(batch.feeder, *(column.tolist() for column in numbers), strict=True)
        return rows

    def windows(self, feeder="north"):
        """The newest (meters, watts) by step."""
        rows = sorted(row[1:] for row in self.window_history() if row[0] == feeder)
        return {step: (meters, watts) for step, _, meters, watts in rows}

    def pages(self):
        """The newest energy pages that compaction would leave."""
        pages = [
            EnergyPage.decode(value)
            for partition in range(self.deployment.partitions)
            for value in self.compacted(topics.ENERGY, partition).values()
        ]
        pages.sort(key=lambda page: page.version)
        return list({(p.partition, p.period, p.page): p for p in pages}.values())

    def bills(self):
        """(readings, watts) by (meter, period)."""
        return {
            (meter, page.period): (count, watts)
            for page in self.pages()
            for meter, count, watts in zip(
                decode_ids(page.meters),
                page.readings.sum(axis=0).tolist(),
                page.watts.sum(axis=0).tolist(),
                strict=True,
            )
            if count
        }

    def rejections(self):
        return [decode_json(value, Rejection) for value in self.values(topics.REJECTED)]


class MemoryWorker:
    """Restores every partition from the compacted changelogs, as a new process would."""

    def __init__(self, pipeline):
        self.pipeline = pipeline
        self.writes_left = None
        self.context = TaskContext(CONNECTION, pipeline.deployment, OutputQueue(self, CONNECTION))
        self.shards = [
            ShardTask(self.context, pipeline.compacted(topics.SHARD_TABLE, partition), partition)
            for partition in range(pipeline.deployment.partitions)
        ]
        self.windows = WindowTask(self.context, pipeline.compacted(topics.WINDOW_TABLE, 0), 0)

    async def send_and_wait(self, topic, key, value, partition, *_):
        if self.writes_left == 0:
            raise Crash
        if self.writes_left:
            self.writes_left -= 1
        assert len(value or b"") < 1_000_000
        self.pipeline.append(topic.removeprefix("t."), partition, value, key)

    async def send_all(self, topic, partition, values):
        for value in values:
            await self.send_and_wait(topic, None, value, partition)

    def work(self, most_records=None, behind=()):
        async def work():
            for task in [*self.shards, self.windows]:
                if task is not self.windows and task.partition in behind:
                    continue
                log = self.pipeline.logs[task.input, task.partition]
                for offset in range(task.state.offset, len(log))[:most_records]:
                    task.fold(offset, log[offset][0], log[offset][2])
                task.end_offset = len(log)
                if task.state.offset == len(log):
                    task.at_end_ms = self.pipeline.now_ms
                task.heartbeat()
                await self.context.output.flush()

        asyncio.run(work())

    def publish_energy(self):
        for task in self.shards:
            asyncio.run(task.publish_energy())

    def save(self):
        async def save():
            for task in [*self.shards, self.windows]:
                if task.unsaved:
                    await task.checkpoint()

        asyncio.run(save())

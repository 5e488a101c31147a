"""Which revisions of a window are sent, and when."""

import asyncio

from hushmeter.kafka import topics
from tests.streams.driver import START, MemoryPipeline, MemoryWorker

METERS = [f"m{number}" for number in range(12)]


def fold_without_heartbeat(pipeline, rows):
    """Pass rows through the tasks as a busy worker does between two heartbeats."""
    pipeline.send(rows)
    worker = pipeline.worker
    for task in [*worker.shards, worker.windows]:
        log = pipeline.logs[task.input, task.partition]
        for offset in range(task.state.offset, len(log)):
            task.fold(offset, log[offset][0], log[offset][2])
        task.report()
        asyncio.run(worker.context.output.flush())


def revised_three_times():
    pipeline = MemoryPipeline(partitions=1)
    for step in range(START, START + 4):
        pipeline.send([(meter, step, 100) for meter in METERS])
    pipeline.run()
    for late in "abc":
        fold_without_heartbeat(pipeline, [(late, START, 1)])
    return pipeline


def revisions(pipeline):
    return [row[2:] for row in pipeline.window_history() if row[:2] == ("north", START)]


def test_a_heartbeat_sends_only_the_newest_revision():
    pipeline = revised_three_times()
    assert revisions(pipeline) == [(1, 12, 1200)]
    pipeline.run()
    assert revisions(pipeline) == [(1, 12, 1200), (4, 15, 1203)]


def test_a_window_that_closes_does_not_overtake_waiting_revisions():
    pipeline = revised_three_times()
    fold_without_heartbeat(pipeline, [(meter, START + 4, 100) for meter in METERS])
    north = [row[1:3] for row in pipeline.window_history() if row[0] == "north"]
    assert north[-2:] == [(START, 4), (START + 4, 1)]


def test_a_checkpoint_sends_the_revisions_that_a_restore_would_not():
    pipeline = revised_three_times()
    pipeline.worker.save()
    assert revisions(pipeline)[-1] == (4, 15, 1203)


def test_a_replay_sends_the_revisions_that_a_crash_lost_and_each_first_one():
    pipeline = revised_three_times()
    del pipeline.logs[topics.AGGREGATES, 0]
    pipeline.worker = MemoryWorker(pipeline)
    pipeline.run()
    assert revisions(pipeline) == [(1, 12, 1200), (4, 15, 1203)]

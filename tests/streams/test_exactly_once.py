"""Any order, repetition, framing, crash point or stale writer gives the same results."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hushmeter.ids import encode_ids
from hushmeter.kafka import topics
from producers.publish.framer import Framer
from streams.shard import state as shard
from streams.state import partials, snapshots
from streams.windows import journal
from tests.streams.driver import START, Crash, MemoryPipeline, MemoryWorker, assert_exact

# Across a month's end, and so across blocks of deduplication state and of windows.
FIRST = START + 31 * 288 - 70
METERS = [f"m{number}" for number in range(6)]

unique_readings = st.dictionaries(
    st.tuples(st.sampled_from(METERS), st.integers(FIRST, FIRST + 140)),
    st.tuples(st.integers(-40_000, 40_000), st.sampled_from(["north", "süd"]), st.integers(1, 9)),
    min_size=1,
    max_size=60,
).map(lambda found: [(*key, *value) for key, value in found.items()])


@pytest.fixture(scope="module", autouse=True)
def small_pages_and_partials():
    """So that small inputs meet the edges that large ones do."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(snapshots, "PAGE_BYTES", 400)
        patch.setattr(partials, "MAX_CELLS", 5)
        patch.setattr(journal, "_SEGMENT_WINDOWS", 8)
        yield


@settings(max_examples=150, deadline=None, derandomize=True)
@given(unique_readings, st.data())
def test_any_order_repetition_and_crash_point(rows, data):
    repeats = data.draw(st.lists(st.sampled_from(rows), max_size=20))
    unsent = data.draw(st.permutations(rows + repeats))
    pipeline = MemoryPipeline()
    # Old owners are not ended: they wake up and write whenever they like.
    workers = [pipeline.worker]
    while unsent:
        count = data.draw(st.integers(1, 12))
        pipeline.send(unsent[:count])
        unsent = unsent[count:]
        pipeline.now_ms += data.draw(st.sampled_from([0, 10_000]))
        if data.draw(st.booleans()):
            workers.append(MemoryWorker(pipeline))
        worker = data.draw(st.sampled_from(workers))
        worker.writes_left = data.draw(st.none() | st.integers(0, 40))
        try:
            worker.work(most_records=data.draw(st.none() | st.integers(0, 3)))
            if save := data.draw(st.sampled_from([None, worker.publish_energy, worker.save])):
                save()
        except Crash:
            workers[workers.index(worker)] = MemoryWorker(pipeline)
    pipeline.worker = MemoryWorker(pipeline)
    pipeline.finish()
    for stale in workers:
        stale.writes_left = None
        stale.work(most_records=1)
        stale.save()
    assert_exact(pipeline, rows)

    # What is restored after all that is what one undisturbed worker has, byte for byte.
    restored = MemoryWorker(pipeline)
    restored.work()
    for task in restored.shards:
        plain = shard.Shard(pipeline.deployment, task.topic, task.partition, {})
        for offset, (time_ms, _, value) in enumerate(
            pipeline.logs[topics.READINGS, task.partition]
        ):
            plain.fold(offset, time_ms, value)
        assert task.state.parts() == plain.parts()


def test_a_crash_after_each_write_of_a_checkpoint():
    rows = [(m, FIRST + s, 7 * s - i, "north", 5) for s in range(80) for i, m in enumerate(METERS)]
    crashes = 0
    while True:
        pipeline = MemoryPipeline()
        pipeline.send(rows[:420])
        pipeline.run()
        pipeline.worker.save()
        pipeline.send(rows[420:])
        pipeline.worker.writes_left = crashes
        try:
            pipeline.run()
            pipeline.worker.save()
            break
        except Crash:
            crashes += 1
        pipeline.worker = MemoryWorker(pipeline)
        assert all(task.state.offset > 0 for task in pipeline.worker.shards)
        pipeline.finish()
        assert_exact(pipeline, rows)
    assert crashes > 20


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(st.integers(0, 130), st.integers(1, 70), st.booleans()), min_size=1, max_size=6
    )
)
def test_overlapping_grids_with_and_without_gaps(spans):
    random = np.random.default_rng(0)
    watts = random.integers(-9000, 9000, (200, len(METERS)), dtype=np.int32)
    feeders = ["north", "süd"] * 3
    pipeline, sent = MemoryPipeline(), np.zeros(watts.shape, bool)
    scales = np.full(len(METERS), 5, np.int32)
    framer = Framer(pipeline.deployment, encode_ids(METERS), encode_ids(feeders), scales)
    for start, count, has_gaps in spans:
        present = random.random((count, len(METERS))) < (0.8 if has_gaps else 1)
        sent[start : start + count] |= present
        for partition, frame in framer.frames(FIRST + start, watts[start : start + count], present):
            pipeline.append(topics.READINGS, partition, frame.encode())
    pipeline.finish()
    places = zip(*(axis.tolist() for axis in np.nonzero(sent)), strict=True)
    assert_exact(
        pipeline, [(METERS[m], FIRST + s, int(watts[s, m]), feeders[m], 5) for s, m in places]
    )


def test_the_first_value_stands_within_a_frame_and_across_frames():
    pipeline = MemoryPipeline()
    pipeline.send([("a", START, 1), ("a", START, 2), ("a", START + 1, 10)])
    pipeline.send([("a", START + 1, 20, "south")])
    pipeline.finish()
    assert pipeline.bills() == {("a", "2017-08"): (2, 11)}
    assert pipeline.windows("south") == {}
    assert sum(s.duplicates for s in pipeline.worker.windows.state.status(0).shards) == 2

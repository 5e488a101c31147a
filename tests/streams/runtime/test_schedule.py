"""When energy sums are published and checkpoints taken."""

from hushmeter.wire.controls import Flush
from streams.runtime.schedule import Save, SaveSchedule
from tests.streams.driver import START, MemoryPipeline, MemoryWorker

METERS = [f"m{number}" for number in range(400)]


def saves(feed, seconds):
    """Each second's save, when `feed(pipeline, second)` sends the input."""
    pipeline, schedule, done = MemoryPipeline(partitions=1), SaveSchedule(0), {}
    pipeline.send([(meter, START, 1) for meter in METERS])
    pipeline.run()
    worker = pipeline.worker
    worker.save()
    for second in range(seconds):
        feed(pipeline, second)
        pipeline.run(seconds=1)
        if due := schedule.due([*worker.shards, worker.windows], second):
            worker.save() if due is Save.CHECKPOINT else worker.publish_energy()
            schedule.done(due, second, packing_s=0.1)
            done[second] = due
    return pipeline, done


def test_a_trickle_is_published_within_a_minute_and_soon_after_it_stops():
    def trickle(pipeline, second):
        if second <= 120 and second % 2 == 0:
            pipeline.send([(METERS[second], START + 1, 1)])

    pipeline, done = saves(trickle, 310)
    assert done == {50: Save.ENERGY, 102: Save.ENERGY, 123: Save.ENERGY, 300: Save.CHECKPOINT}
    assert sum(count for count, _ in pipeline.bills().values()) == 400 + 61


def test_published_sums_outlive_a_crash_before_the_checkpoint():
    pipeline, done = saves(lambda p, second: second or p.send([("m0", START + 1, 5)]), 5)
    assert done == {3: Save.ENERGY}
    assert pipeline.worker.windows.state.status(0).shards[0].saved_offset == 2
    pipeline.worker = MemoryWorker(pipeline)
    assert pipeline.worker.shards[0].state.offset == 1
    assert pipeline.bills()["m0", "2017-08"] == (2, 6)
    pipeline.send([("m0", START + 2, 10)])
    pipeline.finish()
    assert pipeline.bills()["m0", "2017-08"] == (3, 16)


def test_a_fast_feed_has_checkpoints_as_often_as_their_cost_allows():
    _, done = saves(lambda p, second: p.send([(m, START + 1 + second, 1) for m in METERS]), 12)
    assert done == dict.fromkeys([1, 6, 11], Save.CHECKPOINT)


def test_the_end_of_a_feed_is_saved_at_once():
    _, done = saves(lambda p, second: second or p.tell_all(Flush(1)), 5)
    assert done == {0: Save.CHECKPOINT}

"""Which meters have a say in the time, and on which feeder a meter is."""

import pytest

from hushmeter.ids import FLEET, decode_ids
from hushmeter.units import DAY_S
from tests.streams.driver import START, MemoryPipeline, MemoryWorker


def send(pipeline, prefix, meters, steps):
    for step in steps:
        pipeline.send([(f"{prefix}{meter}", START + step, 1) for meter in meters])
        pipeline.run(seconds=1)


@pytest.mark.parametrize("regular", [3, 100])
@pytest.mark.parametrize("gap_steps", [0, 4])
def test_ids_that_report_once_stop_neither_the_clock_nor_the_horizon(regular, gap_steps):
    pipeline = MemoryPipeline(partitions=4, horizon_s=DAY_S // 8)
    send(pipeline, "home", range(regular), range(3))
    send(pipeline, "once", range(20_000), [3])
    send(pipeline, "home", range(regular), range(3, 6))
    pipeline.worker.save()
    pipeline.worker = MemoryWorker(pipeline)
    send(pipeline, "home", range(regular), range(6 + gap_steps, 60))
    assert max(pipeline.windows(FLEET)) >= START + 50
    send(pipeline, "late", range(1), [0])
    assert [rejection.reason for rejection in pipeline.rejections()] == ["too_old"]


@pytest.mark.parametrize("partitions", [1, 4])
def test_a_few_meters_that_run_ahead_cost_the_others_nothing(partitions):
    pipeline = MemoryPipeline(partitions=partitions, horizon_s=DAY_S // 8)
    send(pipeline, "home", range(1000), range(3))
    send(pipeline, "home", range(20), range(3, 80))
    send(pipeline, "home", range(20, 1000), range(3, 8))
    assert pipeline.rejections() == []
    assert max(pipeline.windows(FLEET)) < START + 8


def test_a_late_reading_does_not_move_a_meter_back_to_its_old_feeder():
    pipeline = MemoryPipeline(partitions=1)
    for step, feeder in (0, "old"), (5, "new"), (1, "old"):
        pipeline.send([("mover", START + step, 1, feeder)])
    pipeline.finish()
    (page,) = pipeline.pages()
    assert decode_ids(page.feeders) == ["new"]

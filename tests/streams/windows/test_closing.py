"""When windows close, and what may not close them."""

import numpy as np
import pytest

from hushmeter.ids import FLEET, encode_ids, hash_ids, partition_of
from hushmeter.wire.controls import Flush, Hold
from tests.streams.driver import NOW_MS, START, MemoryPipeline

METERS = [f"m{number}" for number in range(12)]


def step_of(step, meters=METERS, feeder="north"):
    return [(meter, step, 100, feeder) for meter in meters]


def running(steps=4, first=START, **settings):
    """A pipeline whose fleet has reported `steps` steps."""
    pipeline = MemoryPipeline(**settings)
    for step in range(first, first + steps):
        pipeline.send(step_of(step))
    pipeline.run()
    assert max(pipeline.windows()) == first + steps - 1
    return pipeline


def test_a_window_closes_with_its_last_meter():
    pipeline = running()
    pipeline.send(step_of(START + 4, METERS[1:]))
    pipeline.run()
    assert START + 4 not in pipeline.windows()
    pipeline.send(step_of(START + 4, METERS[:1]))
    pipeline.run()
    assert pipeline.windows()[START + 4] == pipeline.windows(FLEET)[START + 4] == (12, 1200)


def test_a_silent_meter_delays_one_window_by_the_grace_period():
    pipeline = running(grace_s=600)
    for step in range(START + 4, START + 7):
        pipeline.send(step_of(step, METERS[1:]))
        pipeline.run()
        assert max(pipeline.windows()) == START + 3
    pipeline.send(step_of(START + 7, METERS[1:]))
    pipeline.run()
    assert [pipeline.windows()[START + n] for n in range(4, 8)] == [(11, 1100)] * 4


def test_one_feeders_silent_meter_does_not_delay_another_feeder():
    pipeline = MemoryPipeline()
    for step in range(START, START + 5):
        north = METERS[:6] if step < START + 4 else METERS[1:6]
        pipeline.send(step_of(step, north) + step_of(step, METERS[6:], "south"))
        pipeline.run()
    assert max(pipeline.windows("north")) == START + 3
    assert max(pipeline.windows("south")) == START + 4


def test_a_quiet_feed_closes_its_windows():
    pipeline = running()
    pipeline.send(step_of(START + 4, METERS[3:]))
    pipeline.run(seconds=4)
    assert START + 4 not in pipeline.windows()
    pipeline.run(seconds=1)
    assert pipeline.windows()[START + 4] == (9, 900)


def test_a_worker_that_is_behind_closes_nothing():
    pipeline = running()
    for step in range(START + 4, START + 40):
        pipeline.send(step_of(step))
    pipeline.run(seconds=3600, behind=[1])
    assert max(pipeline.windows()) == START + 3
    pipeline.run()
    assert len(pipeline.windows()) == 40
    assert {row[2:4] for row in pipeline.window_history()} == {(1, 12)}


def test_a_gateway_that_is_behind_closes_nothing():
    pipeline = running()
    pipeline.tell_all(Hold({0: None, 1: (START + 3, 500)}))
    for step in range(START + 4, START + 40):
        pipeline.send(step_of(step, METERS[:8]))
    pipeline.run(seconds=30)
    assert max(pipeline.windows()) == START + 3
    for step in range(START + 4, START + 40):
        pipeline.send(step_of(step, METERS[8:]))
    pipeline.tell_all(Hold({1: None}))
    pipeline.run()
    assert len(pipeline.windows()) == 40
    assert {row[2:4] for row in pipeline.window_history()} == {(1, 12)}


def test_a_late_reading_revises_its_window():
    pipeline = running()
    pipeline.send([("newcomer", START + 1, 7)])
    pipeline.run()
    assert sorted(pipeline.window_history()[-2:]) == [
        (FLEET, START + 1, 2, 13, 1207),
        ("north", START + 1, 2, 13, 1207),
    ]
    assert pipeline.worker.windows.state.status(0).late == 1


def test_a_meter_moves_between_feeders_and_keeps_one_bill():
    pipeline = running()
    for step in range(START + 4, START + 8):
        pipeline.send(step_of(step, METERS[1:]) + step_of(step, METERS[:1], "south"))
    pipeline.finish()
    assert pipeline.windows("north")[START + 7] == (11, 1100)
    assert pipeline.windows("south")[START + 7] == (1, 100)
    assert pipeline.bills()["m0", "2017-08"] == (8, 800)


def test_one_wrong_clock_closes_nothing_and_ages_nothing():
    for wrong_meter in ("stray", "m0"):
        pipeline = running()
        pipeline.send([(wrong_meter, START + n, 5) for n in (6, 7, 8, 200_000)])
        pipeline.run(seconds=60)
        assert max(pipeline.windows()) == START + 3
        for step in range(START + 4, START + 12):
            pipeline.send(step_of(step))
            pipeline.run()
        assert max(pipeline.windows()) == START + 11
        assert {row[2] for row in pipeline.window_history()} == {1}
        assert not pipeline.rejections()


def test_a_wrong_clock_that_reports_first_is_not_believed_for_long():
    pipeline = MemoryPipeline()
    pipeline.send([("stray", START + 200_000, 5)])
    pipeline.run(seconds=10)
    pipeline.run()
    for step in range(START, START + 4):
        pipeline.send(step_of(step, METERS[:6]))
        pipeline.run()
        pipeline.send(step_of(step, METERS[6:]))
        pipeline.run()
    assert [pipeline.windows()[START + n] for n in range(4)] == [(12, 1200)] * 4
    assert {row[2] for row in pipeline.window_history()} == {1}


def test_a_minority_ahead_of_the_wall_clock_closes_nothing():
    now = NOW_MS // 300_000
    pipeline = running(first=now - 4, partitions=1)
    pipeline.send(step_of(now + 12, METERS[:5]))
    pipeline.run(seconds=60)
    assert max(pipeline.windows()) == now - 1


def test_the_last_meter_alive_still_gets_windows():
    pipeline = running()
    pipeline.send(step_of(START + 4, METERS[:1]))
    pipeline.run(seconds=1000)
    assert pipeline.windows()[START + 4] == (1, 100)


def test_a_fleet_smaller_than_its_partitions():
    pipeline = MemoryPipeline(partitions=8)
    meters = METERS[:3]
    assert len(set(partition_of(hash_ids(encode_ids(meters)), 8))) > 1
    pipeline.send(step_of(START, meters))
    pipeline.run(seconds=5)
    pipeline.send(step_of(START + 1, meters))
    pipeline.run()
    assert pipeline.windows() == {START: (3, 300), START + 1: (3, 300)}


def test_a_small_fleets_last_meter_gets_windows_at_each_lull_but_not_past_a_gap():
    pipeline = MemoryPipeline(partitions=4)
    pipeline.send(
        [("a", START + n, 1) for n in (*range(10), 50)] + [("b", START + n, 1) for n in range(5)]
    )
    pipeline.run(seconds=5)
    assert sorted(pipeline.windows()) == list(range(START, START + 10))
    pipeline.send([("a", START + 10, 1)])
    pipeline.run(seconds=5)
    assert max(pipeline.windows()) == START + 10


def test_a_few_meters_of_a_large_fleet_get_windows_when_the_feed_is_quiet():
    pipeline = MemoryPipeline(partitions=8)
    pipeline.send(step_of(START, [f"old{number}" for number in range(300)]))
    pipeline.send(step_of(START + 500, METERS[:2]))
    pipeline.run(seconds=5)
    assert pipeline.windows()[START + 500] == (2, 200)


def test_a_large_live_fleets_fast_clocks_close_nothing():
    now, meters = NOW_MS // 300_000, [f"m{number}" for number in range(1000)]
    pipeline = MemoryPipeline()
    for step in range(now - 5, now - 1):
        pipeline.send(step_of(step, meters[30:]) + step_of(step + 12, meters[:30]))
    pipeline.send(step_of(now - 1, meters[:30]))
    pipeline.run(seconds=30)
    assert max(pipeline.windows()) == now - 2


def test_neither_a_long_pause_nor_an_old_flush_excuses_a_worker_that_is_behind():
    pipeline = running()
    pipeline.finish()
    pipeline.run(seconds=2000)
    pipeline.now_ms += 60_000
    pipeline.send(step_of(START + 4))
    pipeline.tell_all(Flush(pipeline.now_ms))
    pipeline.run(seconds=60, behind=[1])
    assert max(pipeline.windows()) == START + 3
    pipeline.run()
    assert pipeline.windows()[START + 4] == (12, 1200)


def live(lag_s=0, **settings):
    """A pipeline that has had whole steps in real time, and the step whose readings come next.

    They come `lag_s` after its interval ends, which is the pipeline's time.
    """
    pipeline, first = MemoryPipeline(**settings), NOW_MS // 300_000
    for step in range(first, first + 5):
        pipeline.now_ms = ((step + 1) * 300 + lag_s) * 1000
        pipeline.run()
        if step < first + 4:
            pipeline.send(step_of(step))
            pipeline.run()
    return pipeline, step


@pytest.mark.parametrize("lag_s", [0, 3600])
def test_a_live_window_waits_for_staggered_concentrators(lag_s):
    pipeline, step = live(lag_s)
    for start in (0, 4, 8):
        assert step not in pipeline.windows()
        pipeline.send(step_of(step, METERS[start : start + 4]))
        pipeline.run(seconds=8)
    assert pipeline.windows()[step] == (12, 1200)
    assert {row[2] for row in pipeline.window_history()} == {1}


@pytest.mark.parametrize(("grace_s", "waits_s"), [(None, 305), (30, 35), (0, 5)])
def test_a_live_window_with_a_meter_missing_closes_after_the_grace_period(grace_s, waits_s):
    pipeline, step = live(grace_s=grace_s)
    pipeline.send(step_of(step, METERS[1:]))
    pipeline.run(seconds=waits_s - 1)
    assert step not in pipeline.windows()
    pipeline.run(seconds=1)
    assert pipeline.windows()[step] == (11, 1100)


def test_a_spread_feed_with_missing_meters_closes_each_window_once_and_in_time():
    random, meters = np.random.default_rng(0), np.array([f"m{n}" for n in range(200)])
    pipeline, first = MemoryPipeline(), NOW_MS // 300_000
    pipeline.now_ms = (first + 1) * 300_000
    counts = {}
    for step in range(first, first + 8):
        reporting = random.permutation(meters[random.random(200) > 0.05])
        counts[step] = (len(reporting), 100 * len(reporting))
        for tenth, some in enumerate(np.array_split(reporting, 10)):
            pipeline.send(step_of(step, some.tolist()))
            pipeline.run(seconds=30)
            if tenth == 1:
                assert pipeline.windows() == {s: counts[s] for s in range(first, step)}
    assert {row[2] for row in pipeline.window_history()} == {1}


def test_a_feed_that_is_never_quiet_closes_a_window_when_its_meters_are_no_longer_due():
    pipeline, step = live()
    pipeline.send(step_of(step, METERS[1:]))
    pipeline.run(seconds=304)
    pipeline.send(step_of(step + 1, METERS[1:]))
    pipeline.run()
    assert step not in pipeline.windows()
    pipeline.run(seconds=1)
    assert pipeline.windows()[step] == (11, 1100)


def test_as_many_meters_as_before_do_not_close_a_window_if_they_are_others():
    pipeline = MemoryPipeline()
    for step in range(START, START + 4):
        pipeline.send(step_of(step, METERS[1:]))
    pipeline.send(step_of(START + 4, METERS[:-1]))
    pipeline.run()
    assert max(pipeline.windows()) == START + 3


@pytest.mark.parametrize("last", [START + 20, NOW_MS // 300_000 - 3, NOW_MS // 300_000 + 100])
def test_a_replay_that_ends_closes_in_the_quiet_time_whatever_its_dates(last):
    pipeline = MemoryPipeline()
    for step in range(last - 5, last + 1):
        pipeline.send(step_of(step, [m for m in METERS if m != METERS[step % 12]]))
        pipeline.run()
    pipeline.run(seconds=5)
    assert list(pipeline.windows()) == list(range(last - 5, last + 1))

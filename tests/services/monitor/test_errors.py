"""The error, its running maximum and bounds, and which windows count."""

import json

import numpy as np
import pytest

from hushmeter.deployment import Deployment
from hushmeter.kafka import topics
from hushmeter.units import format_time
from hushmeter.wire.reference import UNKNOWN
from services.monitor.settings import FeederFacts, Feeders
from tests.services.monitor.rig import SCALE_W, START_S, feed, pick


def head_end(step, watts, **more):
    message = {"feeder": "north", "time": format_time(START_S + 300 * step), "watts": watts}
    return topics.REFERENCE, json.dumps(message | more).encode()


def test_a_month_matches_plain_numpy_and_the_papers_bounds(rig):
    windows, references = feed(8928)
    rig.send(windows, references)
    found, error_w = rig.view.windows("north"), windows.watts - references.watts
    assert np.array_equal(found.time_s, windows.time_s)
    assert np.array_equal(found.error_kw, error_w / 1000)
    assert np.array_equal(found.max_error_kw, np.maximum.accumulate(error_w) / 1000)
    assert np.array_equal(found.max_abs_error_kw, np.maximum.accumulate(abs(error_w)) / 1000)
    latest = rig.view.feeder("north").latest
    assert latest == found[-1:].rows()[0]
    assert latest.k == 8928
    assert (latest.bound_lower_kw, latest.bound_upper_kw) == pytest.approx(
        (36.03, 150.76), abs=0.01
    )
    assert rig.said() == []


def test_with_no_reference_the_error_is_unobserved_but_the_band_is_given(rig):
    rig.send(feed(5)[0])
    latest = rig.view.feeder("north").latest
    assert (latest.observation, latest.k) == ("no_reference", 0)
    assert latest.error_kw is latest.max_error_kw is latest.bound_upper_kw is None
    assert latest.noise_band_kw == pytest.approx(1.96 * 35.346, rel=0.002)


def test_a_window_counts_only_with_its_references_meters(rig):
    windows, references = feed(4)
    windows.meters[1], windows.digest[2] = 299, 8
    windows.watts[1:3] += 10**6
    rig.send(references, windows)
    rows = rig.view.windows("north").rows()
    assert [row.observation for row in rows] == ["observed", *["other_meters"] * 2, "observed"]
    assert [row.k for row in rows] == [1, 1, 1, 2]
    assert rows[-1].max_abs_error_kw < 200


def test_a_head_end_that_gives_no_count_is_held_against_full_windows_only(rig):
    windows, references = feed(6)
    windows.meters[[0, 3]] = 100, 280
    windows.watts[[0, 3]] -= 400_000
    rig.send(windows)
    for step, watts in enumerate(references.watts.tolist()):
        rig.send(head_end(step, watts + 0.2))
    assert rig.view.windows("north").observation.tolist() == [0, 0, 0, 2, 0, 0]
    assert rig.said() == []


def test_a_count_in_the_feeder_file_settles_it(new_rig):
    rig = new_rig(feeders=Feeders(feeders={"north": FeederFacts(meters=300)}))
    windows, references = feed(3)
    windows.meters[0] = 100
    rig.send(windows, pick(references, slice(None), meters=UNKNOWN, digest=UNKNOWN))
    assert rig.view.windows("north").k.tolist() == [0, 1, 2]


@pytest.mark.parametrize("step", [790, 3])
def test_a_revision_corrects_the_maximum_up_and_down_across_restarts(rig, step):
    windows, references = feed(800)
    rig.send(windows, references)
    healthy_kw = rig.view.feeder("north").latest.max_error_kw
    rig.restart()
    rig.send(pick(windows, step, revision=2, watts=references.watts[step] + 170_000))
    assert rig.view.feeder("north").latest.max_error_kw == 170 > healthy_kw
    rig.restart()
    rig.send(pick(windows, step, revision=3), pick(windows, step, revision=2, watts=10**7))
    rig.send(pick(windows, step, revision=1, watts=10**7))
    summary = rig.view.feeder("north")
    assert (summary.latest.max_error_kw, summary.latest.k, summary.windows) == (
        healthy_kw,
        800,
        800,
    )


def test_bad_records_are_rejected_once_and_stop_nothing(rig):
    windows, references = feed(3)
    bad = [
        (topics.REFERENCE, b"\xff"),
        (topics.REFERENCE, b""),
        head_end(0, 1e300),
        head_end(0, 5, meters=-3),
        head_end(0, 5, time="2099-01-01T00:00:00Z"),
    ]
    junk = [
        (name, b"{") for name in (topics.AGGREGATES, topics.ENERGY, topics.ALERTS, topics.STATUS)
    ]
    rig.send(*bad, *junk, pick(windows, 0, max_scale_w=0, revision=9), windows, references)
    counts = {"bad_json": 2, "bad_field": 2, "future": 1}
    assert rig.view.feeder("north").latest.k == 3
    assert rig.view.health().rejected == counts
    rig.empty_redis()
    rig.restart()
    assert rig.view.health().rejected == counts
    assert len(rig.topics[topics.REJECTED]) == len(bad)


def test_stray_windows_change_nothing_else(new_rig):
    plain, strayed = new_rig(), new_rig()
    windows, references = feed(600)
    plain.send(windows, references)
    strayed.send(pick(windows, slice(300)), references)
    times_s = [START_S + 400 * 86_400, START_S + 9000 * 86_400]
    stray = {"meters": 1, "watts": 40_000_000, "scale_squares_w2": SCALE_W**2}
    strayed.send(pick(windows, [0, 1], time_s=times_s, **stray))
    strayed.send(pick(windows, slice(300, None)))
    assert strayed.view.windows("north").rows()[:-2] == plain.view.windows("north").rows()
    assert strayed.view.feeder("north").latest == plain.view.feeder("north").latest

    strayed.send(pick(windows, 0, time_s=START_S - 30 * 86_400, **stray))
    estimate_kw = strayed.view.windows("north", START_S, limit=600).estimate_kw
    assert np.std(estimate_kw - references.watts / 1000) < 20
    assert strayed.said() == []


def test_history_is_bounded_and_the_maximum_outlives_it(new_rig):
    rig = new_rig(Deployment(interval_s=1), history_s=500)
    windows, references = feed(4096, interval_s=1)
    windows.watts[5] = references.watts[5] + 500_000
    sizes = []
    for start in range(0, 4096, 1024):
        rig.send(*(pick(table, slice(start, start + 1024)) for table in (windows, references)))
        sizes.append(len(rig.keys()))
    rig.send(pick(windows, 6, revision=2, watts=10**7))
    kept = rig.view.windows("north")
    assert 500 <= len(kept) <= 1024
    assert sizes[-1] == sizes[1]
    assert (kept.max_error_kw[-1], kept.k[-1]) == (500, 4096)
    assert rig.view.alerts(feeder="north", state="resolved").total == 0

"""The error, its running maximum and bounds, and which windows count."""

import json

import msgspec
import numpy as np
import pytest

from hushmeter.deployment import Deployment
from hushmeter.errors import DecodeError
from hushmeter.ids import FLEET
from hushmeter.kafka import topics
from hushmeter.units import format_time
from hushmeter.wire.messages import Rejection
from hushmeter.wire.reference import UNKNOWN
from tests.services.monitor.rig import SCALE_W, START_S, feed, fewer, field_feed, pick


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


def test_an_error_is_exact_or_completed_unless_the_meters_are_others_or_too_few(rig):
    windows, references = feed(6)
    windows.meters[[1, 3, 4]], windows.digest[2] = (200, 70, 400), 8
    rig.send(references, windows)
    rows = rig.view.windows("north").rows()
    assert [row.error_kind for row in rows] == ["exact", "completed", None, None, None, "exact"]
    assert [row.observation for row in rows[1:3]] == ["observed", "other_meters"]
    assert [row.k for row in rows] == [1, 2, 2, 2, 2, 3]
    assert rows[1].demand_kw == windows.watts[1] / 1000
    assert rows[1].error_kw == pytest.approx(
        1.5 * rows[1].demand_kw - rows[1].reference_kw, abs=1e-3
    )
    assert rows[1].threshold_kw > 1.5 * rows[0].threshold_kw
    assert rows[1].bound_upper_kw > 1.5 * 2 * 1.443 * (300 * np.log(2)) ** 0.5


def test_with_no_count_the_fullest_window_stands_for_the_feeder(rig):
    windows, references = feed(6)
    rig.send(fewer(windows, slice(None), np.array([100, 300, 300, 280, 300, 300])))
    for step, watts in enumerate(references.watts.tolist()):
        rig.send(head_end(step, 3 * watts if step == 0 else watts + 0.2))
    found = rig.view.windows("north")
    assert found.total_meters.tolist() == [100] + [300] * 5
    assert found.rows()[3].error_kind == "completed"
    assert rig.said() == []


def test_a_count_in_the_feeder_file_settles_it(new_rig):
    rig = new_rig(feeders="[feeders.north]\nmeters = 300")
    rig.send(*field_feed(3, count=UNKNOWN))
    latest = rig.view.feeder("north").latest
    assert (latest.k, latest.meters, latest.total_meters) == (3, 260, 300)
    assert latest.total_kw == pytest.approx(latest.estimate_kw * 300 / 260, abs=1e-3)


def test_the_periods_maximum_starts_afresh_on_the_billing_day(new_rig):
    rig = new_rig(Deployment(billing_day=2, timezone="Europe/Paris"))
    windows, references = feed(600)
    windows.watts[100] += 5_000_000
    rig.send(windows, references)
    # Midnight in Paris on 2 August is 22 hours in.
    found, error_w, start = rig.view.windows("north"), windows.watts - references.watts, 22 * 12
    assert found.period_k.tolist() == [*range(1, start + 1), *range(1, 601 - start)]
    assert np.array_equal(found.period_max_error_kw[:start], found.max_error_kw[:start])
    assert np.array_equal(
        found.period_max_error_kw[start:], np.maximum.accumulate(error_w[start:]) / 1000
    )
    assert found.max_error_kw[-1] > 4900
    assert rig.said("bound_exceeded")[1].resolved_time == "2017-08-01T22:00:00Z"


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
        (topics.REFERENCE, b'{"feeder": "north", "time": "2017-08-01T00:00:00Z", "retired": -1}'),
        head_end(0, 5, meters=-3),
        head_end(0, 5, time="2099-01-01T00:00:00Z"),
    ]
    junk = [
        (name, b"{") for name in (topics.AGGREGATES, topics.ENERGY, topics.ALERTS, topics.STATUS)
    ]
    rig.send(*bad, *junk, pick(windows, 0, max_scale_w=0, revision=9), windows, references)
    counts = {"bad_json": 2, "bad_field": 3, "future": 1}
    assert rig.view.feeder("north").latest.k == 3
    assert rig.view.health().rejected == counts
    rig.empty_redis()
    rig.restart()
    assert rig.view.health().rejected == counts
    assert len(rig.topics[topics.REJECTED]) == len(bad)


def test_stray_windows_change_nothing_else(new_rig):
    plain, strayed = new_rig(), new_rig()
    windows, references = feed(600)
    fleet = pick(windows, slice(None), feeder=FLEET)
    plain.send(windows, fleet, references)
    strayed.send(pick(windows, slice(300)), pick(fleet, slice(300)), references)
    times_s = [START_S + 400 * 86_400, START_S + 9000 * 86_400]
    stray = {"meters": 1, "watts": 40_000_000, "scale_squares_w2": SCALE_W**2}
    strayed.send(*(pick(table, [0, 1], time_s=times_s, **stray) for table in (windows, fleet)))
    strayed.send(pick(windows, slice(300, None)), pick(fleet, slice(300, None)))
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
        sizes.append(len(rig.redis_keys()))
    rig.send(pick(windows, 6, revision=2, watts=10**7))
    kept = rig.view.windows("north")
    assert 500 <= len(kept) <= 1024
    assert sizes[-1] == sizes[1]
    assert (kept.max_error_kw[-1], kept.k[-1]) == (500, 4096)
    assert rig.view.alerts(feeder="north", state="resolved").total == 0


def test_a_rejection_counts_once_though_the_monitor_dies_while_storing_its_batch(rig, monkeypatch):
    windows, _ = feed(1000)
    rig.send(windows)
    rig.restart()
    rejection = Rejection.of_record(DecodeError("bad_json", "cut"), "readings-json", 0, 7, b"{")
    # To store a revision of an old window, the monitor commits and reads that window back.
    rig.append((topics.REJECTED, msgspec.json.encode(rejection)), pick(windows, 5, revision=2))
    commit = rig.store.commit

    def commit_and_die():
        commit()
        raise SystemExit

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(rig.store, "commit", commit_and_die)
        rig.step()
    rig.restart()
    assert rig.view.health().rejected == {"bad_json": 1}

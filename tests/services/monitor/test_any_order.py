"""The same windows and references give the same view, however they arrive."""

from collections import Counter
from contextlib import closing

import numpy as np
import pytest

from hushmeter.kafka import topics
from hushmeter.wire.reference import UNKNOWN
from services.monitor.io.redis_writer import RedisWriter, ViewLost
from tests.services.monitor.rig import feed, joined, pick

STEPS = 900
RATED = {"feeders": "[defaults]\nrating_kw = 500"}


def troubled():
    """Three feeders and a fleet, with every kind of fault among them."""
    (a, a_true), (b, b_true), (c, c_true), fleet = (
        feed(STEPS, name, seed, 900 if name == "*" else 300) for seed, name in enumerate("abc*")
    )
    a.watts[100:400] -= 30_000
    a.watts[700] += 600_000
    a_true.watts[750] += 600_000
    b.watts[300:600] = b_true.watts[300:600] + (b.watts - b_true.watts)[300:600] // 2
    b.meters[800:820] = 200
    c_true.meters[:], c_true.digest[:] = UNKNOWN, UNKNOWN
    c = pick(c, np.r_[0:200, 530:850])
    return joined(a, b, c, fleet[0]), joined(a_true, b_true, c_true, pick(fleet[1], slice(600)))


def cut(table, order, rng, pieces):
    ends = np.sort(rng.choice(np.arange(1, len(order)), pieces - 1, replace=False))
    return [pick(table, rows) for rows in np.split(order, ends)]


def of_feeders(rig):
    """What was said of feeders, but for alerts that a reference withdrew by coming late."""
    withdrawn = {alert.id for alert in rig.view.alerts(0, None, state="withdrawn").items}
    said = (a for a in rig.said() if a.feeder != "*" and a.id not in withdrawn)
    return Counter((a.feeder, a.kind, a.time, a.state, a.revision) for a in said)


@pytest.fixture
def expected(new_rig):
    rig = new_rig(**RATED)
    rig.send(*troubled())
    kinds = {"error_drift", "error_excursion", "noise_mismatch", "overload", "coverage_low"}
    assert {alert.kind for alert in rig.said()} == kinds
    return rig


@pytest.mark.parametrize("lead", [-1, 0, 1])
def test_batching_and_interleaving_change_nothing(new_rig, expected, lead):
    rng, rig = np.random.default_rng(lead + 1), new_rig(**RATED)
    windows, references = (cut(table, np.arange(len(table)), rng, 25) for table in troubled())
    # References all first, mixed in, or all last.
    turns = rng.permutation([0, 1] * 25) if lead == 0 else np.repeat([0, 1][::lead], 25)
    for turn in turns:
        rig.send((windows, references)[turn].pop(0))
    assert rig.results() == expected.results()
    assert of_feeders(rig) == of_feeders(expected)


@pytest.mark.parametrize("seed", range(3))
def test_revisions_repeats_disorder_and_crashes_end_the_same(new_rig, expected, seed):
    rng, rig = np.random.default_rng(seed), new_rig(**RATED)
    windows, references = troubled()
    revised = rng.choice(len(windows), 60, replace=False)
    early = pick(windows, revised, meters=100, watts=5)
    windows.revision[revised] = 2
    expected.send(early, windows)
    batches = cut(early, np.arange(60), rng, 4)
    for table in (windows, references):
        batches += cut(table, np.arange(len(table)), rng, 9)
    for index in rng.permutation([*range(len(batches)), 0, 5, 15]):
        rig.append(batches[index])
        # One step only, so that a crash finds work half done.
        rig.step()
        if rng.random() < 0.1:
            rig.empty_redis()
            rig.restart(at_once=3)
        elif rng.random() < 0.2:
            rig.restart()
    rig.settle()
    rig.wait(2)
    assert rig.results() == expected.results()


def test_a_restart_a_replay_and_a_rebuild_repeat_no_alert(expected):
    said, results = list(expected.topics[topics.ALERTS]), expected.results()
    windows, references = troubled()
    expected.restart()
    for start in range(0, len(windows), 400):
        expected.send(*(pick(table, slice(start, start + 400)) for table in (references, windows)))
    for name, table in ((topics.AGGREGATES, windows), (topics.REFERENCE, references)):
        pieces = cut(table, np.arange(len(table)), np.random.default_rng(0), 12)
        expected.topics[name] = [piece.encode()[0] for piece in pieces]
    expected.empty_redis()
    with pytest.raises(ViewLost):
        expected.wait(1)
    expected.restart(at_once=1)
    assert expected.results() == results
    assert expected.topics[topics.ALERTS] == said


def test_an_alert_that_was_committed_but_not_sent_is_sent_after_a_crash(rig):
    windows, references = feed(20)
    windows.watts[-1] += 500_000
    rig.append(windows, references)
    rig.step()
    said, rig.topics[topics.ALERTS] = rig.topics[topics.ALERTS], []
    for _ in range(2):
        rig.restart()
        assert rig.topics[topics.ALERTS] == said != []


def test_a_second_monitor_waits_and_a_deposed_one_cannot_write(rig):
    windows, _ = feed(20)
    with closing(RedisWriter(rig.connection)) as second:
        assert not second.lead()
        second.read("delete", second.keys.lease)
        assert second.lead()
        with pytest.raises(ViewLost):
            rig.send(windows)
    assert rig.view.feeder_names() == []

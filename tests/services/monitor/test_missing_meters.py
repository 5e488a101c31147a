"""A feeder of which some meters are always missing, or late."""

import numpy as np
import pytest

from hushmeter.deployment import Deployment
from hushmeter.ids import FLEET
from hushmeter.kafka import topics
from hushmeter.units import format_time
from hushmeter.wire.reference import UNKNOWN, Retirement
from services.monitor.analysis.evaluator import Evaluator
from tests.services.monitor.rig import (
    START_S,
    feed,
    fewer,
    field_feed,
    joined,
    once,
    pick,
    step_of,
    story,
)

HOURLY = Deployment(interval_s=3600)


def test_theft_is_caught_though_no_window_is_ever_full(rig):
    windows, references = field_feed(400)
    references.watts[200:] += 50_000
    rig.send(windows, references)
    (drift,) = rig.said()
    assert drift.kind == "error_drift"
    assert 200 < step_of(drift) < 250


@pytest.mark.parametrize(
    ("reporting", "lost_w", "is_named"),
    [(260, 35_000, True), (260, 200_000, False), (300, 35_000, False)],
)
def test_a_drift_names_the_silent_homes_if_they_could_leave_it(rig, reporting, lost_w, is_named):
    windows, references = field_feed(600, reporting=reporting)
    references.watts[200:] += lost_w
    rig.send(windows, references)
    message = rig.said("error_drift")[0].message
    assert "unmetered load" in message
    assert ("homes that have not reported" in message) == is_named


def test_a_drift_that_looks_like_losses_says_how_to_state_them(new_rig):
    windows, references = field_feed(1500)
    references.watts[:] = references.watts * 1.12
    unstated, stated = new_rig(), new_rig(feeders="[defaults]\nloss_factor = 0.12")
    for rig in (unstated, stated):
        rig.send(windows, references)
    assert "--loss-factor" in unstated.said("error_drift")[0].message
    assert stated.said() == []


def test_meters_that_die_stay_in_a_learnt_count_until_they_are_retired(new_rig):
    rig = new_rig(HOURLY)
    windows, references = field_feed(700, reporting=300, count=UNKNOWN, interval_s=3600)
    rig.send(pick(windows, slice(100)), fewer(windows, slice(100, None), 280), references)
    assert rig.view.feeder("north").latest.total_meters == 300
    assert rig.said() == []
    notice = Retirement("north", format_time(START_S + 690 * 3600), 15)
    for _ in range(2):
        rig.send((topics.REFERENCE, notice.encode()))
        rig.restart()
        assert rig.view.windows("north").total_meters[[689, -1]].tolist() == [300, 285]


def test_retiring_many_meters_is_no_outage(rig):
    windows, _ = feed(100)
    notice = Retirement("north", format_time(START_S + 50 * 300), 100)
    rig.send((topics.REFERENCE, notice.encode()), pick(windows, slice(50)))
    rig.send(fewer(windows, slice(50, None), 200))
    assert (rig.view.feeder("north").expected_meters, rig.said()) == (200, [])


@pytest.mark.parametrize("is_in_time", [True, False])
def test_a_feeder_whose_meters_have_all_retired_is_not_missed(rig, is_in_time):
    def retire(meters):
        notice = Retirement("south", format_time(START_S + 50 * 300), meters)
        rig.send((topics.REFERENCE, notice.encode()))

    def states():
        return [alert.state for alert in rig.said("coverage_low") if alert.feeder == "south"]

    fleet, south = feed(100, feeder=FLEET)[0], feed(50, feeder="south")[0]
    rig.send(pick(fleet, slice(50)), south)
    retire(300 if is_in_time else 200)
    rig.send(pick(fleet, slice(50, 90)))
    assert states() == ([] if is_in_time else ["firing"])
    if not is_in_time:
        retire(100)
    rig.restart()
    rig.send(pick(fleet, slice(90, None)))
    assert states() == ([] if is_in_time else ["firing", "withdrawn"])


def test_meters_that_were_swapped_in_a_gap_do_not_excuse_a_later_outage(rig):
    fleet, south = feed(100, feeder=FLEET)[0], feed(60, feeder="south")[0]
    for step, meters in (21, 300), (62, 1):
        notice = Retirement("south", format_time(START_S + step * 300), meters)
        rig.send((topics.REFERENCE, notice.encode()))
    rig.send(fleet, pick(south, np.r_[:20, 22:60]))
    assert [(a.feeder, a.state) for a in rig.said("coverage_low")][-1] == ("south", "firing")


def test_a_wrong_count_or_a_dead_head_end_are_said_to_blind_it(rig):
    windows, references = field_feed(700)
    references.meters[50:80] = 2000
    rig.send(windows, pick(references, slice(200)))
    said = rig.said("error_unobserved")
    assert [alert.state for alert in said] == ["firing", "resolved", "firing"]
    assert "260 meters reported, and the reference covers 2,000" in said[0].message
    assert "no reference has come" in said[2].message


def test_a_backlog_that_was_read_unevenly_does_not_hide_a_later_loss(new_rig):
    windows, _ = feed(400)
    shares = np.random.default_rng(1).choice([0.1, 0.5, 1], 300)
    # Its windows closed at random counts, or all with an eighth, and were then made good.
    for closing, live in (shares, 0), (np.full(300, 1 / 8), 10):
        rig = new_rig()
        rig.send(fewer(windows, slice(300), (300 * closing).astype(int)))
        rig.send(pick(windows, slice(300), revision=2), pick(windows, slice(300, 300 + live)))
        rig.send(fewer(windows, slice(300 + live, 330), 120))
        assert [step_of(alert) for alert in rig.view.alerts(state="firing").items] == [302 + live]


@pytest.mark.parametrize("prompt", [240, 60])
def test_a_habit_of_uploading_at_midnight_fires_nothing_after_its_first_day(new_rig, prompt):
    rig = new_rig(HOURLY)
    windows, references = field_feed(24 * 6, reporting=300, interval_s=3600)
    for hour in range(len(windows)):
        midnight = hour % 24 == 23
        rig.send(pick(references, hour), fewer(windows, hour, 300 if midnight else prompt))
        if midnight:
            rig.send(pick(windows, slice(hour - 23, hour), revision=2))
    assert [a for a in rig.said() if prompt > 75 or a.time_s >= START_S + 86_400] == []


def test_a_concentrator_that_is_one_interval_late_fires_nothing(rig):
    windows, _ = feed(40)
    rig.send(pick(windows, slice(20)))
    for step in range(20, 40):
        rig.send(fewer(windows, step, 200))
        rig.send(pick(windows, step - 1, revision=2))
    assert rig.said() == []


def test_an_outage_among_batch_meters_fires_once(new_rig):
    rig = new_rig(HOURLY)
    windows, _ = feed(24 * 7, interval_s=3600)
    for hour in range(len(windows)):
        working = 240 if 72 <= hour < 144 else 300
        rig.send(fewer(windows, hour, working if hour % 24 == 23 else working - 30))
        if hour % 24 == 23:
            rig.send(fewer(windows, slice(hour - 23, hour), working, revision=2))
    assert story(rig.said()) == once("coverage_low")


def test_overload_goes_by_the_head_end_or_else_by_the_whole_feeder(new_rig):
    rig = new_rig(feeders="[defaults]\nrating_kw = 600\nsensor_error = 0.005\nmeters = 300")
    measured, references = field_feed(60, "measured", reporting=30)
    references.watts[[30, 50]] = 602_000, 605_000
    estimated, _ = field_feed(60, "estimated", reporting=240)
    surge = pick(estimated, slice(50, None), watts=600_000)
    rig.send(measured, references, pick(estimated, slice(50)), surge)
    fired = {a.feeder: a for a in rig.said("overload") if a.state == "firing"}
    assert (step_of(fired["measured"]), fired["measured"].value) == (50, 605)
    assert (step_of(fired["estimated"]), round(fired["estimated"].value, -1)) == (50, 750)


def test_the_fleets_reference_is_the_sum_of_its_feeders(new_rig):
    rig = new_rig(feeders="[feeders.a]\nloss_factor = 0.25")
    (a, a_true), (b, b_true) = field_feed(6, "a"), field_feed(6, "b", seed=2)
    homes_kw = (a_true.watts + b_true.watts) / 1000
    a_true.watts[:] = np.rint(a_true.watts * 1.25)
    fleet = pick(a, slice(None), feeder=FLEET, meters=520, watts=a.watts + b.watts)
    rig.send(joined(a, b, fleet), a_true, pick(b_true, [0, 1, 3, 4, 5]))
    assert rig.view.windows(FLEET).observation.tolist() == [0, 0, 1, 0, 0, 0]
    rig.restart()
    rig.send(pick(b_true, 2), pick(b_true, 5, feeder=FLEET, watts=350_000, meters=600))
    rig.send(pick(b_true, [4, 5], watts=b_true.watts[4:] + 1000))
    found = rig.view.windows(FLEET)
    assert found.reference_kw == pytest.approx([*homes_kw[:4], homes_kw[4] + 1, 350], abs=2e-3)
    assert (found.k[-1], found.total_meters[-1]) == (6, 600)


def test_references_from_before_the_first_window_outlast_a_restart(rig):
    windows, references = field_feed(6)
    rig.send(references)
    rig.restart()
    rig.send(windows, pick(windows, slice(None), feeder=FLEET))
    assert rig.view.windows(FLEET).reference_kw.tolist() == (references.watts / 1000).tolist()


def test_an_alert_on_the_edge_does_not_flap_as_revisions_come(rig):
    windows, references = feed(60)
    rig.send(pick(windows, slice(20)), references)
    edge_w = references.watts[19] - round(1000 * rig.view.feeder("north").latest.threshold_kw)
    for step in range(20, 60):
        revised = pick(windows, 19, revision=step, watts=edge_w + 500 * (-1) ** (step + 1))
        rig.send(pick(windows, step), revised)
        if step % 4 == 0:
            # It must remember that the alert has just ended.
            rig.restart()
    assert [alert.state for alert in rig.said()] == ["firing", "withdrawn"]


def test_a_notice_is_sent_at_most_twice(rig):
    windows, references = feed(100)
    rig.send(windows, references)
    for revision, error_w in enumerate([150_000, 0, 150_000, 0, 150_000], 2):
        rig.send(pick(windows, 60, revision=revision, watts=references.watts[60] + error_w))
    assert [alert.state for alert in rig.said("bound_exceeded")] == ["firing", "withdrawn"]
    assert rig.view.health().firing == {"bound_exceeded": 1}


def test_an_alert_that_was_withdrawn_too_soon_fires_again(rig):
    windows, references = feed(140)
    true_w = references.watts.copy()
    references.watts[:] += 90_000
    rig.send(pick(windows, slice(100)), references)
    rig.send(pick(references, slice(100), watts=true_w[:100]))
    rig.send(references)
    assert [alert.state for alert in rig.said("error_drift")] == ["firing", "withdrawn"]
    rig.send(pick(windows, slice(100, 112)))
    assert [(a.revision, a.state) for a in rig.said("error_drift")][2:] == [(3, "firing")]


def test_old_revisions_show_at_once_and_cost_no_evaluation_until_their_round(rig, monkeypatch):
    windows, references = field_feed(1300)
    rig.send(pick(windows, slice(1200)), references)
    evaluate, windows_evaluated = Evaluator.evaluate, []

    def counting(self, states, facts, block):
        windows_evaluated.append(block.rows.size)
        rig.now_s += 1
        return evaluate(self, states, facts, block)

    monkeypatch.setattr(Evaluator, "evaluate", counting)
    for step in range(30):
        rig.append(pick(windows, 1200 + step), pick(windows, 7 * step, revision=2, meters=261))
        rig.step()
    assert rig.view.windows("north").meters[: 7 * 30 : 7].tolist() == [261] * 30
    # The new windows, and at most one round over the history for all thirty revisions.
    assert sum(windows_evaluated) < 1500
    rig.wait(20)
    assert rig.view.progress().offsets[topics.AGGREGATES][0] == len(rig.topics[topics.AGGREGATES])

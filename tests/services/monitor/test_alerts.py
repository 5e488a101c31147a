"""Each kind of alert fires once, says what it found, and resolves."""

import json
import re
from dataclasses import replace

import msgspec
import numpy as np
import pytest

from hushmeter.deployment import Deployment
from hushmeter.errors import DecodeError
from hushmeter.ids import FLEET
from hushmeter.kafka import topics
from hushmeter.wire.messages import Rejection
from services.monitor.feeder_file import FeederFacts
from tests.services.monitor.rig import SD_W, START_S, feed, joined, once, pick, step_of, story


def test_one_wild_window_is_an_excursion_and_nothing_else(rig):
    windows, references = feed(200)
    windows.watts[100] = references.watts[100] - round(50 * SD_W)
    rig.send(windows, references)
    assert story(rig.said()) == once("error_excursion")
    assert (step_of(rig.said()[0]), round(rig.said()[0].value)) == (100, -1767)


def test_theft_is_a_drift_of_about_its_size(rig):
    windows, references = feed(900)
    windows.watts[200:500] -= 70_000
    rig.send(pick(windows, slice(450)), references)
    summary = rig.view.feeder("north")
    assert (summary.severity, summary.drift_kw) == ("warning", pytest.approx(-70, abs=10))
    # The references are ahead of the windows, and the margin is still that of the last window.
    (firing,) = rig.view.alerts(0, None, "north", "firing").items[:1]
    assert float(re.search(r"± (.+) kW,", firing.message)[1]) < 20
    rig.send(windows)
    drift = rig.said("error_drift")
    assert story(drift) == once("error_drift")
    assert 200 < step_of(drift[0]) < 230
    assert drift[0].value == pytest.approx(-70, abs=30)
    size, margin = re.search(r"below .* by (.+) ± (.+) kW,", drift[0].message).groups()
    assert abs(float(size) - 70) < float(margin) < 40
    assert rig.said("noise_mismatch") == []


@pytest.mark.parametrize("factor", [0.5, 2])
def test_noise_that_is_not_as_declared(rig, factor):
    windows, references = feed(700)
    error_w = (windows.watts - references.watts)[200:400]
    windows.watts[200:400] = references.watts[200:400] + factor * error_w
    rig.send(windows, references)
    said = rig.said("noise_mismatch")
    assert story(said) == once("noise_mismatch")
    assert said[0].value == pytest.approx(factor, rel=0.4)


def test_losses_and_sensor_error_are_allowed_for(new_rig):
    windows, references = feed(2000)
    references.watts[:] = references.watts * 1.1 * 1.09
    kinds = []
    for facts in (
        {"loss_factor": 0.1},
        {"sensor_error": 0.09},
        {"loss_factor": 0.1, "sensor_error": 0.09},
    ):
        rig = new_rig(fallback=FeederFacts(**facts))
        rig.send(windows, references)
        kinds.append({alert.kind for alert in rig.said()})
    assert kinds == [{"error_drift"}, {"error_drift"}, set()]


def test_overload_needs_confidence_and_no_reference(new_rig):
    rig = new_rig(feeders="[defaults]\nrating_kw = 400")
    windows, _ = feed(100)
    # The 99% point of the noise is 82 kW.
    windows.watts[20], windows.watts[50:52] = 475_000, 490_000
    rig.send(windows)
    assert story(rig.said()) == once("overload")
    assert step_of(rig.said()[0]) == 50
    assert "99% confidence" in rig.said()[0].message
    assert rig.said()[0].severity == "warning"


def test_crossing_the_papers_bound_is_only_information(rig):
    windows, references = feed(100)
    windows.watts[60] = references.watts[60] + 150_000
    rig.send(windows, references)
    assert [(a.severity, step_of(a)) for a in rig.said("bound_exceeded")] == [("info", 60)]
    assert rig.said() == []


def test_an_error_far_past_the_threshold_is_not_called_harmless(rig):
    windows, references = feed(100)
    windows.watts[60] += 900_000
    rig.send(windows, references)
    (notice,) = rig.said("bound_exceeded")
    assert "beyond privacy noise" in notice.message
    assert "Healthy" not in notice.message


def test_low_coverage_is_withdrawn_when_the_readings_turn_up(rig):
    windows, _ = feed(640)
    rig.send(pick(windows, slice(620)), pick(windows, slice(620, 630), meters=200))
    assert [a.message.split(".")[0] for a in rig.said()] == ["200 of the usual 300 meters reported"]
    rig.send(pick(windows, slice(620, 625), revision=2))
    assert len(rig.said()) == 1
    assert step_of(rig.view.alerts().items[0]) == 627
    rig.send(pick(windows, slice(625, None), revision=2))
    assert [alert.state for alert in rig.said()] == ["firing", "withdrawn"]
    assert (rig.view.alerts().total, rig.view.alerts(state="withdrawn").total) == (0, 1)


def test_a_feeder_with_no_windows_at_all_is_noticed(rig):
    north, fleet = feed(60)[0], feed(60, FLEET)[0]
    rig.send(pick(north, slice(20)), pick(fleet, slice(40)))
    rig.restart()
    assert [(a.feeder, a.kind, step_of(a)) for a in rig.said()] == [("north", "coverage_low", 22)]
    assert rig.view.feeder("north").firing == ["coverage_low"]
    rig.send(pick(north, slice(40, None)), fleet)
    assert story(rig.said()) == once("coverage_low")


def test_a_fleet_of_one_feeder_does_not_double_alerts(new_rig):
    windows, references = feed(50)
    windows.watts[45] += 500_000
    fleet = [pick(table, slice(None), feeder=FLEET) for table in (windows, references)]
    together, fleet_first = new_rig(), new_rig()
    together.send(joined(windows, fleet[0]), joined(references, fleet[1]))
    assert [alert.feeder for alert in together.said()] == ["north"]
    fleet_first.send(*fleet)
    assert [alert.feeder for alert in fleet_first.said()] == [FLEET]
    fleet_first.send(windows, references)
    assert fleet_first.results() == together.results()


def test_new_settings_judge_the_past_again_without_paging_anyone(new_rig):
    rig = new_rig(webhook_url="http://127.0.0.1/hook")
    windows, _ = feed(100)
    windows.watts[[10, 99]] = 900_000
    rig.send(windows)
    rig.settings = replace(rig.settings, fallback=FeederFacts(rating_kw=500))
    rig.restart()
    assert [(step_of(a), a.state) for a in rig.said()] == [(10, "resolved"), (99, "firing")]
    assert len(rig.topics["webhook"]) == 1


def test_new_settings_keep_what_the_webhook_has_yet_to_accept(new_rig):
    rig = new_rig(webhook_url="http://127.0.0.1/hook")
    windows, references = feed(20)
    windows.watts[-1] -= 500_000
    rig.send(windows, references)
    # The rig never confirms a webhook's message, so each session is handed it again.
    (unsent,) = rig.topics.pop("webhook")
    rig.settings = replace(rig.settings, overload_confidence=0.9)
    rig.restart()
    assert rig.topics["webhook"] == [unsent]
    assert story(rig.said()) == [("error_excursion", "firing")]


def test_receivers_get_only_the_severities_asked_for(new_rig):
    rig = new_rig(webhook_url="http://127.0.0.1/hook", min_severity="warning")
    windows, references = feed(100)
    windows.watts[99] += 900_000
    rig.send(windows, references)
    assert len(rig.topics[topics.ALERTS]) == 2
    assert [json.loads(body)["kind"] for body in rig.topics["webhook"]] == ["error_excursion"]


def test_an_emptied_redis_loses_no_alert_and_repeats_none(new_rig):
    rig = new_rig(webhook_url="http://127.0.0.1/hook")
    windows, references = feed(40)
    windows.watts[[5, 39]] -= 500_000
    rig.send(windows, references)
    delivered, *waiting = rig.topics.pop("webhook")
    rig.session.outbox.done("webhook", "{id}:{revision}".format(**json.loads(delivered)))
    rig.wait(1)
    rig.positions = rig.session.delivery_positions()
    assert rig.positions == {"webhook": 1}
    for lose_redis in (False, True):
        if lose_redis:
            rig.empty_redis()
        rig.restart()
        assert rig.topics.pop("webhook") == waiting
        assert rig.session.delivery_positions() == rig.positions


def test_what_release_1_left_undelivered_is_still_sent(new_rig):
    rig = new_rig(webhook_url="http://127.0.0.1/hook")
    rig.empty_redis()
    outbox = f"{rig.connection.namespace}:v1:outbox"
    rig.store.read("hset", outbox, "webhook 0123:1", (1).to_bytes(8) + b"{}")
    rig.restart()
    assert rig.topics["webhook"] == [b"{}"]
    assert outbox.encode() not in rig.redis_keys()


def test_input_that_is_refused_before_any_window_is_told_with_a_real_time(rig):
    error = DecodeError("bad_json", "it is cut short")
    rejections = (Rejection.of_record(error, "t.readings-json", 0, n, b"{") for n in range(20))
    rig.send(*((topics.REJECTED, msgspec.json.encode(one)) for one in rejections))
    (alert,) = rig.said()
    assert alert.kind == "input_refused" and alert.sent_time == alert.time


def test_a_fast_replay_that_stops_is_a_stall_once(rig):
    windows, _ = feed(20, FLEET)
    rig.wait(40)
    for step in range(10):
        rig.send(pick(windows, step))
        rig.wait(1)
    rig.wait(25)
    assert rig.said() == []
    rig.wait(10)
    rig.empty_redis()
    rig.restart()
    rig.wait(40)
    assert story(rig.said()) == [("feed_stalled", "firing")]
    rig.send(windows)
    assert story(rig.said()) == once("feed_stalled")


def test_a_live_feed_stalls_only_after_missing_windows(new_rig):
    rig = new_rig(Deployment(interval_s=60))
    rig.now_s = START_S + 10 * 60.0
    windows, _ = feed(12, FLEET, interval_s=60)
    # A burst, as after an outage, must not make it expect that pace.
    for step in np.arange(10):
        rig.send(pick(windows, step))
    rig.wait(180)
    assert rig.said() == []
    rig.wait(10)
    assert story(rig.said()) == [("feed_stalled", "firing")]

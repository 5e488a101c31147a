"""Reading the view."""

import json

import msgspec
import numpy as np
import pytest
import redis

from hushmeter.deployment import Deployment
from hushmeter.errors import ServerError
from hushmeter.ids import FLEET, hash_ids, partition_of
from hushmeter.kafka import topics
from hushmeter.kafka.connection import Connection
from hushmeter.units import parse_time_s
from hushmeter.wire.energy_page import EnergyPage
from hushmeter.wire.messages import Reading, Rejection, ShardStatus, Status
from hushmeter_cli.stack.ports import free_port
from services.view.layout import redis_errors
from services.view.reader import View
from tests.services.monitor.rig import START_S, feed, joined, pick


def test_an_empty_view_has_empty_results(rig):
    rig.empty_redis()
    view = rig.view
    assert view.deployment() is view.progress() is view.feeder("a") is view.health().monitor is None
    assert view.feeders().total == view.alerts().total == len(view.windows("a")) == 0
    assert view.daily_peaks("a") == view.periods() == view.meter_pages("m") == []
    assert view.events(view.last_event_id()) == []


def test_a_redis_that_is_down_is_a_server_error():
    address = f"127.0.0.1:{free_port()}"
    with pytest.raises(ServerError, match=f"cannot use Redis at redis://{address}: "):
        View(Connection(redis=f"redis://:hunter2@{address}")).progress()


@pytest.mark.parametrize("password", ["", "hunter2"])
def test_a_refused_login_names_the_server(redis_server, password):
    if not redis_server.redis_password:
        pytest.skip("needs a Redis that has a password")
    with pytest.raises(ServerError) as refusal:
        View(Connection(redis=redis_server.redis, redis_password=password)).progress()
    assert f"{redis_server.redis}: it refused the login" in str(refusal.value)
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    "answer", ["syntax error", "unknown command `HELLO`, with args beginning with: `3`, "]
)
def test_a_redis_before_6_2_is_named_as_too_old(answer):
    with pytest.raises(ServerError, match=r"needs Redis 6\.2 or later"), redis_errors(Connection()):
        raise redis.ResponseError(answer)


def test_windows_by_range_and_limit(rig):
    windows, _ = feed(600)
    rig.send(windows)

    def steps(*args, **options):
        return ((rig.view.windows("north", *args, **options).time_s - START_S) // 300).tolist()

    assert steps(START_S + 1, START_S + 900) == [1, 2]
    assert steps(limit=300) == list(range(300))
    assert steps(limit=300, newest=True) == list(range(300, 600))
    assert steps(-(10**20), 10**20) == list(range(600))
    assert steps(limit=0, newest=True) == steps(START_S + 900, START_S) == []


def test_feeders_come_worst_first_and_events_are_coalesced(rig):
    names = [f"f{number:03}" for number in range(120)] + ["<img src=x> ü:*"]
    feeds = [feed(2, name, seed) for seed, name in enumerate(names)]
    feeds[-1][0].watts[1] += 400_000
    windows, references = (joined(*tables) for tables in zip(*feeds, strict=True))
    after = rig.view.last_event_id()
    rig.send(references, pick(windows, slice(121)))
    rig.send(windows)
    page = rig.view.feeders(0, 10)
    assert (page.total, page.items[0].feeder) == (121, names[-1])
    errors_kw = [summary.latest.max_abs_error_kw for summary in page.items]
    assert errors_kw == sorted(errors_kw, reverse=True)
    assert rig.view.feeders(4, 3).items == page.items[4:7]
    assert rig.view.feeders(search="F11").total == 10

    rig.wait(1)
    events = rig.view.events(after)
    assert [event.kind for event in events] == ["windows", "alert", "windows", "health"]
    assert json.loads(events[0].data)["count"] == 121
    assert rig.view.events(events[1].id) == events[2:]
    for lost in ("5-0", "nonsense"):
        assert [(e.kind, e.id) for e in rig.view.events(lost)] == [("reset", events[-1].id)]


def test_alerts_are_paged_newest_first(rig):
    windows, references = feed(100)
    windows.watts[[10, 50, 99]] -= 400_000
    rig.send(windows, references)
    alerts = rig.view.alerts().items
    assert [(alert.time_s - START_S) // 300 for alert in alerts] == [99, 50, 10]
    assert rig.view.alerts(1, 1, "north").items == alerts[1:2]
    assert rig.view.alerts(state="firing").items == alerts[:1]
    assert rig.view.alerts(5).items == rig.view.alerts(feeder="south").items == []
    assert rig.view.health().firing == {"error_excursion": 1}


def test_daily_peaks_follow_local_days(new_rig):
    rig = new_rig(Deployment(interval_s=1800, timezone="Europe/London"))
    windows, references = feed(145, interval_s=1800)
    windows.time_s[:] += parse_time_s("2024-10-26", "Europe/London") - START_S
    rig.send(windows)
    peaks = rig.view.daily_peaks("north")
    days = [(peak.day[-2:], peak.windows, peak.expected_windows) for peak in peaks]
    assert days == [("26", 48, 48), ("27", 50, 50), ("28", 47, 48)]
    assert all(p.peak_low_kw < references.watts.max() / 1000 < p.peak_high_kw for p in peaks)
    noon_s = parse_time_s("2024-10-27T12:00Z")
    assert rig.view.daily_peaks("north", noon_s, noon_s + 1) == peaks[1:2]


def test_energy_keeps_the_highest_version_and_finds_one_meter(rig):
    ids = np.array([f"m{number}" for number in range(900)], np.bytes_)
    ids = ids[partition_of(hash_ids(ids), 8) == 3]

    def page(number, period, version, meters):
        sums = version * 1000 + np.arange(len(meters))[None]
        return topics.ENERGY, EnergyPage(
            3, number, period, version, False, meters, sums, sums, sums
        ).encode()

    rig.send(page(0, "2024-05", 1, ids[:20]), page(1, "2024-05", 2, ids[50:]))
    rig.restart()
    rig.send(page(0, "2024-05", 4, ids[:50]), page(0, "2024-05", 3, ids[:30]), (topics.ENERGY, b""))
    rig.send(page(0, "2024-06", 5, ids[:50]))
    assert rig.view.periods() == ["2024-05", "2024-06"]
    assert [found.version for found in rig.view.energy_pages("2024-05")] == [4, 2]
    found = rig.view.meter_pages(ids[40].decode())
    assert [(p.period, p.watts.tolist()) for p in found] == [
        ("2024-05", [[4040]]),
        ("2024-06", [[5040]]),
    ]
    assert rig.view.meter_pages("nobody") == rig.view.meter_pages("\0") == []


def test_health_counts_each_rejection_once(rig):
    def rejection(partition, offset, part):
        readings = [Reading("m", "2024-05-01T00:00:00Z", 1, 1)] * 10
        place = {"topic": "t", "partition": partition, "offset": offset, "part": part}
        message = Rejection(version=1, reason="too_old", detail="", readings=readings, **place)
        return topics.REJECTED, msgspec.json.encode(message)

    status = Status(1, 5, None, 0, 0, 0, [ShardStatus(0, readings=9)])
    rig.send(rejection(0, 4, 0), rejection(0, 4, 1), (topics.STATUS, msgspec.json.encode(status)))
    rig.restart()
    rig.send(rejection(0, 4, 0), rejection(1, 2, 0), feed(3, FLEET)[0])
    health = rig.view.health()
    assert (health.rejected, health.streams) == ({"too_old": 30}, status)
    assert health.monitor.fleet_time_s == START_S + 600
    assert health.monitor.fleet_applied_ms == rig.now_s * 1000

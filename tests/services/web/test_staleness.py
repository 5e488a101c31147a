import pytest
from msgspec.structs import replace

from hushmeter.deployment import Deployment
from hushmeter.wire.messages import ShardStatus, Status
from services.view.results import Health, MonitorProgress
from services.web.pipeline import pipeline_of

NOW_MS = 10**9
LONG_AGO_MS = NOW_MS - 60_000
HOURS_AGO_S = NOW_MS // 1000 - 7 * 3600
MONITOR = MonitorProgress(
    heartbeat_ms=NOW_MS,
    offsets={},
    lag_records=0,
    caught_up=True,
    fleet_time_s=NOW_MS // 1000 - 600,
    # Between two windows of a live feed.
    fleet_applied_ms=NOW_MS - 290_000,
    feeders=1,
    windows=1,
    undelivered=0,
)
STREAMS = Status(1, NOW_MS, 0, 0, 0, 0, [ShardStatus(0, read_to_ms=NOW_MS)])


@pytest.mark.parametrize(
    ("monitor", "streams", "firing", "state", "words"),
    [
        ({}, {}, {"overload": 1}, "live", ""),
        ({"heartbeat_ms": LONG_AGO_MS}, {}, {}, "stale", "monitor has stopped"),
        ({"caught_up": False}, {"sent_ms": LONG_AGO_MS}, {}, "catching_up", "monitor is reading"),
        ({}, {"sent_ms": LONG_AGO_MS}, {}, "stale", "workers have stopped"),
        ({}, {"shards": [ShardStatus(0)]}, {}, "catching_up", "1 of 1 partitions"),
        ({"fleet_applied_ms": None}, {}, {}, "waiting", "no window"),
        ({"fleet_time_s": 0, "fleet_applied_ms": NOW_MS}, {}, {}, "catching_up", "old, and more"),
        ({"fleet_time_s": HOURS_AGO_S, "fleet_applied_ms": LONG_AGO_MS}, {}, {}, "stale", "7h old"),
        ({"fleet_time_s": 0}, {}, {}, "idle", "past readings"),
        ({}, {}, {"feed_stalled": 1}, "stale", "no new readings"),
        ({"fleet_time_s": NOW_MS // 1000 - 1300}, {}, {}, "stale", "no new readings"),
    ],
)
def test_the_state_names_the_stage_that_stopped(monitor, streams, firing, state, words):
    health = Health(
        monitor=replace(MONITOR, **monitor),
        streams=replace(STREAMS, **streams),
        rejected={},
        firing=firing,
    )
    pipeline = pipeline_of(health, Deployment(), NOW_MS)
    assert pipeline.state == state
    assert words in (pipeline.reason or "")


def test_it_says_so_when_all_input_is_rejected():
    monitor = replace(MONITOR, fleet_applied_ms=None)
    health = Health(monitor=monitor, streams=STREAMS, rejected={"too_old": 1200}, firing={})
    reason = pipeline_of(health, Deployment(), NOW_MS).reason
    assert "all input so far was rejected (1,200 as too_old)" in reason

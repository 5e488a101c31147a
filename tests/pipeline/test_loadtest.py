"""`hushmeter loadtest` on given servers: it checks its sums and leaves nothing behind."""

import json

import pytest
import redis

from hushmeter.kafka.topics import find_deployment
from hushmeter_cli.loadtest.baseline import Baseline, compared
from hushmeter_cli.loadtest.capacity import capacity
from producers.simulation.field import FLAWLESS
from tests.support.commands import hushmeter


@pytest.mark.parametrize(
    ("flags", "stages"),
    [
        (("--duration", "1s", "--max-latency-ms", 0.0001), 5),
        (("--format", "json", "--rate", 20_000, "--steps", 8, "--feed", "field"), 1),
        (("--rate", "max", "--steps", 60, "--feed", "field"), 1),
    ],
)
def test_a_load_test_is_exact_and_cleans_up(connection, flags, stages):
    done = hushmeter(connection, "loadtest", "--meters", 3000, "--partitions", 2, "--json", *flags)
    result = json.loads(done.stdout)
    assert result["exact"] is True
    assert len(result["stages"]) == stages
    assert 0 < (result["latency_p50_ms"] or 1) <= result["latency_max_ms"]
    assert (result["latency_p99_ms"] is None) == (result["windows"] < 100)
    assert result["limited_by"] in result["cpu_cores"]
    assert result["peak_memory_mb"].keys() == {"worker", "gateway", "monitor", "producer"}
    assert find_deployment(connection) is None
    with redis.Redis.from_url(**connection.redis_options()) as client:
        assert not list(client.scan_iter(f"{connection.namespace}:v*"))


@pytest.mark.parametrize("flags", [("--feed", "field"), ("--format", "json")])
def test_a_storm_is_exact_and_a_saved_result_guards_a_build(connection, tmp_path, flags):
    test = ("loadtest", "--meters", 1000, "--partitions", 2, "--steps", 8, "--storm", "6h", *flags)
    saved = tmp_path / "saved.json"
    assert "after 6h of silence" in hushmeter(connection, *test, "--out", saved, "--check").stdout
    result = json.loads(saved.read_text())
    assert result["exact"] and result["recovery_s"] > 0
    assert 68_000 < result["storm_readings"] <= 72_000

    other = hushmeter(connection, *test, "--meters", 999, "--baseline", saved, status=2)
    assert "its meters is 1000" in other.stderr
    if "field" in flags:
        saved.write_text(json.dumps(result | {"readings_per_s": 1e12}))
        slower = hushmeter(
            connection, *test, "--baseline", saved, "--check", "--out", saved, status=1
        )
        assert json.loads(saved.read_text())["readings_per_s"] == 1e12
        assert "WORSE by more than 20%" in slower.stdout


def test_a_rate_that_does_not_hold_fails_the_check(connection):
    test = ("loadtest", "--meters", 1000, "--rate", 50_000, "--steps", 6, "--partitions", 1)
    done = hushmeter(connection, *test, "--max-latency-ms", 0.0001, "--check", status=1)
    assert "does not hold" in done.stdout and "p99" not in done.stdout


def test_the_meters_carried_allow_for_the_batches_at_midnight():
    # At 15 minutes, 5% of meters send 96 readings then, 5% send 16, and the rest one.
    found = capacity(1000, {"worker": 0.9, "monitor": 0.4}, 100_000, 900, None)
    assert (found.midnight_margin, found.meters_carried) == (6.5, 130_000)
    assert (found.extrapolated, found.limited_by) == (True, "worker")
    prompt = capacity(100, {"producer": 1}, 100_000, 900, FLAWLESS)
    assert (prompt.meters_carried, prompt.extrapolated) == (90_000, False)


@pytest.mark.parametrize(
    ("ours", "is_worse"),
    [((81, 10), False), ((79, 10), True), ((100, 12), False), ((100, 13), True)],
)
def test_a_slower_rate_or_recovery_is_worse_beyond_the_margin(ours, is_worse):
    result = {"readings_per_s": ours[0], "recovery_s": ours[1], "machine": {}}
    assert compared(result, Baseline({}, {}, 100, 10), 0.2)["is_worse"] is is_worse

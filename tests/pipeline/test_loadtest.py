"""`hushmeter loadtest` on given servers: it checks its sums and leaves nothing behind."""

import json

import pytest
import redis

from hushmeter.kafka.topics import find_deployment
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
    assert 0 < result["latency_p50_ms"] <= result["latency_p99_ms"] <= result["latency_max_ms"]
    assert result["peak_memory_mb"].keys() == {"worker", "monitor", "producer"}
    assert find_deployment(connection) is None
    with redis.Redis.from_url(**connection.redis_options()) as client:
        assert not list(client.scan_iter(f"{connection.namespace}:v*"))

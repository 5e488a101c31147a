"""A short form of `make chaos`."""

from hushmeter.kafka.connection import Connection
from hushmeter_cli.stack.local import LocalStack
from tests.slow.chaos import run_chaos


def test_five_million_readings_through_every_kind_of_fault(servers):
    with LocalStack(Connection(), "apache") as stack:
        result = run_chaos(stack, seed=0, seconds=14)
    assert result["duplicates"] > 0
    assert result.keys() >= {
        "kill_worker",
        "resume",
        "kill_monitor",
        "empty_redis",
        "restart_broker",
    }

"""Monitor processes on real Kafka and Redis."""

from contextlib import closing
from dataclasses import replace

import msgspec
import numpy as np

from hushmeter.kafka import topics
from hushmeter.kafka.clients import confirmed_sender, read_topic
from hushmeter.kafka.connection import Connection
from hushmeter.wire.alert import Alert
from hushmeter_cli.stack.local import LocalStack
from services.view.layout import redis_client
from services.view.reader import View
from tests.services.monitor.receiver import receiver
from tests.services.monitor.rig import feed, pick, records_of
from tests.support.waiting import wait_for


def send(connection, *items):
    with confirmed_sender(connection) as confirmed:
        for item in items:
            for topic, value in records_of(item):
                confirmed(topic, value)


def wait_for_windows(stack, view, count):
    def arrived():
        stack.check()
        summary = view.feeder("north")
        return summary and summary.latest.k == count

    wait_for(arrived)


def test_kills_a_second_monitor_and_lost_views_change_nothing(connection):
    windows, references = feed(900)
    windows.watts[[100, 500, 800]] -= 500_000
    topics.open_deployment(connection)
    # A Redis of its own, since it is emptied and killed.
    with (
        LocalStack(replace(connection, redis="", redis_password="")) as stack,
        closing(View(stack.connection)) as view,
        redis_client(stack.connection) as redis,
        receiver() as hook,
    ):
        environment = {"HUSHMETER_WEBHOOK_URL": hook.url, "HUSHMETER_STALL_AFTER": "never"}
        hook.status = 503
        first = stack.start_role("monitor", environment=environment)
        send(connection, (topics.REFERENCE, b"junk"), references, pick(windows, slice(300)))
        wait_for_windows(stack, view, 300)
        second = stack.start_role("monitor", environment=environment)
        wait_for(lambda: "another monitor" in second.log_path.read_text())
        first.kill()
        # As if the lease had run out.
        redis.delete(f"{connection.namespace}:monitor")
        hook.status = 200
        send(connection, pick(windows, slice(200, 600)))
        wait_for_windows(stack, view, 600)

        redis.flushall()
        wait_for_windows(stack, view, 600)
        stack.redis.child.kill()
        send(connection, pick(windows, slice(600, None)))
        wait_for(lambda: "cannot use Redis" in second.log_path.read_text())
        stack.redis.child.start()
        stack.redis.wait_ready()
        wait_for_windows(stack, view, 900)
        wait_for(lambda: len(hook.accepted) >= 6 and view.health().rejected)

        error_w = abs(windows.watts - references.watts)
        largest_kw = view.windows("north").max_abs_error_kw
        assert np.array_equal(largest_kw, np.maximum.accumulate(error_w) / 1000)
        second.stop()
        assert second.status == 0
        assert "hunter2" not in first.log_path.read_text() + second.log_path.read_text()
    said = [msgspec.json.decode(r.value, type=Alert) for r in read_topic(connection, topics.ALERTS)]
    assert [alert.state for alert in said] == ["firing", "resolved"] * 3
    assert [msgspec.convert(body, Alert) for body in hook.accepted] == said
    assert len(list(read_topic(connection, topics.REJECTED))) == 1


def test_the_lite_broker():
    windows, references = feed(60)
    windows.watts[-1] -= 500_000
    with LocalStack(Connection(), "lite") as stack, closing(View(stack.connection)) as view:
        stack.start_role("monitor")
        wait_for(view.progress)
        for start in range(0, 60, 20):
            rows = slice(start, start + 20)
            heard_ms = view.progress().heartbeat_ms
            wait_for(lambda heard_ms=heard_ms: view.progress().heartbeat_ms > heard_ms)
            send(stack.connection, pick(references, rows), pick(windows, rows))
            wait_for_windows(stack, view, start + 20)
        wait_for(lambda: view.progress().offsets[topics.ALERTS] == {0: 1})
        assert view.progress().offsets[topics.AGGREGATES] == {0: 3}

"""Webhooks and Alertmanager."""

import shutil
import subprocess
import time
from contextlib import closing
from types import SimpleNamespace

import msgspec
import pytest

from hushmeter.wire.alert import Alert
from hushmeter_cli.stack.ports import free_port
from services.monitor.alerts import alertmanager, delivery, poster
from services.monitor.alerts.outbox import PendingMessage
from services.monitor.settings import ALERTMANAGER, WEBHOOK, MonitorSettings
from tests.services.monitor.receiver import receiver
from tests.support.waiting import wait_for


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(poster, "_FIRST_RETRY_S", 0.02)
    monkeypatch.setattr(poster, "_LONGEST_RETRY_S", 0.1)


def message(target, name, revision=1, state="firing", severity="critical"):
    facts = {"meters": 300, "value": 600.0, "limit": 400.0, "unit": "kW", "message": "Too much."}
    about = {"kind": "overload", "severity": severity, "feeder": "<nörth>", "state": state}
    alert = Alert(id=name, revision=revision, time="2013-01-01T00:00:00Z", **about, **facts)
    return PendingMessage(target, f"{name}:{revision}", msgspec.json.encode(alert))


def client_for(target, **settings):
    return closing(delivery.Delivery(MonitorSettings(**settings), "grid").posters[target])


def test_a_webhook_is_retried_in_order_and_its_url_is_not_logged(caplog):
    with (
        receiver(503, 302, 200, 400) as hook,
        client_for(WEBHOOK, webhook_url=hook.url) as client,
    ):
        for name in "abc":
            client.add(message(WEBHOOK, name))
        wait_for(lambda: not client.waiting)
    tries = [(status, body["id"]) for status, _, body in hook.seen]
    assert tries == [(503, "a"), (302, "a"), (200, "a"), (400, "b"), (200, "c")]
    assert hook.seen[0][1]["Idempotency-Key"] == "a:1"
    assert hook.seen[0][1]["Authorization"] == "Basic dXNlcjpodW50ZXIy"
    assert client.take_finished() == {"a:1": True, "b:1": False, "c:1": True}
    text = "Critical: overload on &lt;nörth&gt; at 2013-01-01T00:00:00Z. Too much."
    assert hook.accepted[0]["text"] == text
    with client_for(WEBHOOK, webhook_url=hook.url) as client:
        client.add(message(WEBHOOK, "d"))
        wait_for(lambda: "cannot be reached" in caplog.text)
    assert "answered 503" in caplog.text
    assert "hunter2" not in caplog.text


def test_a_message_offered_again_just_after_its_delivery_is_not_repeated():
    with receiver() as hook, client_for(WEBHOOK, webhook_url=hook.url) as client:
        for name in "aab":
            client.add(message(WEBHOOK, name))
            wait_for(lambda: not client.waiting)
    assert [body["id"] for body in hook.accepted] == ["a", "b"]


def test_a_user_with_no_password_is_still_a_basic_login():
    with receiver() as hook:
        with client_for(WEBHOOK, webhook_url=hook.url.replace(":hunter2@", "@")) as client:
            client.add(message(WEBHOOK, "a"))
            wait_for(lambda: hook.accepted)
        assert hook.seen[0][1]["Authorization"] == "Basic dXNlcjo="


@pytest.fixture
def manager(tmp_path):
    """A real Alertmanager's poster, and a function that gives what its receiver has been told."""
    if not (program := shutil.which("prometheus-alertmanager") or shutil.which("alertmanager")):
        pytest.skip("needs Prometheus Alertmanager")
    address = f"127.0.0.1:{free_port()}"
    flags = [f"--web.listen-address={address}", "--cluster.listen-address=", "--storage.path=."]
    with receiver() as hook:
        (tmp_path / "config.yml").write_text(
            "route: {receiver: hook, group_wait: 1s, group_interval: 1s}\n"
            f"receivers: [{{name: hook, webhook_configs: [{{url: '{hook.url}'}}]}}]\n"
        )

        def told():
            alerts = [alert for body in hook.accepted for alert in body["alerts"]]
            assert all(alert["labels"]["feeder"] == "<nörth>" for alert in alerts)
            return list(dict.fromkeys((a["labels"]["severity"], a["status"]) for a in alerts))

        command = [program, "--config.file=config.yml", *flags]
        with (
            subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as server,
            client_for(ALERTMANAGER, alertmanager_url=f"http://{address}/") as client,
        ):
            yield client, told
            server.kill()


def test_alertmanager_tells_of_an_alert_that_is_over_as_soon_as_it_is_known(manager):
    client, told = manager
    client.add(message(ALERTMANAGER, "a"))
    client.add(message(ALERTMANAGER, "a", 2, "resolved"))
    wait_for(lambda: told() == [("critical", "firing"), ("critical", "resolved")])


def test_alertmanager_ends_an_alert_though_its_clock_is_behind(manager, monkeypatch):
    client, told = manager
    ahead = SimpleNamespace(time=lambda: time.time() + 2, monotonic=time.monotonic)
    monkeypatch.setattr(alertmanager, "time", ahead)
    client.add(message(ALERTMANAGER, "a"))
    wait_for(told)
    client.add(message(ALERTMANAGER, "a", 2, "resolved"))
    wait_for(lambda: ("critical", "resolved") in told())


def test_an_overload_that_becomes_sure_ends_as_a_warning(manager):
    client, told = manager
    client.add(message(ALERTMANAGER, "a", severity="warning"))
    wait_for(told)
    client.add(message(ALERTMANAGER, "a", 2))
    wait_for(lambda: set(told()[1:]) == {("critical", "firing"), ("warning", "resolved")})

"""Webhooks and Alertmanager."""

import json
import shutil
import subprocess
import urllib.request
from contextlib import closing, suppress

import msgspec
import pytest

from hushmeter.wire.alert import Alert
from hushmeter_cli.stack.ports import free_port
from services.monitor.alerts import delivery
from services.monitor.alerts.pending import PendingMessage
from services.monitor.settings import ALERTMANAGER, WEBHOOK, MonitorSettings
from tests.services.monitor.receiver import receiver
from tests.support.waiting import wait_for


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(delivery, "_FIRST_RETRY_S", 0.02)
    monkeypatch.setattr(delivery, "_LONGEST_RETRY_S", 0.1)


def message(target, name, revision=1, state="firing"):
    facts = {"meters": 300, "value": 600.0, "limit": 400.0, "unit": "kW", "message": "Too much."}
    about = {"kind": "overload", "severity": "critical", "feeder": "nörth", "state": state}
    alert = Alert(id=name, revision=revision, time="2013-01-01T00:00:00Z", **about, **facts)
    return PendingMessage(target, f"{name}:{revision}", msgspec.json.encode(alert))


def client_for(target, **settings):
    return closing(delivery.Delivery(MonitorSettings(**settings), "grid").clients[target])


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
    assert len(client.take_finished()) == 3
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


def test_alertmanager_sees_an_alert_fire_and_resolve(tmp_path):
    if not (program := shutil.which("prometheus-alertmanager") or shutil.which("alertmanager")):
        pytest.skip("needs Prometheus Alertmanager")
    (tmp_path / "config.yml").write_text("route: {receiver: none}\nreceivers: [{name: none}]\n")
    address = f"127.0.0.1:{free_port()}"
    flags = [f"--web.listen-address={address}", "--cluster.listen-address=", "--storage.path=."]

    def active():
        with suppress(OSError), urllib.request.urlopen(f"http://{address}/api/v2/alerts") as answer:
            return json.load(answer)

    command = [program, "--config.file=config.yml", *flags]
    with (
        subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as server,
        client_for(ALERTMANAGER, alertmanager_url=f"http://{address}/") as client,
    ):
        try:
            client.add(message(ALERTMANAGER, "a"))
            (alert,) = wait_for(active)
            assert alert["labels"]["alertname"] == "overload"
            assert (alert["labels"]["feeder"], alert["labels"]["deployment"]) == ("nörth", "grid")
            client.add(message(ALERTMANAGER, "a", 2, "resolved"))
            wait_for(lambda: active() == [])
        finally:
            server.kill()

"""Feeding one deployment more than once, and what the senders say about real homes."""

import json
from contextlib import closing

from hushmeter.kafka import topics
from hushmeter.units import format_time
from hushmeter_cli.run.waiting import end_feed, settle
from hushmeter_cli.stack.local import LocalStack
from services.view.reader import View
from tests.support.commands import hushmeter


def homes_file(path, first_s):
    rows = (
        f"h{home},{format_time(first_s + step * 300)},{300 + 7 * home + step}\n"
        for step in range(12)
        for home in range(12)
    )
    path.write_text("meter,time,watts\n" + "".join(rows))
    return path


def test_later_feeds_raise_no_false_alarm_and_a_stale_one_fails(connection, tmp_path):
    deployment = topics.open_deployment(connection, {"partitions": 1})
    fleet = ("simulate", "--meters", 300, "--steps", 400, "--json")
    with LocalStack(connection) as stack, closing(View(connection)) as view:
        stack.start_role("worker")
        stack.start_role("monitor", "--stall-after", "never", "--false-alarm-budget", "0.0001")
        firsts = []
        for flags in ("--seed", 1), ("--seed", 2), ("--seed", 3, "--start", "2017-08-01"):
            firsts.append(json.loads(hushmeter(connection, *fleet, *flags).stdout)["first"])
            end_feed(connection, deployment)
            settle(connection, view, stack.check)
        assert firsts == ["2017-08-01T00:00:00Z", "2017-08-02T09:20:00Z", "2017-08-01T00:00:00Z"]
        assert [a.kind for a in view.alerts(limit=None).items if a.severity != "info"] == []

    stale = homes_file(tmp_path / "2013.csv", 1_356_998_400)
    refused = hushmeter(connection, "replay", stale, "--key-file", tmp_path / "key", status=2)
    assert "nothing was sent" in refused.stderr

    recent = homes_file(tmp_path / "2017.csv", 1_502_064_000)
    header, *rows = recent.read_text().splitlines()
    recent.write_text("\n".join([f"{header},x", *(f"{row},{n}.5" for n, row in enumerate(rows))]))
    seeded = hushmeter(connection, "replay", recent, "--seed", 1)
    assert seeded.stderr.splitlines()[-1].startswith("WARNING, the total may be wrong")
    assert "take it off" in seeded.stderr and "true totals" in seeded.stdout


def test_weak_noise_on_real_homes_stays_off_given_servers(connection, tmp_path):
    homes = homes_file(tmp_path / "homes.csv", 1_502_064_000)
    weak = ("run", homes, "--fault", "weak-noise:size=1%")
    assert "almost bare" in hushmeter(connection, *weak, status=2).stderr
    assert topics.find_deployment(connection) is None
    told = " ".join(hushmeter(None, *weak, "--broker", "lite", "--no-references").stdout.split())
    assert "ε = 69.3" in told and "true totals" not in told

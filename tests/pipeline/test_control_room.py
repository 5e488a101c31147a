"""A register, head ends from a SCADA export, and results out again, on real Kafka and Redis."""

import csv
import json
import os
import subprocess
import sys
import time
from contextlib import closing

import pytest

from hushmeter.kafka import topics
from hushmeter.units import format_time, parse_time_s
from hushmeter_cli.flags.servers import connection_environment
from hushmeter_cli.run.waiting import end_feed, settle
from hushmeter_cli.stack.local import LocalStack
from services.view.reader import View
from tests.support.commands import hushmeter
from tests.support.waiting import wait_for

START_S = parse_time_s("2017-08-01")
REGISTER = "asset,parent,rating_kw\nfeeder-1,sub,600\nfeeder-2,sub,600\nsub,,{}\npump,,50\n"


@pytest.fixture
def grid(connection, tmp_path):
    (tmp_path / "assets.csv").write_text(REGISTER.format(700))
    deployment = topics.open_deployment(connection, {"partitions": 1})
    with LocalStack(connection) as stack, closing(View(connection)) as view:
        stack.start_role("worker")
        stack.start_role("monitor", "--stall-after=never", f"--feeder-file={tmp_path}/assets.csv")
        wait_for(view.progress)
        yield (
            view,
            lambda: (end_feed(connection, deployment), settle(connection, view, stack.check)),
        )


def test_a_substation_alerts_alone_and_an_edit_needs_no_restart(connection, grid, tmp_path):
    view, drain = grid
    surges = (f"--fault=surge:start=1d,for=1h,size=300kW,feeder=feeder-{n}" for n in (1, 2))
    flags = "--meters=400 --feeders=2 --steps=400 --feed=field:losses=0,sensor-error=0 --seed=1"
    hushmeter(connection, "simulate", *flags.split(), *surges)
    drain()
    overloads = [a for a in view.alerts(limit=None).items if a.kind == "overload"]
    assert [(alert.feeder, alert.severity) for alert in overloads] == [("sub", "critical")]

    out = tmp_path / "out"
    hushmeter(connection, "export", "--out", out, "--feeder=sub", "--start=2017-08-02T00:00Z")
    windows, (peak,) = (
        list(csv.DictReader((out / f"{n}.csv").open())) for n in ("aggregate", "peaks")
    )
    assert (len(windows), windows[0]["feeder"]) == (112, "sub")
    above = sum(float(window["load_kw"]) > 700 for window in windows)
    assert above and float(peak["hours_above_rating"]) == round(above / 12, 3)
    assert len((out / "bills.csv").read_text().splitlines()) == 401

    (tmp_path / "assets.csv").write_text(REGISTER.format(2000))
    wait_for(lambda: view.alerts(feeder="sub", state="withdrawn").total, 30)


def test_a_scada_export_becomes_interval_means(connection, grid, tmp_path):
    view, _ = grid
    # A sample every 70 s, 3 s off the grid. The pump steps up from 40 to 60 kW after an hour.
    times_s = range(START_S + 3, START_S + 7200, 70)
    rows = [
        f"{format_time(time_s)},{name},{kw}"
        for time_s in times_s
        for name, kw in (("pump", 40 + 20 * (time_s >= START_S + 3500)), ("SUB", 25_000), ("x", 1))
    ]
    (tmp_path / "scada.csv").write_text("\n".join(["time,feeder,value", *rows]))
    sent = hushmeter(connection, "head-end", tmp_path / "scada.csv", "--unit=kW", "--json")
    assert json.loads(sent.stdout)["unknown_ids"] == ["SUB", "x"]
    assert "'SUB' differs only in letter case from the asset 'sub'" in sent.stderr
    wait_for(lambda: (pump := view.feeder("pump")) and "overload" in pump.firing)
    loads_kw = view.windows("pump").load_kw.tolist()
    assert loads_kw == [40] * 11 + [pytest.approx(40 + 20 * 97 / 300, abs=1e-3)] + [60] * 12
    assert view.feeder("SUB").load_kw == 25_000


def test_a_snapshot_is_one_interval_and_the_future_is_refused(connection, grid, tmp_path):
    (path := tmp_path / "scada.csv").write_text(f"time,feeder,kW\n{format_time(START_S)},pump,7")
    assert "1 interval means" in hushmeter(connection, "head-end", path).stdout
    path.write_text(f"time,feeder,kW\n{format_time(int(time.time()) // 300 * 300 + 7200)},pump,7")
    assert "into the future" in hushmeter(connection, "head-end", path, status=2).stderr


def test_standard_input_is_sent_as_it_comes(connection, grid):
    view, _ = grid
    command = [sys.executable, "-m", "hushmeter_cli", "head-end", "--stamp=end"]
    env = os.environ | connection_environment(connection)
    with subprocess.Popen(command, stdin=subprocess.PIPE, env=env, text=True) as sender:
        print("time,feeder,kW", file=sender.stdin)
        for step, kw in enumerate([30, 35, 45], 1):
            print(f"{format_time(START_S + 300 * step)},pump,{kw}", file=sender.stdin, flush=True)
            wait_for(lambda kw=kw: (pump := view.feeder("pump")) and pump.load_kw == kw)
        sender.stdin.close()
    assert (sender.returncode, view.feeder("pump").first_time_s) == (0, START_S)

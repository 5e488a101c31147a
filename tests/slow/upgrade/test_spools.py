"""The key and the spools that release 1's meter wrote open whole."""

import json
import os
import socket
import sqlite3
import subprocess
import sys
from contextlib import closing

from producers.live.state_folder import open_spool

T = 1_704_067_200


def test_every_namespaces_readings_are_kept_with_one_value_for_an_interval(release1, tmp_path):
    state = tmp_path / "state"

    def meter(environment, samples, *flags):
        command = [sys.executable, "-P", "-m", "hushmeter_cli", "meter", "--meter-id", "A/1"]
        done = subprocess.run(
            [*command, "--state-dir", state, "--wait", "0s", *flags],
            input="".join(f"{T + seconds},{watts}\n" for seconds, watts in samples),
            env=os.environ | environment,
            capture_output=True,
            text=True,
        )
        assert done.returncode == ("--kafka" in flags), done.stderr
        return [json.loads(line)["watts"] for line in done.stdout.splitlines()]

    def old_messages(namespace):
        (path,) = state.glob(f"{namespace}.*.spool")
        with closing(sqlite3.connect(path)) as database:
            return [
                row[0] for row in database.execute("SELECT message FROM readings ORDER BY time_s")
            ]

    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        offline = ["--kafka", f"127.0.0.1:{held.getsockname()[1]}", "--interval"]
        sent = meter(release1, [(0, 10), (300, 20)], "--stdout", "--namespace", "north")
        meter(release1, [(600, 30)], *offline, "5m", "--namespace", "north")
        meter(release1, [(300, 999), (900, 40)], *offline, "5m", "--namespace", "east")
        meter(release1, [(0, 50)], *offline, "15m", "--namespace", "coarse")
    old = {name: old_messages(name) for name in ("north", "east", "coarse")}
    key = (state / "meter.key").read_bytes()

    assert meter({}, [(0, 1), (300, 2)], "--stdout", "--namespace", "new") == sent

    def unsent(namespace):
        with closing(open_spool(state, state / "meter.key", "A/1", namespace)) as spool:
            return spool.interval_s(), list(spool.unsent(9).values())

    assert unsent("north") == (300, old["north"][2:])
    # North had already sent a value for the interval on which the two disagree.
    assert unsent("east") == (300, [old["north"][1], old["east"][1]])
    assert unsent("coarse") == (900, old["coarse"])
    assert (state / "meter.key").read_bytes() == key
    assert len(list(state.glob("*.imported"))) == 3

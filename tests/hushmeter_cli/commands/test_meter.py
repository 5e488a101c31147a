import json
import os
import socket
import subprocess
import sys
from contextlib import closing

import pytest

from hushmeter import Meter
from hushmeter.kafka.clients import read_topic
from hushmeter.kafka.topics import READINGS_JSON, open_deployment
from hushmeter_cli.flags.servers import connection_environment
from producers.live.spool import Spool
from tests.support.waiting import wait_for

T = 1_704_067_200
TRUE_WATTS = [7_310_001, 7_310_002, 7_310_003]
LINES = "".join(f"{T + 900 * n},{watts}\n" for n, watts in enumerate(TRUE_WATTS))


def start(state, *flags, **environment):
    command = [sys.executable, "-m", "hushmeter_cli", "meter", "--meter-id", "A/17"]
    return subprocess.Popen(
        [*command, "--state-dir", str(state), *flags],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | environment,
    )


def expected(state):
    meter = Meter("A/17", key_file=state / "meter.key", interval_s=900)
    return [meter.privatise(T + 900 * n, watts) for n, watts in enumerate(TRUE_WATTS)]


def waiting(state, namespace):
    for path in state.glob("*.spool"):
        with closing(Spool(path, namespace)) as spool:
            return spool.waiting()
    return 0


@pytest.fixture
def dead_kafka():
    """An address that is ours, and where nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


def test_killed_in_an_outage_it_sends_the_same_values_later(connection, dead_kafka, tmp_path):
    open_deployment(connection, {"interval_s": 900})
    offline = ["--kafka", dead_kafka, "--namespace", connection.namespace, "--interval", "15m"]
    with start(tmp_path, *offline) as meter:
        meter.stdin.write(LINES)
        meter.stdin.flush()
        wait_for(lambda: waiting(tmp_path, connection.namespace) == 3)
        meter.kill()
    logs = ""
    for lines in ("", LINES):
        meter = start(tmp_path, **connection_environment(connection))
        logs += meter.communicate(lines)[1]
        assert meter.returncode == 0, logs
    records = list(read_topic(connection, READINGS_JSON))
    assert [json.loads(record.value) for record in records] == expected(tmp_path) * 2
    assert {record.key for record in records} == {b"A/17"}
    stored = b"".join(path.read_bytes() for path in tmp_path.iterdir()) + logs.encode()
    noisy = {reading["watts"] for reading in expected(tmp_path)}
    assert not any(b"%d" % watts in stored for watts in set(TRUE_WATTS) - noisy)


def test_it_takes_the_deployments_interval_and_sends_no_other(connection, dead_kafka, tmp_path):
    open_deployment(connection, {"interval_s": 900})
    online = connection_environment(connection)
    start(tmp_path / "a", **online).communicate(LINES)

    offline = ["--kafka", dead_kafka, "--namespace", connection.namespace, "--wait", "0s"]
    meter = start(tmp_path / "b", *offline, "--interval", "5m")
    assert "7 noisy readings are unsent" in meter.communicate(LINES)[1]
    assert meter.returncode == 1
    meter = start(tmp_path / "b", **online)
    assert "the deployment's interval is 15m" in meter.communicate("")[1]
    assert (meter.returncode, waiting(tmp_path / "b", connection.namespace)) == (2, 7)
    sent = [json.loads(record.value) for record in read_topic(connection, READINGS_JSON)]
    assert sent == expected(tmp_path / "a")


def test_printing_leaves_the_unsent_readings_unsent(dead_kafka, tmp_path):
    start(tmp_path, "--kafka", dead_kafka, "--interval", "15m", "--wait", "0s").communicate(LINES)
    printed = start(tmp_path, "--stdout").communicate(f"{T},5\n")[0]
    assert [json.loads(printed)] == expected(tmp_path)[:1]
    assert waiting(tmp_path, "hushmeter") == 3


def test_it_takes_no_seed(tmp_path):
    printed = []
    for state in (tmp_path / "a", tmp_path / "b"):
        meter = start(state, "--stdout", "--interval", "15m", HUSHMETER_SEED="1")
        printed.append(list(map(json.loads, meter.communicate(LINES)[0].splitlines())))
        assert printed[-1] == expected(state)
    assert printed[0] != printed[1]
    assert "unrecognized arguments" in start(tmp_path, "--seed", "1").communicate("")[1]

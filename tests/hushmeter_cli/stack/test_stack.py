import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
import redis

from hushmeter.errors import HushmeterError, InputError
from hushmeter.kafka.connection import Connection
from hushmeter_cli.stack import supervisor
from hushmeter_cli.stack.children import Children
from hushmeter_cli.stack.kafka_install import KafkaUnavailable, find_kafka
from hushmeter_cli.stack.local import LocalStack
from tests.support.waiting import alive, wait_for

PARENT = """
import signal, sys
from hushmeter.kafka.connection import Connection
from hushmeter_cli.stack.local import LocalStack
signal.signal(signal.SIGINT, signal.default_int_handler)
with LocalStack(Connection(), "lite") as stack:
    family = stack.children.start("family", ["sh", "-c", "sleep 300 & echo born; wait"])
    family.wait_until(family.last_lines)
    stack.redis.child.signal(signal.SIGSTOP)
    print(stack.folder.path, flush=True)
    sys.stdin.read()
    raise RuntimeError
"""


@pytest.fixture
def children(tmp_path):
    children = Children(tmp_path / "logs")
    yield children
    children.close()


@pytest.fixture
def programs(tmp_path, monkeypatch):
    """A machine with an empty cache, and with only the programs that the test writes."""
    folder = tmp_path / "bin"
    folder.mkdir()
    path = os.environ["PATH"]
    monkeypatch.setenv("PATH", str(folder))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("JAVA_HOME", raising=False)
    monkeypatch.delenv("KAFKA_HOME", raising=False)

    def write(**scripts):
        for name, script in scripts.items():
            (folder / name).write_text(f"#!/bin/sh\nPATH='{path}'\n{script}\n")
            (folder / name).chmod(0o755)

    return write


JAVA_17 = "echo 'openjdk version \"17.0.1\"' >&2"


@pytest.mark.parametrize("ending", [None, signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_nothing_outlives_the_parent(ending):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", PARENT], text=True, **pipes) as parent:
        folder = Path(parent.stdout.readline().strip())
        family = psutil.Process(parent.pid).children(recursive=True)
        assert len(family) == 5
        assert (folder / "logs").is_dir()
        if ending:
            parent.send_signal(ending)
            parent.wait()
    wait_for(lambda: not alive(family) and not folder.exists())


def test_servers_are_on_loopback_and_redis_has_a_password_that_no_one_sees():
    with LocalStack(Connection(), "lite") as stack:
        assert set(stack.pids()) == {"kafka", "redis"}
        for child in stack.children.all:
            process = psutil.Process(child.pid)
            assert {c.laddr.ip for c in process.net_connections()} == {"127.0.0.1"}
            seen = " ".join(process.cmdline()) + child.log_path.read_text()
            assert stack.connection.redis_password not in seen
        assert redis.from_url(stack.connection.redis_url()).ping()
        with pytest.raises(redis.AuthenticationError):
            redis.from_url(stack.connection.redis).ping()


def test_given_servers_are_used_and_none_is_started(connection):
    with LocalStack(connection) as stack:
        assert (stack.connection, stack.pids()) == (connection, {})


def test_check_reports_only_a_death_that_was_not_asked_for():
    with LocalStack(Connection(), "lite") as stack:
        stack.redis.child.kill()
        stack.children.start("simulate", ["true"]).wait()
        stack.check()
        stack.children.start("worker", ["sh", "-c", "echo last words; exit 3"]).wait()
        with pytest.raises(HushmeterError, match=r"(?s)worker exited with status 3.*last words"):
            stack.check()


def test_a_child_sees_none_of_the_parents_settings(children, tmp_path, monkeypatch):
    monkeypatch.setenv("HUSHMETER_INTERVAL", "1m")
    monkeypatch.chdir(tmp_path)
    Path("hushmeter.toml").write_text("partitions = 3\n")
    script = "env | grep ^HUSHMETER_; cat hushmeter.toml 2>/dev/null"
    child = children.start("role", ["sh", "-c", script], {"HUSHMETER_NAMESPACE": "n"})
    child.wait()
    assert child.last_lines() == ["HUSHMETER_NAMESPACE=n"]


def test_a_paused_child_is_stopped_politely(children):
    child = children.start("role", ["sleep", "300"])
    child.signal(signal.SIGSTOP)
    child.stop()
    assert child.status == -signal.SIGTERM


@pytest.mark.parametrize(
    ("scripts", "cause"),
    [
        ({}, "Java is not installed"),
        ({"java": "echo 'java version \"1.8.0\"' >&2"}, "Java 8 is too old"),
        ({"java": JAVA_17}, "Maven is not installed"),
        ({"java": JAVA_17, "mvn": "exit 1"}, "Maven could not fetch"),
    ],
)
def test_without_apache_kafka_auto_is_lite_and_says_why(programs, caplog, scripts, cause):
    programs(**scripts)
    with LocalStack(Connection()) as stack:
        stack.check()
    assert stack.broker == "lite"
    (line,) = [message for message in caplog.messages if "throwaway" in message]
    assert cause in line
    with (
        pytest.raises(KafkaUnavailable, match="install Java 17"),
        LocalStack(Connection(), "apache"),
    ):
        pass


def test_concurrent_callers_fetch_once(programs, children, tmp_path):
    fetch = 'cd "$(dirname "$4")"; mkdir libs; sleep 0.1; touch libs/kafka_2.13-4.4.0.jar'
    programs(java=JAVA_17, mvn=f"echo fetched >> {tmp_path}/calls; {fetch}")
    with ThreadPoolExecutor() as pool:
        (install,) = set(pool.map(find_kafka, [children] * 3))
    assert install.libs.is_relative_to(tmp_path / "cache")
    assert (tmp_path / "calls").read_text() == "fetched\n"
    assert not children.all


def test_kafka_home_comes_first_and_must_be_right(programs, children, tmp_path, monkeypatch):
    programs(java=JAVA_17)
    monkeypatch.setenv("KAFKA_HOME", str(tmp_path))
    with pytest.raises(InputError, match="holds no Apache Kafka 4"), LocalStack(Connection()):
        pass
    (tmp_path / "libs").mkdir()
    (tmp_path / "libs" / "kafka_2.13-4.1.0.jar").touch()
    assert find_kafka(children).libs == tmp_path / "libs"


def test_restarts_slow_down_until_a_child_has_run_steadily(children):
    child = children.start("role", ["false"])
    keeper = supervisor.Supervisor([child])

    def delay_s(ran_s):
        child.wait()
        child.started_s, pid, waited_s = -ran_s, child.pid, 0
        keeper.tend(0)
        while child.pid == pid:
            waited_s += 0.5
            keeper.tend(waited_s)
        return waited_s

    assert [delay_s(1) for _ in range(8)] == [0.5, 1, 2, 4, 8, 16, 30, 30]
    assert delay_s(supervisor.STEADY_S) == 0.5


def test_a_large_log_is_set_aside(children, monkeypatch):
    monkeypatch.setattr(supervisor, "MAX_LOG_BYTES", 3)
    child = children.start("role", ["sh", "-c", "echo early; sleep 300"])
    child.wait_until(child.last_lines)
    supervisor.Supervisor([child]).tend(time.monotonic())
    assert child.log_path.read_text() == ""
    assert child.log_path.with_name("role.log.1").read_text() == "early\n"

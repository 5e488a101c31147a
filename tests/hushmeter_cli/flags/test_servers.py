import argparse
import json
import socket
import stat
from contextlib import closing

import pytest

from hushmeter.errors import HushmeterError, InputError
from hushmeter.kafka.connection import Connection, KafkaSecurity
from hushmeter_cli.flags.servers import add_server_flags, connection_environment, connection_from
from hushmeter_cli.settings import parse_settings
from hushmeter_cli.stack import data_folder
from hushmeter_cli.stack.data_folder import DataFolder, Endpoints
from tests.support.secure_servers import write_certificate

ENDPOINTS = Endpoints("127.0.0.1:1", "redis://:pw@127.0.0.1:2", "http://127.0.0.1:3", "grid")


def parse(*argv):
    parser = argparse.ArgumentParser()
    add_server_flags(parser, kafka=True, redis=True)
    return connection_from(parse_settings(parser, [str(word) for word in argv]))


def test_a_child_gets_the_same_connection_from_its_environment(tmp_path, monkeypatch):
    certificate, key = write_certificate(tmp_path)
    security = KafkaSecurity(True, certificate, certificate, key, "PLAIN", "ann", "one")
    connection = Connection(
        "localhost:1", "rediss://localhost:2", "n", security, "two", certificate
    )
    for name, value in connection_environment(connection).items():
        monkeypatch.setenv(name, value)
    assert parse() == connection


def test_a_password_file_wins_and_a_bad_one_is_not_quoted(tmp_path, monkeypatch):
    monkeypatch.setenv("HUSHMETER_REDIS_PASSWORD", "other")
    (tmp_path / "file").write_text("two words\r\n")
    assert parse("--redis-password-file", tmp_path / "file").redis_password == "two words"
    with pytest.raises(InputError, match="No such file") as raised:
        parse("--kafka-password-file", "s3cret")
    assert "s3cret" not in str(raised.value)


def test_data_dir_finds_a_stack_only_while_it_is_ready(tmp_path):
    with closing(DataFolder(tmp_path)) as folder:
        with pytest.raises(HushmeterError, match="not ready yet"):
            parse("--data-dir", tmp_path)
        folder.publish(ENDPOINTS)
        assert stat.S_IMODE(folder.endpoints_path.stat().st_mode) == 0o600
        assert parse("--data-dir", tmp_path) == Connection(ENDPOINTS.kafka, ENDPOINTS.redis, "grid")
        assert parse("--data-dir", tmp_path, "--namespace", "own").namespace == "own"
        with pytest.raises(InputError, match="leave out one"):
            parse("--data-dir", tmp_path, "--kafka", "127.0.0.1:9")
        stale = folder.endpoints_path.read_bytes()
    folder.endpoints_path.write_bytes(stale)
    with pytest.raises(InputError, match="no stack is running"):
        parse("--data-dir", tmp_path)
    with closing(DataFolder(tmp_path)):
        assert not folder.endpoints_path.exists()


def test_a_folder_serves_one_stack_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(data_folder, "_LOCK_WAIT_S", 0)
    with closing(DataFolder(tmp_path)) as folder:
        folder.publish(ENDPOINTS)
        with pytest.raises(InputError, match="another hushmeter stack"):
            DataFolder(tmp_path)
        assert folder.endpoints_path.exists()


def test_a_folder_keeps_its_password_and_its_ports_while_they_are_free(tmp_path):
    with closing(DataFolder(tmp_path)) as first:
        kept, lost = first.port("kept"), first.port("lost")
    with closing(DataFolder(tmp_path)) as second, socket.create_server(("127.0.0.1", lost)):
        assert second.redis_password == first.redis_password
        assert second.port("kept") == kept
        assert second.port("lost") not in (kept, lost)


def test_two_folders_never_get_one_port_though_no_server_has_started(tmp_path):
    with closing(DataFolder(tmp_path / "a")) as first, closing(DataFolder(tmp_path / "b")) as other:
        port = first.port("http")
        assert other.port("http", preferred=port) != port
        assert first.port("http") == port
        socket.create_server(("127.0.0.1", port)).close()


@pytest.mark.parametrize(("state", "cause"), [({"version": 2}, "upgrade"), ([], "damaged")])
def test_a_folder_that_cannot_be_read_is_left_alone(tmp_path, state, cause):
    (tmp_path / "stack.json").write_text(json.dumps(state))
    with pytest.raises(InputError, match=cause):
        DataFolder(tmp_path)
    assert json.loads((tmp_path / "stack.json").read_text()) == state

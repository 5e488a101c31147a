import argparse
import csv
import json
import os
import re
import subprocess
import sys
from contextlib import closing

import pytest

from hushmeter_cli.flags.serve import add_serve_flags, address_from, serve_environment
from hushmeter_cli.flags.servers import connection_environment
from hushmeter_cli.main import main
from services.web.address import Address
from tests.services.web.rig import TOKEN, Site


@pytest.fixture
def command(empty, monkeypatch, capsys, tmp_path):
    """Run `hushmeter` against the test's Redis: (status, output, errors)."""
    monkeypatch.chdir(tmp_path)
    # `main` would point the root logger at this test's captured stream for good.
    monkeypatch.setattr("logging.basicConfig", lambda **_: None)
    for name, value in connection_environment(empty).items():
        monkeypatch.setenv(name, value)
    return lambda *words: (main(words), *capsys.readouterr())


def test_bills_in_each_format_and_repriced(grid, command, tmp_path):
    grid.bill("=1+1", readings=100, watts=1200)
    grid.bill("A17", period="2024-04")
    assert [bill["period"] for bill in json.loads(command("bills", "--json")[1])] == [
        "2024-04",
        "2024-05",
        "2024-05",
    ]
    assert re.search(r"A17 +2024-05 +12/100 +1.000 .* 88 missing", command("bills")[1])

    (tmp_path / "flat.toml").write_text('currency = "GBP"\nprice_per_kwh = 0.25\n')
    _, out, _ = command("bills", "--period", "2024-05", "--format", "csv", "--tariff", "flat.toml")
    rows = csv.DictReader(out.splitlines())
    assert [(row["meter"], row["cost"]) for row in rows] == [("'=1+1", "2.50"), ("A17", "0.25")]

    _, out, _ = command("bills", "--meter", "=1+1", "--format", "json")
    assert [bill["energy_kwh"] for bill in json.loads(out)] == [10]
    assert command("bills", "--meter", "nobody")[0] == 2


def test_bills_from_an_empty_redis_fail_rather_than_print_nothing(command):
    status, out, errors = command("bills")
    assert (status, out) == (1, "")
    assert "holds no results" in errors


def test_serve_says_in_one_line_why_it_cannot_start(command, monkeypatch):
    def refusal(*words):
        status, _, errors = command("serve", *words)
        assert errors.count("\n") == 1
        return status, errors

    with closing(Address(port=0).listen()) as taken:
        port = taken.getsockname()[1]
        status, line = refusal("--port", str(port))
    assert (status, f"port {port} on 127.0.0.1 is in use" in line) == (1, True)

    # So that nothing can listen beyond loopback, even if the check under test is broken.
    monkeypatch.setattr(Address, "listen", lambda _: pytest.fail("it tried to listen"))
    status, line = refusal("--host", "0.0.0.0")
    assert (status, "needs a token" in line) == (2, True)
    status, line = refusal("--token-file", TOKEN)
    assert (status, "--token-file" in line, TOKEN in line) == (2, True, False)
    monkeypatch.setenv("HUSHMETER_REDIS_PASSWORD", "wrong")
    status, line = refusal()
    assert (status, "password" in line) == (1, True)


def test_a_child_serves_as_the_flags_say_and_stops_with_a_stream_open(grid, tmp_path):
    (tmp_path / "token").write_text(f"{TOKEN}\n")
    parser = argparse.ArgumentParser()
    add_serve_flags(parser)
    args = parser.parse_args(["--port", "0", "--token-file", str(tmp_path / "token")])
    settings = os.environ | connection_environment(grid.connection) | serve_environment(args)
    words = [sys.executable, "-m", "hushmeter_cli", "serve"]
    with subprocess.Popen(words, env=settings, stderr=subprocess.PIPE, text=True) as child:
        try:
            assert address_from(args).url in child.stderr.readline()
            site = Site(args.port)
            assert site.get("/metrics").status == 401
            with site.open("/api/v1/events", {"Authorization": f"Bearer {TOKEN}"}) as stream:
                assert stream.status == 200
                child.terminate()
                assert (child.wait(20), child.stderr.read()) == (0, "")
        finally:
            child.kill()

"""The tutorial and the README's "Use it" work as typed, in order, and print what they show."""

import json
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack, suppress

import pytest

from tests.support.manual import ROOT, blocks, readers_environment
from tests.support.waiting import wait_for

DASHBOARD = "http://127.0.0.1:8470"


class Terminals:
    """A reader's terminals, in a folder that has the examples. `up` gets one of its own."""

    def __init__(self, folder, scope):
        self.folder, self._scope, self._url = folder, scope, DASHBOARD
        self._options = {"cwd": folder, "env": readers_environment(folder), "text": True}
        shutil.copytree(ROOT / "examples", folder / "examples")

    def type(self, command, program=("bash", "-eo", "pipefail", "-c")):
        if command.startswith("hushmeter up"):
            return self._start_stack(command)
        line = [*program, command.replace(DASHBOARD, self._url)]
        done = subprocess.run(line, capture_output=True, **self._options)
        assert done.returncode == 0, f"{command}\n{done.stderr}"
        return done.stdout + done.stderr

    def _start_stack(self, command):
        # The default port may be taken on this machine.
        line = ["bash", "-c", f"HUSHMETER_PORT=0 exec {command}"]
        up = self._scope.enter_context(
            subprocess.Popen(line, stdout=subprocess.PIPE, **self._options)
        )
        self._scope.callback(up.terminate)
        printed = up.stdout.readline() + up.stdout.readline()
        (endpoints,) = self.folder.glob("*/endpoints.json")
        self._url = json.loads(endpoints.read_text())["http"]
        return printed.replace(self._url, DASHBOARD)


@pytest.fixture
def terminals(servers, tmp_path):
    with ExitStack() as scope:
        yield Terminals(tmp_path, scope)


def shows(printed, shown, varies):
    """Whether the pieces of `shown` between its dots are in `printed`, in order."""

    def plain(text):
        return " ".join((re.sub(r"-?\d[\d.]*", "0", text) if varies else text).split())

    pieces = (re.escape(plain(piece)) for piece in shown.split("..."))
    return re.search(".*".join(pieces), plain(printed))


def test_the_tutorial(terminals):
    install, *steps = blocks((ROOT / "docs/tutorial.md").read_text())
    assert "pip install" in install[2] and len(steps) > 12
    for (language, _, command), (_, note, shown) in zip(steps[::2], steps[1::2], strict=True):
        program = {"program": (sys.executable, "-c")} if language == "python" else {}
        if command.startswith(("curl", "hushmeter bills")):
            # Results follow the readings by a few seconds.
            with suppress(AssertionError):
                wait_for(lambda c=command, s=shown, v=note: shows(terminals.type(c), s, v))
        printed = terminals.type(command, **program)
        assert shows(printed, shown, note == "varies"), printed


def test_the_readmes_first_steps(terminals):
    ((_, _, text), *_) = blocks((ROOT / "README.md").read_text().split("## Use it")[1])
    install, *lines, bills = (line.partition(" #")[0] for line in text.splitlines())
    assert install == "pip install ."
    for line in lines:
        terminals.type(line)
    wait_for(lambda: "A17" in terminals.type(bills))
    assert (terminals.folder / "results/report.html").exists()

"""`hushmeter up` as a user runs it."""

import json
import os
import subprocess
import sys
import urllib.request
from contextlib import contextmanager

import psutil

from tests.support.waiting import alive, wait_for

HUSHMETER = [sys.executable, "-P", "-m", "hushmeter_cli"]


@contextmanager
def lasting_stack(folder, *flags, environment=None):
    """The process and the endpoints of a ready stack in `folder`/data, killed on leaving."""
    endpoints, log = folder / "data" / "endpoints.json", folder / "up.log"
    command = [*HUSHMETER, "up", "--data-dir", "data", *flags]
    env = os.environ | {"HUSHMETER_PORT": "0"} | (environment or {})
    with (
        log.open("a") as output,
        subprocess.Popen(command, cwd=folder, env=env, stdout=output, stderr=output) as up,
    ):
        try:
            wait_for(lambda: endpoints.exists() or up.poll() is not None)
            assert up.poll() is None, log.read_text()
            yield up, json.loads(endpoints.read_text())
        finally:
            up.kill()


def role_process(up, word):
    """The child of `up` that has an argument ending in `word`, if any."""
    for child in alive(psutil.Process(up.pid).children()):
        if any(argument.endswith(word) for argument in child.cmdline()):
            return child
    return None


def get(url, token=""):
    """The JSON at `url`, or None unless the answer is 200."""
    request = urllib.request.Request(url, headers={"Authorization": f"Bearer {token}"})
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(request, timeout=10) as response:
            return json.load(response)
    except OSError:
        return None

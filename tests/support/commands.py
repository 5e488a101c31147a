"""Calling the `hushmeter` command."""

import os
import subprocess
import sys

from hushmeter_cli.flags.servers import connection_environment


def hushmeter(connection, *words, status=0):
    """Run a command against `connection`, or with no servers given, and check its exit status."""
    done = subprocess.run(
        [sys.executable, "-m", "hushmeter_cli", *map(str, words)],
        env=os.environ | (connection_environment(connection) if connection else {}),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done

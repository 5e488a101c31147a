"""A process that outlives its parent just long enough to clean up after it.

It leads the process group of the parent's other children. Once the parent has gone, however that
came about, it kills the group and deletes the paths in its arguments. It is run as a script and
imports nothing of hushmeter.
"""

import os
import select
import shutil
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

_REMOVAL_ATTEMPTS = 20


def guard(parent: int, paths: list[Path]) -> None:
    """Wait for the end of `parent`, then clean up."""
    # An orphaned group with a paused member is sent SIGHUP.
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    # Standard input closes with the parent, unless a fork of the parent still holds the pipe.
    while os.getppid() == parent and not select.select([sys.stdin], [], [], 0.5)[0]:
        pass
    group = os.getpid()
    # A group's leader cannot leave it, so a fork does the work from outside.
    if os.fork():
        return
    os.setsid()
    with suppress(ProcessLookupError):
        os.killpg(group, signal.SIGKILL)
    # A dying server may yet create a file.
    for _ in range(_REMOVAL_ATTEMPTS):
        for path in paths:
            shutil.rmtree(path, ignore_errors=True)
            with suppress(OSError):
                path.unlink()
        if not any(path.exists() for path in paths):
            return
        time.sleep(0.1)


if __name__ == "__main__":
    guard(int(sys.argv[1]), [Path(text) for text in sys.argv[2:]])

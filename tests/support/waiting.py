"""Waiting for other processes."""

import time
from contextlib import suppress

import psutil


def wait_for(condition, timeout_s=90, tend=lambda: None, pause_s=0.05):
    """The first true value of `condition()`, calling `tend()` between tries."""
    deadline_s = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline_s, f"still waiting after {timeout_s} s"
        tend()
        time.sleep(pause_s)
    return value


def alive(processes):
    """Those of psutil's `processes` that have not ended."""
    left = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                left.append(process)
    return left

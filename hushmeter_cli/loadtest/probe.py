"""Watches a stack under load: when each window reaches the view, the lag, and each role's costs."""

import os
import threading
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Self

import numpy as np
import psutil
from numpy.typing import NDArray

from hushmeter.errors import ServerError
from hushmeter_cli.stack.local import LocalStack
from services.view.reader import View

_POLL_S = 0.02
_POLLS_PER_SAMPLE = 25


class Probe:
    """An observer of a stack, which polls from a thread while its `with` block lasts."""

    def __init__(self, stack: LocalStack, view: View) -> None:
        self._view = view
        roles = stack.pids() | {"producer": [os.getpid()]}
        self._roles = {role: list(map(psutil.Process, pids)) for role, pids in roles.items()}
        # A worker's gateway is its child process.
        if gateways := [child for w in self._roles.get("worker", ()) for child in w.children()]:
            self._roles["gateway"] = gateways
        # The fleet's newest window, and the wall time at which the monitor wrote it.
        self._seen: list[tuple[int, float]] = []
        self.peak_lag_records: Counter[str] = Counter()
        self.peak_memory_mb: dict[str, float] = {}
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._poll)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join()

    @property
    def newest_time_s(self) -> int:
        """The start of the fleet's newest window in the view; 0 before the first."""
        return self._seen[-1][0] if self._seen else 0

    def arrivals_s(self, times_s: NDArray[np.int64]) -> NDArray[np.float64]:
        """When the windows at `times_s`, all seen by now, were in the view; at most a poll late."""
        seen_times_s, written_s = np.array(self._seen).T
        arrivals: NDArray[np.float64] = written_s[np.searchsorted(seen_times_s, times_s)]
        return arrivals

    def cpu_s(self) -> dict[str, float]:
        """The processor time that each role has used so far."""
        return {role: sum(sum(p.cpu_times()[:2]) for p in ps) for role, ps in self._roles.items()}

    def processes(self, role: str) -> int:
        """How many processes have this role."""
        return len(self._roles[role])

    def sample(self) -> None:
        """Note the lag and the memory now."""
        for role, processes in self._roles.items():
            largest_mb = max(map(peak_memory_mb, processes))
            self.peak_memory_mb[role] = max(self.peak_memory_mb.get(role, 0), largest_mb)
        health = self._view.health()
        if health.streams and health.monitor:
            self.peak_lag_records |= Counter(
                gateway=health.streams.gateway_lag_records,
                worker=sum(shard.lag_records for shard in health.streams.shards),
                monitor=health.monitor.lag_records,
            )

    def _poll(self) -> None:
        polls = 0
        while not self._stopping.is_set():
            # A server or role that has gone is reported by whoever waits for it.
            with suppress(ServerError, psutil.Error):
                progress = self._view.progress()
                if (
                    progress
                    and progress.fleet_applied_ms
                    and (progress.fleet_time_s or 0) > self.newest_time_s
                ):
                    self._seen.append(
                        (progress.fleet_time_s or 0, progress.fleet_applied_ms / 1000)
                    )
                if polls % _POLLS_PER_SAMPLE == 0:
                    self.sample()
            polls += 1
            time.sleep(_POLL_S)


def peak_memory_mb(process: psutil.Process) -> float:
    """The kernel's record of the peak where it keeps one, else the memory in use now."""
    with suppress(OSError, IndexError):
        return (
            int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0])
            * 1024
            / 1e6
        )
    return process.memory_info().rss / 1e6

"""Child processes that log to files and never outlive this process."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from hushmeter.errors import HushmeterError

STOP_TIMEOUT_S = 20
START_TIMEOUT_S = 120
_TAIL_BYTES = 8192


class Child:
    """One program, which can be started again after it ends."""

    def __init__(
        self, role: str, log_path: Path, command: Sequence[str], env: Mapping[str, str], group: int
    ) -> None:
        self.role = role
        self.log_path = log_path
        self.name = log_path.stem
        self._command, self._env, self._group = command, env, group
        self.start()

    def start(self) -> None:
        """Start the program. Its log is appended to."""
        with self.log_path.open("ab") as log:
            self._process = subprocess.Popen(
                self._command,
                env=self._env,
                # Away from any hushmeter.toml.
                cwd=self.log_path.parent,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                process_group=self._group,
            )
        self.started_s = time.monotonic()
        self.dismissed = False

    @property
    def pid(self) -> int:
        """The id of the latest process."""
        return self._process.pid

    @property
    def status(self) -> int | None:
        """The exit status, negative for a signal; None while it runs."""
        return self._process.poll()

    @property
    def running(self) -> bool:
        """Whether the process exists, paused or not."""
        return self.status is None

    def signal(self, number: int) -> None:
        """Send a signal. An end that is asked for in this way is not a failure."""
        if number in (signal.SIGKILL, signal.SIGTERM, signal.SIGINT):
            self.dismissed = True
        self._process.send_signal(number)

    def wait(self, timeout_s: float | None = None) -> int | None:
        """Wait for the end, and give `status`."""
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(timeout_s)
        return self.status

    def kill(self) -> None:
        """End it at once."""
        self.signal(signal.SIGKILL)
        self.wait()

    def stop(self, timeout_s: float = STOP_TIMEOUT_S) -> None:
        """Ask it to end, and kill it if it has not after `timeout_s`."""
        stop_together([self], timeout_s)

    def last_lines(self, count: int = 8) -> list[str]:
        """The end of the log, without Java's stack frames."""
        try:
            with self.log_path.open("rb") as log:
                log.seek(max(0, log.seek(0, os.SEEK_END) - _TAIL_BYTES))
                lines = log.read().decode(errors="replace").splitlines()
        except FileNotFoundError:
            return []
        return [line for line in lines if line.strip() and not line.startswith("\t")][-count:]

    def ending(self) -> str:
        """How it ended, in words."""
        status = self.status or 0
        how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
        return f"{self.name} {how}"

    def failure(self, what: str | None = None) -> HushmeterError:
        """An error that says `what` happened, by default how it ended, and quotes the log."""
        message = what or self.ending()
        if lines := self.last_lines():
            message = "\n  ".join([f"{message}; its log ends:", *lines])
        return HushmeterError(message)

    def wait_until(self, ready: Callable[[], bool], timeout_s: float = START_TIMEOUT_S) -> None:
        """Wait for `ready()`, and raise if the process ends or takes too long."""
        deadline_s = time.monotonic() + timeout_s
        while self.running:
            if ready():
                return
            if time.monotonic() > deadline_s:
                raise self.failure(f"{self.name} was not ready after {timeout_s:g} s")
            time.sleep(0.02)
        raise self.failure()


def stop_together(children: Sequence[Child], timeout_s: float = STOP_TIMEOUT_S) -> None:
    """Ask all `children` to end, paused ones too, and kill those left after `timeout_s`."""
    for child in children:
        child.signal(signal.SIGTERM)
        child.signal(signal.SIGCONT)
    deadline_s = time.monotonic() + timeout_s
    for child in children:
        child.wait(max(0, deadline_s - time.monotonic()))
        child.kill()


class Children:
    """A process group that ends with this process, even if this process is killed.

    After such a kill the `temporary` paths are deleted too, and the file descriptors in `locks`
    stay open until they are. Being a group of its own, it does not get the terminal's Ctrl-C.
    """

    def __init__(
        self, log_dir: Path, temporary: Sequence[Path] = (), locks: Sequence[int] = ()
    ) -> None:
        log_dir.mkdir(mode=0o700, exist_ok=True)
        self.log_dir = log_dir
        self.all: list[Child] = []
        script = Path(__file__).with_name("guardian.py")
        self._guardian = subprocess.Popen(
            [sys.executable, "-I", "-S", script, str(os.getpid()), *temporary],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=locks,
            process_group=0,
        )

    def start(
        self, role: str, command: Sequence[str], environment: Mapping[str, str] | None = None
    ) -> Child:
        """Start `command` with no HUSHMETER_* variables but those in `environment`."""
        count = sum(child.role == role for child in self.all)
        log_path = self.log_dir / (f"{role}-{count + 1}.log" if count else f"{role}.log")
        env = {key: value for key, value in os.environ.items() if not key.startswith("HUSHMETER_")}
        child = Child(role, log_path, command, {**env, **(environment or {})}, self._guardian.pid)
        self.all.append(child)
        return child

    def close(self) -> None:
        """Kill whatever is left, the children's children too."""
        if self._guardian.returncode is not None:
            return
        # macOS refuses to signal a group of zombies.
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._guardian.pid, signal.SIGKILL)
        for child in self.all:
            child.kill()
        self._guardian.communicate()

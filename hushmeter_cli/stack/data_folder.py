"""A stack's data folder: its lock, its version, and what stays the same over a restart."""

import fcntl
import os
import secrets
import time
from pathlib import Path

import msgspec

from hushmeter.errors import HushmeterError, InputError
from hushmeter_cli.stack.ports import PortReservations

FOLDER_VERSION = 1
_STATE = "stack.json"
_ENDPOINTS = "endpoints.json"
_LOCK = "stack.lock"
# The lock can be held briefly with no stack running: by a killed stack whose processes are still
# ending, or by a command that is testing it.
_LOCK_WAIT_S = 2


class Endpoints(msgspec.Struct, frozen=True):
    """The addresses of a running stack. The Redis URL holds the password."""

    kafka: str
    redis: str
    http: str
    namespace: str
    version: int = FOLDER_VERSION


class _FolderVersion(msgspec.Struct):
    """The one field of stack.json that every release can read."""

    version: int


class _FolderState(_FolderVersion):
    """The content of stack.json."""

    redis_password: str
    ports: dict[str, int]


class DataFolder:
    """A folder that this process alone uses, until `close`."""

    def __init__(self, path: Path) -> None:
        self.path = path.expanduser().resolve()
        self.endpoints_path = self.path / _ENDPOINTS
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            self.lock = os.open(self.path / _LOCK, os.O_RDWR | os.O_CREAT, 0o600)
        except OSError as error:
            cause = "it is a file" if self.path.is_file() else error.strerror
            raise InputError(f"cannot use {path} as the data folder: {cause}") from None
        try:
            self._take_lock()
            self._state = self._read_state()
            self.endpoints_path.unlink(missing_ok=True)
            self._save()
        except BaseException:
            os.close(self.lock)
            raise
        self.redis_password = self._state.redis_password
        self._ports = PortReservations()

    def subfolder(self, name: str) -> Path:
        """A subfolder that only the owner can enter, created if need be."""
        (self.path / name).mkdir(mode=0o700, exist_ok=True)
        return self.path / name

    def port(self, name: str, preferred: int | None = None) -> int:
        """Reserve a free port: the one that `name` had last time, else `preferred`, else any."""
        ports = self._state.ports
        wanted = filter(None, (ports.get(name), preferred))
        ports[name] = self._ports.reserve(wanted, taken=ports.values())
        self._save()
        return ports[name]

    def publish(self, endpoints: Endpoints) -> None:
        """Write endpoints.json, which tells other commands that the stack is ready."""
        _write_private(self.endpoints_path, endpoints)

    def close(self) -> None:
        """Withdraw the endpoints and release the folder and its ports."""
        self._ports.close()
        self.endpoints_path.unlink(missing_ok=True)
        os.close(self.lock)

    def _take_lock(self) -> None:
        deadline_s = time.monotonic() + _LOCK_WAIT_S
        while not _try_lock(self.lock, fcntl.LOCK_EX):
            if time.monotonic() > deadline_s:
                raise InputError(f"another hushmeter stack is running in {self.path}")
            time.sleep(0.05)

    def _read_state(self) -> _FolderState:
        path = self.path / _STATE
        if not path.exists():
            return _FolderState(FOLDER_VERSION, secrets.token_hex(24), {})
        try:
            version = msgspec.json.decode(path.read_bytes(), type=_FolderVersion).version
            if version == FOLDER_VERSION:
                return msgspec.json.decode(path.read_bytes(), type=_FolderState)
        except msgspec.DecodeError as error:
            raise InputError(
                f"{path} is damaged ({error}); delete it, which loses no readings"
            ) from None
        raise InputError(
            f"{self.path} has version {version}, and this hushmeter reads only version "
            f"{FOLDER_VERSION}; upgrade hushmeter"
        )

    def _save(self) -> None:
        _write_private(self.path / _STATE, self._state)


def running_endpoints(data_dir: Path) -> Endpoints:
    """Where the stack in `data_dir` is. A file left by a stack that has ended does not count."""
    folder = data_dir.expanduser()
    try:
        with (folder / _LOCK).open() as lock:
            running = not _try_lock(lock.fileno(), fcntl.LOCK_SH)
    except (FileNotFoundError, NotADirectoryError):
        running = False
    if not running:
        raise InputError(
            f"no stack is running in {data_dir}; start one with: hushmeter up --data-dir {data_dir}"
        )
    try:
        return msgspec.json.decode((folder / _ENDPOINTS).read_bytes(), type=Endpoints)
    except FileNotFoundError:
        raise HushmeterError(f"the stack in {data_dir} is not ready yet; try again") from None
    except msgspec.DecodeError as error:
        raise InputError(f"{folder / _ENDPOINTS} is damaged ({error}); restart the stack") from None


def _try_lock(descriptor: int, kind: int) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _write_private(path: Path, content: msgspec.Struct) -> None:
    """Replace `path` in one step with JSON that only the owner can read."""
    draft = path.with_suffix(".tmp")
    draft.unlink(missing_ok=True)
    with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(msgspec.json.format(msgspec.json.encode(content)) + b"\n")
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)

"""A meter's secret key on disk: one line, `hushmeter-key 1 <64 hex digits>`, for its owner only."""

import os
import re
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

from hushmeter.errors import InputError
from hushmeter.privacy.mechanism import KEY_BYTES, new_key

_VERSION = 1


def state_folder() -> Path:
    """Where this user's keys and spools are kept, unless a flag names another place."""
    return Path(os.environ.get("XDG_STATE_HOME") or "~/.local/state").expanduser() / "hushmeter"


def load_key(path: Path) -> bytes:
    """The key in `path`, which is made first if it does not exist."""
    try:
        if not path.exists():
            _create(path)
        if not path.is_file():
            raise InputError(f"the key file {path} is not a file")
        with path.open("rb") as file:
            mode, text = os.fstat(file.fileno()).st_mode, file.read(256)
    except OSError as error:
        raise InputError(f"cannot use the key file {path}: {error.strerror}") from None
    # Never replaced: under a new key, a reading that is sent again would get new noise.
    match = re.fullmatch(rb"hushmeter-key (\d+) (\S+)\s*", text)
    if match and int(match[1]) != _VERSION:
        raise InputError(f"the key file {path} has version {int(match[1])}; upgrade hushmeter")
    if not match or not re.fullmatch(rb"[0-9a-f]{%d}" % (2 * KEY_BYTES), match[2]):
        raise InputError(f"{path} is not a hushmeter key file, or is damaged; restore it")
    if os.name == "posix" and mode & (stat.S_IRWXG | stat.S_IRWXO):
        raise InputError(f"other users can reach the key file; run: chmod 600 {path}")
    return bytes.fromhex(match[2].decode())


def _create(path: Path) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=path.parent, prefix=f".{path.name}.") as draft:
        draft.write(f"hushmeter-key {_VERSION} {new_key().hex()}\n".encode())
        draft.flush()
        os.fsync(draft.fileno())
        # A link appears whole or not at all, and loses to a process that got there first.
        with suppress(FileExistsError):
            os.link(draft.name, path)
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)

"""Secrets come from a file or a variable. A flag would show them in the process list."""

import os
from pathlib import Path

from hushmeter.errors import InputError


def read_secret(path: Path | None, flag: str, variable: str) -> str:
    """The one line in the file that `flag` named, else the environment's `variable`, else "".

    Spaces are kept, since a password may have them. No error shows the path, which may be the
    secret itself, given by mistake.
    """
    if path is None:
        return os.environ.get(variable, "")
    try:
        secret = path.read_text(encoding="utf-8-sig").strip("\r\n")
    except (OSError, UnicodeDecodeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8"
        raise InputError(f"cannot read {flag}: {cause}") from None
    if not secret.strip().isprintable() or not secret.strip():
        raise InputError(f"{flag} must hold one line of text, and nothing else")
    return secret

"""Where a meter's spool is, and the upgrade from spools of version 1, one for each namespace."""

import hashlib
import logging
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

from hushmeter.errors import HushmeterError, InputError
from producers.live.release_mark import ReleaseMark
from producers.live.spool import Spool

_log = logging.getLogger(__name__)


def open_spool(folder: Path, key_file: Path, meter: str, destination: str) -> Spool:
    """The one spool of this meter and key, with everything that older spools in `folder` held."""
    # An id may hold any character, so it is not used as a file name.
    name = hashlib.sha256(meter.encode()).hexdigest()[:16]
    # A link beside the key leads to its spool, even if the key is used with another folder.
    link = key_file.with_name(f"{key_file.name}.{name}.link")
    own = folder / f"{name}.spool"
    path = link.resolve() if link.exists() and not own.exists() else own
    is_lost = link.is_symlink() and not (path.exists() and path.stat().st_size)
    spool = Spool(path, destination)
    if not link.exists():
        # The key's folder may be read-only.
        with suppress(OSError):
            link.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            link.unlink(missing_ok=True)
            link.symlink_to(os.path.relpath(path.resolve(), link.parent.resolve()))
    _import_version_1(spool, folder, name)
    beside = link if os.access(link.parent, os.W_OK) else path
    mark = ReleaseMark(beside.with_suffix(".released"))
    mark.check(spool, is_lost)
    spool.on_commit = lambda: mark.advance(spool.progress())
    return spool


def _import_version_1(spool: Spool, folder: Path, name: str) -> None:
    """A crash at any point leaves the old files, and importing them again is harmless."""
    with spool.transaction():
        paths = sorted(folder.glob(f"*.{name}.spool"))
        # Where namespaces disagree, a value that was sent stands before one that was not.
        for sent in (True, False):
            for path in paths:
                namespace = path.name.partition(".")[0]
                for interval_s, time_s, message in _old_readings(path, sent):
                    if sent:
                        spool.remember(interval_s, time_s, message)
                        spool.set_interval(interval_s, namespace)
                    else:
                        spool.add_reading(interval_s, time_s, message, namespace)
    for path in paths:
        with suppress(FileNotFoundError):
            path.replace(f"{path}.imported")
        _log.info("took %s into %s", path.name, spool.path)


def _old_readings(path: Path, sent: bool) -> Iterator[tuple[int, int, bytes]]:
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=rw", uri=True)) as database:
            version = database.execute("PRAGMA user_version").fetchone()[0]
            if version > 1:
                raise InputError(f"the spool {path} has version {version}; upgrade hushmeter")
            if version:
                query = "SELECT interval_s, time_s, message FROM readings WHERE sent = ?"
                yield from database.execute(query, (sent,))
    except sqlite3.Error as error:
        raise HushmeterError(f"cannot use the spool {path}: {error}") from None

"""A partition's state as pages in a table, each small enough for a record.

A manifest names the parts of the state as of one offset. No key is ever written with two values,
since each holds its part's version and a hash, and a page is deleted only when a newer snapshot is
confirmed. So whatever a crash, or a paused old owner waking up, adds to the changelog, the newest
snapshot that is whole is a right one, and that is the one restored.

Deleting is safe only because each part's version depends on the input alone: any owner that has
read as far no longer needs the deleted page either.
"""

import hashlib
from collections.abc import Callable, Iterable, Mapping, MutableMapping
from typing import Any, NamedTuple

import msgspec
import zstandard

from hushmeter.wire.packing import unpack
from streams.state.blocks import Part

PAGE_BYTES = 512 * 1024
_MANIFEST = "manifest"
# Release 1 refuses a value that starts like this, rather than misread the parts that it names.
_MAGIC = b"HMP\x02"


class LazyPart(NamedTuple):
    """A part that is packed only if the table does not have this version of it yet."""

    version: int
    pack: Callable[[], bytes]


class _Name(NamedTuple):
    """The name of a stored part. Its pages' keys are `partition|name|version|hash|pages|page`."""

    name: str
    version: int
    hash: str
    pages: int

    def keys(self, partition: int) -> list[bytes]:
        prefix = "|".join(map(str, (partition, *self)))
        return [f"{prefix}|{page}".encode() for page in range(self.pages)]

    @classmethod
    def of_key(cls, key: bytes) -> "_Name":
        _, name, version, digest, pages, _ = key.decode().split("|")
        return cls(name, int(version), digest, int(pages))


class Snapshot(NamedTuple):
    """A state as of `offset`, with the saver's own `notes`."""

    offset: int
    parts: dict[str, Part]
    notes: dict[str, Any]


class SnapshotStore:
    """The record of which pages one partition of a table holds. It keeps none of their bytes."""

    def __init__(self, partition: int) -> None:
        self._partition = partition
        self._known: set[_Name] = set()
        # The parts of the last snapshot, whose pages are all in the changelog. With each is
        # `hash` of its bytes. Python caches that, so an unchanged part is recognised at no cost.
        self._confirmed: dict[str, tuple[_Name, int]] = {}
        self._pending: dict[str, tuple[_Name, int]] = {}

    def take_newest(self, table: MutableMapping[bytes, bytes]) -> Snapshot:
        """The newest whole snapshot in a restored table, or an empty one.

        The partition's pages are taken out of `table`, so that the state is not in memory twice.
        """
        keys = [key for key in table if key.startswith(b"%d|" % self._partition)]
        pages = {key: table.pop(key) for key in keys}
        self._known = set(map(_Name.of_key, keys))
        for manifest in sorted((n for n in self._known if n.name == _MANIFEST), reverse=True):
            if not self._is_whole(pages, manifest):
                continue
            header = _decode_manifest(self._take(pages, manifest).data)
            names = list(map(_Name._make, header["parts"]))
            if all(self._is_whole(pages, stored) for stored in names):
                parts = {stored.name: self._take(pages, stored) for stored in names}
                self._confirmed = {n.name: (n, hash(parts[n.name].data)) for n in names}
                return Snapshot(manifest.version, parts, header["notes"])
        return Snapshot(0, {}, {})

    def pages_to_write(
        self, offset: int, parts: Mapping[str, Part | LazyPart], notes: Mapping[str, Any]
    ) -> dict[bytes, bytes]:
        """The pages of a snapshot at `offset` that the last one does not share."""
        self._pending = {}
        pages: dict[bytes, bytes] = {}
        for name, part in parts.items():
            if self._is_stored(name, part):
                self._pending[name] = self._confirmed[name]
            else:
                data = part.pack() if isinstance(part, LazyPart) else part.data
                pages |= self._cut(name, part.version, data)
        header = {"parts": [stored for stored, _ in self._pending.values()], "notes": notes}
        manifest = _MAGIC + zstandard.compress(msgspec.msgpack.encode(header))
        return pages | self._cut(_MANIFEST, offset, manifest)

    def confirm(self) -> list[bytes]:
        """Note that those pages are all confirmed, and return the keys that are now outdated."""
        self._confirmed = self._pending
        versions = {name: stored.version for name, (stored, _) in self._confirmed.items()}
        # An older part that this snapshot does not name at all has been dropped from the state.
        outdated = {n for n in self._known if n.version < versions.get(n.name, versions[_MANIFEST])}
        self._known -= outdated
        return [key for name in sorted(outdated) for key in name.keys(self._partition)]

    def _is_stored(self, name: str, part: Part | LazyPart) -> bool:
        if name not in self._confirmed:
            return False
        stored, data_hash = self._confirmed[name]
        is_same = isinstance(part, LazyPart) or hash(part.data) == data_hash
        return is_same and part.version == stored.version

    def _cut(self, name: str, version: int, data: bytes) -> dict[bytes, bytes]:
        pages = [data[start : start + PAGE_BYTES] for start in range(0, len(data), PAGE_BYTES)]
        stored = _Name(name, version, _digest(pages), len(pages))
        self._pending[name] = (stored, hash(data))
        self._known.add(stored)
        return dict(zip(stored.keys(self._partition), pages, strict=True))

    def _is_whole(self, pages: Mapping[bytes, bytes], stored: _Name) -> bool:
        return _digest(pages.get(key) or b"" for key in stored.keys(self._partition)) == stored.hash

    def _take(self, pages: dict[bytes, bytes], stored: _Name) -> Part:
        return Part(stored.version, b"".join(map(pages.pop, stored.keys(self._partition))))


def _digest(pages: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for page in pages:
        digest.update(page)
    return digest.hexdigest()[:16]


def _decode_manifest(data: bytes) -> Any:
    if data.startswith(_MAGIC):
        return msgspec.msgpack.decode(zstandard.decompress(data[len(_MAGIC) :]))
    return unpack(data)[0]

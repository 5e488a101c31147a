"""A partition's state as one table value, cut into pages that each fit a record.

A manifest names the parts of the state as of one offset. No key is ever written with two values,
since each holds its part's version and a hash, and a page is deleted only when a newer snapshot is
confirmed. So whatever a crash, or a paused old owner waking up, adds to the changelog, the newest
snapshot that is whole is a right one, and that is the one restored.
"""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from hushmeter.wire.packing import pack, unpack
from streams.state.blocks import Part

PAGE_BYTES = 512 * 1024
_MANIFEST = "manifest"


class _Name(NamedTuple):
    """A stored part. Its pages' keys are `partition|name|version|hash|pages|page`."""

    name: str
    version: int
    hash: str
    pages: int

    def keys(self, partition: int) -> list[bytes]:
        prefix = "|".join(map(str, (partition, *self)))
        return [f"{prefix}|{page}".encode() for page in range(self.pages)]

    @classmethod
    def of_part(cls, name: str, part: Part) -> "_Name":
        digest = hashlib.sha256(part.data).hexdigest()[:16]
        return cls(name, part.version, digest, -(-len(part.data) // PAGE_BYTES))

    @classmethod
    def of_key(cls, key: bytes) -> "_Name":
        _, name, version, digest, pages, _ = key.decode().split("|")
        return cls(name, int(version), digest, int(pages))


class Snapshot(NamedTuple):
    """A state as of `offset`, with the saver's own `notes`."""

    offset: int
    parts: dict[str, Part]
    notes: dict[str, Any]


def partition_of_key(key: bytes) -> int:
    """The partition that a table key belongs to."""
    return int(key.partition(b"|")[0])


class SnapshotStore:
    """Decides what to write to, read from and delete from one partition of a table."""

    def __init__(self, partition: int) -> None:
        self._partition = partition
        self._known: set[_Name] = set()
        # The parts of the last snapshot, whose pages are all in the changelog.
        self._confirmed: dict[str, tuple[Part, _Name]] = {}
        self._pending: dict[str, tuple[Part, _Name]] = {}

    def newest(self, table: Mapping[bytes, bytes], after: int = -1) -> Snapshot | None:
        """The newest whole snapshot in `table`, if it is of an offset past `after`."""
        self._known |= {
            _Name.of_key(key) for key in table if partition_of_key(key) == self._partition
        }
        manifests = (n for n in self._known if n.name == _MANIFEST and n.version > after)
        for manifest in sorted(manifests, reverse=True):
            if (found := self._read(table, [manifest])) is None:
                continue
            header, _ = unpack(found[_MANIFEST][0].data)
            if (parts := self._read(table, map(_Name._make, header["parts"]))) is not None:
                self._confirmed = parts
                whole = {name: part for name, (part, _) in parts.items()}
                return Snapshot(manifest.version, whole, header["notes"])
        return None

    def pages_to_write(self, snapshot: Snapshot) -> dict[bytes, bytes]:
        """The pages of `snapshot` that the last one does not share."""
        self._pending = {}
        pages: dict[bytes, bytes] = {}
        for name, part in snapshot.parts.items():
            if name in self._confirmed and self._confirmed[name][0] == part:
                self._pending[name] = self._confirmed[name]
            else:
                pages |= self._cut(name, part)
        names = [stored for _, stored in self._pending.values()]
        manifest = pack({"parts": names, "notes": snapshot.notes}, {})
        return pages | self._cut(_MANIFEST, Part(snapshot.offset, manifest))

    def confirm(self) -> list[bytes]:
        """Note that those pages are all confirmed, and return the keys that are now outdated."""
        self._confirmed = self._pending
        versions = {name: stored.version for name, (_, stored) in self._confirmed.items()}
        # A part that is in no newer snapshot has passed the horizon.
        outdated = {n for n in self._known if n.version < versions.get(n.name, versions[_MANIFEST])}
        self._known -= outdated
        return [key for name in sorted(outdated) for key in name.keys(self._partition)]

    def _cut(self, name: str, part: Part) -> dict[bytes, bytes]:
        stored = _Name.of_part(name, part)
        self._pending[name] = (part, stored)
        self._known.add(stored)
        return {
            key: part.data[page * PAGE_BYTES : (page + 1) * PAGE_BYTES]
            for page, key in enumerate(stored.keys(self._partition))
        }

    def _read(
        self, table: Mapping[bytes, bytes], names: Iterable[_Name]
    ) -> dict[str, tuple[Part, _Name]] | None:
        parts = {}
        for stored in names:
            pages = [table.get(key) or b"" for key in stored.keys(self._partition)]
            part = Part(stored.version, b"".join(pages))
            if _Name.of_part(stored.name, part) != stored:
                return None
            parts[stored.name] = (part, stored)
        return parts

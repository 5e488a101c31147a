"""The records that keep a shard's partition of the compacted `energy` topic up to date."""

from collections.abc import Iterable
from typing import Any

from hushmeter.wire.energy_page import EnergyPage

KeyedRecords = dict[bytes, bytes | None]


def energy_records(
    pages: Iterable[EnergyPage], published: dict[str, list[Any]], retire_records: int
) -> tuple[KeyedRecords, KeyedRecords]:
    """The pages that have changed, and the tombstones to write once those are confirmed.

    `published` holds each page's last version and checksum, and is brought up to date.

    A retirement or an erasure can change a page back to what it was. Another owner may have
    published it in between, and that version would stay the newest. So every page counts as changed
    when `retire_records` has.
    """
    fresh: KeyedRecords = {}
    outdated: KeyedRecords = {}
    for page in pages:
        name = f"{page.partition}|{page.period}|{page.page}"
        contents = [page.checksum(), retire_records]
        version, *published_contents = published.get(name, [0])
        if contents != published_contents:
            fresh[page.key] = page.encode()
            if 0 < version < page.version:
                outdated[f"{name}|{version}".encode()] = None
            published[name] = [page.version, *contents]
        if page.final:
            del published[name]
    return fresh, outdated

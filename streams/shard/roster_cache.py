"""Rosters that come again and again, kept decoded. This is no part of a shard's state."""

from collections import OrderedDict
from typing import NamedTuple
from weakref import WeakKeyDictionary

from hushmeter.wire.frames import Roster
from streams.shard.columns import Columns

_MOST_RECENT_HASHES = 4096
_SAMPLE_BYTES = 4096


class _Key(NamedTuple):
    """A roster's bytes. Hashing them all would be a fifth of the work on a tidy frame."""

    data: bytes

    def __hash__(self) -> int:
        return hash(self.data[:: len(self.data) // _SAMPLE_BYTES + 1])


class RosterCache:
    """A cache of rosters by their bytes, with their columns. The longest unused goes first."""

    def __init__(self) -> None:
        self._rosters: OrderedDict[_Key, Roster] = OrderedDict()
        self._columns: WeakKeyDictionary[Roster, Columns] = WeakKeyDictionary()
        self._recent_hashes: set[int] = set()
        self._meters = 0

    def roster(self, data: bytes) -> Roster | None:
        """The roster with these bytes, if it is kept."""
        if (roster := self._rosters.get(key := _Key(data))) is not None:
            self._rosters.move_to_end(key)
        return roster

    def offer(self, data: bytes, roster: Roster, most_meters: int) -> None:
        """Keep a roster if it has come lately. A gateway's never repeat, so they take no room."""
        if hash(key := _Key(data)) not in self._recent_hashes:
            if len(self._recent_hashes) == _MOST_RECENT_HASHES:
                self._recent_hashes.clear()
            self._recent_hashes.add(hash(key))
            return
        while self._meters > most_meters:
            _, oldest = self._rosters.popitem(last=False)
            self._meters -= len(oldest)
        self._rosters[key] = roster
        self._meters += len(roster)

    def columns(self, roster: Roster) -> Columns | None:
        """The roster's columns, if they are kept."""
        return self._columns.get(roster)

    def offer_columns(self, roster: Roster, columns: Columns) -> None:
        """Keep the columns for as long as anything keeps their roster."""
        self._columns[roster] = columns

    def forget_columns(self) -> None:
        """Drop all columns, because slots have changed."""
        self._columns.clear()

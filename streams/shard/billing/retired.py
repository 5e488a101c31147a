"""The meters that a shard has been told are out of service.

They are known by their hashes, so that an erased meter can still be refused once its id is gone.
"""

from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from hushmeter.ids import Ids, hash_ids
from hushmeter.limits import MAX_ID_BYTES
from hushmeter.wire.frames import Frame, Roster
from hushmeter.wire.messages import Int64s
from streams.state.blocks import Blocks

_BLOCK = "retired"
_ENTRY = np.dtype(
    [
        ("hash", "<u8"),
        # Empty once the meter is erased.
        ("meter", f"S{MAX_ID_BYTES}"),
        # Empty if the shard has never counted a reading of the meter.
        ("feeder", f"S{MAX_ID_BYTES}"),
        # The first step out of service.
        ("step", "<i8"),
        # The newest step that it had reported when it was retired, or has had refused since.
        ("heard_step", "<i8"),
        # The retirement is announced on the pages of this step's period.
        ("announced_step", "<i8"),
    ]
)
_Hashes = NDArray[np.uint64]


class RetiredMeters:
    """One shard's retired meters. `entries` has a row for each, sorted by hash."""

    def __init__(self, blocks: Blocks) -> None:
        self._blocks = blocks
        held = blocks.get(_BLOCK) or {}
        self.entries = np.zeros(len(held.get("hash", ())), _ENTRY)
        for name, column in held.items():
            self.entries[name] = column
        # For a roster that comes again: the columns last taken out of it, and what was left.
        self._trimmed: WeakKeyDictionary[Roster, tuple[Int64s, Roster]] = WeakKeyDictionary()
        self._index()

    def add(
        self, meters: Ids, feeders: Ids, step: int, heard: Int64s, announced: Int64s, erase: bool
    ) -> None:
        """Retire distinct `meters` from `step`. One that is retired already only has it moved."""
        hashes = hash_ids(meters)
        is_new = self.find(hashes) < 0
        new = np.zeros(np.count_nonzero(is_new), _ENTRY)
        new["hash"], new["meter"], new["feeder"] = hashes[is_new], meters[is_new], feeders[is_new]
        new["step"], new["announced_step"] = step, announced[is_new]
        entries = np.concatenate([self.entries, new])
        self.entries = entries = entries[np.argsort(entries["hash"])]
        self._index()
        places = self.find(hashes)
        entries["heard_step"][places] = np.maximum(entries["heard_step"][places], heard)
        if erase:
            entries["meter"][places] = b""
            entries["step"][places] = np.minimum(entries["step"][places], step)
        else:
            entries["step"][places] = step
        self._store()

    def find(self, hashes: _Hashes) -> Int64s:
        """Each hash's place in `entries`, or -1."""
        places = np.full(len(hashes), -1)
        hit, found = self._hits(hashes)
        places[hit] = found
        return places

    def is_erased(self, hashes: _Hashes) -> NDArray[np.bool_]:
        """Whether each hash is that of an erased meter."""
        return np.isin(self.find(hashes), np.flatnonzero(self.entries["meter"] == b""))

    def screen(self, frame: Frame, newest: int) -> tuple[Frame | None, NDArray[np.bool_] | None]:
        """The frame without what retired meters may not send, and which readings that takes out.

        What is left has no erased id in its roster, where it would be taken for a new meter's.
        """
        if not len(self.entries):
            return frame, None
        hit, places = self._hits(frame.roster.hashes)
        is_erased = self.entries["meter"][places] == b""
        refused_from = np.where(is_erased, 0, self.entries["step"][places])
        if (refused_from > frame.last_step).all():
            return frame, None
        limits = np.full(len(frame.roster), frame.last_step + 1)
        limits[hit] = refused_from
        steps, columns = frame.steps_and_columns()
        if (refused := steps >= limits[columns]).any():
            theirs = places[hit.searchsorted(columns[refused])]
            np.maximum.at(self.entries["heard_step"], theirs, np.minimum(steps[refused], newest))
            self._store()
        elif not is_erased.any():
            return frame, None
        if refused.all():
            return None, refused
        steps, columns = steps[~refused], columns[~refused]
        is_listed = np.ones(len(frame.roster), bool)
        is_listed[hit], is_listed[columns] = False, True
        roster, first_step = self._trim(frame.roster, is_listed), int(steps.min())
        positions = (steps - first_step) * len(roster) + (is_listed.cumsum() - 1)[columns]
        watts = frame.watts[~refused]
        return Frame(frame.interval_s, first_step, roster, watts, positions), refused

    def forget_before(self, step: int) -> Ids:
        """Drop the meters that have been out of service and silent since before `step`."""
        newest = np.maximum(self.entries["heard_step"], self.entries["announced_step"])
        gone = (self.entries["step"] <= step) & (newest < step)
        meters: Ids = self.entries["meter"][gone & (self.entries["meter"] != b"")]
        if gone.any():
            self.entries = self.entries[~gone]
            self._index()
            self._store()
        return meters

    def _trim(self, roster: Roster, is_listed: NDArray[np.bool_]) -> Roster:
        """The listed columns, as the same object each time, so that its slots stay cached."""
        dropped, held = np.flatnonzero(~is_listed), self._trimmed.get(roster)
        if held is None or not np.array_equal(held[0], dropped):
            meters, scale_w = roster.meters[is_listed], roster.scale_w[is_listed]
            index = roster.feeder_index[is_listed].astype(np.intp)
            held = dropped, Roster.of_indexed(meters, roster.feeder_names, index, scale_w)
            self._trimmed[roster] = held
        return held[1]

    def _hits(self, hashes: _Hashes) -> tuple[Int64s, Int64s]:
        """Which of the hashes have an entry, and the places of those entries."""
        maybe = np.flatnonzero(self._sieve.take(self._sieve_places(hashes)))
        found = self._hashes.searchsorted(hashes[maybe]).clip(max=len(self._hashes) - 1)
        is_hit = self._hashes[found] == hashes[maybe]
        return maybe[is_hit], found[is_hit]

    def _index(self) -> None:
        """Most readings are not a retired meter's, and one look in a sparse table says so."""
        self._hashes = np.ascontiguousarray(self.entries["hash"])
        self._sieve = np.zeros(1 << (128 * len(self._hashes)).bit_length(), bool)
        self._sieve[self._sieve_places(self._hashes)] = True

    def _sieve_places(self, hashes: _Hashes) -> Int64s:
        return hashes.view(np.int64) & (len(self._sieve) - 1)

    def _store(self) -> None:
        self._blocks.put(_BLOCK, {name: self.entries[name] for name in _ENTRY.names or ()})

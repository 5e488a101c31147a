"""Windows that have closed, kept back to the horizon so that late readings can revise them."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from hushmeter.wire.messages import Int64s
from hushmeter.wire.packing import Arrays, pack, unpack
from streams.state.blocks import Part
from streams.state.snapshots import LazyPart
from streams.state.sums import (
    DIGEST,
    MAX_SCALE,
    METERS,
    SCALE_SQUARES,
    WindowSums,
    key_slots,
    key_steps,
    run_starts,
    runs,
)
from streams.windows.block import FIELDS, REVISION, WindowBlock
from streams.windows.journal import RevisionJournal

FLEET_SLOT = 0
# The fleet's large sums would widen every feeder's, so it has its own blocks, numbered below zero.
_FEEDER_STEPS, _FLEET_STEPS = 64, 1024
# A restore applies this many segments of the journal at once, so it visits each block less often.
_SEGMENTS_AT_ONCE = 64


class ClosedWindows:
    """The closed windows and their revision numbers, in blocks of consecutive steps.

    It is restored from the `parts` of a snapshot at `offset`. It empties `parts` as it goes, so
    that no window is in memory twice.
    """

    def __init__(self, header: Mapping[str, Any], parts: dict[str, Part], offset: int) -> None:
        self._blocks: dict[int, WindowBlock] = {}
        # By block, the offset at which it was last due to be saved. The journal has later changes.
        self._versions: dict[int, int] = {}
        for number, part in _pop_numbered(parts, "closed/"):
            self._blocks[number] = WindowBlock(len(_steps_of(number)), part.data)
            self._versions[number] = part.version
        # Format version 1 stored the windows of 32 steps as plain arrays.
        for _, part in _pop_numbered(parts, "windows/"):
            arrays = unpack(part.data)[1]
            windows = _stored_form(arrays["values"], arrays["revisions"])
            self._write(arrays["keys"], windows, offset - 1)
        self._journal = RevisionJournal(header, self._apply_journal(parts))

    def read(self, keys: Int64s) -> tuple[WindowSums, Int64s]:
        """These windows and their revisions, all zeros for a window that has not closed."""
        windows = self._read(keys)
        values = np.multiply(windows.T, windows[:, REVISION] != 0, order="C")
        values[SCALE_SQUARES] += values[METERS] * values[MAX_SCALE] ** 2
        return WindowSums(keys, values[:REVISION]), values[REVISION]

    def write(self, sums: WindowSums, revisions: Int64s, offset: int) -> None:
        """Add or replace windows, because of the input record at `offset`."""
        blocks = self._write(sums.keys, _stored_form(sums.values, revisions), offset)
        due = self._journal.add(sums.keys, blocks, offset, lambda block: len(self._blocks[block]))
        self._versions |= dict.fromkeys(due, offset)

    def forget(self, old_floor: int, floor: int) -> None:
        """Drop the blocks that lie wholly before the step `floor`."""
        if floor // _FEEDER_STEPS > old_floor // _FEEDER_STEPS:
            old = [number for number in self._blocks if _steps_of(number).stop <= floor]
            for number in old:
                del self._blocks[number], self._versions[number]
            self._journal.forget(old)

    def stored(self) -> tuple[dict[str, Any], dict[str, LazyPart]]:
        """The header and parts that restore these windows."""
        parts = {
            f"closed/{number}": LazyPart(self._versions[number], block.pack)
            for number, block in self._blocks.items()
        }
        for number, (version, keys) in self._journal.segments().items():
            parts[f"journal/{number}"] = LazyPart(version, partial(self._pack_segment, keys))
        return self._journal.header(), parts

    def _pack_segment(self, keys: Int64s) -> bytes:
        return pack({}, {"keys": keys, "windows": self._read(keys).T})

    def _apply_journal(self, parts: dict[str, Part]) -> dict[int, tuple[int, Int64s]]:
        """Bring the blocks up to date. The last segment that has a window has it as it is now."""
        stored = list(_pop_numbered(parts, "journal/"))
        segments = {}
        while stored:
            batch: list[Arrays] = []
            for number, part in stored[:_SEGMENTS_AT_ONCE]:
                batch.insert(0, unpack(part.data)[1])
                segments[number] = (part.version, batch[0]["keys"])
            del stored[:_SEGMENTS_AT_ONCE]
            keys = np.concatenate([arrays["keys"] for arrays in batch])
            windows = np.concatenate([arrays["windows"].T for arrays in batch])
            order = np.argsort(keys, kind="stable")
            newest = order[run_starts(keys[order])]
            newest = newest[np.isin(_block_numbers(keys[newest]), list(self._blocks))]
            self._write(keys[newest], windows[newest], version=0)
        return segments

    def _read(self, keys: Int64s) -> Int64s:
        windows = np.zeros((len(keys), FIELDS), np.int64)
        for number, rows, steps, slots in _by_block(keys):
            if (block := self._blocks.get(number)) is not None:
                windows[rows] = block.read(steps, slots)
        return windows

    def _write(self, keys: Int64s, windows: Int64s, version: int) -> list[int]:
        """Store windows, and return their blocks. A new block gets `version`."""
        numbers = []
        for number, rows, steps, slots in _by_block(keys):
            if number not in self._blocks:
                self._blocks[number] = WindowBlock(len(_steps_of(number)))
                self._versions[number] = version
            self._blocks[number].write(steps, slots, windows.take(rows, axis=0))
            numbers.append(number)
        return numbers


def _stored_form(values: Int64s, revisions: Int64s) -> Int64s:
    """A row for each window. Σ scale² is stored so that it is 0 where all scales are the same."""
    windows = np.column_stack([*values, revisions])
    windows[:, SCALE_SQUARES] -= values[METERS] * values[MAX_SCALE] ** 2
    windows[:, DIGEST] &= 0xFFFFFFFF
    return windows


def _block_numbers(keys: Int64s) -> Int64s:
    steps = key_steps(keys)
    is_fleet = key_slots(keys) == FLEET_SLOT
    return np.where(is_fleet, -1 - steps // _FLEET_STEPS, steps // _FEEDER_STEPS)


def _steps_of(number: int) -> range:
    place, steps = (number, _FEEDER_STEPS) if number >= 0 else (-1 - number, _FLEET_STEPS)
    return range(place * steps, (place + 1) * steps)


def _by_block(keys: Int64s) -> Iterator[tuple[int, Int64s, Int64s, Int64s]]:
    """Each block's number, with the places of its keys, and their steps and slots."""
    numbers = _block_numbers(keys)
    order = np.argsort(numbers, kind="stable")
    steps, slots = key_steps(keys[order]), key_slots(keys[order])
    for number, rows in runs(numbers[order]):
        yield number, order[rows], steps[rows], slots[rows]


def _pop_numbered(parts: dict[str, Part], prefix: str) -> Iterator[tuple[int, Part]]:
    numbers = [int(name.removeprefix(prefix)) for name in parts if name.startswith(prefix)]
    return ((number, parts.pop(f"{prefix}{number}")) for number in sorted(numbers))

"""Deduplication: a bit for each (meter, step) that has been counted, back to the horizon.

A block holds 64 steps as one word a meter, and is in one of two forms:

- Open: a plain array, changed in place. The few blocks that take most readings are open.
- Packed: compressed, and not changed by a reading. A late reading is looked up in one small chunk
  of it and then noted in a journal. So it costs the same in a shard of any size, and a checkpoint
  writes its key and not its block.

A block opens, and takes its keys back from the journal, once enough readings have come for it to
pay for that. This depends on the records alone, so every worker has the same blocks open.
"""

import sys
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from hushmeter.wire.messages import Int64s
from streams.shard import journal
from streams.shard.packed_words import Words, clear_words, pack_words, read_words, unpack_words
from streams.state.blocks import Blocks, Part, with_room
from streams.state.sums import cell_keys, key_slots, key_steps, runs

# The names of the parts in a snapshot. Release 1 stored every block as an open one.
_OPEN, _PACKED = "marks/", "seen/"
_STEPS = 64
_BITS = np.uint64(1) << np.arange(_STEPS, dtype=np.uint64)
# A backlog's frames each span days, and would open and pack the same blocks again and again. So
# more stay open until the feed comes to a new block.
_MOST_OPEN, _MOST_OPEN_FOR_A_BACKLOG = 3, 12


class SeenReadings:
    """The set of readings that one shard has counted. It takes its own parts out of `parts`."""

    def __init__(self, parts: dict[str, Part]) -> None:
        self._packed = {_number(name): part for name, part in _pop(parts, _PACKED).items()}
        opened = _pop(parts, _OPEN)
        self._blocks = Blocks(opened | _pop(parts, journal.PREFIX), unpacked_bytes=sys.maxsize)
        self._open = set(map(_number, opened))
        # Only a snapshot from release 1 has more open blocks than the limit.
        for block in sorted(self._open)[:-_MOST_OPEN_FOR_A_BACKLOG]:
            self._close(block, opened[f"{_OPEN}{block}"].version)
        self._journal = journal.Journal(self._blocks)
        # How many keys each block has in the journal.
        self._journalled = _count_by_block(self._journal.keys())

    def begin(self, offset: int) -> None:
        """Note the offset of the record being folded, which is the version of what it changes."""
        self._blocks.version = offset

    def takes_grid(self, steps: range, columns: int, meters: int) -> bool:
        """Whether the blocks of such a grid are open, or it is large enough to open them."""
        is_large = columns * min(len(steps), _STEPS) >= _readings_to_open(meters)
        return is_large or self._open.issuperset(_blocks_of(steps))

    def mark_grid(
        self, steps: range, present: NDArray[np.bool_] | None, slots: Int64s | slice, meters: int
    ) -> NDArray[np.bool_] | None:
        """Mark the `present` cells, or all, of a grid of steps and distinct slots.

        Returns which cells were new, or None if all of those were.
        """
        opened = [block for block in _blocks_of(steps) if block not in self._open]
        new = None
        for block in _blocks_of(steps):
            if block not in self._open:
                self._reopen(block, meters)
            first, stop = max(steps.start, block * _STEPS), min(steps.stop, (block + 1) * _STEPS)
            rows = slice(first - steps.start, stop - steps.start)
            row_bits = _BITS[first % _STEPS :][: stop - first]
            span, words = row_bits.sum(), self._words(block, meters)
            bits = span if present is None else np.einsum("r,rc", row_bits, present[rows])
            held = words[slots]
            if np.bitwise_or.reduce(held) & span and (held & bits).any():
                if new is None:
                    new = np.ones((len(steps), len(held)), bool)
                new[rows] = held & row_bits[:, None] == 0
            words[slots] |= bits
            self._store(block, words)
        self._make_room_for(opened)
        return new if new is None or present is None else new & present

    def mark(self, steps: Int64s, slots: Int64s, meters: int) -> NDArray[np.bool_]:
        """Mark distinct pairs, sorted by step, and say which of them were new."""
        new, is_late = np.empty(len(steps), bool), np.ones(len(steps), bool)
        opened, enough = [], _readings_to_open(meters)
        for block, rows in runs(steps // _STEPS):
            if block not in self._open:
                if self._journalled[block] + rows.stop - rows.start < enough:
                    continue
                self._reopen(block, meters)
                opened.append(block)
            words = self._words(block, meters)
            unset = _bits(steps[rows]) & ~words[slots[rows]]
            new[rows], is_late[rows] = unset != 0, False
            if unset.any():
                # Adding a bit that is unset sets it, and `add.at` is the quick one.
                np.add.at(words, slots[rows], unset)
                self._store(block, words)
        if len(late := is_late.nonzero()[0]):
            new[late] = self._mark_late(steps[late], slots[late])
        self._make_room_for(opened)
        return new

    def forget(self, old_floor: int, floor: int) -> None:
        """Drop the blocks that lie wholly before `floor`."""
        if (first := floor // _STEPS) > old_floor // _STEPS:
            self._blocks.drop_numbered(_OPEN, old_floor // _STEPS, first)
            self._open = {block for block in self._open if block >= first}
            self._packed = {block: part for block, part in self._packed.items() if block >= first}
            self._pop_journalled(0, first)

    def clear(self, slots: Int64s) -> None:
        """Forget every reading of these sorted slots."""
        for block in self._open:
            words = self._words(block, int(slots[-1]) + 1)
            if words[slots].any():
                words[slots] = 0
                self._store(block, words)
        for block, part in self._packed.items():
            if data := clear_words(part.data, slots):
                self._packed[block] = Part(self._blocks.version, data)
        self._journalled -= _count_by_block(self._journal.pop_slots(slots))

    def parts(self) -> dict[str, Part]:
        """The whole set, packed."""
        return self._blocks.parts() | {f"{_PACKED}{n}": part for n, part in self._packed.items()}

    def _mark_late(self, steps: Int64s, slots: Int64s) -> NDArray[np.bool_]:
        """`mark`, for pairs whose blocks are not open."""
        keys, blocks = cell_keys(steps, slots), steps // _STEPS
        new: NDArray[np.bool_] = read_words(self._packed, blocks, slots) & _bits(steps) == 0
        new &= ~self._journal.holds(keys)
        if new.any():
            self._journal.add(keys[new])
            self._journalled.update(blocks[new].tolist())
        return new

    def _reopen(self, block: int, meters: int) -> None:
        part = self._packed.pop(block, None)
        words = with_room(unpack_words(part.data) if part else np.zeros(0, np.uint64), meters)
        if self._journalled[block]:
            keys = self._pop_journalled(block, block + 1)
            np.add.at(words, key_slots(keys), _bits(key_steps(keys)))
        self._open.add(block)
        self._store(block, words)

    def _make_room_for(self, opened: list[int]) -> None:
        """Pack the oldest open blocks, but not the newest of those that have just `opened`."""
        if opened:
            most = _MOST_OPEN if opened[-1] == max(self._open) else _MOST_OPEN_FOR_A_BACKLOG
            for block in sorted(self._open - {opened[-1]})[: 1 - most]:
                self._close(block, self._blocks.version)

    def _close(self, block: int, version: int) -> None:
        self._packed[block] = Part(version, pack_words(self._words(block, 0)))
        self._open.remove(block)
        self._blocks.drop(f"{_OPEN}{block}")

    def _pop_journalled(self, first_block: int, stop_block: int) -> Int64s:
        bounds = cell_keys(np.array([first_block, stop_block]) * _STEPS, np.zeros(2, np.int64))
        keys = self._journal.pop_range(*bounds.tolist())
        self._journalled -= _count_by_block(keys)
        return keys

    def _words(self, block: int, meters: int) -> Words:
        held = self._blocks.get(f"{_OPEN}{block}")
        assert held is not None
        return with_room(held["words"], meters)

    def _store(self, block: int, words: Words) -> None:
        self._blocks.put(f"{_OPEN}{block}", {"words": words})


def _readings_to_open(meters: int) -> int:
    """How many readings pay for opening a block. More would make the journal larger."""
    return meters // 16 + 32


def _bits(steps: Int64s) -> Words:
    """Each step's bit in its block's words."""
    return _BITS.take(steps & (_STEPS - 1))


def _blocks_of(steps: range) -> range:
    return range(steps.start // _STEPS, steps[-1] // _STEPS + 1)


def _count_by_block(keys: Int64s) -> Counter[int]:
    blocks, counts = np.unique(key_steps(keys) // _STEPS, return_counts=True)
    return Counter(dict(zip(blocks.tolist(), counts.tolist(), strict=True)))


def _pop(parts: dict[str, Part], prefix: str) -> dict[str, Part]:
    return {name: parts.pop(name) for name in list(parts) if name.startswith(prefix)}


def _number(name: str) -> int:
    return int(name.partition("/")[2])

"""State too large to keep unpacked: named groups of arrays, compressed while not in use."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hushmeter.wire.packing import Arrays, pack, unpack

_MOST_UNPACKED = 64


class Part(NamedTuple):
    """A named piece of a state, packed."""

    # The input offset of its last change, which every worker that folds that input agrees on.
    version: int
    data: bytes


def with_room(array: NDArray[Any], slots: int) -> NDArray[Any]:
    """`array`, or a copy padded with zeros, whose last axis has at least `slots` places.

    It grows by up to an eighth more than is needed, so that few new slots cost a copy.
    """
    if array.shape[-1] >= slots:
        return array
    unit = 1 << max(slots.bit_length() - 4, 0)
    grown = np.zeros((*array.shape[:-1], -(-slots // unit) * unit), array.dtype)
    grown[..., : array.shape[-1]] = array
    return grown


class Blocks:
    """A store of named blocks. Only those that changed are packed again for a snapshot."""

    def __init__(self, parts: Mapping[str, Part], unpacked_bytes: int) -> None:
        # The offset of the record being folded.
        self.version = 0
        # So many stay unpacked whatever their size: as many as ordinary records work on.
        self.fewest_unpacked = 4
        self._budget_bytes = unpacked_bytes
        self._packed = dict(parts)
        self._unpacked: OrderedDict[str, Arrays] = OrderedDict()
        self._changed: dict[str, int] = {}

    def names(self, prefix: str) -> list[str]:
        """The blocks whose names start with `prefix`."""
        return sorted(name for name in {*self._packed, *self._changed} if name.startswith(prefix))

    def get(self, name: str) -> Arrays | None:
        """A block, if there is one. A change to it counts only once it is `put` back."""
        if name not in self._unpacked:
            if name not in self._packed:
                return None
            self._shed()
            self._unpacked[name] = unpack(self._packed[name].data)[1]
        self._unpacked.move_to_end(name)
        return self._unpacked[name]

    def put(self, name: str, arrays: Arrays) -> None:
        """Store a new or changed block."""
        if name not in self._unpacked:
            self._shed()
        self._unpacked[name] = arrays
        self._changed[name] = self.version
        self._unpacked.move_to_end(name)

    def drop(self, name: str) -> None:
        """Forget a block."""
        for held in (self._packed, self._unpacked, self._changed):
            held.pop(name, None)

    def drop_numbered(self, prefix: str, dropped_before: int, before: int) -> None:
        """Forget the blocks named `prefix` and a number below `before`, if that has moved on."""
        if before > dropped_before:
            for name in self.names(prefix):
                if int(name.removeprefix(prefix)) < before:
                    self.drop(name)

    def parts(self) -> dict[str, Part]:
        """Every block, packed."""
        for name in list(self._changed):
            self._pack(name)
        return dict(self._packed)

    def _pack(self, name: str) -> None:
        if name in self._changed:
            self._packed[name] = Part(self._changed.pop(name), pack({}, self._unpacked[name]))

    def _shed(self) -> None:
        """Pack away the blocks longest unused, keeping the few that one record works on."""
        sizes = [sum(a.nbytes for a in arrays.values()) for arrays in self._unpacked.values()]
        excess = sum(sizes) - self._budget_bytes
        for count, (name, size) in enumerate(zip(list(self._unpacked), sizes, strict=True)):
            left = len(sizes) - count
            if left <= self.fewest_unpacked or (excess <= 0 and left < _MOST_UNPACKED):
                break
            self._pack(name)
            del self._unpacked[name]
            excess -= size

"""The tree of assets. An asset is anything with a load: a transformer, a feeder, a substation."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import repeat
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from hushmeter.ids import FLEET
from hushmeter.limits import MAX_FEEDERS
from services.monitor.feeder_file import Feeders
from services.view.layout import Rows
from services.view.results import Int64s

# The whole fleet's number. It is the parent of every asset that has no other, and its own.
ROOT = 0
NO_ROOM = -1

# A row for each asset: the numbers in `FeederFacts`, and whether the feeder file names it.
FACTS = np.dtype(
    [
        ("rating_kw", "<f8"),
        ("warning_loading", "<f8"),
        ("loss_factor", "<f8"),
        ("loss_error", "<f8"),
        ("sensor_error", "<f8"),
        ("meters", "<i8"),
        ("home_spread_kw", "<f8"),
        ("is_listed", "?"),
    ]
)


def facts_of(feeders: Feeders, names: Sequence[str]) -> Rows:
    """The `FACTS` of these assets."""
    numbers = attrgetter(*(FACTS.names or ())[:-1])
    rows = [(*numbers(feeders.facts(name)), name in feeders.feeders) for name in names]
    return np.array(rows, FACTS)


class Network:
    """The assets that have been heard of, and their ancestors, numbered in the order of `names`.

    An asset keeps its number for good, so other classes hold arrays with a row for each.
    """

    def __init__(
        self, feeders: Feeders, names: Sequence[str] = (), most: int = MAX_FEEDERS
    ) -> None:
        self.feeders, self._most = feeders, most
        # The names that there was no room for. Whoever has told of them empties the list.
        self.refused: list[str] = []
        self.names: list[str] = []
        self._numbers: dict[str, int] = {}
        self.facts: Rows = np.zeros(0, FACTS)
        self.parents: Int64s = np.zeros(0, np.int64)
        self.depths: Int64s = np.zeros(0, np.int64)
        # Only of the assets that have any.
        self.children: dict[int, list[int]] = defaultdict(list)
        self._add(list(names) or [FLEET])

    def __len__(self) -> int:
        return len(self.names)

    @property
    def is_parent(self) -> NDArray[np.bool_]:
        """Which assets have children."""
        is_parent = np.zeros(len(self), np.bool_)
        is_parent[list(self.children)] = True
        return is_parent

    def numbers(self, names: Sequence[str]) -> Int64s:
        """Each asset's number. New ones join the network, or past its limit are `NO_ROOM`."""
        found = np.fromiter(map(self._numbers.get, names, repeat(NO_ROOM)), np.int64, len(names))
        if new := sorted({names[row] for row in np.flatnonzero(found == NO_ROOM).tolist()}):
            # The feeder file's own assets are always taken.
            new.sort(key=lambda name: name not in self.feeders.feeders)
            room = max(self._most + 1 - len(self), len(self.feeders.feeders.keys() & new))
            self.refused += new[room:]
            if new[:room]:
                self._add(new[:room])
                found[:] = list(map(self._numbers.get, names, repeat(NO_ROOM)))
        return found

    def number(self, name: str) -> int | None:
        """An asset's number, if it has one."""
        return self._numbers.get(name)

    def ancestors(self, asset: int) -> list[int]:
        """The asset's parent, then that one's, up to the fleet."""
        found = []
        while asset != ROOT:
            found.append(asset := int(self.parents[asset]))
        return found

    def deepest_first(self, assets: Int64s) -> list[Int64s]:
        """`assets` in groups of one depth, so that every child comes before its parent."""
        depths = self.depths[assets]
        return [assets[depths == depth] for depth in np.unique(depths)[::-1]]

    def change(self, feeders: Feeders) -> Int64s:
        """Take a new feeder file. Return the assets whose facts, parent or children it changes."""
        names, facts, parents = self.names, self.facts, self.parents
        self.feeders, self.names, self._numbers = feeders, [], {}
        self.facts, self.parents, self.depths = facts[:0], parents[:0], self.depths[:0]
        self.children.clear()
        self._add(names)
        moved = np.flatnonzero(self.parents[: len(names)] != parents)
        altered = np.flatnonzero(self.facts[: len(names)] != facts)
        added = np.arange(len(names), len(self))
        touched = [altered, moved, parents[moved], self.parents[moved], added]
        return np.unique(np.concatenate(touched))

    def _add(self, names: list[str]) -> None:
        lines = [self.feeders.ancestors(name) for name in names]
        unheard = {name for line in lines for name in line}.difference(self._numbers, names)
        lines += map(self.feeders.ancestors, sorted(unheard))
        names = names + sorted(unheard)
        first = len(self.names)
        self.names += names
        self._numbers |= {name: number for number, name in enumerate(names, first)}
        parents = [self._numbers[line[0]] if line else ROOT for line in lines]
        for number, parent in enumerate(parents, first):
            if number != ROOT:
                self.children[parent].append(number)
        self.parents = np.append(self.parents, parents)
        self.depths = np.append(self.depths, [len(line) for line in lines])
        self.facts = np.append(self.facts, facts_of(self.feeders, names))

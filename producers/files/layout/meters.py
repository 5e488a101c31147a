"""The meters that the files name, numbered as they appear, and the feeder of each."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from hushmeter.errors import InputError
from hushmeter.ids import DEFAULT_FEEDER, Ids, encode_ids
from producers.files.report import about
from producers.files.text.cells import is_missing


class Meters:
    """The numbering of meters that all files of one read share."""

    def __init__(self) -> None:
        self._codes: dict[str, int] = {}
        self._feeders: dict[int, str] = {}

    def __len__(self) -> int:
        return len(self._codes)

    def codes(self, names: Sequence[str]) -> NDArray[np.int32]:
        """The number of each name. A new name is checked and gets the next."""
        known = self._codes
        if new := [name for name in names if name not in known]:
            with about("a meter's id, from a cell, the file's name or --meter-id"):
                encode_ids(new)
        return np.array([known.setdefault(name, len(known)) for name in names], np.int32)

    def names(self, codes: Sequence[int]) -> list[str]:
        """The name of each number."""
        known = list(self._codes)
        return [known[code] for code in codes]

    def place(
        self, meters: NDArray[np.int32], feeders: NDArray[np.intp], names: Sequence[str]
    ) -> None:
        """Put each meter on the feeder whose index in `names` stands beside it."""
        pairs = pl.Series((meters.astype(np.int64) * len(names) + feeders).ravel()).unique()
        for pair in pairs.sort().to_list():
            meter, feeder = divmod(pair, len(names))
            name = names[feeder]
            if not is_missing(name) and self._feeders.setdefault(meter, name) != name:
                raise InputError(
                    f"the meter {self.names([meter])[0]!r} is on two feeders, "
                    f"{self._feeders[meter]!r} and {name!r}; replay each period by itself"
                )

    def ids(self) -> tuple[Ids, Ids]:
        """The meters in the order of their numbers, and their feeders."""
        feeders = [self._feeders.get(code, DEFAULT_FEEDER) for code in range(len(self))]
        return encode_ids(list(self._codes)), encode_ids(feeders, "feeder")


def is_id(name: str) -> bool:
    """Whether `name` may be a meter's id."""
    try:
        encode_ids([name])
    except InputError:
        return False
    return True

"""What a cell or a column holds: number, date, clock, datetime, text, or empty for nothing."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise

from producers.files.text.cells import is_missing, is_number
from producers.files.text.times import time_kind

TIME_KINDS = ("date", "clock", "datetime")


def cell_kind(cell: str) -> str:
    """What `cell` holds."""
    if is_missing(cell):
        return "empty"
    # 1.8.0 is the OBIS code of a register.
    numeric = is_number(cell) and not re.fullmatch(r"\d\d?\.\d\.\d", cell)
    return time_kind(cell) or ("number" if numeric else "text")


def commonest_kind(cells: Iterable[str]) -> str:
    """What most of `cells` that hold anything hold. Text loses a tie."""
    kinds = Counter(map(cell_kind, cells))
    del kinds["empty"]
    # Spreadsheets leave out the clock time at midnight.
    if kinds["datetime"]:
        kinds["datetime"] += kinds.pop("date", 0)
    return max(kinds, key=lambda kind: (kinds[kind], kind != "text"), default="empty")


def counts_up(cells: Sequence[str]) -> bool:
    """Whether these are 1, 2, 3 and so on: the numbers of columns or rows."""
    if len(cells) < 3 or cells[0] not in ("0", "1") or not all(map(str.isdecimal, cells)):
        return False
    return all(int(b) - int(a) == 1 for a, b in pairwise(cells))

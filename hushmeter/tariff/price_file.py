"""A price for every interval, as `price_file` names it."""

import re
from datetime import datetime, timedelta
from decimal import ROUND_HALF_UP, Decimal
from pathlib import Path

import numpy as np

from hushmeter.errors import InputError
from hushmeter.tariff.dated_csv import DatedRow, Span, ValueColumn, read_spans, unix_s
from hushmeter.tariff.model import MAX_PRICE_UNITS, IntervalPrices, price_decimals
from hushmeter.units import DAY_S, format_time

_NUMBER = re.compile(r"[-+\u2212]?(\d{1,20}([.,]\d{0,30})?|[.,]\d{1,30})(e[-+]?\d\d?)?", re.I)
_LIKE_THOUSANDS = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
# Over fifty years of quarter-hours.
_MOST_PRICES = 2_000_000


def read_prices(path: Path, factor: Decimal, decimals: int, zone: str | None) -> IntervalPrices:
    """The prices in a CSV file of `time,price` or `start,end,price`, each times `factor`."""
    try:
        spans = read_spans(path, column := _PriceColumn(factor, decimals), zone)
        column.check_marks()
        return _on_a_grid(spans)
    except InputError as error:
        raise InputError(f"price file {path}: {error}") from None


def _on_a_grid(spans: list[Span]) -> IntervalPrices:
    edges_s = np.array([span[:2] for span in spans])
    first_s = int(edges_s.min())
    step_s = int(np.gcd.reduce(edges_s.ravel() - first_s))
    if (count := (int(edges_s.max()) - first_s) // step_s) > _MOST_PRICES:
        raise InputError(
            f"its times need a price every {step_s} s from {format_time(first_s)} to "
            f"{format_time(int(edges_s.max()))}, which is too many; look for a mistyped time"
        )
    units: list[int | None] = [None] * count
    for start_s, end_s, price in spans:
        for place in range((start_s - first_s) // step_s, (end_s - first_s) // step_s):
            if units[place] not in (None, price):
                raise InputError(f"two prices cover {format_time(first_s + place * step_s)}")
            units[place] = price
    return IntervalPrices(first_s, step_s, tuple(units))


class _PriceColumn(ValueColumn):
    """A column of prices, read as whole units."""

    name = "price"
    holds = "a price like 0.152"

    def __init__(self, factor: Decimal, decimals: int) -> None:
        self._factor, self._decimals = factor, price_decimals(decimals)
        self._marks: set[str] = set()
        self._cells: set[str] = set()

    def matches(self, cell: str) -> bool:
        return bool(_NUMBER.fullmatch(cell))

    def parse(self, cell: str) -> int | None:
        if not cell:
            return None
        if not self.matches(cell):
            raise InputError(f"{cell[:40]!r} is not {self.holds}")
        self._cells.add(cell)
        self._marks.update(mark for mark in ".," if mark in cell)
        if len(self._marks) > 1:
            raise InputError("the prices have both points and commas; use one, for decimals only")
        price = Decimal(cell.replace(",", ".").replace("\u2212", "-")) * self._factor
        units = int(price.scaleb(self._decimals).to_integral_value(ROUND_HALF_UP))
        if abs(units) > MAX_PRICE_UNITS:
            raise InputError(
                f"a price of {price:f} a kWh is past the limit of "
                f"{MAX_PRICE_UNITS // 10**self._decimals:,}; for prices by the MWh set "
                "price_file_factor = 0.001, and for a currency of small units currency_decimals = 0"
            )
        return units

    def check_marks(self) -> None:
        """Refuse prices whose point or comma could be for thousands as well as for decimals."""
        marked = {cell for cell in self._cells if "." in cell or "," in cell}
        if not (marked and all(map(_LIKE_THOUSANDS.fullmatch, marked))):
            return
        has_hundreds = any(len(cell) >= 3 for cell in self._cells - marked)
        # A MWh seldom costs under ten units of any currency.
        are_tiny = self._factor < 1 and all(len(cell) <= 5 for cell in marked)
        if has_hundreds or are_tiny:
            raise InputError(
                f"the mark in {min(marked)!r} could be for thousands or for decimals; "
                "write the prices with no mark for thousands, and with two or four decimals"
            )

    def ends_s(
        self, rows: list[DatedRow], moments: list[datetime], starts_s: list[int], zone: str | None
    ) -> dict[int, int]:
        """Each row lasts as long as those before it, unless the next two last otherwise as well.

        So a market may go from hours to quarter-hours, and a missing row leaves a hole.
        """
        starts = sorted(set(starts_s))
        gaps_s = np.diff(starts)
        # A day is one step, even when it has 23 or 25 hours.
        gaps = np.where(np.abs(gaps_s - DAY_S) <= 3600, DAY_S, gaps_s).tolist()
        length_s, ends_s = min(gaps[:3]), {}
        for row, gap_s in enumerate(gaps):
            if gap_s < length_s or gaps[row : row + 3] == [gap_s] * 3:
                length_s = gap_s
            ends_s[starts[row]] = starts[row + 1] if gap_s == length_s else starts[row] + length_s
        last_s, last = starts[-1], moments[starts_s.index(starts[-1])]
        ends_s[last_s] = (
            unix_s(last + timedelta(1), zone) if length_s == DAY_S else last_s + length_s
        )
        return ends_s

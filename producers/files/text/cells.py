"""Cells of text as numbers and as codes."""

import re
from collections.abc import Iterable

import numpy as np
import polars as pl
from numpy.typing import NDArray

from hushmeter.errors import InputError
from producers.files.words import Unit

Mask = NDArray[np.bool_]
Ints = NDArray[np.int64]

MISSING = (
    "", "?", "-", "--", "–", "—", ".", "null", "none", "nil", "nan", "na", "n/a", "#n/a", "\\n",
    "missing", "unknown", "unavailable",
)  # fmt: skip
# Loggers' marks for no value, where the unit is kW, kWh or larger.
_SENTINELS = (-999, -9999, -99_999)
_NUMBER = re.compile(
    r"[-+−]?(?:\d[\d.,'’ \xa0\u202f]*|[.,]\d+)(?:e[-+]?\d+)?\s*(?P<unit>[km]?wh?)?", re.IGNORECASE
)
# Numbers in which the mark M must be the decimal one, where G groups thousands. With a comma for M
# they are like 1,5 or 1,2345; 0,123 or 1234,567; and 1.234,567.
_SHOWS = r"^[-+]?(\d*M(\d\d?|\d{4,}|\d+[eE][-+]?\d+)|(0?|\d{4,}|[1-9]\d{0,2}(G\d{3})+)M\d+)$"
_DECIMAL_MARKS = {"point": (r"\.", ","), "comma": (",", r"\.")}


def is_missing(cell: str) -> bool:
    """Whether `cell` is one of the usual ways to write that there is no value."""
    return cell.lower() in MISSING


def is_number(cell: str) -> bool:
    """Whether `cell` is a number in any locale, with or without a unit after it."""
    return _NUMBER.fullmatch(cell) is not None


def rough_number(cell: str) -> float:
    """A cell's number, or NaN. It is for comparing cells: a lone mark is taken as the decimal."""
    if not is_number(cell):
        return np.nan
    whole, mark, fraction = re.sub(r"[^\d.eE+-]", "", cell.replace(",", ".")).rpartition(".")
    try:
        number = float(f"{whole.replace('.', '')}{mark}{fraction}")
    except ValueError:
        return np.nan
    return number if abs(number) < 1e100 else np.nan


def unit_suffix(cell: str) -> str:
    """The unit in a cell like `0.5 kWh`, or nothing."""
    match = _NUMBER.fullmatch(cell)
    return (match["unit"] or "") if match else ""


def unwrap(cell: str) -> str:
    """A cell without spaces around it, or the `="…"` that keeps a spreadsheet from changing it."""
    cell = cell.strip()
    match = re.fullmatch(r'=?"(.*)"', cell) if cell.endswith('"') else None
    return match[1].strip() if match else cell


def sample_row(cells: Iterable[str]) -> list[str]:
    """Cells to be looked at. They are cut short, since patterns are slow on very long texts."""
    return [unwrap(cell)[:200] for cell in cells]


def factorise(texts: pl.Series) -> tuple[NDArray[np.intp], pl.Series]:
    """For each text its index among the distinct texts, and those in order of appearance."""
    texts = texts.fill_null("")
    if len(texts) and (texts == texts[0]).all():
        return np.zeros(len(texts), np.intp), texts[:1]
    distinct = texts.unique(maintain_order=True)
    return texts.cast(pl.Enum(distinct)).to_physical().to_numpy().astype(np.intp), distinct


class NumberParser:
    """The parser of one table's values. The first point or comma settles the decimal mark."""

    def __init__(self, decimal: str | None, separator: str, unit: Unit | None) -> None:
        self.decimal = decimal
        self._separator = separator
        self._unit = unit

    def parse(self, texts: pl.Series) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """Each value, NaN where there is none; and where that is because it cannot be read."""
        if self.decimal is None and texts.str.contains_any([".", ","]).any():
            self.decimal = self._find_decimal(self._tidy(texts.unique()))
        plain = texts.str.replace(",", ".", literal=True) if self.decimal == "comma" else texts
        values = plain.cast(pl.Float64, strict=False).to_numpy(writable=True)
        if self.decimal == "comma":
            # A point may group thousands, so such a value is looked at below.
            values[texts.str.contains(".", literal=True).arg_true()] = np.nan
        bad = np.zeros(len(values), np.bool_)
        odd = np.flatnonzero(~np.isfinite(values) & texts.is_not_null().to_numpy())
        if len(odd):
            codes, distinct = factorise(texts[odd])
            tidy = self._tidy(distinct)
            parsed = self._ungroup(tidy).cast(pl.Float64, strict=False).to_numpy()
            missing = tidy.str.to_lowercase().is_in(MISSING).to_numpy()
            values[odd] = np.where(np.isfinite(parsed), parsed, np.nan)[codes]
            bad[odd] = (~np.isfinite(parsed) & ~missing)[codes]
        if self._unit and self._unit.size > 1:
            values[np.isin(values, _SENTINELS)] = np.nan
        return values, bad

    def _tidy(self, texts: pl.Series) -> pl.Series:
        texts = texts.str.normalize("NFKC").str.strip_chars(' \t="').str.replace("−", "-")
        # Accounting software writes the sign last.
        texts = texts.str.replace(r"^([\d.,]*\d)-$", "-$1")
        if self._unit:
            texts = texts.str.replace(rf"(?i)\s*{self._unit.name}$", "")
        return texts

    def _ungroup(self, texts: pl.Series) -> pl.Series:
        mark, other = _DECIMAL_MARKS[self.decimal or "point"]
        group = f"[ '’{other}]"
        grouped = texts.str.contains(rf"^[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+({mark}\d*)?$")
        texts = texts.str.replace_all(group, "").zip_with(grouped, texts)
        return texts.str.replace_many([",", "."], [".", ","]) if mark == "," else texts

    def _find_decimal(self, texts: pl.Series) -> str | None:
        shown = {
            name: texts.str.contains(_SHOWS.replace("M", mark).replace("G", f"[ '’{other}]")).sum()
            for name, (mark, other) in _DECIMAL_MARKS.items()
        }
        if any(shown.values()):
            return max(shown, key=lambda name: shown[name])
        # Every number with a mark is like 1.234 or 1,234.
        points, commas = (texts.str.contains(rf"^[-+]?\d+{mark}\d").any() for mark in (r"\.", ","))
        if not points and not commas:
            return None
        large_unit = self._unit is not None and self._unit.size > 1
        if not commas and (self._separator == "," or large_unit):
            return "point"
        if not points and self._separator == ";" and large_unit:
            return "comma"
        if points != commas and not large_unit and texts.str.contains(r"^\d{3}$").any():
            # Whole watts, as in 850 beside 1,234: the mark is for thousands.
            return "comma" if points else "point"
        raise InputError(
            "its values have three digits after a point or comma, which may mark decimals or "
            "thousands; pass --decimal point or --decimal comma"
        )

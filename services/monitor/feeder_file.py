"""The feeder file: what the utility knows of its assets, as TOML or as a register in CSV."""

import csv
import io
import logging
import math
import re
import tomllib
from pathlib import Path
from typing import Annotated, Any

import msgspec
from msgspec.structs import asdict, replace

from hushmeter.errors import InputError
from hushmeter.ids import FLEET, encode_ids
from hushmeter.tariff.dated_csv import read_text

_log = logging.getLogger(__name__)

_Share = Annotated[float, msgspec.Meta(ge=0, le=0.5)]
# What a register may call the column that names each asset.
_ID_COLUMNS = ("asset", "feeder", "id", "asset_id", "feeder_id", "name")
_SHARES = ("loss_factor", "loss_error", "sensor_error", "warning_loading")
# A spreadsheet's sum, or the end of text that was pasted from Markdown.
_NO_ASSET = re.compile(r"(grand |sub-?)?totals?:?|sum:?|```", re.IGNORECASE)
_CHECK_EVERY_S = 2


class FeederFacts(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """What the utility knows about an asset and its head-end meter."""

    rating_kw: Annotated[float, msgspec.Meta(gt=0)] = math.inf
    # The head end measures (1 + this) times what the homes use.
    loss_factor: _Share = 0.0
    # The most that the reference may be off, as a share of it.
    sensor_error: _Share = 0.0
    # The meters behind the head end, for references that do not say. 0 is not known.
    meters: Annotated[int, msgspec.Meta(ge=0, le=2**31 - 1)] = 0
    # The standard deviation of the homes' demands at one time. 0 is guessed from their mean.
    home_spread_kw: Annotated[float, msgspec.Meta(ge=0, le=10_000)] = 0.0
    # The share of the rating from which `loading_high` fires.
    warning_loading: Annotated[float, msgspec.Meta(gt=0, le=1)] = 0.9
    parent: str = FLEET
    # The most that the losses may be off, as a share of them. Only the energy balance uses it.
    loss_error: Annotated[float, msgspec.Meta(ge=0, le=1)] = 0.25


class Feeders(msgspec.Struct, frozen=True):
    """The contents of a feeder file."""

    defaults: FeederFacts = FeederFacts()
    feeders: dict[str, FeederFacts] = {}

    def facts(self, name: str) -> FeederFacts:
        """One asset's facts."""
        return self.feeders.get(name) or (_for_parent if name == FLEET else replace)(self.defaults)

    def ancestors(self, name: str) -> list[str]:
        """The asset's parent, then that one's, up to the fleet."""
        line = [name]
        while line[-1] != FLEET:
            if (parent := self.feeders.get(line[-1], self.defaults).parent) in line:
                circle = " → ".join(map(repr, [*line[line.index(parent) :], parent]))
                raise InputError(f"the parents form a circle: {circle}")
            line.append(parent)
        return line[1:]


class FeederFile:
    """A feeder file that is read again when it changes. `fallback` fills in what it leaves out."""

    def __init__(self, path: Path, fallback: FeederFacts) -> None:
        self._path, self._fallback = path, fallback
        self._checked_s = -math.inf
        self._seen = self._read = self._stamp()
        # Why the file as it stands is not in force.
        self.problem: str | None = None

    def load(self) -> Feeders | None:
        """The file's contents, or None if it has a `problem`."""
        try:
            feeders, self.problem = load_feeders(self._path, self._fallback), None
        except InputError as error:
            feeders, self.problem = None, str(error)
        return feeders

    def has_changed(self, now_s: float) -> bool:
        """Whether it is time to `load` it. It must first stand still, or it may be half written."""
        if abs(now_s - self._checked_s) < _CHECK_EVERY_S:
            return False
        self._checked_s, before, self._seen = now_s, self._seen, self._stamp()
        if changed := before == self._seen != self._read:
            self._read = self._seen
        return changed

    def _stamp(self) -> tuple[int, ...]:
        try:
            status = self._path.stat()
        except OSError:
            return ()
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def load_feeders(path: Path, fallback: FeederFacts) -> Feeders:
    """Read a feeder file. What an asset leaves out comes from `[defaults]`, then `fallback`."""
    try:
        text = read_text(path, "cp1252")
        is_csv = path.suffix.lower() in (".csv", ".tsv")
        defaults, entries = ({}, _csv_entries(text)) if is_csv else _toml_entries(text)
        return _checked(defaults, entries, fallback)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _checked(defaults: Any, entries: dict[str, Any], fallback: FeederFacts) -> Feeders:
    def facts(where: str, entry: Any) -> FeederFacts:
        try:
            return msgspec.convert(entry, FeederFacts)
        except msgspec.ValidationError as error:
            raise InputError(f"{where}: {error}") from None

    if facts("[defaults]", defaults).parent != FLEET:
        raise InputError("[defaults] takes no parent")
    common = facts("[defaults]", asdict(fallback) | defaults)
    parents = {FLEET, *(facts(f"feeder {n!r}", entry).parent for n, entry in entries.items())}
    if entries.get(FLEET, {}).get("parent", FLEET) != FLEET:
        raise InputError(f"{FLEET} is the whole fleet, and has no parent")
    by_case = {name.casefold(): name for name in entries}
    for name in parents - entries.keys():
        if name.casefold() in by_case:
            raise InputError(
                f"the parent {name!r} differs only in case from {by_case[name.casefold()]!r}"
            )
    # A parent needs no entry of its own.
    entries = {name: {} for name in sorted(parents - {FLEET})} | entries
    encode_ids([name for name in entries if name != FLEET], "feeder")
    feeders = Feeders(
        common,
        {
            name: replace(_for_parent(common) if name in parents else common, **entry)
            for name, entry in entries.items()
        },
    )
    for name in entries:
        feeders.ancestors(name)
    return feeders


def _for_parent(defaults: FeederFacts) -> FeederFacts:
    """A default rating or count of meters is one feeder's, and not that of many together."""
    return replace(defaults, rating_kw=math.inf, meters=0)


def _toml_entries(text: str) -> tuple[Any, dict[str, Any]]:
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"it is not TOML, and not named .csv: {error}") from None
    named = tables.get("feeders", {})
    if set(tables) - {"defaults", "feeders"} or not isinstance(named, dict):
        raise InputError("it may hold only the tables [defaults] and [feeders.NAME]")
    return tables.get("defaults", {}), named


def _csv_entries(text: str) -> dict[str, Any]:
    """An entry for each row below the header. An empty cell takes the default."""
    header, rows, has_decimal_commas = _csv_table(text)
    ids = next(name for name in _ID_COLUMNS if name in header)
    known = FeederFacts.__struct_fields__
    for column in header:
        # A register has other columns too, but one that looks like ours must not pass unread.
        like = [name for name in known if _looks_like(column, name)]
        if column not in (*known, ids) and like and not set(like) & set(header):
            raise InputError(f"the column {column!r} is not read; if it is {like[0]}, name it so")
        if column in (*known, ids) and header.count(column) > 1:
            raise InputError(f"there are two columns called {column}")
    if not rows:
        raise InputError("it has a header and no assets")
    entries: dict[str, Any] = {}
    by_column = [{c: cell for c, cell in zip(header, row, strict=False) if cell} for _, row in rows]
    parents = {given.get("parent") for given in by_column}
    for (line, cells), given in zip(rows, by_column, strict=True):
        # A row that has a place in the tree is an asset, whatever it is called.
        name = given.get(ids, "")
        if _NO_ASSET.fullmatch(name) and name not in parents and "parent" not in given:
            _log.warning("the register's row %r is passed over, since it names no asset", name)
            continue
        if any(cells[len(header) :]) or not name:
            raise InputError(f"line {line} has no {ids}, or more cells than the header")
        if name in entries:
            raise InputError(f"line {line}: {name!r} has a row already")
        entries[name] = {
            column: _csv_value(column, cell, line, has_decimal_commas)
            for column, cell in given.items()
            if column in known
        }
    return entries


def _looks_like(column: str, known: str) -> bool:
    words, (first, *rest) = column.split("_"), known.split("_")
    # Words such as "sensor" and "home" also begin columns about other things.
    is_telling = first in ("rating", "parent", "meters") or len(words) == 1
    return first in words and (is_telling or bool({*rest, "pct", "percent"} & set(words)))


def _csv_table(text: str) -> tuple[list[str], list[tuple[int, list[str]]], bool]:
    """The header, the rows below it with their line numbers, and whether commas can be decimal."""
    problems = []
    for delimiter in sorted(",;\t|", key=text.count, reverse=True):
        reader = csv.reader(
            io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True
        )
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            # With another delimiter than the file's, any quoted cell looks wrong.
            problems.append(f"line {reader.line_num}: {error}; look for a stray quote")
            continue
        for index, (_, cells) in enumerate(rows):
            header = [re.sub(r"[\W_]+", "_", cell.lower()).strip("_") for cell in cells]
            if set(header) & set(_ID_COLUMNS) and set(header) & set(FeederFacts.__struct_fields__):
                return header, [row for row in rows[index + 1 :] if any(row[1])], delimiter != ","
    if problems:
        raise InputError(problems[0])
    raise InputError(
        f"no header has a column called {' or '.join(_ID_COLUMNS[:3])}, and one of "
        f"{', '.join(FeederFacts.__struct_fields__)}"
    )


def _csv_value(column: str, cell: str, line: int, has_decimal_commas: bool) -> str | float:
    if column == "parent":
        return cell
    is_percent = column in _SHARES and cell.endswith("%")
    text = cell.removesuffix("%").strip() if is_percent else cell
    # Where both marks are in use, 1,250 and 1.250 may each be a thousand and more, or just over 1.
    if has_decimal_commas and re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", text) and not is_percent:
        raise InputError(f"line {line}: {column} {cell!r} can be read two ways; write it plainly")
    try:
        number = float(text.replace(",", ".") if has_decimal_commas else text)
    except ValueError:
        raise InputError(f"line {line}: {column} must be a plain number, not {cell!r}") from None
    if is_percent:
        return number / 100
    return int(number) if column == "meters" and number.is_integer() else number

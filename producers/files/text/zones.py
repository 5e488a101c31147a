"""Time zones: the one that a file states, and the moments at which its clocks show a time."""

import re
from datetime import datetime
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import polars as pl

from hushmeter.errors import InputError
from producers.files import words
from producers.files.options import ReadOptions
from producers.files.text.cells import Ints
from producers.files.text.times import ABSENT, ZONE_HOURS, offset_s

_OFFSET = r"(?i)(?:(?:utc|gmt)\s*|(?<![\w:])(?=[+-]\d\d:?\d\d))([+-])\s*(\d\d?(?::?\d\d)?)(?!\d)"
# Words that surely name a zone, like `(IST)` or `Pacific`, but do not say which one.
_VAGUE = (
    r"(?<=[(\[])(?:[A-Z]{1,3}T|[А-Я]{3})(?=[)\]])|(?i:\b(?:eastern|central|mountain|pacific)\b)"
)
# Zones change their offset only on a quarter hour.
_QUARTER_S = 900
_LAST_WORD_IS_ZONE = r"\D*\b((?:UTC|GMT) ?[+-] ?\d[\d:]*|[CE]ES?T|MES?Z)\)?\.?"


@cache
def _zone_names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones() if "/" in name}


@cache
def _abbreviations() -> set[str]:
    """Those in the time zone database, like `jst`. `ist` is left out, as it is a German word."""
    zones = map(ZoneInfo, _zone_names().values())
    found = {datetime(2024, month, 1, tzinfo=zone).tzname() for zone in zones for month in (1, 7)}
    return {name.lower() for name in found if name and name.isalpha()} - {"ist"}


def _named_zone(text: str) -> str:
    found = re.findall(r"[a-z]+(?:/[a-z][\w+-]*)+", text.lower())
    return next(filter(None, (_zone_names().get(name) for name in found)), "")


def zone_in(text: str) -> str:
    """The zone in a text about time: a name like Europe/Rome, an offset, or abbreviations."""
    if name := _named_zone(text):
        return name
    if match := re.search(_OFFSET, text):
        return f"UTC{match[1]}{match[2]}"
    if short := words.words(text) & ZONE_HOURS.keys() - {"z"}:
        return "UTC" if short <= words.UTC else "/".join(sorted(short)).upper()
    if match := re.search(_VAGUE, text):
        return match[0]
    unknown = words.words(text) - words.TIME - words.START - words.END
    return next((w.upper() for w in sorted(unknown) if len(w) < 5 and w in _abbreviations()), "")


def zone_above(before: str, cell: str) -> str:
    """The zone in a cell above the header. The zone of a time, like the export's, is not one."""
    named = words.words(before) | words.words(cell)
    # In `UTC offset,-05:00` the first cell is only a name.
    if words.words(cell) == {"utc", "offset"} or re.search(r"(?<![+\d-])\d\d?:\d\d", cell):
        return _named_zone(cell)
    if named & (words.ZONE | {"times", "timestamps"}):
        is_about_clocks = named & (words.ZONE - {"zone", "offset"}) or named >= {"time", "zone"}
        return zone_in(cell) or (_zone_of_city(cell) if is_about_clocks else "")
    # Under a name that is not known, only what can be nothing but a zone counts.
    match = re.fullmatch(_LAST_WORD_IS_ZONE, f"{before} {cell}")
    return zone_in(match[1]) if match else _named_zone(cell)


def _zone_of_city(text: str) -> str:
    found = words.words(text)
    regions = ("Africa", "America", "Asia", "Australia", "Europe")
    zones = (name for name in _zone_names().values() if name.startswith(regions))
    return min((name for name in zones if words.words(name.split("/")[-1]) <= found), default="")


def is_zone(cell: str) -> bool:
    """Whether `cell` is a zone and nothing else."""
    return offset_s(cell) != ABSENT or _named_zone(cell) == cell


def choose_zone(stated: str, options: ReadOptions) -> str | int:
    """The zone of times that have no offset: its name, or a fixed offset in seconds."""
    if options.file_timezone or not stated:
        return options.zone or "UTC"
    if stated.lower() in _zone_names():
        return stated
    fixed_s = offset_s(stated)
    if options.timezone and (fixed_s == ABSENT or _abbreviates(stated, options.timezone)):
        return options.timezone
    if fixed_s == ABSENT:
        raise InputError(
            f"gives its time zone as {stated!r}, which does not say enough; pass --file-timezone "
            "with a name like Europe/London"
        )
    return fixed_s


def _abbreviates(stated: str, zone: str) -> bool:
    """Whether `stated` is short for `zone`. People write CET for a clock that keeps summer time."""
    moments = (datetime(2024, month, 1, tzinfo=ZoneInfo(zone)) for month in (1, 7))
    offsets_s = {offset.total_seconds() for moment in moments if (offset := moment.utcoffset())}
    return not stated.startswith("UTC") and offset_s(stated) in offsets_s


def utc_candidates(wall_s: Ints, zone: str) -> tuple[Ints, Ints]:
    """The earlier and later moments at which clocks showed `wall_s`; -1 if they never did."""
    if not len(wall_s):
        return wall_s, wall_s
    quarters = wall_s // _QUARTER_S
    first = int(quarters.min())
    grid_s = np.arange(first, int(quarters.max()) + 1) * _QUARTER_S
    grid = pl.Series(grid_s * 1000).cast(pl.Datetime("ms"))
    found = []
    for which in ("earliest", "latest"):
        try:
            zoned = grid.dt.replace_time_zone(zone, ambiguous=which, non_existent="null")
        except pl.exceptions.PolarsError:
            raise InputError(f"files cannot be read in the time zone {zone!r}") from None
        utc_s = zoned.dt.epoch("s").fill_null(-1).to_numpy()[quarters - first]
        found.append(np.where(utc_s < 0, -1, utc_s + wall_s % _QUARTER_S))
    return found[0], found[1]

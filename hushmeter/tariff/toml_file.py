"""Reads a tariff's TOML file."""

import re
import tomllib
from datetime import date, datetime, time
from decimal import Decimal
from os import PathLike
from pathlib import Path
from typing import Any

import msgspec

from hushmeter.errors import InputError
from hushmeter.tariff.model import UNSCHEDULED, WEEK_S, WEEKLY, Tariff
from hushmeter.tariff.schedule_csv import Span, band_index, read_schedule, read_text, unix_s
from hushmeter.units import DAY_S, format_time

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY_GROUPS = {"weekdays": "mon-fri", "weekends": "sat-sun", "weekend": "sat-sun"}
_MAX_AMOUNT = 1_000_000
_AMOUNT_DECIMALS = 12


class _Weekly(msgspec.Struct, forbid_unknown_fields=True):
    band: str
    days: str | list[str] = "mon-sun"
    start: Any = "00:00"
    end: Any = "24:00"


class _Dated(msgspec.Struct, forbid_unknown_fields=True):
    band: str
    start: Any
    end: Any


class _File(msgspec.Struct, forbid_unknown_fields=True):
    version: int = 1
    currency: str = ""
    currency_decimals: int = 2
    standing_charge_per_day: Any = 0
    price_per_kwh: Any = None
    prices_per_kwh: dict[str, Any] = {}
    default_band: str | None = None
    weekly: list[_Weekly] = []
    dated: list[_Dated] = []
    schedule_file: str | None = None
    schedule_timezone: str | None = None


def load_tariff(path: str | PathLike[str]) -> Tariff:
    """The tariff in a TOML file, or an `InputError` that names the file and the fault."""
    path = Path(path)
    try:
        return _build(_parse(read_text(path)), path.parent)
    except InputError as error:
        raise InputError(f"tariff {path}: {error}") from None


def _parse(text: str) -> _File:
    try:
        document = tomllib.loads(text, parse_float=Decimal)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid TOML: {error}") from None
    # TOML puts a key that follows a table into that table, where it would pass for a band.
    prices = document.get("prices_per_kwh")
    for key in _File.__struct_fields__:
        if isinstance(prices, dict) and key in prices:
            raise InputError(f"move {key} above the [prices_per_kwh] line")
    for key in document:
        if key not in _File.__struct_fields__:
            raise InputError(f"unknown key {key!r}; use {', '.join(_File.__struct_fields__)}")
    try:
        file = msgspec.convert(document, _File)
    except msgspec.ValidationError as error:
        raise InputError(str(error).replace("`$.", "`")) from None
    if file.version != 1:
        raise InputError(f"this release reads version 1, not {file.version}")
    if not 0 <= file.currency_decimals <= 4:
        raise InputError("currency_decimals must be from 0 to 4")
    if len(file.currency) > 8 or not file.currency.isprintable():
        raise InputError("currency must be a short code such as GBP")
    return file


def _build(file: _File, folder: Path) -> Tariff:
    common: dict[str, Any] = {
        "currency": file.currency,
        "currency_decimals": file.currency_decimals,
        "standing_charge_per_day": _amount(file.standing_charge_per_day, "standing_charge_per_day"),
    }
    if (file.price_per_kwh is None) == (not file.prices_per_kwh):
        raise InputError("give either price_per_kwh, or a [prices_per_kwh] table of bands")
    if file.price_per_kwh is not None:
        if file.weekly or file.dated or file.schedule_file or file.default_band:
            raise InputError("bands need a [prices_per_kwh] table in place of price_per_kwh")
        return Tariff(prices_per_kwh=(_amount(file.price_per_kwh, "price_per_kwh"),), **common)

    # Sorted, so that the order of a file's lines does not make it another tariff.
    bands = sorted(file.prices_per_kwh)
    folded = {band.strip().casefold() for band in bands}
    if len(folded) < len(bands) or folded & {UNSCHEDULED, ""} or max(map(len, bands)) > 64:
        raise InputError(
            f"band names must differ by more than case, have 1 to 64 characters, "
            f"and not be {UNSCHEDULED!r}"
        )
    prices: list[Decimal | None] = [
        _amount(file.prices_per_kwh[band], f"the price of {band}") for band in bands
    ]
    dated = _dated_spans(file, bands, folder)
    weekly = [span for rule in file.weekly for span in _weekly_spans(rule, bands)]
    rest = len(bands) if file.default_band is None else band_index(file.default_band, bands)
    week = _changes(weekly, rest, in_week=True)
    week = {start: band for start, band in ({0: rest} | week).items() if start < WEEK_S}
    if not (weekly or dated) and (len(bands) > 1 or file.default_band is None):
        raise InputError("say when the bands apply, with [[weekly]], [[dated]] or schedule_file")
    if len(bands) in week.values():
        if not dated:
            gap = next(start for start, band in week.items() if band == len(bands))
            raise InputError(f"no band covers {_week_time(gap)}; add one, or set default_band")
        bands.append(UNSCHEDULED)
        prices.append(None)
    changes = _changes(dated, WEEKLY, in_week=False)
    return Tariff(
        bands=tuple(bands),
        prices_per_kwh=tuple(prices),
        weekly_starts_s=tuple(week),
        weekly_bands=tuple(week.values()),
        dated_starts_s=tuple(changes),
        dated_bands=tuple(changes.values()),
        **common,
    )


def _amount(value: object, name: str) -> Decimal:
    try:
        amount = Decimal(str(value))
    except ArithmeticError:
        raise InputError(f"{name} must be a number like 0.129, not {value!r}") from None
    if not amount.is_finite() or amount.copy_abs() > _MAX_AMOUNT:
        raise InputError(f"{name} must be between -{_MAX_AMOUNT:,} and {_MAX_AMOUNT:,}")
    if amount != round(amount, _AMOUNT_DECIMALS):
        raise InputError(f"{name} may have at most {_AMOUNT_DECIMALS} decimals")
    return amount


def _changes(spans: list[Span], rest: int, *, in_week: bool) -> dict[int, int]:
    """Each time at which the band changes, in order. Between spans the band is `rest`."""
    merged: list[Span] = []
    for span in sorted(spans):
        if merged and span.start_s <= merged[-1].end_s and span.band == merged[-1].band:
            merged[-1] = merged[-1]._replace(end_s=max(span.end_s, merged[-1].end_s))
        elif merged and span.start_s < merged[-1].end_s:
            when = _week_time(span.start_s) if in_week else format_time(span.start_s)
            raise InputError(f"two bands cover {when}")
        else:
            merged.append(span)
    edges: dict[int, int] = {}
    for span in merged:
        edges |= {span.start_s: span.band, span.end_s: rest}
    before = [rest, *edges.values()]
    return {
        start: band
        for (start, band), previous in zip(edges.items(), before, strict=False)
        if band != previous
    }


def _weekly_spans(rule: _Weekly, bands: list[str]) -> list[Span]:
    band = band_index(rule.band, bands)
    start_s, end_s = _clock_s(rule.start), _clock_s(rule.end)
    if start_s == DAY_S or start_s == end_s != 0:
        raise InputError(f"a weekly rule for {rule.band} is empty; a whole day is 00:00 to 24:00")
    # A rule that passes midnight belongs to the day on which it starts.
    length_s = (end_s - start_s) % DAY_S or DAY_S
    spans = []
    for day in _days(rule.days):
        first = day * DAY_S + start_s
        spans.append(Span(first, min(first + length_s, WEEK_S), band))
        if first + length_s > WEEK_S:
            spans.append(Span(0, first + length_s - WEEK_S, band))
    return spans


def _clock_s(value: object) -> int:
    text = value.isoformat() if isinstance(value, time) else str(value).strip()
    match = re.fullmatch(r"(\d\d?):([0-5]\d)(?::00)?", text)
    if not match or (seconds := int(match[1]) * 3600 + int(match[2]) * 60) > DAY_S:
        raise InputError(f'{text!r} is not a time of day; write it like "16:30"')
    return seconds


def _days(value: str | list[str]) -> set[int]:
    days: set[int] = set()
    for part in (value if isinstance(value, str) else ",".join(value)).lower().split(","):
        ends = [_day(name) for name in _DAY_GROUPS.get(part.strip(), part).split("-", 1)]
        days |= {(ends[0] + later) % 7 for later in range((ends[-1] - ends[0]) % 7 + 1)}
    return days


def _day(name: str) -> int:
    name = name.strip()
    for index, day in enumerate(_DAYS):
        if len(name) >= 3 and day.startswith(name):
            return index
    raise InputError(f'{name!r} is not a day; write days like "mon-fri" or "sat, sun"')


def _week_time(seconds: int) -> str:
    day, minutes = divmod(seconds // 60, 24 * 60)
    return f"{_DAYS[day].title()} {minutes // 60:02}:{minutes % 60:02}"


def _dated_spans(file: _File, bands: list[str], folder: Path) -> list[Span]:
    spans = []
    for rule in file.dated:
        start_s, end_s = (
            unix_s(_moment(value), file.schedule_timezone) for value in (rule.start, rule.end)
        )
        if end_s <= start_s:
            raise InputError(f"the dated rule that starts at {rule.start} must end after that")
        spans.append(Span(start_s, end_s, band_index(rule.band, bands)))
    if file.schedule_file:
        spans += read_schedule(folder / file.schedule_file, bands, file.schedule_timezone)
    return spans


def _moment(value: object) -> datetime:
    text = value.isoformat() if isinstance(value, date) else str(value).strip()
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"{text!r} is not a time; write it like 2024-05-01T16:00:00Z") from None

"""Reads a tariff's TOML file."""

import logging
import tomllib
from datetime import date, datetime
from decimal import Decimal
from os import PathLike
from pathlib import Path
from typing import Any

import msgspec

from hushmeter.errors import InputError
from hushmeter.tariff.dated_csv import Span, read_text, unix_s
from hushmeter.tariff.model import MAX_BAND_CHARACTERS, UNSCHEDULED, WEEKLY, Tariff, Tier
from hushmeter.tariff.price_file import read_prices
from hushmeter.tariff.schedule_file import band_changes, band_index, read_schedule
from hushmeter.tariff.weekly_rules import WeeklyRule, weekly_changes
from hushmeter.units import format_time, parse_zone

log = logging.getLogger(__name__)

_MAX_AMOUNT = 1_000_000
_AMOUNT_DECIMALS = 12


class _Dated(msgspec.Struct, forbid_unknown_fields=True):
    band: str
    start: Any
    end: Any


class _Tier(msgspec.Struct, forbid_unknown_fields=True):
    above_kwh: Any
    price_per_kwh: Any = None
    extra_per_kwh: Any = None


class _File(msgspec.Struct, forbid_unknown_fields=True):
    version: int = 1
    currency: str = ""
    currency_decimals: int = 2
    standing_charge_per_day: Any = 0
    price_per_kwh: Any = None
    prices_per_kwh: dict[str, Any] = {}
    default_band: str | None = None
    weekly: list[WeeklyRule] = []
    weekly_timezone: str | None = None
    dated: list[_Dated] = []
    schedule_file: str | None = None
    schedule_timezone: str | None = None
    price_file: str | None = None
    price_file_factor: Any = 1
    export_price_per_kwh: Any = None
    tiers: list[_Tier] = []


def load_tariff(path: str | PathLike[str]) -> Tariff:
    """The tariff in a TOML file, or an `InputError` that names the file and the fault."""
    path = Path(path)
    try:
        file = _parse(read_text(path))
        tariff = _build(file, path.parent)
    except InputError as error:
        raise InputError(f"tariff {path}: {error}") from None
    has_dates = file.dated or file.schedule_file
    if file.weekly and file.schedule_timezone and not (file.weekly_timezone or has_dates):
        log.warning(
            "tariff %s: schedule_timezone is for dated times, and has no effect here; the weekly "
            'bands follow the deployment\'s clock unless you set weekly_timezone = "%s"',
            *(path, file.schedule_timezone),
        )
    return tariff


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
    for zone in filter(None, (file.weekly_timezone, file.schedule_timezone)):
        parse_zone(zone)
    return file


def _build(file: _File, folder: Path) -> Tariff:
    if bool(file.prices_per_kwh) == (file.price_per_kwh is not None or bool(file.price_file)):
        raise InputError(
            "give either price_per_kwh or a price_file, or else a [prices_per_kwh] table of bands"
        )
    return Tariff(
        currency=file.currency,
        currency_decimals=file.currency_decimals,
        standing_charge_per_day=_amount(file.standing_charge_per_day, "standing_charge_per_day"),
        export_price_per_kwh=_optional_amount(file.export_price_per_kwh, "export_price_per_kwh"),
        tiers=_tiers(file),
        **(_banded_prices if file.prices_per_kwh else _unbanded_prices)(file, folder),
    )


def _unbanded_prices(file: _File, folder: Path) -> dict[str, Any]:
    if file.weekly or file.dated or file.schedule_file or file.default_band:
        raise InputError(
            "bands need a [prices_per_kwh] table in place of one price or a price_file"
        )
    fields: dict[str, Any] = {
        "prices_per_kwh": (_optional_amount(file.price_per_kwh, "price_per_kwh"),)
    }
    if file.price_file:
        factor = _amount(file.price_file_factor, "price_file_factor")
        fields["interval_prices"] = read_prices(
            folder / file.price_file, factor, file.currency_decimals, file.schedule_timezone
        )
    return fields


def _banded_prices(file: _File, folder: Path) -> dict[str, Any]:
    # Sorted, so that the order of a file's lines does not make it another tariff.
    bands = sorted(file.prices_per_kwh)
    folded = {band.strip().casefold() for band in bands}
    too_long = max(map(len, bands)) > MAX_BAND_CHARACTERS
    if len(folded) < len(bands) or folded & {UNSCHEDULED, ""} or too_long:
        raise InputError(
            f"band names must differ by more than case, have 1 to {MAX_BAND_CHARACTERS} "
            f"characters, and not be {UNSCHEDULED!r}"
        )
    prices: list[Decimal | None] = [
        _amount(file.prices_per_kwh[band], f"the price of {band}") for band in bands
    ]
    dated = _dated_spans(file, bands, folder)
    if not (file.weekly or dated) and (len(bands) > 1 or file.default_band is None):
        raise InputError("say when the bands apply, with [[weekly]], [[dated]] or schedule_file")
    rest = len(bands) if file.default_band is None else band_index(file.default_band, bands)
    week = weekly_changes(file.weekly, bands, rest, gaps_allowed=bool(dated))
    if len(bands) in week.values():
        bands.append(UNSCHEDULED)
        prices.append(None)
    changes = band_changes(dated, WEEKLY, format_time)
    return {
        "bands": tuple(bands),
        "prices_per_kwh": tuple(prices),
        "weekly_starts_s": tuple(week),
        "weekly_bands": tuple(week.values()),
        "weekly_by_month": any(rule.months is not None for rule in file.weekly),
        "weekly_timezone": file.weekly_timezone,
        "dated_starts_s": tuple(changes),
        "dated_bands": tuple(changes.values()),
    }


def _tiers(file: _File) -> tuple[Tier, ...]:
    flat = None if file.price_file else _optional_amount(file.price_per_kwh, "price_per_kwh")
    extras = {}
    for tier in file.tiers:
        above_kwh = _amount(tier.above_kwh, "above_kwh")
        if above_kwh <= 0 or above_kwh in extras:
            raise InputError("each tier needs its own above_kwh, above zero")
        if (tier.price_per_kwh is None) == (tier.extra_per_kwh is None):
            raise InputError("give each tier either price_per_kwh or extra_per_kwh")
        if tier.extra_per_kwh is not None:
            extras[above_kwh] = _amount(tier.extra_per_kwh, "extra_per_kwh")
        elif flat is None:
            raise InputError("where the price changes with time, a tier takes extra_per_kwh")
        else:
            extras[above_kwh] = _amount(tier.price_per_kwh, "a tier's price_per_kwh") - flat
    return tuple(Tier(*pair) for pair in sorted(extras.items()))


def _optional_amount(value: object, name: str) -> Decimal | None:
    return None if value is None else _amount(value, name)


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

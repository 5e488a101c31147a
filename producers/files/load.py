"""One file's cells as rows of meter, time and value, with every unusable one counted."""

import re
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from hushmeter.errors import InputError
from hushmeter.limits import MAX_TIME_S, MIN_TIME_S
from hushmeter.units import DAY_S
from producers.files.layout import words
from producers.files.layout.columns import (
    COLUMN_PER_METER,
    ROW_PER_DAY,
    ROW_PER_READING,
    Layout,
    stated_units,
)
from producers.files.layout.meters import Meters, is_id
from producers.files.layout.words import Unit
from producers.files.options import ReadOptions
from producers.files.report import SKIP_REASONS, Report
from producers.files.series.rows import Channel, Mask, Rows
from producers.files.text.cells import NumberParser, factorise, is_missing, unwrap
from producers.files.text.table import Column, Table, TextBlock, listed
from producers.files.time.timeline import Timeline

# Faults that are skipped while rare. When common, the file is not what it was taken for.
_FAULTS = {
    "bad_value": "check --value-column and --decimal",
    "bad_time": "check --time-column",
    "no_meter": "check --meter-column",
    "extra_fields": "put quotes around values that hold the separator",
    "unknown_label": "pass --export-label, or keep only the rows of import and export",
}
_FAULT_SHARE = 0.05


class Loader:
    """Reads the file of `table`. `parts` then holds its rows, each part in order of meter."""

    def __init__(
        self, table: Table, layout: Layout, options: ReadOptions, meters: Meters, report: Report
    ) -> None:
        self.table, self.layout = table, layout
        self.parts: list[Rows] = []
        self.channels: dict[Channel, int] = {}
        self.units: set[Unit] = set()
        self.lines = 0
        self._options, self._meters, self._report = options, meters, report
        self._column_units = self._choose_units()
        self.numbers = NumberParser(options.decimal, table.separator, self._column_units[0])
        self._counts: Counter[str] = Counter()
        self._first_fault: dict[str, str] = {}

    def _choose_units(self) -> list[Unit | None]:
        stated = stated_units(self.table, self.layout)
        if self._options.unit:
            unit = words.UNITS[self._options.unit.lower()]
            if other := next((u for u in stated if u not in (None, unit)), None):
                name = self.table.source.name
                self._report.note(f"{name} says {other.name}, but is read as --unit {unit.name}")
            return [unit] * len(stated)
        if None in stated and not self.layout.unit_column:
            if usual := words.conventional_unit(column.name for column in self.table.columns):
                self._report.note(
                    f"{self.table.source.name} names no unit and is read as {usual.name}, as is "
                    "usual for its header (--unit)"
                )
                return [unit or usual for unit in stated]
            if _is_settlement_table(self.layout):
                self._report.note(
                    f"{self.table.source.name} names no unit and is read as kWh, as is usual for "
                    "a row per meter and day (--unit)"
                )
                return [words.UNITS["kwh"]] * len(stated)
            raise InputError(
                f"does not say what unit {listed(self.layout.values[:3])} is in; "
                "pass --unit with W, kW, Wh or kWh"
            )
        return stated

    def load(self, timeline: Timeline, advance: Callable[[int], None]) -> None:
        """Read every row."""
        layout = self.layout
        labels = (layout.meter, layout.feeder, layout.direction, layout.unit_column)
        wanted = [*layout.values, *timeline.columns, *filter(None, labels)]
        self.lines = self.table.head_lines
        for cells in self.table.blocks([column.index for column in wanted], advance):
            self.lines = int(cells.lines[-1])
            if len(rows := self._convert(cells, timeline)):
                ordered = (rows.meter[1:] >= rows.meter[:-1]).all()
                self.parts.append(rows if ordered else rows[np.argsort(rows.meter, kind="stable")])
        for reason, advice in _FAULTS.items():
            count, total = self._counts[reason], self._counts["rows"]
            if reason == "bad_value":
                total *= len(layout.values)
            if count > _FAULT_SHARE * total and (count > 1 or count == total):
                raise InputError(
                    f"{SKIP_REASONS[reason]}: {count:,} of {total:,}, first at "
                    f"{self._first_fault[reason]}; {advice}"
                )
        if len({unit.is_power for unit in self.units}) > 1:
            raise InputError("mixes power and energy; choose columns with --value-column")

    def _convert(self, cells: TextBlock, timeline: Timeline) -> Rows:
        layout, height = self.layout, len(cells.lines)
        places = (cells.lines + self._report.bases[-1]).astype(np.uint32)
        texts = pl.concat([cells.columns[column.index] for column in layout.values], rechunk=True)
        values, bad = self.numbers.parse(texts)
        values, bad = values.reshape(-1, height).T, bad.reshape(-1, height).T
        time_s, local, duration_s = timeline.times(cells)
        timed = (time_s[:, 0] >= MIN_TIME_S) & (time_s[:, -1] < MAX_TIME_S - DAY_S)
        kept = np.ones(height, np.bool_)

        def drop(reason: str, rows: Mask, column: Column | None = None) -> None:
            self._skip(reason, np.flatnonzero(rows & kept), cells, column)
            kept[rows] = False

        meter_codes, meter_names = self._labels(cells, layout.meter)
        is_total = np.array([_is_heading(name, layout.meter) for name in meter_names])[meter_codes]
        unnamed = np.array(list(map(is_missing, meter_names)))[meter_codes] & bool(layout.meter)
        if len(odd := np.flatnonzero(~timed | is_total | unnamed)):
            blank, wordy = _blank_and_wordy(cells, odd, layout)
            drop("blank", blank)
            drop("not_data", is_total | wordy | ((~timed | unnamed) & np.isnan(values).all(axis=1)))
        self._counts["rows"] += int(kept.sum())
        drop("extra_fields", cells.too_long)
        drop("bad_time", ~timed, timeline.columns[0] if timeline.columns else None)
        drop("no_meter", unnamed, layout.meter)
        size = self._sizes(cells, kept, drop)
        channel = self._channels(cells, kept, drop)

        rows, columns = np.nonzero(bad & kept[:, None])
        self._skip("bad_value", rows, cells, layout.values[columns[0]] if len(rows) else None)
        self._skip("missing", np.nonzero(np.isnan(values) & ~bad & kept[:, None])[0], cells, None)
        meter = self._meter_codes(cells, meter_codes, meter_names, kept)
        exports = np.array([channel.export for channel in self.channels] or [False])
        if exports.any():
            # Export may be written with either sign.
            values = np.where(exports[channel], np.abs(values), values)

        def flat(part: NDArray[Any], dtype: type[np.generic]) -> Any:
            whole = np.broadcast_to(part, values.shape)
            if part.size == 1:
                return np.broadcast_to(part.astype(dtype).ravel(), kept.sum() * values.shape[1])
            return (whole if kept.all() else whole[kept]).astype(dtype, order="C").ravel()

        with np.errstate(over="ignore"):
            scaled = values * size
        return Rows(
            flat(meter, np.uint16 if len(self._meters) < 1 << 16 else np.int32),
            flat(channel, np.uint16),
            flat(time_s, np.uint32),
            flat(local, np.bool_),
            flat(duration_s, np.int32),
            flat(scaled, np.float64),
            flat(places[:, None], np.uint32),
        )

    def _skip(
        self, reason: str, rows: NDArray[np.intp], cells: TextBlock, at: Column | None
    ) -> None:
        if len(rows):
            self._counts[reason] += len(rows)
            column = f", column {at.name!r}" if at else ""
            self._first_fault.setdefault(reason, f"line {cells.lines[rows[0]]}{column}")
            self._report.skip(reason, cells.lines[rows] + self._report.bases[-1])

    def _labels(
        self, cells: TextBlock, column: Column | None
    ) -> tuple[NDArray[np.intp], list[str]]:
        if column is None:
            return np.zeros(len(cells.lines), np.intp), [""]
        codes, distinct = factorise(cells.columns[column.index])
        return codes, list(map(unwrap, distinct.to_list()))

    def _sizes(
        self, cells: TextBlock, kept: Mask, drop: Callable[..., None]
    ) -> NDArray[np.float64]:
        """What each value is multiplied by to give W or Wh."""
        column = self.layout.unit_column
        codes, labels = self._labels(cells, column)
        units = [words.unit_of(label) for label in labels]
        if column:
            other = [bool(label) and words.is_other(label) for label in labels]
            drop("other_quantity", np.array(other)[codes])
        if column and not self._options.unit:
            drop("unknown_label", np.array([unit is None for unit in units])[codes], column)
            self.units |= {unit for code in np.unique(codes[kept]) if (unit := units[code])}
            return np.array([[unit.size if unit else 0.0] for unit in units])[codes]
        self.units |= set(filter(None, self._column_units))
        return np.array([[unit.size if unit else 0.0 for unit in self._column_units]])

    def _channels(
        self, cells: TextBlock, kept: Mask, drop: Callable[..., None]
    ) -> NDArray[np.intp]:
        layout = self.layout
        exports = {column.index for column in layout.exports}
        own = [("", False)]
        if layout.shape == ROW_PER_READING:
            signs = [column.index in exports for column in layout.values]
            own = [(str(signs[:n].count(sign) or ""), sign) for n, sign in enumerate(signs)]
        codes, labels = self._labels(cells, layout.direction)
        directions = np.array([layout.direction_of(label) for label in labels])
        if layout.direction:
            drop("other_quantity", np.array(list(map(words.is_other, labels)))[codes])
            drop("unknown_label", (directions == 0)[codes], layout.direction)
        ids = np.zeros((len(labels), len(own)), np.intp)
        for code in np.flatnonzero(np.bincount(codes[kept])):
            for n, (name, export) in enumerate(own):
                channel = Channel(labels[code].lower() + name, export or directions[code] < 0)
                ids[code, n] = self.channels.setdefault(channel, len(self.channels))
        if len(self.channels) > 255:
            raise InputError("has more than 255 kinds of import and export")
        return ids[codes] if layout.direction else ids

    def _meter_codes(
        self, cells: TextBlock, codes: NDArray[np.intp], names: list[str], kept: Mask
    ) -> NDArray[np.int32]:
        layout = self.layout
        if layout.shape == COLUMN_PER_METER:
            meter = self._meters.codes([_without_unit(c.name) for c in layout.values])[None, :]
        elif layout.meter is None:
            meter = self._meters.codes([self._options.meter_id or self.table.source.stem])[None, :]
        else:
            used = np.flatnonzero(np.bincount(codes[kept]))
            known = np.zeros(len(names), np.int32)
            try:
                known[used] = self._meters.codes([names[code] for code in used])
            except InputError as error:
                bad = next(code for code in used if not is_id(names[code]))
                line = cells.lines[np.argmax((codes == bad) & kept)]
                raise InputError(f"line {line}, column {layout.meter.name!r}: {error}") from None
            meter = known[codes][:, None]
        if layout.feeder:
            feeder_codes, feeders = self._labels(cells, layout.feeder)
            each = np.broadcast_to(meter, (len(kept), meter.shape[1]))[kept]
            self._meters.place(each, feeder_codes[kept][:, None], feeders)
        return meter


def _is_settlement_table(layout: Layout) -> bool:
    """Whether this is a row per meter and day, of small fractions: too small to be W or Wh."""
    cells = [cell for column in layout.values for cell in column.filled[:50] if cell != "0"]
    small = sum(re.fullmatch(r"-?\d?[.,]\d+", cell) is not None for cell in cells)
    return layout.shape == ROW_PER_DAY and layout.meter is not None and 2 * small > len(cells)


def _without_unit(name: str) -> str:
    return re.sub(r"(?i)([ _]+|\s*[(\[])[km]?wh?[)\]]?$", "", name) or name


def _is_heading(name: str, column: Column | None) -> bool:
    """Whether a meter's cell holds the header again, or marks a row of totals."""
    lowered = name.lower().removeprefix("grand ").rstrip(":")
    return column is not None and bool(name) and (name == column.name or lowered in words.TOTAL)


def _blank_and_wordy(cells: TextBlock, odd: NDArray[np.intp], layout: Layout) -> tuple[Mask, Mask]:
    """Among the rows `odd`: those with nothing in them, and those headed by a word like Total."""
    frame = pl.DataFrame({str(index): texts[odd] for index, texts in cells.columns.items()})
    text = pl.all().str.strip_chars(' \t"').fill_null("")
    blank, wordy = np.zeros((2, len(cells.lines)), np.bool_)
    blank[odd] = frame.select(pl.all_horizontal(text == "")).to_series().to_numpy()
    totals = text.str.contains(rf"(?i)^(grand )?({'|'.join(words.TOTAL)})\b")
    wordy[odd] = frame.select(pl.any_horizontal(totals)).to_series().to_numpy()
    if layout.stamp:
        column = layout.stamp.columns[0]
        wordy[odd] |= (frame[str(column.index)].fill_null("") == (column.name or "\n")).to_numpy()
    return blank, wordy

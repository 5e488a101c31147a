"""One table's cells as rows of meter, time and value, with every unusable one counted."""

from collections import Counter
from collections.abc import Callable
from itertools import chain
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from hushmeter.errors import InputError
from hushmeter.limits import MAX_TIME_S, MIN_TIME_S
from hushmeter.units import DAY_S
from producers.files import words
from producers.files.formats.source import Advance
from producers.files.layout.accounting import Accounting
from producers.files.layout.columns import COLUMN_PER_METER, ROW_PER_READING, Layout, find_layout
from producers.files.layout.labels import without_direction
from producers.files.layout.meters import Meters, is_id
from producers.files.layout.table_times import TableTimes, shown_day_order
from producers.files.layout.units import column_units
from producers.files.options import ReadOptions
from producers.files.report import SKIP_REASONS, Report
from producers.files.series.register import is_register
from producers.files.series.rows import ENERGY, POWER, REGISTER, Channel, LoadedTable, Rows
from producers.files.text.cells import (
    Mask,
    NumberParser,
    factorise,
    is_missing,
    rough_number,
    unwrap,
)
from producers.files.text.table import SEPARATORS, Column, Table, TextBlock
from producers.files.words import Unit

# Faults that are skipped while rare. When common, the file is not what it was taken for.
_FAULTS = {
    "bad_value": "check --value-column and --decimal",
    "bad_time": "check --time-column",
    "no_meter": "check --meter-column",
    "extra_fields": "put quotes around values that hold the separator",
    "unknown_label": "pass --export-label or --skip-label with each, or --unit",
}
_FAULT_SHARE = 0.05
# Enough values to tell a register from interval energy.
_REGISTER_SAMPLE_ROWS = 100_000


class TableLoader:
    """The reader of one table. Making it finds and checks the layout, and `load` reads the rows."""

    def __init__(self, table: Table, options: ReadOptions, meters: Meters, report: Report) -> None:
        self.table, self.options, self._meters, self._report = table, options, meters, report
        layout = self.layout = find_layout(table, options)
        self.day_order = shown_day_order(layout, search=options.day_first is None)
        self._accounting = Accounting(layout, options, self.note)
        self._column_units = column_units(layout, options, self.note)
        self._numbers = NumberParser(options.decimal, table.separator, self._column_units[0])
        # A title may change these two before the rows are read.
        self.meter_id, self.all_export = table.source.stem, False
        self._channels: dict[Channel, int] = {}
        self._units: set[Unit] = set()
        self._kind = ENERGY
        self._has_text_among_rows = False
        self._counts: Counter[str] = Counter()
        self._first_fault: dict[str, str] = {}

    def note(self, text: str, warn: bool = False) -> None:
        """Tell the user something about this table."""
        self._report.note(f"{self.table.name}: {text}", warn)

    def load(self, times: TableTimes, advance: Advance) -> LoadedTable:
        """Read every row."""
        layout, parts, is_fine = self.layout, [], self.layout.has_fractions
        labels = (layout.meter, layout.feeder, layout.direction, layout.unit_column)
        wanted = [*layout.values, *times.columns, *filter(None, (*labels, layout.multiplier))]
        wanted += [each.column for each in layout.filters]
        for cells in self.table.blocks([column.index for column in wanted], advance):
            cells = (
                cells.by_fraction(layout.stamp.columns[-1]) if layout.stamp and is_fine else cells
            )
            if len(rows := self._convert(cells, times)):
                ordered = (rows.meter[1:] >= rows.meter[:-1]).all()
                parts.append(rows if ordered else rows[np.argsort(rows.meter, kind="stable")])
        self._report_faults()
        self._kind = self._find_kind(parts)
        on_change = self._kind == POWER and bool(layout.stamp and "changed" in layout.stamp.words)
        is_fine &= self._kind != ENERGY
        channels = [Channel(*c[:2], self._kind, False, on_change, is_fine) for c in self._channels]
        nameless = layout.meter is None and layout.shape != COLUMN_PER_METER
        nameless &= self.meter_id != self.table.preamble.meter
        return LoadedTable(self.table.name, parts, channels, nameless)

    def described(self, times: TableTimes) -> dict[str, Any]:
        """What was decided about the table, once it is loaded."""
        source, zone = self.table.source, times.zone
        text = {
            "encoding": source.encoding or ("windows-1252" if source.guessed_encoding else "utf-8"),
            "separator": SEPARATORS[self.table.separator],
        }
        return {
            "file": self.table.name,
            "format": source.format,
            **({} if source.as_csv else text),
            "decimal": self._numbers.decimal,
            "first_data_line": self.table.first_data_line,
            "layout": self.layout.shape,
            **self._accounting.described(),
            "day_first": times.day_first if self.day_order else None,
            "timezone": f"UTC{zone / 3600:+g}" if isinstance(zone, int) else zone,
            "unit": sorted(unit.name for unit in self._units),
            "cumulative": self._kind == REGISTER,
        }

    def _report_faults(self) -> None:
        layout = self.layout
        for reason, advice in _FAULTS.items():
            count, total = self._counts[reason], self._counts["rows"]
            if reason == "bad_value":
                total *= len(layout.values)
            if not count:
                continue
            cause = f"{SKIP_REASONS[reason]}: {count:,} of {total:,}"
            if count > _FAULT_SHARE * total and (count > 1 or count == total):
                raise InputError(f"{cause}, first at {self._first_fault[reason]}; {advice}")
            self.note(f"left out {cause}, first at {self._first_fault[reason]}", warn=True)

    def _find_kind(self, parts: list[Rows]) -> str:
        cumulative = self.options.cumulative
        if len({unit.is_power for unit in self._units}) > 1:
            raise InputError("mixes power and energy; choose with --value-column or --skip-label")
        if any(unit.is_power for unit in self._units):
            if cumulative:
                raise InputError("--cumulative needs a unit of energy, such as kWh, not of power")
            return POWER
        if cumulative is not None or not parts:
            return REGISTER if cumulative else ENERGY
        # The first few meters, with enough rows of each however the file is ordered.
        limit, each = int(parts[0].meter[0]) + 50, max(_REGISTER_SAMPLE_ROWS // len(parts), 1000)
        sample = [part[: min(each, int(np.searchsorted(part.meter, limit)))] for part in parts]
        names = frozenset().union(*(column.words for column in self.layout.values))
        if self.layout.direction:
            names = names.union(*(words.words(channel.label) for channel in self._channels))
        return REGISTER if is_register(Rows.concatenate(sample).sorted(), names) else ENERGY

    def _convert(self, cells: TextBlock, times: TableTimes) -> Rows:
        layout, height = self.layout, len(cells.lines)
        places = self._report.places(cells.lines)
        texts = pl.concat([cells.columns[column.index] for column in layout.values], rechunk=True)
        values, bad = self._numbers.parse(texts)
        values, bad = values.reshape(-1, height).T, bad.reshape(-1, height).T
        time_s, local, duration_s = times.read(cells)
        timed = (time_s[:, 0] >= MIN_TIME_S) & (time_s[:, -1] < MAX_TIME_S - DAY_S)
        kept = np.ones(height, np.bool_)

        def drop(reason: str, rows: Mask, column: Column | None = None) -> None:
            self._skip(reason, np.flatnonzero(rows & kept), cells, column)
            kept[rows] = False

        meter_codes, meter_names = self._labels(cells, layout.meter)
        is_total = np.array([_is_heading(name, layout.meter) for name in meter_names])[meter_codes]
        unnamed = np.array(list(map(is_missing, meter_names)))[meter_codes] & bool(layout.meter)
        if len(odd := np.flatnonzero(~timed | is_total | unnamed)):
            blank, headings = _blank_and_headings(cells, odd, layout)
            drop("blank", blank)
            self._note_text_among_rows(cells, kept & ~is_total & ~headings, timed, values)
            drop(
                "not_data",
                is_total | headings | ((~timed | unnamed) & np.isnan(values).all(axis=1)),
            )
        for each in layout.filters:
            codes, labels = self._labels(cells, each.column)
            drop(each.reason, np.array([label.lower() in each.labels for label in labels])[codes])
        self._counts["rows"] += int(kept.sum())
        drop("extra_fields", cells.too_long)
        drop("bad_time", ~timed, times.columns[0] if times.columns else None)
        drop("no_meter", unnamed, layout.meter)
        size = self._sizes(cells, kept, drop) * self._multipliers(cells, drop)
        channel = self._channel_codes(cells, kept, drop)

        rows, columns = np.nonzero(bad & kept[:, None])
        self._skip("bad_value", rows, cells, layout.values[columns[0]] if len(rows) else None)
        self._skip("missing", np.nonzero(np.isnan(values) & ~bad & kept[:, None])[0], cells, None)
        meter = self._meter_codes(cells, meter_codes, meter_names, kept)
        exports = np.array([channel.export for channel in self._channels] or [False])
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

    def _note_text_among_rows(
        self, cells: TextBlock, unexplained: Mask, timed: Mask, values: NDArray[np.float64]
    ) -> None:
        """A line of words that is not understood may be a heading for the rows below it."""
        texts = np.flatnonzero(unexplained & ~timed & np.isnan(values).all(axis=1))
        if len(texts) and timed[texts[0] :].any() and not self._has_text_among_rows:
            self._has_text_among_rows = True
            self.note(
                f"line {cells.lines[texts[0]]} is no reading, and the rows below it are read like "
                "those above; if they differ, save them as a file of their own",
                warn=True,
            )

    def _skip(
        self, reason: str, rows: NDArray[np.intp], cells: TextBlock, at: Column | None
    ) -> None:
        if len(rows):
            self._counts[reason] += len(rows)
            column = f", column {at.name!r}" if at else ""
            self._first_fault.setdefault(reason, f"line {cells.lines[rows[0]]}{column}")
            self._report.skip(reason, self._report.places(cells.lines[rows]))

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
        if column and not self.options.unit:
            drop("unknown_label", np.array([unit is None for unit in units])[codes], column)
            self._units |= {unit for code in np.unique(codes[kept]) if (unit := units[code])}
            return np.array([[unit.size if unit else 0.0] for unit in units])[codes]
        self._units |= set(filter(None, self._column_units))
        return np.array([[unit.size if unit else 0.0 for unit in self._column_units]])

    def _multipliers(self, cells: TextBlock, drop: Callable[..., None]) -> NDArray[np.float64]:
        if not (column := self.layout.multiplier):
            return np.array([[rough_number(self.options.multiplier or "1")]])
        parser = NumberParser(self._numbers.decimal, self.table.separator, None)
        factors = parser.parse(cells.columns[column.index])[0]
        if column.words & words.EXPONENT:
            raise InputError("--multiplier names a power of ten; for -1, pass 0.1")
        drop("bad_value", np.isnan(factors), column)
        return factors[:, None]

    def _channel_codes(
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
            drop("other_quantity", np.array(list(map(layout.is_other, labels)))[codes])
            drop("unknown_label", (directions == 0)[codes], layout.direction)
        ids = np.zeros((len(labels), len(own)), np.intp)
        for code in np.flatnonzero(np.bincount(codes[kept])):
            label = "" if layout.direction is layout.meter else labels[code].lower()
            while label in self._accounting.copies:
                label = self._accounting.copies[label]
            for n, (name, export) in enumerate(own):
                channel = Channel(label + name, export or self.all_export or directions[code] < 0)
                ids[code, n] = self._channels.setdefault(channel, len(self._channels))
        if len(self._channels) > 255:
            raise InputError("has more than 255 kinds of import and export; pass --meter-column")
        return ids[codes] if layout.direction else ids

    def _meter_codes(
        self, cells: TextBlock, codes: NDArray[np.intp], names: list[str], kept: Mask
    ) -> NDArray[np.int32]:
        layout = self.layout
        if layout.shape == COLUMN_PER_METER:
            meter = self._meters.codes(
                [words.without_unit(c.name) or c.name for c in layout.values]
            )[None, :]
        elif layout.meter is None:
            meter = self._meters.codes([self.options.meter_id or self.meter_id])[None, :]
        else:
            if layout.meter is layout.direction:
                home = self.options.meter_id or self.meter_id
                names = [without_direction(name) or home for name in names]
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


def _is_heading(name: str, column: Column | None) -> bool:
    """Whether a meter's cell holds the header again, or marks a row of totals."""
    lowered = name.lower().removeprefix("grand ").rstrip(":")
    return column is not None and bool(name) and (name == column.name or lowered in words.TOTAL)


def _blank_and_headings(
    cells: TextBlock, odd: NDArray[np.intp], layout: Layout
) -> tuple[Mask, Mask]:
    """Among the rows `odd`: those with nothing in them, and those headed by a word like Total."""
    frame = pl.DataFrame({str(index): texts[odd] for index, texts in cells.columns.items()})
    text = pl.all().str.strip_chars(' \t"').fill_null("")
    blank, headings = np.zeros((2, len(cells.lines)), np.bool_)
    blank[odd] = frame.select(pl.all_horizontal(text == "")).to_series().to_numpy()
    totals = text.str.contains(rf"(?i)^(grand )?({'|'.join(words.TOTAL)})\b")
    headings[odd] = frame.select(pl.any_horizontal(totals)).to_series().to_numpy()
    if layout.stamp:
        column = layout.stamp.columns[0]
        # Exports that were joined end to end repeat the header and the lines above it.
        above = (row[column.index :][:1] for _, row in layout.table.above)
        names = pl.Series([column.name, *chain(*above)], dtype=pl.String).str.replace_all(r"\d", "")
        found = frame[str(column.index)].fill_null("").str.strip_chars().str.replace_all(r"\d", "")
        headings[odd] |= found.is_in(names.filter(names.str.contains(r"\pL")).implode()).to_numpy()
    return blank, headings

"""The check that nothing in a table is passed over in silence.

The layout takes what it recognises. Every other column, label and line above the header is then
shown to be harmless, or named in a note or a warning, or it stops the reader with the flag that
settles it. It stops where the numbers or the words show that the total would be wrong, and warns
where they cannot tell.
"""

import re
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from hushmeter.errors import InputError
from producers.files import words
from producers.files.layout import evidence
from producers.files.layout.columns import COLUMN_PER_METER, Layout
from producers.files.layout.evidence import FEW_SERIES, Series
from producers.files.layout.labels import FEW_LABELS, label_advice, tells_fuels
from producers.files.options import ReadOptions
from producers.files.report import quoted, shown
from producers.files.text.kinds import TIME_KINDS, counts_up
from producers.files.text.preamble import is_factor, read_preamble
from producers.files.text.table import Column, listed

_MAY_BE_ENERGY = "left out, but may be energy"
_FIXED_NUMBER = "left out, one number for each meter"


class Accounting:
    """What becomes of each part of one table. Making it raises `InputError` if one is in doubt."""

    def __init__(self, layout: Layout, options: ReadOptions, note: Callable[..., None]) -> None:
        self._layout, self._options, self._note = layout, options, note
        # Labels whose rows repeat those of another label, in lower case. They count once.
        self.copies: dict[str, str] = {}
        self._labels: dict[str, str] = {}
        values = np.array([column.numbers for column in layout.values[:100]])
        self._readings = np.nansum(np.abs(values), axis=0)
        self._times = list(layout.stamp.columns) if layout.stamp else []
        # Titles, totals and comments among the rows say nothing of the columns.
        wall_s = layout.stamp.sampled.wall_s if layout.stamp else np.ones(values.shape[1], int)
        self._rows = wall_s > 0
        if layout.unit_column and layout.unit_column is not layout.direction:
            self._rows &= ~np.array(list(map(words.is_other, layout.unit_column.cells)))
        self._wall_s = wall_s[self._rows]
        ids = layout.meter.cells if layout.meter else [""] * len(self._readings)
        self._meters = np.unique(ids, return_inverse=True)[1][self._rows]

        if not options.head_ends:
            self._check_meters()
        self._check_directions()
        roles = layout.roles()
        self._columns: dict[str, list[Column]] = defaultdict(list)
        for column in layout.table.columns:
            self._columns[roles.get(column.index) or self._fate(column)].append(column)
        self._note_left_out()
        self._above = self._check_preamble()

    def described(self) -> dict[str, Any]:
        """The fate of each column, label and line above the header, for `inspect`."""
        columns = {fate: [c.shown for c in found] for fate, found in self._columns.items()}
        return {"columns": columns, "labels": self._labels, "above_header": self._above}

    def _split(self, column: Column) -> dict[str, Series]:
        """The sample's readings under each label of `column`."""
        layout, found = self._layout, defaultdict[str, Series](dict)
        key = [c for c in (*self._times, layout.meter, layout.direction) if c and c is not column]
        for row in np.flatnonzero(self._rows):
            found[column.cells[row]][tuple(part.cells[row] for part in key)] = self._readings[row]
        return dict(found)

    def _fate(self, column: Column) -> str:
        """What becomes of a column that the layout has no use for."""
        cells = {cell for cell, kept in zip(column.cells, self._rows, strict=True) if kept}
        numbers = column.numbers[self._rows]
        if not cells.intersection(column.filled):
            return "empty"
        is_factor_named = words.names_multiplier(column.name) and not self._options.multiplier
        if column.kind != "number" and is_factor_named and any(map(is_factor, column.labels)):
            raise _unapplied(f"gives a {column.shown!r} that is no plain number")
        if column.kind in TIME_KINDS:
            return "another time"
        if column.kind == "text" and evidence.are_whole(numbers):
            return self._fate_of_labels(column)
        if len(cells) <= FEW_LABELS and evidence.are_whole(numbers):
            self._refuse_if_it_tells_rows_apart(column)
        return self._fate_of_numbers(column)

    def _fate_of_numbers(self, column: Column) -> str:
        layout, numbers = self._layout, column.numbers[self._rows]
        if not np.nan_to_num(numbers).any():
            return "all zero"
        if counts_up(column.cells[:20]):
            return "row numbers"
        if words.names_multiplier(column.name) and not self._options.multiplier:
            factors = numbers[numbers > 0]
            if (numbers < 0).any() or column.words & words.EXPONENT:
                raise _unapplied(f"{listed([column])} may be a power of ten, where -1 means 0.1")
            if (factors == 1).all():
                return "a multiplier of one"
            # A meter's multiplier is whole or a power of ten, unlike an "emission factor".
            is_round = evidence.are_whole(factors) or evidence.are_whole(np.log10(factors).round(9))
            if is_round or len(column.words) == 1:
                raise _unapplied(f"{listed([column])} may be a multiplier", repr(column.shown))
            return _MAY_BE_ENERGY
        # Among meters side by side, a name like Waters or Price may be a customer's.
        if words.is_surely_other(column.name) and layout.shape != COLUMN_PER_METER:
            # One word, as in "EV charge", does not outweigh numbers that look like a load.
            readings = self._readings[self._rows]
            is_load = evidence.may_be_another_flow(numbers, readings, self._wall_s)
            is_load |= evidence.fills_gaps(numbers, readings, self._meters)
            return _MAY_BE_ENERGY if is_load else "another quantity"
        if evidence.is_fixed_per_meter(numbers, self._meters):
            is_id = words.meter_rank(column.name) is not None and evidence.are_whole(numbers)
            is_known = column.words & words.LENGTH or any(
                f.column.index == column.index for f in layout.filters
            )
            return "an id, a label or a length" if is_id or is_known else _FIXED_NUMBER
        if np.allclose(np.abs(numbers), self._readings[self._rows], rtol=0.01, equal_nan=True):
            return "the readings again, or their sum"
        if not self._options.value_columns:
            self._refuse_if_it_is_part_of_the_load(column)
        return _MAY_BE_ENERGY

    def _refuse_if_it_is_part_of_the_load(self, column: Column) -> None:
        layout, numbers = self._layout, column.numbers[self._rows]
        readings, read = self._readings[self._rows], listed(layout.values)
        only_made = all(c in layout.exports or c.words & words.GENERATION for c in layout.values)
        # Beside readings that name their unit, a column with none may be hours of sun or a cost.
        says_unit = [bool(words.units_in(c.name)) for c in (column, layout.values[0])]
        may_flow = says_unit != [False, True] and not column.words & words.GENERATION
        # Sunshine is zero whenever solar power is, and what a home uses is not.
        if only_made and (readings.all() or np.nan_to_num(numbers[readings == 0]).any()):
            cause = f"may hold what was used, since {read} holds what was made"
        elif evidence.fills_gaps(numbers, readings, self._meters):
            cause = f"has numbers just where {read} has none"
        elif may_flow and evidence.may_be_another_flow(numbers, readings, self._wall_s):
            cause = f"runs for part of each day beside {read}, like export or a second circuit"
        else:
            return
        raise InputError(
            f"{listed([column])} {cause}; name each column to add with --value-column and each to "
            "subtract with --export-column, or pass --ignore-column"
        )

    def _note_left_out(self) -> None:
        if found := self._columns.get(_MAY_BE_ENERGY):
            self._note(
                f"left out {listed(found)}, which may be energy (to add it, give --value-column "
                f"for it and for {listed(self._layout.values[:3])}; --export-column subtracts it, "
                "--multiplier applies it, --ignore-column ends this note)",
                warn=not self._options.value_columns,
            )
        if found := self._columns.get(_FIXED_NUMBER):
            self._note(
                f"left out {listed(found)}, with one number for each meter (--multiplier applies "
                "it, --ignore-column ends this note)"
            )

    def _fate_of_labels(self, column: Column) -> str:
        labels = list(self._split(column))
        if len(labels) == 1 and not words.words(labels[0]) & words.GENERATION:
            return "the same in every row"
        self._refuse_if_it_tells_rows_apart(column)
        is_remark = words.is_surely_other(column.name)
        if tells_fuels(column) or not (is_remark or words.is_attribute(column.name)):
            self._refuse_other_fuels(column, labels, "--ignore-column")
        if is_remark:
            return "remarks"
        self._note(
            f"rows are read alike whatever their label in {label_advice(column, labels)} "
            "(--ignore-column ends this note)",
            warn=len(labels) <= FEW_SERIES and not words.is_attribute(column.name),
        )
        return "labels, whose rows are read alike"

    def _refuse_other_fuels(self, column: Column, labels: list[str], flag: str) -> None:
        others = [label for label in labels if label and not words.mentions_electricity(label)]
        fuel = any(map(words.mentions_fuel, others)) and len(labels) <= FEW_LABELS
        if fuel or (others and any(map(words.names_electricity, labels))):
            raise InputError(
                f"not all rows seem to be electricity, by {label_advice(column, labels)}, or "
                f"{flag} if all are"
            )

    def _refuse_if_it_tells_rows_apart(self, column: Column) -> None:
        if self._options.keep or len(column.labels) > FEW_LABELS:
            return
        split = self._split(column)
        for label, series in split.items():
            if evidence.share_times(series, [split[other] for other in split if other != label]):
                raise InputError(
                    f"rows for one meter and time differ by {label_advice(column, list(split))}; "
                    "--add-up if they are parts of one load; --meter-column if they are meters; "
                    "--keep first or --keep last if one corrects another"
                )

    def _check_meters(self) -> None:
        """Check that what the layout took for a few meters are not the series of one home."""
        layout, options = self._layout, self._options
        if layout.shape == COLUMN_PER_METER and not options.column_per_meter:
            series = {column.name: column.numbers[self._rows] for column in layout.values[:200]}
            advice = "--value-column and --export-column choose among them"
            if evidence.look_like_one_home({name: (n, self._wall_s) for name, n in series.items()}):
                raise InputError(
                    f"{listed(layout.values)} look like the parts of one home's load; {advice}, "
                    "and --column-per-meter reads each as a meter"
                )
            self._note_a_sum(series, "--ignore-column")
            idle = any(map(evidence.runs_part_time, series.values()))
            # A shared word, as in `Fas 1` and `Fas 2`, may mean a phase or a tariff.
            is_worded = any(re.match(r"[^\W\d]{3,}", name) for name in series)
            if len(series) <= FEW_SERIES and (idle or is_worded or not evidence.are_ids(series)):
                self._note(f"each of {listed(layout.values)} is read as a meter ({advice})", idle)
        column = layout.meter
        if not column or options.meter_column or column is layout.direction or not layout.stamp:
            return
        labels = column.labels if len(column.labels) <= FEW_LABELS else []
        cells, readings = np.array(column.cells)[self._rows], self._readings[self._rows]
        timed = {name: (readings[cells == name], self._wall_s[cells == name]) for name in labels}
        timed = {name: each for name, each in timed.items() if len(each[0])}
        self._note_a_sum({name: each[0] for name, each in timed.items()}, "--skip-label")
        odd = list(map(words.names_other_series, timed))
        named = len(timed) > 1 and not evidence.are_ids(timed)
        doubtful = evidence.look_like_one_home(timed) or (named and any(odd) and not all(odd))
        advice = f"{label_advice(column, list(timed))}; --add-up to add them"
        surely_meters = words.names_meter(column.name)
        if doubtful and not surely_meters:
            raise InputError(
                f"one home's series seem to be told apart by {advice}; --meter-column "
                f"{column.shown!r} if they are meters"
            )
        if named and not surely_meters:
            self._refuse_other_fuels(column, list(timed), "--meter-column")
        few = timed.values() if 1 < len(timed) <= FEW_SERIES else ()
        part_time = any(evidence.keeps_daily_hours(*each) for each in few)
        if doubtful or ((named or part_time) and not surely_meters):
            self._note(f"a meter is read for each label in {advice}", warn=True)
        elif words.meter_rank(column.name) is None:
            self._note(
                f"{listed([column])} tells apart rows that share a time, so it is read as the "
                "meter (--meter-column, --export-label, --skip-label)"
            )

    def _note_a_sum(self, meters: dict[str, evidence.Numbers], flag: str) -> None:
        if name := evidence.sum_of_the_others(meters):
            text = f"{shown(name)!r} is the sum of the other meters, and counts too ({flag})"
            self._note(text, warn=True)

    def _check_directions(self) -> None:
        """Rows with different labels are added up, which is wrong if one repeats the others."""
        layout = self._layout
        for each in layout.filters:
            found = [label for label in each.column.labels if label.lower() in each.labels]
            self._labels |= dict.fromkeys(map(shown, found), "skipped")
            if each.reason == "other_quantity":
                self._note(
                    f"left out the rows with {quoted(found)} in {listed([each.column])}, as not "
                    "electricity (--ignore-column)"
                )
        if not (column := layout.direction):
            return
        split = self._split(column)
        signs = {
            label: layout.direction_of(label) * (not layout.is_other(label)) for label in split
        }
        fates = {1: "import", -1: "export", 0: "skipped"}
        self._labels |= {shown(label): fates[sign] for label, sign in signs.items()}
        if others := [label for label in split if label and not signs[label]]:
            self._note(
                f"left out the rows with {quoted(others)} in {listed([column])}, as "
                "neither import nor export (--export-label)",
                warn=not all(map(layout.is_other, others)),
            )
        if self._options.add_up or column is layout.meter:
            return
        for sign in (1, -1):
            alike = {label: split[label] for label in split if signs[label] == sign}
            for label in reversed(list(alike)):
                self._check_label(column, label, alike)

    def _check_label(self, column: Column, label: str, alike: dict[str, Series]) -> None:
        series, others = alike[label], {name: s for name, s in alike.items() if name != label}
        if same := [name for name, other in others.items() if evidence.is_sum(series, [other])]:
            self.copies[label.lower()] = same[0].lower()
            self._labels[shown(label)] = f"a copy of {shown(same[0])}"
            self._note(f"rows of {quoted([label, same[0]])} are alike and count once (--add-up)")
            del alike[label]
        elif evidence.is_sum(series, list(others.values())):
            raise InputError(
                f"the rows of {quoted([label])} in {listed([column])} are the sum of the others; "
                f"pass --skip-label {shown(label)!r}, or --add-up to add them all the same"
            )
        elif any(
            value and other.get(key) for other in others.values() for key, value in series.items()
        ):
            self._note(
                f"rows that share a time are added up, by {label_advice(column, list(alike))}",
                warn=True,
            )

    def _check_preamble(self) -> dict[str, str]:
        table, fates = self._layout.table, {}
        if table.preamble.multiplier and not self._options.multiplier:
            name = shown(table.preamble.multiplier)
            raise _unapplied(f"gives a {name!r} above or below its rows")
        dated = 0
        for line, row in table.above:
            stated = read_preamble([row]).stated
            fates[f"line {line}"] = f"states the {' and '.join(stated)}" if stated else "a remark"
            dated += len(row) > 1 and all(re.match(r"[-+]?\d", cell) for cell in row if cell)
        if dated > 1:
            self._note(f"left out {dated} rows of numbers above the header, as a summary")
        return fates


def _unapplied(cause: str, factor: str = "with the factor") -> InputError:
    return InputError(
        f"{cause}; pass --multiplier {factor} to apply it, or --multiplier 1 if the readings are "
        "already scaled"
    )

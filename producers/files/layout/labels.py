"""Labels in a table's rows: which rows they rule out, and whether they name meters or flows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from hushmeter.errors import InputError
from producers.files import words
from producers.files.formats.source import NoReadingsError
from producers.files.layout import evidence
from producers.files.options import ReadOptions
from producers.files.report import quoted
from producers.files.text.table import Column, Table, listed

FEW_LABELS = 12


@dataclass(frozen=True)
class RowFilter:
    """The labels, in lower case, for which the rows of a column are skipped, and the reason."""

    column: Column
    labels: frozenset[str]
    reason: str


def given_labels(column: Column | None, given: Sequence[str]) -> frozenset[str]:
    """The user's labels that apply to `column`. A number must be written COLUMN=LABEL."""
    if column is None:
        return frozenset()
    prefix, labels = f"{column.name.lower()}=", [label.strip().lower() for label in given]
    own = {label.removeprefix(prefix) for label in labels if label.startswith(prefix)}
    return frozenset(own.union(labels) if column.kind == "text" else own)


def row_filters(columns: Sequence[Column], options: ReadOptions) -> list[RowFilter]:
    """The rows to skip: those that the user names, and those of gas or water."""
    filters = []
    for column in columns:
        if skipped := given_labels(column, options.skip_labels):
            filters.append(RowFilter(column, skipped, "skip_label"))
        if column.kind == "text" and (tells_fuels(column) or not words.is_attribute(column.name)):
            fuels = {label.lower() for label in column.labels if words.names_fuel(label)} - skipped
            if column.words & words.UNIT_COLUMN and all(map(words.is_other, column.labels)):
                fuels = {label.lower() for label in column.labels}
            filters += [RowFilter(column, frozenset(fuels), "other_quantity")] if fuels else []
    return filters


def tells_fuels(column: Column) -> bool:
    """Whether a label says electricity, which outweighs a name like `Product` or `Cost type`."""
    return any(map(words.names_electricity, column.labels)) and not column.words & words.APPLIANCES


def without_filtered(table: Table, filters: Sequence[RowFilter]) -> Table:
    """`table` with a sample of only the rows that will be read."""
    skipped = [[cell.lower() in f.labels for cell in f.column.cells] for f in filters]
    kept = [not any(row) for row in zip(*skipped, strict=True)]
    if filters and not any(kept):
        raise NoReadingsError(
            f"every row is ruled out by its label in {listed([f.column for f in filters])} "
            f"({quoted(sorted(filters[0].labels))}); if they are electricity, pass --ignore-column"
        )
    return table if all(kept) else table.with_rows(kept)


def labelled_by_user(free: Sequence[Column], given: Sequence[str]) -> list[Column]:
    """The column with the user's export labels. A mistyped one must not make every row import."""
    found = [c for c in free if given_labels(c, given) & {label.lower() for label in c.labels}]
    if len(found) != 1:
        raise InputError(
            f"--export-label must be in exactly one column, and is in {listed(found) or 'none'}; "
            "write a number, or a label that several have, as COLUMN=LABEL; a title must stand "
            "just above a header, and hold no date"
        )
    return found


def direction_columns(free: Sequence[Column]) -> list[Column]:
    """Columns of labels like Import and Export, those that show both first."""
    found = []
    for column in free:
        if column.kind != "text" or column.words & words.OTHER or words.is_attribute(column.name):
            continue
        signs = [words.direction_of(c) for c in column.filled if not words.is_other(c)]
        if "tariff" in column.words and 1 not in signs:
            continue
        if (
            words.meter_rank(column.name) is None
            and signs
            and (-1 in signs or sum(signs) > 0.9 * len(signs))
        ):
            found.append((-len(set(signs) - {0}), column.index, column))
    return [column for *_, column in sorted(found)]


def distinct_rows(columns: Sequence[Column]) -> int:
    """How many different rows these columns have in the sample."""
    return len(set(zip(*(column.cells for column in columns), strict=True)))


def telling_apart(free: Sequence[Column], key: Sequence[Column]) -> list[Column]:
    """The columns of a few labels that differ between rows with one `key`."""
    few = [c for c in free if len(c.labels) <= FEW_LABELS and evidence.are_whole(c.numbers)]
    return [c for c in few if distinct_rows([*key, c]) > distinct_rows(key)]


def without_direction(label: str) -> str:
    """`sensor.grid` for both `sensor.grid_import` and `sensor.grid_export`."""
    parts = re.split(r"([\W_]+)", label)
    pairs = zip(["", *parts[1::2]], parts[::2], strict=True)
    return "".join(gap + word for gap, word in pairs if not words.direction_of(word)).strip(" ._-")


def pairs_import_with_export(column: Column) -> bool:
    """Whether these ids come in pairs that differ only by a word for import or export."""
    stems: dict[int, set[str]] = {-1: set(), 0: set(), 1: set()}
    for label in column.labels:
        stems[words.direction_of(label)].add(without_direction(label))
    return bool(stems[-1]) and not stems[0] and stems[-1] <= stems[1]


def label_advice(column: Column, labels: Sequence[str]) -> str:
    """The flags that say what the rows with each label are."""
    is_text = column.kind == "text"
    label = "LABEL" if is_text else repr(f"{column.name}=LABEL")
    shown = f" ({quoted(labels)})" if is_text else ""
    return (
        f"{listed([column])}{shown}; pass --skip-label {label} to leave one out, or "
        f"--export-label {label} to subtract it"
    )

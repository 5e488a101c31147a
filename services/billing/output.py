"""Bills as a table for people, CSV for spreadsheets, or JSON for programs."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from itertools import compress
from typing import Any, TextIO

import msgspec
from rich.cells import cell_len

from hushmeter.errors import InputError
from services.billing.bills import Bill, Bills, BillWithTruth
from services.billing.quality import QUALITIES, Quality

FORMATS = ("table", "csv", "json")

LIKE_A_FORMULA = r"['\t\r\n]|\s*[-=+@＝＋－＠]"
_LIKE_A_FORMULA = re.compile(LIKE_A_FORMULA)
# A spreadsheet may be set to split on semicolons or tabs.
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]|^\s|\s$')
_ENERGY = ["energy_kwh", "energy_low_kwh", "energy_high_kwh"]
_Batches = Iterator[dict[str, list[Any]]]
# The table says these in other words.
_TOLD = ("missing_readings", "unpriced_readings")
_COST = ["cost", "cost_low", "cost_high"]


def spreadsheet_text(text: str) -> str:
    """`text`, with an apostrophe in front if a spreadsheet could take it for a formula.

    Text that starts with an apostrophe gets one too, so removing one always gives the original.
    """
    return f"'{text}" if _LIKE_A_FORMULA.match(text) else text


def write_bills(
    bills: Bills, out: TextIO, format: str = "csv", qualities: Collection[Quality] = QUALITIES
) -> Counter[Quality]:
    """Write the bills of these `qualities` in one of `FORMATS`, and count all bills by quality."""
    if format not in FORMATS:
        raise InputError(f"the format must be one of {', '.join(FORMATS)}, not {format!r}")
    counts = Counter[Quality]()

    def batches() -> _Batches:
        for batch in bills.batches():
            counts.update(batch["quality"])
            if all(wanted := [quality in qualities for quality in batch["quality"]]):
                yield batch
            elif any(wanted):
                yield {name: list(compress(values, wanted)) for name, values in batch.items()}

    out.writelines({"table": _table, "csv": _csv, "json": _json}[format](bills, batches()))
    return counts


def describe_qualities(counts: Counter[Quality]) -> str:
    """How many bills have each quality, in words."""
    return ", ".join(f"{counts[quality]:,} {quality}" for quality in QUALITIES)


def bill_fields(bills: Bills) -> list[str]:
    """The fields of `Bill` that these bills have, in the order of the CSV columns."""
    priced = bills.currency is not None
    return [
        *("meter", "period", "readings", *_ENERGY),
        *(["true_energy_kwh"] if bills.has_truth else []),
        *(_COST if priced else []),
        *(["true_cost"] if priced and bills.has_truth else []),
        *("readings_expected", "final"),
        *(["currency", "readings_unpriced"] if priced else []),
        *("basis", "noisy_energy_kwh", "import_kwh", "export_kwh"),
        *("readings_missing", "days", "flags"),
        *(["standing_charge"] if priced else []),
        "quality",
    ]


def _csv(bills: Bills, batches: _Batches) -> Iterator[str]:
    names = bill_fields(bills)
    yield ",".join(names) + "\n"
    for batch in batches:
        cells = [_csv_cells(name, batch[name]) for name in names]
        yield "\n".join(map(",".join, zip(*cells, strict=True))) + "\n"


def _csv_cells(name: str, values: list[Any]) -> list[str]:
    show: Callable[[Any], str] = str
    if name in ("meter", "currency"):
        show = _csv_text
    elif name == "final":
        show = ("false", "true").__getitem__
    elif name == "flags":
        show = " ".join
    elif name.endswith("_kwh"):
        show = "{:.9f}".format
    return ["" if value is None else show(value) for value in values]


def _csv_text(text: str) -> str:
    text = spreadsheet_text(text)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _json(bills: Bills, batches: _Batches) -> Iterator[str]:
    """An array with a bill on each line. Money is a decimal string."""
    names = bill_fields(bills)
    yield "["
    separator = "\n"
    for batch in batches:
        rows = zip(*(batch[name] for name in names), strict=True)
        lines = (msgspec.json.encode(dict(zip(names, row, strict=True))) for row in rows)
        yield separator + b",\n".join(lines).decode()
        separator = ",\n"
    yield "\n]\n"


def _table(bills: Bills, batches: _Batches) -> Iterator[str]:
    # Widths are fixed beforehand, so that a million rows need not be held to lay them out.
    width = max([5, *(period.meters.dtype.itemsize for period in bills.periods)])
    titles = ["Period", "Readings", "kWh", "95% interval"]
    widths = [7, 11, 10, 21]
    if bills.currency is not None:
        titles += [f"Cost {bills.currency}".strip(), "95% interval"]
        widths += [9, 18]

    def line(meter: str, cells: list[str], status: str) -> str:
        columns = "  ".join(map(str.rjust, cells, widths))
        return f"{meter}{' ' * (width - cell_len(meter))}  {columns}  {status}\n"

    yield line("Meter", titles, "Status")
    for bill in (one for batch in batches for one in map(BillWithTruth, *batch.values())):
        cells = [bill.period, f"{bill.readings}/{bill.readings_expected}"]
        cells += _amount_cells(bill.energy_kwh, bill.energy_low_kwh, bill.energy_high_kwh, ".3f")
        if bills.currency is not None:
            cells += _amount_cells(bill.cost, bill.cost_low, bill.cost_high, "")
        yield line(printable(bill.meter), cells, _status(bill))


def printable(text: str) -> str:
    """An id may hold characters that a terminal would obey."""
    return text if text.isprintable() else text.encode("unicode_escape").decode()


def _amount_cells(amount: object, low: object, high: object, style: str) -> list[str]:
    if amount is None:
        return ["-", "-"]
    return [f"{amount:{style}}", f"{low:{style}} to {high:{style}}"]


def _status(bill: Bill) -> str:
    notes = [bill.quality, "final" if bill.final else "open"]
    if bill.basis != "readings":
        notes.append("settled")
    if bill.energy_kwh is None:
        notes.append("no readings")
    elif bill.readings_missing:
        notes.append(f"{bill.readings_missing} missing")
    if bill.readings_unpriced:
        notes.append(f"{bill.readings_unpriced} unpriced")
    return ", ".join(
        [*notes, *(flag.replace("_", " ") for flag in bill.flags if flag not in _TOLD)]
    )

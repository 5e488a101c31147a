"""Writes a study's plots and their numbers into a local folder."""

import csv
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from hushmeter.accuracy import MIN_BOUND_COUNT
from producers.study.experiments import Study, Table

# Told apart with any colour vision.
_TRUE, _PRIVATE, _BOUND = "#0b3c5d", "#e69f00", "#666666"


def write_study(study: Study, folder: Path) -> list[str]:
    """Write a PNG and a CSV file for each experiment, and return their names."""
    homes = f"{study.meters:,} home{'s' * (study.meters > 1)}"
    figures = {
        "home_day": _trace(study.home_day, "One home's day"),
        "worst_bill": _maximum(
            study.worst_bill,
            "kWh",
            f"Largest overcharge among N homes, over {study.steps:,} readings",
            "Homes, N",
        ),
        "aggregate": _trace(study.aggregate, f"Aggregate demand of {homes}"),
        "max_error": _maximum(
            study.max_error,
            "kW",
            f"Largest error in the aggregate of {homes}, over K steps",
            "Steps, K",
        ),
        "choosing_b": _choosing_b(study),
    }
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=100)
        _write_csv(getattr(study, name), folder / f"{name}.csv")
    return [f"{name}.{kind}" for name in figures for kind in ("png", "csv")]


def _write_csv(table: Table, path: Path) -> None:
    columns = []
    for column in table.values():
        if column.dtype.kind == "M":
            columns.append(np.datetime_as_string(column, timezone="UTC"))
        elif column.dtype.kind == "f":
            columns.append(np.where(np.isnan(column), "", np.char.mod("%.4f", column.round(4) + 0)))
        else:
            columns.append(column)
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([table, *zip(*columns, strict=True)])


def _trace(table: Table, title: str) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes = figure.subplots()
    time = table["time"]
    # A line is broken where readings are missing, so that a gap does not look like data.
    steps = np.diff(time)
    breaks = np.flatnonzero(steps > steps.min()) + 1 if len(steps) else np.empty(0, dtype=np.intp)
    for name, colour, width in (("private", _PRIVATE, 0.8), ("true", _TRUE, 1.5)):
        axes.plot(
            np.insert(time, breaks, time[breaks]),
            np.insert(table[f"{name}_kw"], breaks, np.nan),
            color=colour,
            linewidth=width,
            marker="." if len(time) < 30 else "",
            label=name.title(),
        )
    locator = AutoDateLocator()  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    axes.margins(x=0)
    _label(axes, "Time (UTC)", "Demand (kW)")
    return _finish(figure, axes, title)


def _maximum(table: Table, unit: str, title: str, count_label: str) -> Figure:
    figure = Figure(figsize=(9, 3.9), layout="constrained")
    mean, spread = figure.subplots(1, 2, sharex=True)
    counts = next(iter(table.values()))
    column = {name.removesuffix(f"_{unit.lower()}"): values for name, values in table.items()}
    mean.plot(counts, column["upper"], "--", color=_BOUND, label="Paper's upper bound")
    lower_label = f"Paper's lower bound (from {MIN_BOUND_COUNT})"
    mean.plot(counts, column["lower"], ":", color=_BOUND, label=lower_label)
    spread.plot(counts, column["sd_upper"], "--", color=_BOUND)
    for axes, name, label in ((mean, "mean", "Mean"), (spread, "sd", "Standard deviation")):
        axes.plot(counts, column[f"predicted_{name}"], color=_TRUE, label="Predicted")
        axes.plot(counts, column[name], "o", color=_PRIVATE, markersize=4, label="Measured")
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
        _label(axes, count_label, f"{label} ({unit})")
    spread.set_ylim(0, 1.1 * max(column["sd_upper"].max(), column["sd"].max()))
    return _finish(figure, mean, title)


def _choosing_b(study: Study) -> Figure:
    figure = Figure(figsize=(9, 3.9), layout="constrained")
    hiding, bill = figure.subplots(1, 2, sharex=True)
    table, b_kw = study.choosing_b, study.choosing_b["adjacency_kw"]
    hiding.plot(b_kw, table["near_empty_auc"], "o-", color=_TRUE, markersize=4)
    hiding.set_ylim(0.5, 1)
    days = "Made-up near-empty days" if study.near_empty_days_made_up else "Near-empty days"
    hiding.set_title(f"{days} told from the others", fontsize=10)
    if np.isnan(table["near_empty_auc"]).all():
        hiding.text(0.5, 0.5, "Too few whole days", ha="center", transform=hiding.transAxes)
    # A fleet that exports as much as it imports has no bill to take a share of.
    unit = "kwh" if np.isnan(table["bill_sd_percent"]).all() else "percent"
    settled = f"Noisy settlement, ε = {study.settlement_epsilon:.2g}"
    bill.plot(b_kw, table[f"bill_sd_{unit}"], "o-", color=_PRIVATE, markersize=4, label="Readings")
    bill.plot(
        b_kw, table[f"settled_bill_sd_{unit}"], "s-", color=_TRUE, markersize=4, label=settled
    )
    if unit == "percent":
        bill.axhline(2, linestyle="--", color=_BOUND, label="A meter's own tolerance, 2%")
    bill.set_title("A bill's error; exact settlement has none", fontsize=10)
    bill.set_xscale("log", base=2)
    bill.set_yscale("log")
    for axis in (bill.xaxis, bill.yaxis):
        axis.set_major_formatter(StrMethodFormatter("{x:,g}"))
    _label(hiding, "b (kW)", "AUC (0.5 is a coin)")
    _label(bill, "b (kW)", "S.d. (% of the median bill)" if unit == "percent" else "S.d. (kWh)")
    return _finish(figure, bill, "Choosing b: what it hides, and what it does to a bill")


def _label(axes: Axes, x: str, y: str) -> None:
    axes.set(xlabel=x, ylabel=y)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def _finish(figure: Figure, axes: Axes, title: str) -> Figure:
    figure.suptitle(title)
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    return figure

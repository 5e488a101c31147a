"""A run's results in words that a newcomer can follow."""

import math
import textwrap
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from hushmeter.ids import FLEET
from hushmeter.units import format_duration
from hushmeter.wire.alert import SEVERITY_ORDER, Alert
from hushmeter_cli.run.disclosure import disclosures
from hushmeter_cli.run.results import RunResults
from services.billing.output import describe_qualities

_ALERTS_SHOWN = 5


def tell(results: RunResults, folder: Path | None) -> str:
    """The summary, as a few labelled paragraphs."""
    facts = results.summary()
    homes = "1 home" if facts["meters"] == 1 else f"{facts['meters']:,} homes"
    parts = {
        "Headline": _headline(results),
        "Counted": f"{facts['readings']:,} readings from {homes}, one every "
        f"{format_duration(facts['interval_s'])}, in {facts['steps']:,} windows."
        + (f" {facts['late']:,} came late and revised theirs." if facts["late"] else "")
        + (f" {facts['duplicates']:,} repeats were set aside." if facts["duplicates"] else "")
        + "".join(f" Refused as {reason}: {n:,}." for reason, n in results.rejected.items()),
        "Protected": _privacy(results),
        "Grid": _grid(results),
        "Bills": _bills(results),
        "Staged": "\n".join(f"On purpose: {text}." for text in results.sending.describe_faults()),
        "Alerts": _alerts(results),
    }
    if folder:
        parts["Files"] = f"{folder}: open report.html; the numbers are in the JSON and CSV files."
    return "\n".join(
        textwrap.fill(
            line,
            width=80,
            initial_indent=f"{label if number == 0 else '':<11}",
            subsequent_indent=" " * 11,
            break_on_hyphens=False,
            break_long_words=False,
        )
        for label, text in parts.items()
        for number, line in enumerate(text.splitlines())
    )


def _headline(results: RunResults) -> str:
    """The worst thing that happened, and where."""
    trouble = [alert for alert in results.alerts if alert.severity != "info"]
    if not trouble:
        return ""
    worst = max(trouble, key=lambda a: (SEVERITY_ORDER.index(a.severity), a.feeder != FLEET))
    others = len({alert.feeder for alert in trouble}) - 1
    return f"{worst.kind} on {_name(worst.feeder)}" + (
        f", and alerts on {others:,} more." if others else "."
    )


def _name(feeder: str) -> str:
    return "the fleet" if feeder == FLEET else feeder


def _privacy(results: RunResults) -> str:
    sending = results.sending
    privacy, epsilon = sending.privacy, sending.epsilon
    odds = f"{math.exp(epsilon):.3g}" if epsilon < 20 else "a vast number of"
    # A Laplace draw is within ln 20 scales of zero 95% of the time.
    noise_kw = math.log(20) * privacy.scale_w / 1000
    sentences = [f"Every reading left its home with noise of up to ±{noise_kw:.3g} kW (95%)."]
    if sending.noise_share < 1:
        sentences = [
            f"Meters declared noise of up to ±{noise_kw:.3g} kW (95%), but the weak-noise fault "
            f"left some with {sending.noise_share * 100:g}% of it, and what follows is for those."
        ]
    sentences.append(
        f"Two ways of living whose readings differ by up to {privacy.adjacency_kw:g} kW in all "
        f"look alike: the readings make neither more than {odds} times likelier "
        f"(ε = {epsilon:.3g}). Long habits still show; see `hushmeter plan --hide`."
    )
    if sending.feed.is_recorded:
        sentences.append("This covers the readings as they were after the files were cleaned.")
    return " ".join([*sentences, *disclosures(sending, results.sent)])


def _grid(results: RunResults) -> str:
    last = results.fleet.latest
    band = f"±{last.noise_band_kw:,.1f} kW"
    if last.max_error_kw is None or last.bound_upper_kw is None:
        least = results.sending.min_reference_meters
        which = "" if least is None else f" for a feeder of fewer than {least:,} homes"
        return (
            f"The error of total demand cannot be observed, as no true total is published{which}. "
            f"The noise keeps it within {band} 95% of the time."
        )
    text = (
        f"Total demand is known to {band} (95%). Its maximum error was {last.max_error_kw:,.1f} "
        f"kW; the paper's √(log K) bounds on the average maximum are {last.bound_lower_kw:,.1f} "
        f"and {last.bound_upper_kw:,.1f} kW."
    )
    if last.meters < last.total_meters:
        text += (
            f" In the last window {last.meters:,} of {last.total_meters:,} meters reported; the "
            "error allows for those that were missing."
        )
    if last.max_error_kw > last.threshold_kw:
        return f"{text} That error is beyond privacy noise (±{last.threshold_kw:,.1f} kW)."
    above = " A healthy fleet is often a little above the bound."
    return text + (above if last.max_error_kw > last.bound_upper_kw else "")


def _bills(results: RunResults) -> str:
    errors_kwh = np.abs(results.bill_errors_kwh)
    typical_kwh = np.median(results.whole_bills_kwh)
    text = (
        f"A typical bill of {typical_kwh:,.0f} kWh is off by {results.typical_bill_error_kwh:,.1f} "
        f"kWh, and the worst of {len(errors_kwh):,} by {errors_kwh.max():,.1f} kWh."
    )
    qualities = Counter(one for batch in results.bills.batches() for one in batch["quality"])
    if set(qualities) == {"actual"} and not errors_kwh.any():
        text = f"Every bill is exact. A typical one is of {typical_kwh:,.0f} kWh."
    elif not errors_kwh.any():
        text = f"Every bill has the right energy. A typical one is of {typical_kwh:,.0f} kWh."
    elif results.sending.traits:
        text += " That includes the energy of readings that never arrived."
    cost, true_cost = (results.bills.total_cost(true=true) for true in (False, True))
    if cost is not None and true_cost is not None:
        text += f" Together they come to {cost:,} {results.bills.currency}".rstrip()
        text += f", against a true {true_cost:,}."
    return f"{text} Quality: {describe_qualities(qualities)}."


def _alerts(results: RunResults) -> str:
    # One line for each kind of trouble on each feeder, however often it came back.
    episodes: dict[tuple[str, str], list[Alert]] = defaultdict(list)
    for alert in results.alerts:
        if alert.severity != "info":
            episodes[alert.kind, alert.feeder].append(alert)
    lines = [
        f"{first.kind} on {_name(first.feeder)} at "
        f"{first.time}: {first.message}"
        + (f" It fired {len(again) + 1} times in all." if again else "")
        for first, *again in list(episodes.values())[:_ALERTS_SHOWN]
    ]
    if more := Counter(kind for kind, _ in list(episodes)[_ALERTS_SHOWN:]):
        lines.append("And " + ", ".join(f"{kind} on {n:,} more" for kind, n in more.items()) + ".")
    return "\n".join(lines) or "None."

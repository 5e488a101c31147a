"""`energy_unaccounted`: the alert that goes by billing periods, and not by windows."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np
from msgspec.structs import replace

from hushmeter.units import format_time
from hushmeter.wire.alert import Alert, AlertKind
from services.monitor.alerts.registry import AlertRegistry, EventTime
from services.monitor.alerts.wording import Words, new_alert
from services.monitor.network import ROOT, Network
from services.view.layout import Rows
from services.view.results import Floats

_KIND: AlertKind = "energy_unaccounted"
# A period, and an asset's `BALANCE` in it.
_Entry = tuple[str, np.void]


def tell_lost_energy(
    balances: Mapping[str, Rows],
    network: Network,
    registry: AlertRegistry,
    interval_s: int,
    time: EventTime,
) -> None:
    """Give the registry one alert for each spell of periods in which an asset loses energy."""
    left = {period: _unexplained_kwh(rows, network) for period, rows in balances.items()}
    known = {network.number(alert.feeder) for alert in registry.of_kind(_KIND)}
    sure = {
        asset
        for period, rows in balances.items()
        for asset in np.flatnonzero(left[period] > rows["sure_margin_kwh"]).tolist()
    }
    drifts = _drifts_by_asset(registry, network) if sure else {}
    for asset in sorted(sure | {asset for asset in known if asset is not None}):
        entries = [(p, rows[asset]) for p, rows in balances.items() if asset < len(rows)]
        wanted: list[Alert] = []
        minor: list[Alert] = []
        for spell, has_ended in _spells(entries):
            alert = _alert(network, asset, spell, has_ended, interval_s)
            is_sure = any(left[period][asset] > row["sure_margin_kwh"] for period, row in spell)
            until = format_time(_stop_step(spell[-1][1]) * interval_s)
            # Where the windows showed the same loss, a person has been told of it already.
            is_told = any(
                drift.time < until and (drift.resolved_time or until) > alert.time
                for drift in drifts.get(asset, ())
            )
            # Of what began before the history does, the registry may have forgotten that.
            is_told |= has_ended and alert.time < registry.forgotten_before
            (wanted if is_sure and not is_told else minor).append(alert)
        registry.update(network.names[asset], wanted, minor, time, _KIND)


def _unexplained_kwh(rows: Rows, network: Network) -> Floats:
    """Each asset's unaccounted energy, less that of the assets below it that surely lose some."""
    below_kwh, kwh = np.zeros(len(rows)), rows["unaccounted_kwh"]
    for assets in network.deepest_first(np.arange(ROOT + 1, len(rows))):
        is_sure = kwh[assets] > rows["sure_margin_kwh"][assets]
        parents = network.parents[assets]
        lost_kwh = np.where(is_sure, kwh[assets], below_kwh[assets])
        np.add.at(below_kwh, parents[parents < len(rows)], lost_kwh[parents < len(rows)])
    left: Floats = kwh - below_kwh
    return left


def _drifts_by_asset(registry: AlertRegistry, network: Network) -> dict[int, list[Alert]]:
    """The alerts of unmetered load on each asset, or below it."""
    drifts = defaultdict(list)
    for alert in registry.of_kind("error_drift"):
        asset = network.number(alert.feeder)
        if asset is not None and alert.value < 0 and alert.state != "withdrawn":
            for above in (asset, *network.ancestors(asset)):
                drifts[above].append(alert)
    return drifts


def _spells(entries: list[_Entry]) -> Iterator[tuple[list[_Entry], bool]]:
    """Runs of periods whose interval is above zero, and whether a later one shows the run's end.

    A period that is too vague to tell, as before its settlements have come, ends nothing.
    """
    spell: list[_Entry] = []
    for period, row in entries:
        if row["unaccounted_kwh"] > row["margin_kwh"]:
            spell.append((period, row))
        elif spell:
            last = spell[-1][1]
            as_before_kwh = last["unaccounted_kwh"] * row["steps"] / last["steps"]
            if row["unaccounted_kwh"] + row["margin_kwh"] < as_before_kwh:
                yield spell, True
                spell = []
    if spell:
        yield spell, False


def _alert(
    network: Network, asset: int, spell: list[_Entry], has_ended: bool, interval_s: int
) -> Alert:
    (period, first), (last_period, last) = spell[0], spell[-1]
    kwh, margin_kwh = (
        sum(float(row[name]) for _, row in spell) for name in ("unaccounted_kwh", "margin_kwh")
    )
    hours = sum(int(row["steps"]) for _, row in spell) * interval_s / 3600
    when = f"In {period}" if period == last_period else f"From {period} to {last_period}"
    text = (
        f"{when} the head end measured {kwh:,.0f} ± {margin_kwh:,.0f} kWh more than the homes and "
        f"the stated losses account for, or {kwh / hours:,.1f} kW. That is theft, larger losses, "
        "wrong readings of the head end, or homes that are fed from here and report elsewhere or "
        "not at all."
    )
    if not network.facts["loss_factor"][asset]:
        text += " No losses are stated: set --loss-factor, or loss_factor in the feeder file."
    words = Words(text, round(kwh / hours, 3), round(margin_kwh / hours, 3))
    start_s = int(first["first_step"]) * interval_s
    end_s = _stop_step(last) * interval_s if has_ended else None
    alert = new_alert(_KIND, network.names[asset], start_s, end_s, words)
    return replace(alert, meters=int(last["homes"]))


def _stop_step(row: np.void) -> int:
    return int(row["first_step"] + row["steps"])

"""What each event says: what was seen, what fits it, and what is not known."""

from typing import Literal, NamedTuple

from msgspec.structs import replace

from hushmeter.units import format_time
from hushmeter.wire.alert import SEVERITIES, Alert, AlertKind, Severity
from services.monitor.alerts.causes import Event
from services.monitor.analysis.coverage import LOW_SHARE
from services.monitor.analysis.detectors import AlsoFits
from services.monitor.analysis.episodes import OPEN, Measure, Statistic
from services.monitor.analysis.head_end import Doubt
from services.monitor.analysis.supply import Power
from services.monitor.network import Network
from services.view.layout import Witness

_MOST_RELATED = 100
_WHICH = " `hushmeter meters --silent` lists the silent ones."
_POWER = {
    Power.UNKNOWN: "Either their links are down or they have lost power; it is not known which.",
    Power.ON: "The head end still carries their load, so the power is on and their links are down.",
    Power.OFF: "Their load has gone from the head end: they have lost power, as by a blown fuse, "
    "or were switched away.",
}
_DOUBTS = {
    Doubt.ZERO: "The head end reads zero while meters report, so it has probably failed.",
    Doubt.TOO_SMALL: "The head end reads next to nothing, {kw:,.3f} kW, while meters report. It "
    "may have changed its unit, and be sending kW as watts.",
    Doubt.TOO_LARGE: "The head end reads {kw:,.0f} kW, which this asset cannot carry. It may have "
    "changed its unit.",
    Doubt.REVERSED: "The head end's sign is reversed: the meters match its readings' negative.",
    Doubt.STUCK: "The head end is stuck at {kw:,.1f} kW.",
    Doubt.WRONG_INTERVAL: "All of the head end's records are rejected, since their interval_s is "
    "not the deployment's.",
    Doubt.OFF_GRID: "All of the head end's records are rejected, since their times do not start an "
    "interval. `hushmeter head-end` turns samples at any times into interval means.",
    Doubt.UNREADABLE: "All of the head end's records are rejected; the topic `rejected` says why.",
}


class Words(NamedTuple):
    """A message, and the two numbers that go with it."""

    message: str
    value: float
    limit: float
    unit: Literal["kW", "ratio", "meters", "s"] = "kW"
    severity: Severity | None = None


def new_alert(kind: AlertKind, asset: str, start_s: int, end_s: int | None, words: Words) -> Alert:
    """An alert as it should stand. The registry gives it an id and a revision."""
    return Alert(
        id="",
        revision=0,
        kind=kind,
        severity=words.severity or SEVERITIES[kind],
        feeder=asset,
        time=format_time(start_s),
        state="firing" if end_s is None else "resolved",
        resolved_time=None if end_s is None else format_time(end_s),
        message=words.message,
        meters=0,
        value=float(words.value),
        limit=float(words.limit),
        unit=words.unit,
    )


class Wording:
    """Alerts for the events of `network`'s assets."""

    def __init__(self, network: Network, interval_s: int, overload_confidence: float) -> None:
        self._network, self._interval_s, self._confidence = network, interval_s, overload_confidence

    def alert(self, asset: int, event: Event) -> Alert:
        """The alert that tells of `event`, with no id yet."""
        related = sorted(self._network.names[other] for other in event.related)[:_MOST_RELATED]
        words = self._words(asset, event, related)
        if event.start > event.episode.start:
            began = format_time(event.episode.start * self._interval_s)
            held_back = f" It began at {began}, and has outlasted the event that explained it."
            words = words._replace(message=words.message + held_back)
        start_s = event.start * self._interval_s
        end_s = None if event.end == OPEN else event.end * self._interval_s
        alert = new_alert(event.kind, self._network.names[asset], start_s, end_s, words)
        return replace(alert, meters=event.episode.opening.meters, related=tuple(related))

    def _words(self, asset: int, event: Event, related: list[str]) -> Words:
        seen = event.episode.opening
        value, limit, margin = _kw(seen.value), _kw(seen.limit), _kw(seen.margin)
        below = f" That is so of {len(event.related):,} assets below it." if related else ""
        match event.kind:
            case "bound_exceeded":
                text = (
                    f"This period's largest error, {value:,.1f} kW, is above the bound on its "
                    f"mean, {limit:,.1f} kW. "
                )
                beyond = f"It is also beyond privacy noise (±{margin:,.1f} kW)."
                text += beyond if value > margin else "Healthy feeders often are."
            case "error_excursion":
                text = f"An error of {value:+,.1f} kW is beyond privacy noise (±{limit:,.1f} kW)."
            case "error_drift":
                text = self._offset(asset, event.episode.latest, related)
            case "noise_mismatch":
                text = f"The noise is about {seen.value:,.2f} times what the meters declare."
                text += " `hushmeter audit --noise` names the meters." * (seen.value < 1)
                return Words(text, round(seen.value, 2), 1.0, "ratio")
            case "noisy_meter":
                text = (
                    f"One meter, or a few, make most of the noise: the largest declares "
                    f"{value:,.1f} kW, and the sum is uncertain by {limit:,.1f} kW (s.d.). That "
                    "can hide theft and overloads. `hushmeter meters --noisiest` lists them."
                )
            case "head_end_doubted":
                text = _DOUBTS[Doubt(seen.reason)].format(kw=seen.value / 1000)
                text += " Until it agrees again, only the meters are used, and theft goes unseen."
            case "blackout":
                text = (
                    f"Blackout: the meters of {seen.margin:,.0f} homes are silent, and the head "
                    f"end reads {value:,.1f} kW.{below}"
                )
            case "coverage_low":
                # If the count has late readings, the loss shows only against the expected count.
                has_late = seen.value > LOW_SHARE * seen.limit
                usual = round(max(seen.limit, seen.margin * has_late))
                text = f"{seen.value:,.0f} of the usual {usual:,} meters reported.{below} "
                text += _POWER[Power(event.episode.latest.reason)] + _WHICH
                return Words(text, seen.value, float(usual), "meters")
            case "error_unobserved":
                return Words(_unobserved(seen), seen.value, float(round(seen.limit)), "meters")
            case _:
                return self._load(event)
        return Words(text, value, limit)

    def _offset(self, asset: int, seen: Measure, related: list[str]) -> str:
        size_kw = abs(_kw(seen.value))
        energy_kwh = abs(seen.value) * seen.windows * self._interval_s / 3.6e6
        text = (
            f"The meters' sum stays {'below' if seen.value < 0 else 'above'} the reference, by "
            f"{size_kw:,.1f} ± {_kw(seen.margin):,.1f} kW, or about {energy_kwh:,.0f} kWh so far. "
        )
        if abs(seen.value) < seen.margin:
            text += "That range includes zero, so it may be chance, and what follows is unsure. "
        if related:
            return text + (
                f"{related[0]} is off by as much the other way, from the same time. So homes were "
                "probably switched between the two, and still report under their old feeder."
            )
        if seen.value > 0:
            return text + (
                "Homes that report here may be fed from elsewhere, or there is unmetered "
                "generation, or the head end reads low."
            )
        if seen.reason & AlsoFits.SILENT_HOMES:
            text += "Either homes that have not reported draw far more than the rest, or it is "
        else:
            text += "That is "
        text += "unmetered load: theft, or homes that are fed from here and report elsewhere."
        if seen.reason & AlsoFits.LOSSES and not self._network.facts["loss_factor"][asset]:
            text += (
                " No losses are stated, and line losses would look like this too: set "
                "--loss-factor, or loss_factor in the feeder file."
            )
        return text

    def _load(self, event: Event) -> Words:
        seen, is_sure = event.episode.opening, event.episode.statistic == Statistic.SURELY_OVER
        value, limit = _kw(seen.value), _kw(seen.limit)
        size = f"{abs(value):,.1f} kW"
        is_measured = seen.reason == Witness.REFERENCE
        size = f"{size} by the reference" if is_measured else f"about {size} by the meters"
        # The figure is of the window that raised it, and the load moves on.
        text = f"{'Export' if value < 0 else 'Demand'} reached {size}, which is "
        if event.kind == "loading_high":
            return Words(
                f"{text}{abs(value) / limit:.0%} of the rating of {limit:,.1f} kW.", value, limit
            )
        if is_sure:
            return Words(f"{text}above the rating of {limit:,.1f} kW.", value, limit)
        text += f"above the rating of {limit:,.1f} kW with {self._confidence * 100:g}% confidence. "
        text += "It is not sure: privacy noise could explain it"
        if (missing := round(seen.margin) - seen.meters) > 0:
            text += (
                f", and it takes {missing:,} silent homes of {seen.margin:,.0f} to be like the rest"
            )
        return Words(f"{text}.", value, limit, severity="warning")


def _unobserved(seen: Measure) -> str:
    text = "The error cannot be observed, so theft would go unseen: "
    if not seen.reason:
        return text + "no reference has come for over a day."
    if seen.meters == round(seen.limit):
        return text + "the reference covers other meters than those that reported."
    return (
        text
        + f"{seen.meters:,} meters reported, and the reference covers {seen.limit:,.0f}.{_WHICH}"
    )


def _kw(watts: float) -> float:
    return round(watts) / 1000

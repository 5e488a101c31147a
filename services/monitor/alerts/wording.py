"""What each kind of alert says."""

from msgspec.structs import replace

from hushmeter.units import format_time
from hushmeter.wire.alert import SEVERITIES, Alert
from services.monitor.analysis.evaluator import Change
from services.monitor.settings import MonitorSettings

# An offset of up to this share of the reference may be the feeder's own losses.
_PLAUSIBLE_LOSSES = 0.2


def describe(change: Change, feeder: str, interval_s: int, settings: MonitorSettings) -> Alert:
    """The alert that `change` starts, with no id yet."""
    value, limit, margin = (round(w) / 1000 for w in (change.value, change.limit, change.margin))
    alert = Alert(
        id="",
        revision=0,
        kind=change.kind,
        severity=SEVERITIES[change.kind],
        feeder=feeder,
        time=format_time(change.step * interval_s),
        state="firing",
        message="",
        meters=change.meters,
        value=value,
        limit=limit,
        unit="kW",
    )
    count = round(change.limit)
    in_meters = replace(alert, value=float(change.value), limit=float(count), unit="meters")
    match change.kind:
        case "bound_exceeded":
            text = (
                f"This period's largest error, {value:,.1f} kW, is above the bound on its mean, "
                f"{limit:,.1f} kW. "
            )
            if value > margin:
                text += f"It is also beyond privacy noise (±{margin:,.1f} kW)."
            else:
                text += "Healthy feeders often are."
        case "error_excursion":
            text = f"An error of {value:+,.1f} kW is beyond privacy noise (±{limit:,.1f} kW)."
        case "error_drift":
            text = (
                f"The meters' sum stays {'below' if value < 0 else 'above'} the reference, at a "
                f"first estimate by {abs(value):,.1f} ± {margin:,.1f} kW."
            )
            like_losses = 0 < -change.value <= _PLAUSIBLE_LOSSES * (change.reference_w or 0)
            stated = settings.feeders.facts(feeder).loss_factor
            if like_losses and not stated and not change.simulated:
                text += (
                    " No losses are stated, and line losses would look like this: set "
                    "--loss-factor, or loss_factor in the feeder file."
                )
        case "noise_mismatch":
            alert = replace(alert, value=round(change.value, 2), limit=1.0, unit="ratio")
            text = f"The noise is about {alert.value:,.2f} times what the meters declare."
        case "overload":
            load, rating = "Export" if value < 0 else "Demand", f"the rating of {limit:,.1f} kW"
            if change.reference_w is None:
                sure = f"with {settings.overload_confidence * 100:g}% confidence"
                text = f"{load} of about {abs(value):,.1f} kW is above {rating}, {sure}."
            else:
                text = f"{load} of {abs(value):,.1f} kW, by the reference, is above {rating}."
        case "error_unobserved":
            alert, text = in_meters, "The error cannot be observed, so theft would go unseen: "
            if change.reference_w is None:
                text += "no reference has come for over a day."
            elif change.meters == count:
                text += "the reference covers other meters than those that reported."
            else:
                text += f"{change.meters:,} meters reported, and the reference covers {count:,}."
        case _:
            alert, text = in_meters, f"{change.meters:,} of the usual {count:,} meters reported."
    return replace(alert, message=text)

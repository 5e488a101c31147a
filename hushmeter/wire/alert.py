"""The alert message: a record of the `alerts` topic, and the body of a webhook."""

from typing import Literal

import msgspec

from hushmeter.units import parse_time_s

AlertKind = Literal[
    "bound_exceeded",
    "error_excursion",
    "error_drift",
    "noise_mismatch",
    "overload",
    "coverage_low",
    "feed_stalled",
    "error_unobserved",
    "blackout",
    "head_end_doubted",
    "loading_high",
    "noisy_meter",
    "energy_unaccounted",
    "input_refused",
]
Severity = Literal["info", "warning", "critical"]
AlertState = Literal["firing", "resolved", "withdrawn"]

# The worst that each kind can be. An overload that is not sure is only a warning.
SEVERITIES: dict[AlertKind, Severity] = {
    "bound_exceeded": "info",
    "error_excursion": "warning",
    "error_drift": "warning",
    "noise_mismatch": "critical",
    "overload": "critical",
    "coverage_low": "warning",
    "feed_stalled": "critical",
    "error_unobserved": "warning",
    "blackout": "critical",
    "head_end_doubted": "warning",
    "loading_high": "warning",
    "noisy_meter": "warning",
    "energy_unaccounted": "warning",
    "input_refused": "warning",
}
# From mildest to worst.
SEVERITY_ORDER: tuple[Severity, ...] = ("info", "warning", "critical")


class Alert(msgspec.Struct, frozen=True, kw_only=True):
    """What a person is told of one event on one asset.

    It is sent when it fires and again, with the same `id` and a higher `revision`, when its state,
    severity or related assets change. It is "withdrawn" when later data shows that it should not
    have fired.
    """

    version: Literal[1] = 1
    id: str
    revision: int
    kind: AlertKind
    severity: Severity
    feeder: str
    # The start of the window that raised it, like 2017-08-01T00:05:00Z.
    time: str
    state: AlertState
    resolved_time: str | None = None
    message: str
    meters: int
    # What was measured and what it was held against, both in `unit`.
    value: float
    limit: float
    unit: Literal["kW", "ratio", "meters", "s"]
    # Other assets that the event touches, such as the feeder that homes were switched to.
    related: tuple[str, ...] = ()
    # The start of the newest window when this revision was sent.
    sent_time: str | None = None

    @property
    def time_s(self) -> int:
        """`time` in Unix seconds."""
        return parse_time_s(self.time)

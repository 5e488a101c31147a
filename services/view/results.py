"""What the monitor works out, as the view hands it to the API, the report and the commands.

Times are Unix seconds. A quantity that cannot be observed is NaN in a column and None in a single
result.
"""

import math
from dataclasses import dataclass, fields
from typing import Any, Generic, Literal, TypeVar, get_args

import msgspec
import numpy as np
from numpy.typing import NDArray

from hushmeter.wire.alert import AlertKind, Severity
from hushmeter.wire.messages import Status

T = TypeVar("T")
Floats = NDArray[np.float64]
Int64s = NDArray[np.int64]

# Whether a window's error is known and, if not, why.
Observation = Literal["observed", "no_reference", "other_meters", "reference_doubted"]
OBSERVATIONS: tuple[Observation, ...] = get_args(Observation)
# Whether all of a reference's meters reported, or their sum was scaled up to make the error.
ErrorKind = Literal["exact", "completed"]
ERROR_KINDS: tuple[ErrorKind | None, ...] = (None, "exact", "completed")
# What a load is known from, in the order of `Witness`.
LoadSource = Literal["meters", "reference"]
LOAD_SOURCES: tuple[LoadSource | None, ...] = (None, "meters", "reference")
# What a list of assets can be ranked by.
Order = Literal["alerts", "loading", "peak", "unaccounted"]
ORDERS: tuple[Order, ...] = get_args(Order)


class MonitoredWindow(msgspec.Struct, frozen=True, kw_only=True):
    """One feeder's window, as the monitor evaluated it."""

    time_s: int
    revision: int
    meters: int
    # The raw sum of the noisy readings.
    demand_kw: float
    noise_sd_kw: float
    # Half the width of the band around `demand_kw` that holds the true sum 95% of the time.
    noise_band_kw: float
    observation: Observation
    # The reference less the feeder's losses. Given for "other_meters" too, unlike the error.
    reference_kw: float | None
    error_kw: float | None
    error_kind: ErrorKind | None
    # Over the `k` windows so far whose error was observed: the signed maximum, as in the paper.
    max_error_kw: float | None
    max_abs_error_kw: float | None
    k: int
    bound_lower_kw: float | None
    bound_upper_kw: float | None
    # The same five, over the windows of this billing period alone.
    period_max_error_kw: float | None
    period_max_abs_error_kw: float | None
    period_k: int
    period_bound_lower_kw: float | None
    period_bound_upper_kw: float | None
    # An error beyond ± this raises `error_excursion`.
    threshold_kw: float
    # The true sum of the meters that reported, with its 95% band.
    estimate_kw: float
    estimate_low_kw: float
    estimate_high_kw: float
    # The same for all `total_meters` of the feeder, reporting or not. None if it has no meters.
    total_kw: float | None
    total_low_kw: float | None
    total_high_kw: float | None
    total_meters: int
    # Homes that have no power, and are not among `total_meters`.
    unpowered_meters: int
    # What the rating applies to: the load with its losses, from the reference if that is believed.
    load_kw: float | None
    load_low_kw: float | None
    load_high_kw: float | None
    load_source: LoadSource | None


@dataclass(frozen=True)
class WindowColumns:
    """A feeder's windows in time order: a column for each field of `MonitoredWindow`."""

    time_s: Int64s
    revision: Int64s
    meters: Int64s
    demand_kw: Floats
    noise_sd_kw: Floats
    noise_band_kw: Floats
    # An index into `OBSERVATIONS`.
    observation: Int64s
    reference_kw: Floats
    error_kw: Floats
    # An index into `ERROR_KINDS`.
    error_kind: Int64s
    max_error_kw: Floats
    max_abs_error_kw: Floats
    k: Int64s
    bound_lower_kw: Floats
    bound_upper_kw: Floats
    period_max_error_kw: Floats
    period_max_abs_error_kw: Floats
    period_k: Int64s
    period_bound_lower_kw: Floats
    period_bound_upper_kw: Floats
    threshold_kw: Floats
    estimate_kw: Floats
    estimate_low_kw: Floats
    estimate_high_kw: Floats
    total_kw: Floats
    total_low_kw: Floats
    total_high_kw: Floats
    total_meters: Int64s
    unpowered_meters: Int64s
    load_kw: Floats
    load_low_kw: Floats
    load_high_kw: Floats
    # An index into `LOAD_SOURCES`.
    load_source: Int64s

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice | NDArray[Any]) -> "WindowColumns":
        return WindowColumns(*(getattr(self, field.name)[rows] for field in fields(self)))

    def rows(self) -> list[MonitoredWindow]:
        """The same windows, an object each."""
        columns = {
            name: [None if math.isnan(value) else value for value in column.tolist()]
            for name, column in vars(self).items()
        }
        columns["observation"] = [OBSERVATIONS[code] for code in self.observation.tolist()]
        columns["error_kind"] = [ERROR_KINDS[code] for code in self.error_kind.tolist()]
        columns["load_source"] = [LOAD_SOURCES[code] for code in self.load_source.tolist()]
        rows: list[dict[str, Any]] = [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ]
        return [MonitoredWindow(**row) for row in rows]


class Place(msgspec.Struct, frozen=True, array_like=True):
    """Where an asset is in the network. Only the whole fleet has no parent."""

    number: int
    parent: str | None
    children: int


class FeederSummary(msgspec.Struct, frozen=True, kw_only=True):
    """Where an asset stands now."""

    feeder: str
    parent: str | None
    children: int
    latest: MonitoredWindow
    first_time_s: int
    windows: int
    # How many meters usually report.
    expected_meters: int
    rating_kw: float | None
    # The newest load, which a head end may give before its window closes, and that window's start.
    load_kw: float | None
    load_time_s: int | None
    load_source: LoadSource | None
    # The size of that load as a share of the rating.
    loading: float | None
    # The forecast's largest load in the next 24 hours, its time, and its share of the rating.
    forecast_peak_kw: float | None
    forecast_peak_time_s: int | None
    forecast_peak_loading: float | None
    # The size of the lasting offset, while `error_drift` is firing.
    drift_kw: float | None
    # The balance of the newest period that has ended or been settled, or else of the first.
    balance_period: str | None
    unaccounted_kwh: float | None
    unaccounted_low_kwh: float | None
    unaccounted_high_kwh: float | None
    firing: list[AlertKind]
    # The worst among `firing`.
    severity: Severity | None


class Balance(msgspec.Struct, frozen=True, kw_only=True):
    """An asset's energy in one billing period: the head end's, less the losses and the homes'."""

    period: str
    # The part of the period that it covers, and the share of that which the head end measured.
    start_s: int
    end_s: int
    measured_share: float
    # This, the losses and what is unaccounted are None if that share is under a half.
    head_end_kwh: float | None
    losses_kwh: float | None
    homes_kwh: float
    homes: int
    homes_settled: int
    # With its 95% interval.
    unaccounted_kwh: float | None
    unaccounted_low_kwh: float | None
    unaccounted_high_kwh: float | None


class DailyPeak(msgspec.Struct, frozen=True, kw_only=True):
    """An asset's highest load, with losses, on one local day, with its 95% interval."""

    day: str
    time_s: int
    peak_kw: float
    peak_low_kw: float
    peak_high_kw: float
    # The highest raw sum, which overshoots.
    raw_peak_kw: float
    windows: int
    expected_windows: int
    # Whether the reference or the meters gave the window with the peak.
    source: LoadSource
    # The same for export, as a size. None on a day with no sure export.
    export_time_s: int | None
    export_peak_kw: float | None
    export_peak_low_kw: float | None
    export_peak_high_kw: float | None
    # None without a rating.
    hours_above_rating: float | None


class ForecastPoint(msgspec.Struct, frozen=True, kw_only=True):
    """The homes' expected demand in one interval, and the load with losses, with 95% bands."""

    time_s: int
    total_kw: float
    total_low_kw: float
    total_high_kw: float
    load_kw: float
    load_low_kw: float
    load_high_kw: float


class MonitorProgress(msgspec.Struct, frozen=True, kw_only=True):
    """The monitor's heartbeat, written with every change to the view and at least once a second."""

    heartbeat_ms: int
    # By a topic's short name, then partition: all records before this offset show in the view.
    offsets: dict[str, dict[int, int]]
    lag_records: int
    # False while it reads what was in Kafka when it started.
    caught_up: bool
    # The whole fleet's newest window, and the wall time at which it was written to the view.
    fleet_time_s: int | None
    fleet_applied_ms: int | None
    feeders: int
    # Distinct windows, the whole fleet's among them.
    windows: int
    # Messages that a webhook or Alertmanager has yet to accept, and those that one has refused.
    undelivered: int
    refused: int = 0
    # Why the feeder file, as it stands, is not in force.
    feeder_file_problem: str | None = None
    # Billing periods whose balances are still to be brought up to date.
    balances_due: int = 0


class Health(msgspec.Struct, frozen=True, kw_only=True):
    """The pipeline's health. A part that has never reported is None."""

    monitor: MonitorProgress | None
    streams: Status | None
    # Refused readings and records, by reason.
    rejected: dict[str, int]
    # Alerts that are firing now: by kind, and by kind and severity.
    firing: dict[str, int]
    firing_by_severity: dict[tuple[str, str], int] = {}


class ViewEvent(msgspec.Struct, frozen=True):
    """News from the monitor. `data` is one line of JSON.

    - `windows`: {"time_s", "count", "feeders"}, at most five a second. `count` feeders changed;
      `feeders` names them, or is null where there are more than 50.
    - `alert`: an `Alert` that fired or changed. `alerts`: {"count"}, when many did at once.
    - `health`: {}, about once a second.
    - `reset`: {}. Events were missed or the view was rebuilt, so read everything again.
    """

    id: str
    kind: str
    data: str


@dataclass(frozen=True)
class Page(Generic[T]):
    """Some of `total` results."""

    items: list[T]
    total: int

"""What the API takes and gives. The OpenAPI description is made from these."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from hushmeter.wire.alert import Alert, AlertKind, AlertState, Severity
from services.billing.bills import Bill
from services.view.results import (
    Balance,
    DailyPeak,
    FeederSummary,
    ForecastPoint,
    MonitoredWindow,
    Order,
)

_MOST = 2**31 - 1
_WHEN = "ISO 8601 (UTC unless it has an offset) or Unix seconds"

State = Literal["live", "idle", "waiting", "catching_up", "stale"]


class Query(Struct, forbid_unknown_fields=True):
    """A route's parameters. One that it does not know is refused, not ignored."""


class NamedQuery(Query):
    """The parameters of a route about one feeder or meter."""

    id: Annotated[
        str | None,
        Meta(description="Replaces the path's id; for `.` and `..`, which clients drop from paths"),
    ] = None


class PageQuery(Query):
    """The parameters of a route that lists a page at a time."""

    offset: Annotated[int, Meta(ge=0, le=_MOST, description="Items to skip")] = 0
    limit: Annotated[int, Meta(ge=1, le=1000, description="Most items to return")] = 100


class FeedersQuery(PageQuery):
    """The parameters of the list of feeders."""

    search: Annotated[str, Meta(description="Only ids that contain this, in any case")] = ""
    order: Annotated[Order, Meta(description="What the first ones are worst by")] = "alerts"
    parent: Annotated[str | None, Meta(description="Only this asset's children")] = None


class AlertsQuery(PageQuery):
    """The parameters of the list of alerts."""

    kind: Annotated[AlertKind | None, Meta(description="Only this kind")] = None
    severity: Annotated[Severity | None, Meta(description="Only this severity")] = None
    start: Annotated[str | None, Meta(description=f"Only those begun from then: {_WHEN}")] = None
    end: Annotated[str | None, Meta(description=f"Only those begun before then: {_WHEN}")] = None
    feeder: Annotated[str | None, Meta(description="Only this feeder's")] = None
    state: Annotated[
        AlertState | None, Meta(description="Only these; by default, all but the withdrawn")
    ] = None


class SpanQuery(NamedQuery):
    """The parameters of a route about a span of one feeder's time."""

    start: Annotated[str | None, Meta(description=f"From this time on: {_WHEN}")] = None
    end: Annotated[str | None, Meta(description=f"Before this time: {_WHEN}")] = None


class WindowsQuery(SpanQuery):
    """The parameters of a feeder's list of windows."""

    limit: Annotated[int, Meta(ge=1, le=10_000, description="Most windows to return")] = 1000
    order: Annotated[Literal["oldest", "newest"], Meta(description="Which come first")] = "oldest"


class SeriesQuery(SpanQuery):
    """The parameters of a feeder's series for a chart."""

    points: Annotated[int, Meta(ge=2, le=5000, description="Most points to return")] = 1000


class BillsQuery(NamedQuery):
    """The parameters of a meter's list of bills."""

    period: Annotated[str | None, Meta(description="Only this month, like 2024-05")] = None


class Window(MonitoredWindow, frozen=True, kw_only=True):
    """One feeder's sum for one interval. What cannot be observed is null."""

    time: str


class Feeder(FeederSummary, frozen=True, kw_only=True):
    """Where a feeder stands now. The whole fleet is `*`."""

    latest: Window


# The API's schema has this name.
class MeterBill(Bill):
    """One period's bill, with 95% intervals: from the meter's settlement, else its readings."""


class Paged(Struct, kw_only=True):
    """One page of a list."""

    # The path and query of the next page, if there is one.
    next: str | None = None


class FeederPage(Paged):
    """Some of `total` feeders, worst first."""

    items: list[Feeder]
    total: int


class AlertPage(Paged):
    """Some of `total` alerts."""

    items: list[Alert]
    total: int


class WindowPage(Paged):
    """Some of a feeder's windows."""

    items: list[Window]


class PeakList(Struct):
    """Each day's peak, oldest first."""

    items: list[DailyPeak]
    # Over all of those days. Null without a rating.
    hours_above_rating: float | None = None


class Forecast(Struct):
    """The 24 hours after the newest window. It is empty until there is a day of history."""

    items: list[ForecastPoint]


class BalanceList(Struct):
    """An asset's energy balance for each billing period, oldest first."""

    items: list[Balance]


class BillList(Struct):
    """A meter's bills, oldest first."""

    items: list[MeterBill]


class Lag(Struct):
    """Kafka records that each stage has yet to read; null until it has reported."""

    gateway: int | None
    workers: int | None
    monitor: int | None


class Pipeline(Struct, kw_only=True):
    """The deployment, whether its results are current, and its lifelong counts."""

    state: State
    # Why the state is not "live".
    reason: str | None
    now_ms: int
    interval_s: int
    timezone: str
    # The start of the fleet's newest window, and when the monitor wrote it.
    newest_time_s: int | None
    newest_written_ms: int | None
    # The start of that window's billing period.
    period_start_s: int | None
    # When the workers took the counts below.
    counted_ms: int | None
    meters: int
    readings: int
    duplicates: int
    late: int
    rejected: dict[str, int]
    lag_records: Lag
    # False while readings that the workers know of have yet to reach the bills.
    bills_settled: bool
    alerts_firing: dict[str, int]
    # Messages that a receiver has yet to accept, and those that one refused for good.
    alerts_undelivered: int
    alerts_refused: int
    # Why the feeder file, as it stands, is not in force. The last good one is.
    feeder_file_problem: str | None
    # Some meter that has a bill, for trying the route for bills.
    example_meter: str | None


class Check(Struct):
    """A probe that passed."""

    status: Literal["ok"]

"""The API's answers, worked out from the view. Nothing here knows about HTTP but its statuses."""

import re
import time
from collections.abc import Callable
from urllib.parse import quote, urlencode

import msgspec
from msgspec.structs import asdict

from hushmeter.deployment import Deployment
from hushmeter.errors import InputError
from hushmeter.limits import MAX_TIME_S
from hushmeter.units import format_time, parse_time_s
from hushmeter.wire.alert import SEVERITY_ORDER
from services.billing.bills import compute_bills
from services.view.reader import View
from services.view.results import FeederSummary, MonitoredWindow, Page
from services.web import shapes
from services.web.pipeline import fleet_clock_s, pipeline_of
from services.web.replies import HttpRefusal
from services.web.series import Series, series_of

PREFIX = "/api/v1"


class Api:
    """Each method blocks on Redis, and raises `ServerError` while that is down."""

    def __init__(self, view: View, clock: Callable[[], float] = time.time) -> None:
        self.view = view
        self._clock = clock
        self._example_meter: str | None = None

    def deployment(self) -> Deployment:
        """The deployment. An empty Redis must not pass for a fleet with nothing wrong."""
        deployment = self.view.deployment()
        if deployment is None:
            self._example_meter = None
            raise HttpRefusal(
                503,
                "no_data",
                "Redis holds no results for this namespace yet; is `hushmeter monitor` running?",
            )
        return deployment

    def status(self, _: shapes.Query) -> shapes.Pipeline:
        """The pipeline's health, and whether its results are current."""
        deployment = self.deployment()
        self._example_meter = self._example_meter or self._find_meter()
        health = self.view.health()
        return pipeline_of(health, deployment, int(self._clock() * 1000), self._example_meter)

    def feeders(self, query: shapes.FeedersQuery) -> shapes.FeederPage:
        """Assets, worst first. By default that is by alerts, then by error over threshold."""
        self.deployment()
        page = self.view.feeders(query.offset, query.limit, query.search, query.order, query.parent)
        return shapes.FeederPage(
            items=[_feeder(summary) for summary in page.items],
            total=page.total,
            next=_next_page("feeders", query, page.total),
        )

    def feeder(self, query: shapes.NamedQuery) -> shapes.Feeder:
        """One feeder's newest window and firing alerts."""
        return _feeder(self._summary(query))

    def windows(self, query: shapes.WindowsQuery) -> shapes.WindowPage:
        """A feeder's windows, each at its newest revision."""
        feeder, newest = self._summary(query).feeder, query.order == "newest"
        found = self.view.windows(feeder, *_span_s(query), query.limit + 1, newest=newest).rows()
        items = [_window(row) for row in (found[::-1] if newest else found)[: query.limit]]
        if len(found) <= query.limit:
            return shapes.WindowPage(items=items)
        rest = {"end": items[-1].time} if newest else {"start": format_time(found[-1].time_s)}
        segment, name = ("-", feeder) if feeder in (".", "..") else (quote(feeder, safe=""), None)
        link = _link(f"feeders/{segment}/windows", query, id=name, **rest)
        return shapes.WindowPage(items=items, next=link)

    def series(self, query: shapes.SeriesQuery) -> Series:
        """A feeder's windows as columns for a chart, thinned so that extremes are kept."""
        windows = self.view.windows(self._summary(query).feeder, *_span_s(query))
        return series_of(windows, self.deployment().interval_s, query.points)

    def peaks(self, query: shapes.SpanQuery) -> shapes.PeakList:
        """An asset's peak demand and export on each day, and its hours above the rating."""
        summary = self._summary(query)
        days = self.view.daily_peaks(summary.feeder, *_span_s(query))
        hours = round(sum(day.hours_above_rating or 0.0 for day in days), 3)
        return shapes.PeakList(days, hours if summary.rating_kw else None)

    def forecast(self, query: shapes.NamedQuery) -> shapes.Forecast:
        """An asset's expected demand over the next 24 hours, with its 95% band."""
        return shapes.Forecast(self.view.forecast(self._summary(query)))

    def balance(self, query: shapes.NamedQuery) -> shapes.BalanceList:
        """An asset's unaccounted energy in each billing period, with its 95% interval."""
        return shapes.BalanceList(self.view.balances(self._summary(query).feeder))

    def bills(self, query: shapes.BillsQuery) -> shapes.BillList:
        """A meter's bill for each month."""
        deployment, meter = self.deployment(), query.id or ""
        pages = self.view.meter_pages(meter) or self.view.meter_pages(meter := meter.strip())
        if not pages:
            raise HttpRefusal(404, "unknown_meter", f"no readings from a meter called {meter!r}")
        clock_s = fleet_clock_s(self.view.health())
        bills = compute_bills(pages, deployment, clock_s, period=query.period, meter=meter)
        return shapes.BillList(
            msgspec.convert(list(bills), list[shapes.MeterBill], from_attributes=True)
        )

    def alerts(self, query: shapes.AlertsQuery) -> shapes.AlertPage:
        """Alerts, newest first. With `state=firing`, the most severe come first."""
        self.deployment()
        chosen = query.feeder, query.state, _span_s(query)
        if query.state == "firing" or query.kind or query.severity:
            items = [
                alert
                for alert in self.view.alerts(0, None, *chosen).items
                if query.kind in (None, alert.kind) and query.severity in (None, alert.severity)
            ]
            # In a large fleet, hundreds of notices would otherwise bury one overload.
            if query.state == "firing":
                items.sort(key=lambda alert: -SEVERITY_ORDER.index(alert.severity))
            page = Page(items[query.offset :][: query.limit], len(items))
        else:
            page = self.view.alerts(query.offset, query.limit, *chosen)
        link = _next_page("alerts", query, page.total)
        return shapes.AlertPage(items=page.items, total=page.total, next=link)

    def _summary(self, query: shapes.NamedQuery) -> FeederSummary:
        # An id may truly have a space at its end, but one that was pasted in more often has.
        name = query.id or ""
        summary = self.view.feeder(name) or self.view.feeder(name.strip())
        if summary is None:
            self.deployment()
            raise HttpRefusal(404, "unknown_feeder", f"no windows for a feeder called {query.id!r}")
        return summary

    def _find_meter(self) -> str | None:
        for period in self.view.periods()[-1:]:
            for page in self.view.energy_pages(period):
                if len(billed := page.meters[page.readings.any(axis=0)]):
                    return str(billed[0].decode())
        return None


def _window(window: MonitoredWindow) -> shapes.Window:
    return shapes.Window(time=format_time(window.time_s), **asdict(window))


def _feeder(summary: FeederSummary) -> shapes.Feeder:
    fields = asdict(summary)
    fields["latest"] = _window(summary.latest)
    return shapes.Feeder(**fields)


def _span_s(query: shapes.SpanQuery | shapes.AlertsQuery) -> tuple[int | None, int | None]:
    start_s, end_s = _time_s(query.start, "start"), _time_s(query.end, "end")
    if start_s is not None and end_s is not None and end_s < start_s:
        raise InputError("end is before start")
    return start_s, end_s


def _time_s(text: str | None, name: str) -> int | None:
    if text is None:
        return None
    if not re.fullmatch(r"[0-9]+", text) or len(text) == len("20240501"):
        # A "+" that was not escaped arrives as a space.
        return parse_time_s(re.sub(r"(:\d\d(?:\.\d+)?) (?=\d\d(:?\d\d)?$)", r"\1+", text))
    if float(text) > MAX_TIME_S:
        raise InputError(f"{name} is past the year 2100; give seconds, not milliseconds")
    return int(float(text))


def _next_page(path: str, query: shapes.PageQuery, total: int) -> str | None:
    offset = query.offset + query.limit
    return _link(path, query, offset=offset) if offset < total else None


def _link(path: str, query: shapes.Query, **changes: object) -> str:
    given = {name: value for name, value in (asdict(query) | changes).items() if value}
    return f"{PREFIX}/{path}?{urlencode(given)}"

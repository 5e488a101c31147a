"""Prometheus metrics, read from the view at each scrape. None has a label for a meter."""

from collections.abc import Iterator
from operator import add

import msgspec
import numpy as np
from msgspec.structs import asdict
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from hushmeter.wire.alert import SEVERITIES
from services.view.layout import Witness
from services.view.rows import window_columns
from services.web.api import Api
from services.web.shapes import Pipeline, Query

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_COUNTERS = {
    "readings": "Readings counted, each once.",
    "duplicates": "Repeats of readings that had been counted.",
    "late": "Readings that revised a closed window.",
}
_FEEDER_GAUGES = {
    "meters": "Meters in the feeder's newest window.",
    "demand_kw": "Sum of the noisy readings in that window.",
    "estimate_kw": "Filtered estimate of the demand of those meters.",
    "total_kw": "Estimate of that window's demand for all of the feeder's meters.",
    "total_low_kw": "Lower end of that estimate's 95% band.",
    "total_high_kw": "Upper end of that estimate's 95% band.",
    "total_meters": "Meters that the feeder is taken to have, reporting or not.",
    "error_kw": "The sum, completed for missing meters, less the reference; absent if unobserved.",
    "max_error_kw": "Running maximum of the signed error.",
    "max_abs_error_kw": "Running maximum of the absolute error.",
    "bound_lower_kw": "Lower bound on the mean of the running maximum.",
    "bound_upper_kw": "Upper bound on the mean of the running maximum; not an alarm level.",
    "period_max_error_kw": "Running maximum of the signed error in this billing period.",
    "period_max_abs_error_kw": "Running maximum of the absolute error in this billing period.",
    "period_bound_lower_kw": "Lower bound on the mean of this period's running maximum.",
    "period_bound_upper_kw": "Upper bound on the mean of this period's running maximum.",
    "threshold_kw": "Absolute error that raises error_excursion.",
    "reference_kw": "That window's reference, less the losses.",
    "rating_kw": "The asset's rating.",
    "load_kw": "The newest load, with losses, from the head end or else the meters.",
    "loading": "The size of that load as a share of the rating.",
    "load_timestamp_seconds": "Start of the interval of that load.",
}


class Metrics(Collector):
    """The whole deployment's metrics, the same from every server."""

    def __init__(self, api: Api) -> None:
        self._api = api

    def render(self) -> bytes:
        """The body of a scrape."""
        return generate_latest(self) + _feeder_metrics(self._api).encode()

    def collect(self) -> Iterator[Metric]:
        firing = self._api.view.health().firing_by_severity
        return _pipeline_metrics(self._api.status(Query()), firing)


def _pipeline_metrics(pipeline: Pipeline, counts: dict[tuple[str, str], int]) -> Iterator[Metric]:
    # A zero before the workers have reported would look like a restart, and then like a burst.
    if pipeline.counted_ms is not None:
        for name, text in _COUNTERS.items():
            yield CounterMetricFamily(f"hushmeter_{name}", text, getattr(pipeline, name))
        yield GaugeMetricFamily("hushmeter_meters", "Meters ever heard from.", pipeline.meters)
    rejected = CounterMetricFamily("hushmeter_rejected", "Refused readings.", labels=["reason"])
    for reason, count in pipeline.rejected.items():
        rejected.add_metric([reason], count)
    yield rejected
    lag = GaugeMetricFamily("hushmeter_lag_records", "Kafka records unread.", labels=["consumer"])
    for consumer, records in asdict(pipeline.lag_records).items():
        if records is not None:
            lag.add_metric([consumer], records)
    yield lag
    firing = GaugeMetricFamily(
        "hushmeter_alerts_firing", "Alerts firing now.", labels=["kind", "severity"]
    )
    for labels in (*SEVERITIES.items(), ("overload", "warning")):
        firing.add_metric(labels, counts.get(labels, 0))
    yield firing
    yield CounterMetricFamily(
        "hushmeter_alerts_refused",
        "Messages that the webhook or Alertmanager refused, and will not get.",
        pipeline.alerts_refused,
    )
    yield GaugeMetricFamily(
        "hushmeter_alerts_undelivered",
        "Messages that the webhook or Alertmanager has yet to accept.",
        pipeline.alerts_undelivered,
    )
    yield GaugeMetricFamily(
        "hushmeter_stale", "1 if a stage or the feed has stopped.", pipeline.state == "stale"
    )
    if pipeline.newest_time_s is not None:
        yield GaugeMetricFamily(
            "hushmeter_newest_window_timestamp_seconds",
            "Start of the fleet's newest window.",
            pipeline.newest_time_s,
        )


def _feeder_metrics(api: Api) -> str:
    """Written from columns, since an object for each sample takes seconds on a large network."""
    names, rows = api.view.summary_rows()
    standing, interval_s = rows["standing"], api.deployment().interval_s
    load_w = np.where(standing["witness"] == Witness.NOTHING, np.nan, standing["load_w"])
    rating_w = np.where(np.isfinite(rows["rating_w"]), rows["rating_w"], np.nan)
    columns = vars(window_columns(standing["step"] * interval_s, standing["latest"])) | {
        "rating_kw": rating_w / 1000,
        "load_kw": load_w / 1000,
        "loading": (np.abs(load_w) / rating_w).round(4),
        "load_timestamp_seconds": np.where(
            np.isnan(load_w), np.nan, standing["load_step"] * interval_s
        ),
    }
    # An id has no control characters, so these are all that need escaping.
    escaped = (name.replace("\\", "\\\\").replace('"', '\\"') for name in names)
    labels = np.array([f'{{feeder="{name}"}} ' for name in escaped], object)
    lines = []
    for name, text in _FEEDER_GAUGES.items():
        metric, values = f"hushmeter_feeder_{name}", columns[name].astype(np.float64)
        known = ~np.isnan(values)
        numbers = msgspec.json.encode(values[known].tolist())[1:-1].decode().split(",")
        samples = f"\n{metric}".join(["", *map(add, labels[known], numbers)])
        lines.append(f"# HELP {metric} {text}\n# TYPE {metric} gauge{samples}\n")
    return "".join(lines)

"""Tell from the pipeline's heartbeats whether its results are current."""

from hushmeter.deployment import Deployment
from hushmeter.units import DAY_S, format_duration
from services.view.results import Health
from services.web.shapes import Lag, Pipeline, State

# Heartbeats come every second. This allows for a rebalance and for clocks that differ a little.
_SILENCE_MS = 15_000


def pipeline_of(
    health: Health, deployment: Deployment, now_ms: int, example_meter: str | None = None
) -> Pipeline:
    """What the API, the metrics and the dashboard say about the pipeline at `now_ms`."""
    monitor, streams = health.monitor, health.streams
    shards = streams.shards if streams else []
    state, reason = _state(health, deployment, now_ms)
    newest_s = monitor.fleet_time_s if monitor else None
    return Pipeline(
        state=state,
        reason=reason,
        now_ms=now_ms,
        interval_s=deployment.interval_s,
        timezone=deployment.timezone,
        newest_time_s=newest_s,
        newest_written_ms=monitor.fleet_applied_ms if monitor else None,
        period_start_s=newest_s and deployment.period_bounds_s(deployment.period_of(newest_s))[0],
        counted_ms=streams.sent_ms if streams else None,
        meters=sum(shard.meters for shard in shards),
        readings=sum(shard.readings for shard in shards),
        duplicates=sum(shard.duplicates for shard in shards),
        late=streams.late if streams else 0,
        rejected=health.rejected,
        lag_records=Lag(
            gateway=streams.gateway_lag_records if streams else None,
            workers=sum(shard.lag_records for shard in shards) if streams else None,
            monitor=monitor.lag_records if monitor else None,
        ),
        bills_settled=not (streams and streams.gateway_lag_records)
        and not any(shard.lag_records or shard.saved_offset < shard.offset for shard in shards),
        alerts_firing={kind: count for kind, count in health.firing.items() if count},
        alerts_undelivered=monitor.undelivered if monitor else 0,
        alerts_refused=monitor.refused if monitor else 0,
        feeder_file_problem=monitor.feeder_file_problem if monitor else None,
        example_meter=example_meter,
    )


def fleet_clock_s(health: Health) -> int | None:
    """The start of the newest interval that the fleet has reached, up to which bills are due."""
    if health.streams and health.streams.clock_s is not None:
        return health.streams.clock_s
    return health.monitor.fleet_time_s if health.monitor else None


def _state(health: Health, deployment: Deployment, now_ms: int) -> tuple[State, str | None]:
    """The first stage that has stopped, from the end of the pipeline back."""
    monitor, streams = health.monitor, health.streams
    if monitor is None or now_ms - monitor.heartbeat_ms > _SILENCE_MS:
        return "stale", "the monitor has stopped"
    if not monitor.caught_up:
        return "catching_up", "the monitor is reading what it missed from Kafka"
    if streams and now_ms - streams.sent_ms > _SILENCE_MS:
        return "stale", "the workers have stopped, or the monitor cannot hear them"
    if monitor.fleet_applied_ms is None:
        return "waiting", _why_no_window(health, deployment)
    shards = streams.shards if streams else []
    if behind := sum(now_ms - shard.read_to_ms > _SILENCE_MS for shard in shards):
        why = ", with input that they refuse" * bool(health.firing.get("input_refused"))
        return "catching_up", f"the workers are behind on {behind} of {len(shards)} partitions{why}"
    silence = "no new readings are arriving"
    if health.firing.get("input_refused"):
        silence = "the input that is arriving is refused, and the alert input_refused says why"
    if health.firing.get("feed_stalled"):
        return "stale", silence
    newest_s, due_s = monitor.fleet_time_s or 0, deployment.overdue_s
    # The next window starts an interval after the newest, and is late once that is overdue.
    age_s = now_ms // 1000 - newest_s
    if age_s <= deployment.interval_s + due_s + _SILENCE_MS // 1000:
        return "live", None
    if now_ms - monitor.fleet_applied_ms <= _SILENCE_MS:
        return "catching_up", f"the newest window is {_rough(age_s)} old, and more are coming"
    # A replay of the past keeps its own pace and may just end, so no window of it is ever overdue.
    if monitor.fleet_applied_ms // 1000 - newest_s > DAY_S + 2 * due_s:
        return "idle", "these are past readings, and no more are arriving"
    return "stale", f"{silence}, and the newest window is {_rough(age_s)} old"


def _rough(seconds: int) -> str:
    unit_s = next((unit_s for unit_s in (DAY_S, 3600, 60) if seconds >= 2 * unit_s), 1)
    return format_duration(seconds // unit_s * unit_s)


def _why_no_window(health: Health, deployment: Deployment) -> str:
    if health.streams is None:
        return "no worker has reported yet"
    if counted := sum(shard.readings for shard in health.streams.shards):
        due = format_duration(deployment.overdue_s)
        return f"the first window may take {due} to close (readings so far: {counted:,})"
    if not health.rejected:
        return "no reading has come, so no window has closed yet"
    reasons = ", ".join(f"{count:,} as {reason}" for reason, count in health.rejected.items())
    return f"all input so far was rejected ({reasons}); the topic `rejected` says why"

"""Read what the monitor keeps in Redis. Safe to share between threads.

Every method raises `ServerError` if Redis cannot be used. An empty view gives empty results.
"""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import compress
from typing import Any, TypeVar

import msgspec
import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.errors import DecodeError
from hushmeter.ids import digest_of, encode_ids, hash_ids, partition_of
from hushmeter.kafka.connection import Connection
from hushmeter.limits import MAX_TIME_S
from hushmeter.units import DAY_S
from hushmeter.wire.alert import Alert, AlertState
from hushmeter.wire.energy_page import EnergyPage
from hushmeter.wire.messages import Status
from services.view.chunks import decode_chunks
from services.view.layout import (
    BALANCE,
    CHUNK_STEPS,
    FORECAST,
    INPUT,
    METER_DIGEST,
    RESULT,
    SUMMARY,
    Keys,
    Rows,
    copied,
    opaque,
    redis_client,
    redis_errors,
)
from services.view.results import (
    Balance,
    DailyPeak,
    FeederSummary,
    ForecastPoint,
    Health,
    MonitorProgress,
    Order,
    Page,
    Place,
    ViewEvent,
    WindowColumns,
)
from services.view.rows import (
    Firing,
    balance_of,
    forecast_of,
    peaks_of,
    revise,
    summaries_of,
    window_columns,
)

T = TypeVar("T")

_KEYS_AT_ONCE = 32
_NO_EVENT = "0-0"


class View:
    """One deployment's results. The whole fleet is the feeder `ids.FLEET`."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._redis = redis_client(connection)
        self._keys = Keys(connection.namespace)

    def close(self) -> None:
        """Close the connections to Redis."""
        self._redis.close()

    def deployment(self) -> Deployment | None:
        """The deployment, or None until a monitor has written to this Redis."""
        return _decode(self._call("get", self._keys.deployment), Deployment)

    def progress(self) -> MonitorProgress | None:
        """The monitor's heartbeat, lag and applied offsets. One small read, so cheap to poll."""
        return _decode(self._call("get", self._keys.progress), MonitorProgress)

    def health(self) -> Health:
        """The monitor's progress, the streams' status, and counts of rejections and alerts."""
        keys = self._keys
        with redis_errors(self._connection):
            reads = self._redis.pipeline().get(keys.progress).get(keys.status)
            progress, status, *counts = reads.hgetall(keys.rejected).hgetall(keys.firing).execute()
        rejected, firing = ({k.decode(): int(n) for k, n in sorted(c.items())} for c in counts)
        by_severity = {(kind, level): n for k, n in firing.items() for kind, level in [k.split()]}
        by_kind: Counter[str] = Counter()
        for (kind, _), count in by_severity.items():
            by_kind[kind] += count
        return Health(
            monitor=_decode(progress, MonitorProgress),
            streams=_decode(status, Status),
            rejected=rejected,
            firing=dict(by_kind),
            firing_by_severity=by_severity,
        )

    def feeder_names(self) -> list[str]:
        """Every asset that has a window or a head end's reading, sorted."""
        return sorted(self.summary_rows()[0])

    def feeders(
        self,
        offset: int = 0,
        limit: int | None = 100,
        search: str = "",
        order: Order = "alerts",
        parent: str | None = None,
    ) -> Page[FeederSummary]:
        """Assets in this order. With `search` or `parent`, only such ids, or only its children."""
        ranking, end = self._keys.ranking(order), -1 if limit is None else offset + limit - 1
        if not search and parent is None:
            names = [name.decode() for name in self._call("zrange", ranking, offset, end)]
            return Page(self._summaries(names), self._call("zcard", ranking))
        names = [name.decode() for name in self._call("zrange", ranking, 0, -1)]
        names = [name for name in names if search.casefold() in name.casefold()]
        if parent is not None:
            places = self.places()
            names = [name for name in names if places[name].parent == parent]
        return Page(self._summaries(names[offset:][:limit]), len(names))

    def feeder(self, feeder: str) -> FeederSummary | None:
        """One asset's summary, or None if it has neither a window nor a head end's reading."""
        return next(iter(self._summaries([feeder])), None)

    def places(self) -> dict[str, Place]:
        """Every asset that the monitor has heard of, with its place in the network."""
        places = self._call("hgetall", self._keys.places)
        decode = msgspec.json.Decoder(Place).decode
        return {name.decode(): decode(place) for name, place in places.items()}

    def summary_rows(self) -> tuple[list[str], Rows]:
        """All assets' ids and `SUMMARY` rows, which is far quicker than an object for each."""
        text, data = self._call("mget", self._keys.names, self._keys.summaries)
        rows = np.frombuffer(data or b"", SUMMARY)
        shown = rows["standing"]["step"] > 0
        return list(compress((text or b"").decode().split("\n"), shown)), copied(rows, shown)

    def windows(
        self,
        feeder: str,
        start_s: int | None = None,
        end_s: int | None = None,
        limit: int | None = None,
        *,
        newest: bool = False,
    ) -> WindowColumns:
        """The windows that start in [start_s, end_s): the first `limit`, or the `newest` ones."""
        deployment = self.deployment() or Deployment()
        first = -(-max(start_s or 0, 0) // deployment.interval_s)
        end = -(-(MAX_TIME_S if end_s is None else end_s) // deployment.interval_s)
        summary = self.feeder(feeder)
        first = max(first, summary.first_time_s // deployment.interval_s if summary else end)
        newest_step = summary.latest.time_s // deployment.interval_s if summary else 0
        listed = np.frombuffer(self._call("get", self._keys.chunks) or b"", "<i4").tolist()
        chunks = [c for c in listed if first // CHUNK_STEPS <= c <= (end - 1) // CHUNK_STEPS]
        found, count = {-1: (np.empty(0, np.int64), opaque(np.empty(0, RESULT)))}, 0
        for chunk, rows in self._read_chunks(feeder, chunks[::-1] if newest else chunks):
            steps = np.arange(chunk * CHUNK_STEPS, (chunk + 1) * CHUNK_STEPS)
            wanted = rows["shown"] & (steps >= first) & (steps < end)
            # Until a feeder's first window came, its head end's readings stood in for windows.
            wanted &= (rows["meters"] > 0) | (steps <= newest_step)
            found[chunk] = steps[wanted], opaque(rows)[wanted]
            count += int(wanted.sum())
            if limit is not None and count >= limit:
                break
        steps = np.concatenate([found[chunk][0] for chunk in sorted(found)])
        rows = np.concatenate([found[chunk][1] for chunk in sorted(found)])
        kept = slice(max(0, count - limit), None) if newest and limit is not None else slice(limit)
        return window_columns(steps[kept] * deployment.interval_s, rows[kept].view(RESULT))

    def daily_peaks(
        self, feeder: str, start_s: int | None = None, end_s: int | None = None
    ) -> list[DailyPeak]:
        """The peak of each day that has a window in [start_s, end_s), oldest first."""
        start_s, end_s = start_s or 0, MAX_TIME_S if end_s is None else end_s
        windows = self.windows(feeder, start_s - 2 * DAY_S, end_s + 2 * DAY_S)
        rating_kw = summary.rating_kw if (summary := self.feeder(feeder)) else None
        return peaks_of(windows, self.deployment() or Deployment(), rating_kw, start_s, end_s)

    def forecast(self, feeder: FeederSummary) -> list[ForecastPoint]:
        """The 24 hours after an asset's newest window; none until it has a day of history."""
        if not (data := self._call("hget", self._keys.forecasts, feeder.feeder)):
            return []
        interval_s = (self.deployment() or Deployment()).interval_s
        return forecast_of(np.frombuffer(data, FORECAST)[0], feeder.latest.time_s, interval_s)

    def balances(self, feeder: str) -> list[Balance]:
        """An asset's energy balance for each billing period, oldest first."""
        if (place := _decode(self._call("hget", self._keys.places, feeder), Place)) is None:
            return []
        interval_s, found = (self.deployment() or Deployment()).interval_s, []
        for period in self.periods():
            start = place.number * BALANCE.itemsize
            data = self._call(
                "getrange", self._keys.balances(period), start, start + BALANCE.itemsize - 1
            )
            rows = np.frombuffer(data, BALANCE)
            found += [balance_of(period, row, interval_s) for row in rows if row["steps"]]
        return found

    def period_balances(self, period: str) -> dict[str, Balance]:
        """Every asset's energy balance for one billing period."""
        names, data = self._call("mget", self._keys.names, self._keys.balances(period))
        interval_s = (self.deployment() or Deployment()).interval_s
        rows = zip(
            (names or b"").decode().split("\n"), np.frombuffer(data or b"", BALANCE), strict=False
        )
        return {name: balance_of(period, row, interval_s) for name, row in rows if row["steps"]}

    def alerts(
        self,
        offset: int = 0,
        limit: int | None = 100,
        feeder: str | None = None,
        state: AlertState | None = None,
        span_s: tuple[int | None, int | None] = (None, None),
    ) -> Page[Alert]:
        """Alerts that began in [start, end), newest first. Withdrawn ones must be asked for."""
        index, (start_s, end_s) = self._keys.alert_index(feeder, state), span_s
        low, high = "-inf" if start_s is None else start_s, "+inf" if end_s is None else f"({end_s}"
        ids = self._call(
            "zrevrangebyscore", index, high, low, offset, -1 if limit is None else limit
        )
        values = self._call("hmget", self._keys.alerts, ids) if ids else []
        alerts = [msgspec.json.decode(value, type=Alert) for value in values if value]
        return Page(alerts, self._call("zcount", index, low, high))

    def known_assets(self) -> set[str]:
        """The assets that the feeder file names, or that any meter has reported under."""
        listed = msgspec.msgpack.decode(self._call("get", self._keys.feeder_file) or b"\x80")
        names, rows = self.summary_rows()
        return {*listed.get("feeders", ()), *compress(names, rows["standing"]["windows"])}

    def last_event_id(self) -> str:
        """The id to pass to `events` for only what happens from now on."""
        newest = self._call("xrevrange", self._keys.events, count=1)
        return str(newest[0][0].decode()) if newest else _NO_EVENT

    def events(self, after: str, limit: int = 500) -> list[ViewEvent]:
        """The events that follow the id `after`.

        If that event is no longer kept, or never was, the answer is a single `reset`.
        """
        key = self._keys.events
        if after != _NO_EVENT and not (
            re.fullmatch(r"[0-9]{1,18}-[0-9]{1,18}", after)
            and self._call("xrange", key, after, after)
        ):
            return [ViewEvent(self.last_event_id(), "reset", "{}")]
        return [
            ViewEvent(event_id.decode(), entry[b"kind"].decode(), entry[b"data"].decode())
            for event_id, entry in self._call("xrange", key, f"({after}", count=limit)
        ]

    def periods(self) -> list[str]:
        """The billing periods that have energy, oldest first."""
        return sorted(period.decode() for period in self._call("smembers", self._keys.periods))

    def energy_pages(self, period: str) -> Iterator[EnergyPage]:
        """A period's pages by partition and page, read a few at a time."""
        key = self._keys.pages(period)
        places = sorted(self._call("hkeys", key), key=lambda p: tuple(map(int, p.split(b":"))))
        for start in range(0, len(places), _KEYS_AT_ONCE):
            values = self._call("hmget", key, places[start : start + _KEYS_AT_ONCE])
            yield from (EnergyPage.decode(value) for value in values if value)

    def meter_pages(self, meter: str) -> list[EnergyPage]:
        """A meter's pages, oldest period first, each cut down to that meter's column."""
        try:
            ids = encode_ids([meter])
        except DecodeError:
            return []
        hashes = hash_ids(ids)
        partition = int(partition_of(hashes, (self.deployment() or Deployment()).partitions)[0])
        digest, found = digest_of(hashes)[0], []
        for period in self.periods():
            index = self._call("hgetall", self._keys.page_meters(period, partition))
            for number, digests in index.items():
                if digest in np.frombuffer(digests, METER_DIGEST):
                    place = f"{partition}:{int(number)}"
                    if value := self._call("hget", self._keys.pages(period), place):
                        page = EnergyPage.decode(value)
                        found.append(page.take(page.meters == ids[0]))
        return [page for page in found if len(page.meters)]

    def _call(self, command: str, *args: Any, **options: Any) -> Any:
        with redis_errors(self._connection):
            return getattr(self._redis, command)(*args, **options)

    def _summaries(self, names: list[str]) -> list[FeederSummary]:
        if not names:
            return []
        keys, size = self._keys, SUMMARY.itemsize
        with redis_errors(self._connection):
            reads = self._redis.pipeline().get(keys.deployment)
            deployment, *found = (
                reads.hmget(keys.places, names).hmget(keys.firing_on, names).execute()
            )
            known = [
                (name, msgspec.json.decode(place, type=Place), _decode(firing, Firing) or [])
                for name, place, firing in zip(names, *found, strict=True)
                if place
            ]
            for _, place, _ in known:
                reads.getrange(keys.summaries, place.number * size, (place.number + 1) * size - 1)
            data = b"".join(row.ljust(size, b"\0") for row in reads.execute())
        rows = np.frombuffer(data, SUMMARY)
        shown = rows["standing"]["step"] > 0
        interval_s = (_decode(deployment, Deployment) or Deployment()).interval_s
        return summaries_of(list(compress(known, shown)), copied(rows, shown), interval_s)

    def _read_chunks(self, feeder: str, chunks: list[int]) -> Iterator[tuple[int, Rows]]:
        for start in range(0, len(chunks), _KEYS_AT_ONCE):
            some, kinds = chunks[start : start + _KEYS_AT_ONCE], ("results", "inputs")
            values = self._call(
                "mget", [self._keys.of_chunk(k, c) + feeder for k in kinds for c in some]
            )
            results = decode_chunks(values[: len(some)], RESULT)
            revise(results, decode_chunks(values[len(some) :], INPUT))
            yield from zip(some, results, strict=True)


def _decode(data: bytes | None, kind: type[T]) -> T | None:
    return None if data is None else msgspec.json.decode(data, type=kind)

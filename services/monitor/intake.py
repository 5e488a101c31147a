"""Decodes a batch of records: inputs for the history, and everything else straight to the view."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import chain

import msgspec
import numpy as np

from hushmeter.errors import DecodeError, InputError
from hushmeter.ids import FLEET, encode_ids
from hushmeter.kafka import topics
from hushmeter.limits import MAX_LEAD_S, MAX_SCALE_W, MAX_TIME_S, MIN_TIME_S
from hushmeter.units import parse_time_s
from hushmeter.wire.alert import Alert
from hushmeter.wire.json_reading import json_start, parse_interval_start_s
from hushmeter.wire.messages import Rejection, Status, Windows, decode_json
from hushmeter.wire.reference import References, Retirement, decode_reference
from services.monitor.alerts.outbox import Outbox, PendingMessage
from services.monitor.analysis.head_end import Doubt
from services.monitor.history.inputs import Batch, Note
from services.monitor.history.retirements import Retirements
from services.monitor.io.energy_pages import EnergyPages
from services.monitor.io.records import Input, KafkaSource
from services.monitor.io.redis_writer import RedisWriter
from services.monitor.io.rejections import Refused, RejectionCounts, decode_heads
from services.view.layout import Sent

log = logging.getLogger(__name__)

_MOST = 2**31 - 1
_DOUBTS = {"wrong_interval": Doubt.WRONG_INTERVAL, "off_grid": Doubt.OFF_GRID}


class _Sender(msgspec.Struct):
    """As much of a head end's record as tells whose it is."""

    feeder: str
    time: object = None


class Intake:
    """The reader of the monitor's records. `on_alert` gets each sent alert, with its record."""

    def __init__(
        self,
        redis: RedisWriter,
        source: KafkaSource,
        outbox: Outbox,
        rejections: RejectionCounts,
        on_alert: Callable[[Alert, Input], None],
    ) -> None:
        self._redis, self._namespace = redis, source.namespace
        self._interval_s = source.deployment.interval_s
        self._outbox, self._rejections, self._on_alert = outbox, rejections, on_alert
        self.energy, self._retirements = EnergyPages(redis), Retirements(redis)
        # The workers' latest status.
        self.status: Status | None = None
        # Readings that have been refused. Whoever has told of them empties the list.
        self.refused: list[Refused] = []

    def read(self, records: Sequence[Input], clock_s: int) -> Batch:
        """The inputs in `records`. `clock_s` is the start of the fleet's newest window."""
        batch, windows = Batch(), []
        for record in records:
            if (value := record.value) is None:
                continue
            try:
                if record.topic == topics.AGGREGATES:
                    windows.append((record, Windows.decode(value)))
                elif record.topic == topics.REFERENCE:
                    batch.references += self._reference(record, value, clock_s)
                elif value and record.topic == topics.ENERGY:
                    if page := self.energy.add(value):
                        batch.references += self._retirements.of_page(*page)
                elif value:
                    self._copy(record, value)
            except DecodeError as error:
                self._pass_over(record, error)
        batch.windows = self._checked(windows)
        return batch

    def _reference(self, record: Input, value: bytes, clock_s: int) -> Sequence[References | Note]:
        latest_s = (
            record.timestamp_ms // 1000 + MAX_LEAD_S if record.timestamp_ms > 0 else MAX_TIME_S
        )
        try:
            found = decode_reference(value, self._interval_s)
            if np.max(found.time_s, initial=0) > latest_s:
                raise DecodeError("future", "the time is more than a day ahead")
        except DecodeError as error:
            topic = f"{self._namespace}.{record.topic}"
            rejection = Rejection.of_record(error, topic, record.partition, record.offset, value)
            if not self._rejections.has(topic, record.partition, record.offset):
                name, body = f"{topic}:{record.offset}", msgspec.json.encode(rejection)
                self._outbox.add(PendingMessage(topics.REJECTED, name, body))
            return _refusal(value, error, latest_s, clock_s)
        if isinstance(found, References):
            return [found]
        if isinstance(found, Retirement):
            return self._retirements.of_notice(found)
        return [Note(found.feeder, found.time_s, {"sent": Sent.TAKEN_BACK})]

    def _checked(self, windows: list[tuple[Input, Windows]]) -> list[Windows]:
        """Check all records at once, and each alone only if one is bad."""
        decoded = [rows for _, rows in windows]
        try:
            if decoded:
                _check_windows(decoded, self._interval_s)
        except DecodeError as error:
            if len(windows) > 1:
                return [rows for one in windows for rows in self._checked([one])]
            self._pass_over(windows[0][0], error)
            return []
        return decoded

    def _copy(self, record: Input, value: bytes) -> None:
        if record.topic == topics.REJECTED:
            self._count_rejections(record, value)
        elif record.topic == topics.ALERTS:
            alert = decode_json(value, Alert)
            for time in (alert.time, alert.sent_time or alert.time):
                parse_interval_start_s(time, 1)
            self._on_alert(alert, record)
        else:
            self.status = decode_json(value, Status)
            self._redis.write("SET", self._redis.keys.status, value)

    def _count_rejections(self, record: Input, lines: bytes) -> None:
        try:
            rejections = decode_heads(lines)
        except DecodeError as error:
            if b"\n" not in lines:
                raise
            self._pass_over(record, error)
            rejections = []
            for line in lines.split(b"\n"):
                with suppress(DecodeError):
                    rejections += decode_heads(line)
        own = f"{self._namespace}.{topics.REFERENCE}"
        news = self._rejections.add(rejections)
        # A head end whose records are refused has an alert of its own.
        news.pop(own, None)
        self.refused += chain.from_iterable(news.values())
        for one in (one for one in rejections if one.topic == own) if len(self._outbox) else ():
            self._outbox.done(topics.REJECTED, f"{own}:{one.offset}")

    def _pass_over(self, record: Input, error: DecodeError) -> None:
        topic = f"{self._namespace}.{record.topic}"
        log.error("passing over offset %d of %s: %s", record.offset, topic, error)


def _refusal(value: bytes, error: DecodeError, latest_s: int, clock_s: int) -> list[Note]:
    """A mark on the asset that a rejected record names: at its time, or else at the fleet's."""
    try:
        sender = decode_json(value[json_start(value) :], _Sender)
        encode_ids([sender.feeder] * (sender.feeder != FLEET))
    except DecodeError:
        return []
    time_s = clock_s
    with suppress(InputError):
        if MIN_TIME_S <= (stated_s := parse_time_s(str(sender.time))) <= latest_s:
            time_s = stated_s
    doubt = _DOUBTS.get(error.reason, Doubt.UNREADABLE)
    return [Note(sender.feeder, time_s, {"refused": doubt})] if time_s else []


def _check_windows(records: Sequence[Windows], interval_s: int) -> None:
    """Refuse windows that no worker could have written."""
    encode_ids(list({name for record in records for name in record.feeder}), "window's feeder")
    for name, low, high in (
        ("time_s", MIN_TIME_S, MAX_TIME_S - 1),
        ("revision", 1, _MOST),
        ("meters", 1, _MOST),
        ("watts", -(2**60), 2**60),
        ("scale_squares_w2", 1, 2**63 - 1),
        ("max_scale_w", 1, MAX_SCALE_W),
    ):
        column = np.concatenate([getattr(record, name) for record in records])
        if ((column < low) | (column > high)).any():
            raise DecodeError("bad_field", f"a window's {name} is not from {low} to {high}")
        if name == "time_s" and (column % interval_s).any():
            raise DecodeError("off_grid", f"a window does not start a {interval_s} s interval")

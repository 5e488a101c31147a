"""Sensors on the home's own MQTT broker: a plain number on a topic, or a field of its JSON."""

import json
import logging
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any, Self
from zoneinfo import ZoneInfo

from hushmeter.errors import InputError, ServerError
from hushmeter.limits import MAX_TRUE_WATTS, MIN_TIME_S
from hushmeter.mqtt.client import MqttBroker, MqttClient, MqttMessage
from producers.live.inputs.values import ENERGY_UNITS, Sample, TimeParser, parse_value

_log = logging.getLogger(__name__)

_RETRY_S = 2
# Tasmota reports every five minutes unless told otherwise.
_FIRST_VALUE_WAIT_S = 330
# A sensor's clock may drift, but one that is further ahead is in another zone.
_MOST_AHEAD_S = 900
_NO_VALUE = {"", "unavailable", "unknown", "none", "null", "nan"}


@dataclass(frozen=True)
class Sensor:
    """One quantity: its topic, the keys that lead to it in the JSON, and -1 if it is export."""

    topic: str
    path: tuple[str, ...] = ()
    sign: int = 1

    @classmethod
    def parse(cls, text: str, sign: int = 1) -> Self:
        """From `TOPIC` or `TOPIC#FIELD.FIELD`. No topic that is published to can hold a `#`."""
        topic, mark, path = text.partition("#")
        if not topic or "+" in topic or (mark and not path):
            raise InputError(f"write the sensor {text!r} as TOPIC or TOPIC#FIELD, with no wildcard")
        return cls(topic, tuple(path.split(".")) if path else (), sign)

    def __str__(self) -> str:
        return f"{self.topic}#{'.'.join(self.path)}" if self.path else self.topic


@dataclass
class _Power:
    time_s: float
    watts: float = field(repr=False)


class SensorParser:
    """A reader of sensors' messages. Power is added up here; registers stay apart.

    A message's time is when it arrives, unless `time_field` names one in its JSON.
    """

    noun = "message"

    def __init__(
        self,
        sensors: Sequence[Sensor],
        unit: str,
        hold_s: int,
        zone: ZoneInfo,
        time_field: str | None = None,
    ) -> None:
        self.topics = sorted({sensor.topic for sensor in sensors})
        self.source = " ".join(f"{sensor.sign:+} {sensor}" for sensor in sensors)
        self._sensors, self._unit, self._hold_s = sensors, unit, hold_s
        self._time_path = time_field.split(".") if time_field else None
        self._times = TimeParser(zone)
        self._powers: dict[int, _Power] = {}
        self._unheard = set(sensors)
        self._warn_s: float | None = None

    def parse(self, message: MqttMessage, number: int, now_s: float) -> list[Sample]:
        """The message's samples; none if it is about something else, as many of Shelly's are."""
        document = _document(message.payload)
        values = {}
        for index, sensor in enumerate(self._sensors):
            if sensor.topic == message.topic and (found := _find(document, sensor.path)):
                # Export may be written with either sign.
                value = self._value(found[0])
                values[index] = abs(value) if sensor.sign < 0 else value
        if message.retained and not self._time_path:
            # A retained value may be days old. But a sensor of export that reports only changes
            # has nothing newer than its zero until the sun is up.
            is_power = self._unit not in ENERGY_UNITS
            values = {
                n: w for n, w in values.items() if is_power and not w and self._sensors[n].sign < 0
            }
        self._unheard -= {self._sensors[index] for index in values}
        if not values:
            return []
        time_s = self._time_s(document, now_s)
        if self._unit not in ENERGY_UNITS:
            self._powers |= {index: _Power(time_s, watts) for index, watts in values.items()}
            return [Sample(number, time_s, self._net_watts(time_s))]
        return [
            Sample(number, time_s, value, index, self._sensors[index].sign)
            for index, value in values.items()
            if not math.isnan(value)
        ]

    def warn_of_silence(self, now_s: float) -> None:
        """Name, once, the sensors that have never given a value, as after a slip in a topic."""
        self._warn_s = self._warn_s or now_s + _FIRST_VALUE_WAIT_S
        if self._unheard and now_s >= self._warn_s:
            self._warn_s = math.inf
            names = ", ".join(sorted(map(str, self._unheard)))
            _log.warning("no value has come from %s; check the topic and the field", names)

    def _value(self, found: object) -> float:
        if isinstance(found, dict):
            raise InputError("it is a JSON object; name its field, as in TOPIC#ENERGY.Power")
        # Tasmota gives a list with a value for each phase.
        texts = [str(part).strip() for part in (found if isinstance(found, list) else [found])]
        if not texts or any(text.lower() in _NO_VALUE for text in texts):
            return math.nan
        return sum(parse_value(text, self._unit) for text in texts)

    def _time_s(self, document: object, now_s: float) -> float:
        # A small computer with no battery starts in 1970, until it has asked the time.
        if now_s < MIN_TIME_S:
            raise InputError("this computer's clock is not set")
        if not self._time_path:
            return now_s
        if not (found := _find(document, self._time_path)):
            raise InputError(f"it has no field {'.'.join(self._time_path)}")
        if (time_s := self._times.parse(str(found[0]), now_s)) > now_s + _MOST_AHEAD_S:
            raise InputError("its time is ahead of this clock; if it is local, pass --timezone")
        return time_s

    def _net_watts(self, time_s: float) -> float:
        """NaN unless every sensor has a value, since a part of the load is no reading."""
        # A zero does not expire: a sensor of export that reports changes is silent all night.
        current = [
            self._sensors[index].sign * power.watts
            for index, power in self._powers.items()
            if power.watts == 0 or time_s - power.time_s <= self._hold_s
        ]
        if abs(sum(current)) > MAX_TRUE_WATTS:
            raise InputError(f"the sensors' watts add up to more than ±{MAX_TRUE_WATTS:,}")
        return sum(current) if len(current) == len(self._sensors) else math.nan


def read_messages(
    broker: MqttBroker, parser: SensorParser, patience_s: float
) -> Iterator[list[MqttMessage]]:
    """The messages that have arrived, or none after `patience_s`, through any outage."""
    trouble = None
    while True:
        try:
            # Some brokers that are built into home hubs speak only MQTT 3.1.1.
            with closing(MqttClient(broker, version_5=False)) as client:
                client.subscribe(parser.topics, qos=0)
                _log.info("listening to the sensors at %s", broker)
                trouble = None
                while True:
                    yield client.receive(patience_s)
                    parser.warn_of_silence(time.time())
        except ServerError as error:
            if trouble != str(error):
                _log.warning("%s; trying again", error)
            trouble = str(error)
        yield []
        time.sleep(_RETRY_S)


def _document(payload: bytes) -> object:
    text = payload.decode("utf-8-sig", "replace")
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return text


def _find(document: Any, path: Sequence[str]) -> list[object]:
    """A list of the one value at `path`, which may be null, or an empty list."""
    if not path:
        return [document]
    if isinstance(document, list):
        document = {str(index): item for index, item in enumerate(document)}
    # A key may have dots of its own, as the OBIS code 1.8.0 does.
    for count in range(1, len(path) + 1) if isinstance(document, dict) else ():
        key = ".".join(path[:count])
        if key in document and (found := _find(document[key], path[count:])):
            return found
    return []

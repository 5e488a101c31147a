"""The payloads have the shapes that each maker publishes, with invented values."""

import json
import math
from zoneinfo import ZoneInfo

import pytest

from hushmeter import InputError
from hushmeter.mqtt.client import MqttMessage
from producers.live.inputs.sensors import Sensor, SensorParser
from producers.live.means import IntervalMeans

T = 1_704_067_200


def parser(names, unit, time_field=None):
    sensors = [Sensor.parse(name.lstrip("-"), -1 if name[0] == "-" else 1) for name in names]
    return SensorParser(sensors, unit, 3600, ZoneInfo("Europe/Paris"), time_field)


def message(payload, topic="t", retained=False):
    text = payload if isinstance(payload, str) else json.dumps(payload)
    return MqttMessage(topic, text.encode(), retained)


def values(reader, payload, topic="t", now_s=T):
    return [sample.value for sample in reader.parse(message(payload, topic), 1, now_s)]


@pytest.mark.parametrize(
    ("names", "unit", "payload", "watts"),
    [
        (["t"], "W", "412.5", 412.5),
        (["t#ENERGY.Power"], "W", {"ENERGY": {"Total": 8.1, "Power": 77}}, 77),
        (["t#ENERGY.Power"], "W", {"ENERGY": {"Power": [10, 20, -5]}}, 25),
        (["t#ENERGY.Power.1"], "W", {"ENERGY": {"Power": [10, 20, -5]}}, 20),
        (["t#params.em:0.total_act_power"], "W", {"params": {"em:0": {"total_act_power": -8}}}, -8),
        (["t#delivered", "-t#returned"], "kW", {"delivered": "00.250", "returned": "1.000"}, -750),
    ],
    ids=["Home Assistant", "Tasmota", "its phases", "one phase", "Shelly", "P1"],
)
def test_power(names, unit, payload, watts):
    assert values(parser(names, unit), payload) == [watts]


def test_a_message_about_something_else_is_passed_over_and_silence_is_named(caplog):
    reader = parser(["t#params.em:0.total_act_power"], "W")
    assert values(reader, {"params": {"wifi": {"rssi": -60}}}) == []
    reader.warn_of_silence(T)
    assert not caplog.text
    reader.warn_of_silence(T + 600)
    assert "t#params.em:0.total_act_power" in caplog.text


@pytest.mark.parametrize("payload", ["7319 W", {"Power": 7319}, "7319e999", "true"])
def test_a_payload_that_is_no_number_is_refused_without_being_quoted(payload):
    with pytest.raises(InputError) as refused:
        values(parser(["t"], "W"), payload)
    assert "7319" not in str(refused.value)


def test_there_is_no_value_unless_every_sensor_has_one():
    reader = parser(["a", "b", "-sold"], "W")
    assert math.isnan(values(reader, "100", "a")[0])
    values(reader, "0", "sold")
    assert values(reader, "50", "b") == [150]
    assert math.isnan(values(reader, "unavailable", "b")[0])
    # Two hours on, the other phase has gone silent. The zero of export has not expired.
    assert math.isnan(values(reader, "50", "b", T + 7200)[0])
    assert values(reader, "10", "a", T + 7200) == [60]


def test_a_time_in_the_payload_is_read_in_the_homes_zone():
    reader = parser(["t#P"], "W", "Time")
    (sample,) = reader.parse(message({"Time": "2024-01-01T00:59:30", "P": 1}), 1, T)
    assert sample.time_s == T - 30


def test_nothing_is_read_until_the_clock_is_set():
    means = IntervalMeans(parser(["t"], "W"), 300, 3600)
    given = [means.take([message("5")], now_s) for now_s in (30, 400, T, T + 305)]
    assert (given, means.skipped) == ([[], [], [], [(T, 5)]], 2)


def test_each_register_is_spread_over_a_gap():
    means = IntervalMeans(parser(["t#day", "t#night", "-t#out"], "kWh"), 300, 3600, register=True)
    means.take([message({"day": 5, "night": 7, "out": 1})], T)
    given = means.take([message({"day": 6, "night": 11, "out": 2})], T + 7200)
    assert [watts for _, watts in given + means.take([], T + 7205)] == [2000] * 24


@pytest.mark.parametrize(("topic", "starts"), [("t", [0, 300, 600, 900]), ("other", [900])])
def test_only_the_same_register_is_counted_on_from_a_checkpoint(topic, starts):
    before = IntervalMeans(parser(["t"], "Wh"), 300, 3600, register=True)
    for now_s in (T - 300, T + 5):
        before.take([message("70")], now_s)
    after = IntervalMeans(
        parser([topic], "Wh"), 300, 3600, register=True, saved=before.checkpoint()
    )
    given = after.take([message("90", topic)], T + 1000) + after.take([], T + 1205)
    assert [time_s - T for time_s, _ in given] == starts


def test_registers_are_netted_and_a_retained_count_is_not_used():
    names = ["t#in_1", "t#in_2", "-t#out"]
    means = IntervalMeans(parser(names, "kWh"), 300, 3600, register=True)
    means.take([message({"in_1": 90, "in_2": 50, "out": 7}, retained=True)], T)
    means.take([message({"in_1": 100, "in_2": 50, "out": 7})], T)
    means.take([message({"in_1": 100.1, "in_2": 50.05, "out": 7.2})], T + 300)
    assert means.take([], T + 305) == [(T, -600)]


def test_a_time_from_a_zone_further_east_is_refused():
    with pytest.raises(InputError, match="--timezone"):
        values(parser(["t#W"], "W", "Time"), {"Time": "2024-01-01T02:00:00", "W": 5})


def test_a_key_may_have_dots_and_export_either_sign():
    assert values(parser(["t#SML.1.8.0"], "Wh"), {"SML": {"1.8.0": 100}}) == [100]
    assert values(parser(["t#imp", "-t#exp"], "W"), {"imp": 0, "exp": -1200}) == [-1200]


def test_a_retained_value_is_of_unknown_age_but_for_a_zero_of_export():
    reader = parser(["imp", "-exp"], "W")
    assert reader.parse(message("9000", "imp", retained=True), 1, T) == []
    reader.parse(message("0", "exp", retained=True), 2, T)
    assert values(reader, "300", "imp") == [300]


@pytest.mark.parametrize("sign", [1, -1])
def test_registers_in_one_message_count_together(sign):
    means = IntervalMeans(parser(["t#imp", "-t#exp"], "Wh", "time"), 900, 3600, register=True)
    sent = [
        message({"time": T + 300 * n, "imp": 5000, "exp": sign * (900 + 100 * n)})
        for n in range(13)
    ]
    given = [mean for one in sent for mean in means.take([one], T + 10**6)] + means.finish()
    assert [watts for _, watts in given] == [-1200] * 4

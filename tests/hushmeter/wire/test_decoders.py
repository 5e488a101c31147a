"""Frames, JSON readings and references: what is accepted, and that nothing else is raised."""

import contextlib
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hushmeter.errors import DecodeError
from hushmeter.ids import decode_ids, encode_ids, hash_ids
from hushmeter.wire.controls import MAGIC, decode_control
from hushmeter.wire.frames import Frame
from hushmeter.wire.framing import frames_of
from hushmeter.wire.json_reading import decode_readings
from hushmeter.wire.reference import UNKNOWN, References, decode_reference
from tests.streams.driver import START, readings

GOOD = {
    "meter": "A17",
    "feeder": "north",
    "time": "2017-08-01T00:05:00Z",
    "watts": -312,
    "noise_scale_w": 1443,
}
ROWS = [("a", START, -5, "süd", 3), ("bb", START + 9, 70_000, "north", 1443), ("a", START + 2, 1)]
FRAMES = [next(frames_of(readings(rows), 300, 1))[1].encode() for rows in (ROWS, ROWS[:1])]
thorough = settings(max_examples=600, deadline=None, derandomize=True)


@st.composite
def damaged(draw, samples):
    data = bytearray(draw(st.sampled_from(samples)))
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(data)))
        new = draw(st.binary(max_size=4))
        data[start : start + draw(st.sampled_from([len(new), len(new), 0, 3]))] = new
    return bytes(data)


def json_with(**changes):
    return json.dumps({k: v for k, v in (GOOD | changes).items() if v is not ...}).encode()


@thorough
@given(st.binary() | damaged(FRAMES))
def test_any_bytes_are_a_frame_or_a_decode_error(data):
    with contextlib.suppress(DecodeError):
        found = Frame.decode(data).readings()
        assert len(decode_ids(found.meters)) == len(decode_ids(found.feeders)) == len(found.watts)
    with contextlib.suppress(DecodeError):
        decode_control(MAGIC + data)


any_json = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(st.characters())
    | st.datetimes().map(lambda t: f"{t.isoformat()}+01:00"),
    st.lists,
    max_leaves=3,
)
odd_json = st.dictionaries(st.sampled_from(list(GOOD)), any_json, max_size=2).map(
    lambda d: json_with(**d)
)


@thorough
@given(st.lists(st.binary() | damaged([json_with()]) | odd_json, max_size=5))
def test_any_bytes_are_a_reading_or_a_refusal_and_spoil_no_neighbour(values):
    found, errors = decode_readings([json_with(watts=1), *values, json_with(watts=2)], 300)
    assert len(found) + sum(map(bool, errors)) == len(values) + 2
    assert (found.watts[0], found.watts[-1]) == (1, 2)
    for _, frame in frames_of(found, 300, 3):
        Frame.decode(frame.encode())
    for value in values:
        with contextlib.suppress(DecodeError):
            References.decode(value, 300)


def test_a_frame_round_trips():
    found = Frame.decode(FRAMES[0]).readings()
    columns = (
        decode_ids(found.meters),
        found.steps,
        found.watts,
        decode_ids(found.feeders),
        found.scale_w,
    )
    assert list(zip(*columns, strict=True)) == [ROWS[0], (*ROWS[2], "north", 1443), ROWS[1]]


def test_the_hash_is_fnv_1a_then_splitmix_whatever_the_padding():
    def plain(text):
        value = 0xCBF29CE484222325
        for byte in text.encode():
            value = (value ^ byte) * 0x100000001B3 % 2**64
        value = (value ^ value >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        value = (value ^ value >> 27) * 0x94D049BB133111EB % 2**64
        return value ^ value >> 31

    texts = ["A17", "é", "x" * 64]
    assert hash_ids(encode_ids(texts)).tolist() == list(map(plain, texts))


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"watts": -312.0},
        {"time": "2017-08-01T02:05:00+02:00"},
        {"time": "2017-08-01 00:05:00.000Z"},
        {"extra": [1]},
        {"interval_s": 300},
    ],
)
def test_ordinary_json_is_read(change):
    found, errors = decode_readings([json_with(**change)], 300)
    assert not any(errors)
    assert (found.meters[0], found.steps[0], found.watts[0]) == (b"A17", START + 1, -312)


def test_schema_registrys_prefix_is_passed_over_and_avro_gets_a_hint():
    prefix = b"\0\0\0\0\x07"
    found, errors = decode_readings([prefix + json_with(), prefix + b"\x06A17"], 300)
    assert found.watts.tolist() == [-312]
    assert errors[1].reason == "bad_json" and "not Avro" in str(errors[1])


def test_the_feeder_is_optional():
    found, _ = decode_readings([json_with(feeder=...), json_with(feeder=None)], 300)
    assert decode_ids(found.feeders) == ["default"] * 2


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (b"", "bad_json"),
        (json_with() + json_with(), "bad_json"),
        (json_with(watts=float("nan")), "bad_json"),
        (json_with(note="x" * 5000), "too_large"),
        (json_with(watts=...), "bad_field"),
        (json_with(watts="12"), "bad_field"),
        (json_with(watts=True), "bad_field"),
        (json_with(watts=1.5), "bad_field"),
        (json_with(noise_scale_w=0), "bad_field"),
        (json_with(interval_s=900), "wrong_interval"),
        (json_with(watts=10**30), "bad_watts"),
        (json_with(meter=""), "bad_id"),
        (json_with(meter="a\0"), "bad_id"),
        (json_with(meter="é" * 33), "bad_id"),
        (json_with(feeder="*"), "bad_id"),
        (json_with(time="2017-08-01T00:05:00"), "bad_time"),
        (json_with(time="1970-01-01T00:00:00Z"), "bad_time"),
        (json_with(time="2017-08-01T00:06:00Z"), "off_grid"),
        (json_with(time="2099-01-01T00:00:00Z"), "future"),
    ],
)
def test_unusable_json_is_refused_with_its_reason(value, reason):
    found, errors = decode_readings([json_with()] * 70 + [value] + [json_with()] * 30, 300)
    assert len(found) == 100
    assert {index: error.reason for index, error in enumerate(errors) if error} == {70: reason}


def test_a_reference_may_have_schema_registrys_prefix():
    value = b'\0\0\0\0\7{"feeder": "north", "time": "2017-08-01T00:00:00Z", "watts": 5}'
    assert decode_reference(value, 300).watts.tolist() == [5]


def test_a_head_end_reference_is_read():
    one = References.decode(b'{"feeder":"north","time":"2017-08-01T00:05:00Z","watts":1520.6}', 300)
    assert (one.feeder, one.time_s[0], one.watts[0], one.meters[0]) == (
        ["north"],
        (START + 1) * 300,
        1521,
        UNKNOWN,
    )
    (record,) = one.encode()
    assert np.array_equal(References.decode(record, 300).watts, one.watts)

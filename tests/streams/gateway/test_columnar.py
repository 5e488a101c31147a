"""The columnar reader gives exactly what the general decoder gives, whatever it is fed."""

import json
import random

import pytest

from hushmeter.units import format_time
from hushmeter.wire.json_reading import decode_readings
from streams.gateway import columnar
from streams.gateway.values import Values

START_S = 1_501_545_600
REGISTRY_PREFIX = b"\0\0\0\0\x07"


def compact(reading):
    return json.dumps(reading, separators=(",", ":")).encode()


WRITERS = {
    "compact": compact,
    "spaced and sorted": lambda r: json.dumps(r, sort_keys=True).encode(),
    "indented": lambda r: json.dumps(r, indent=2).encode() + b"\n",
    "floats": lambda r: compact(r | {"watts": float(r["watts"]), "interval_s": 300.0}),
    "null feeder": lambda r: compact(r | {"feeder": None}),
    "extra fields": lambda r: compact({"ok": True, "site": r["meter"], **r, "serial": r["watts"]}),
    "schema registry": lambda r: REGISTRY_PREFIX + compact(r),
    "ids of one width": lambda r: compact(r | {"meter": r["meter"].zfill(13), "feeder": "north"}),
}


def field_readings(count, draw):
    return [
        {
            "meter": str(draw.randrange(10 ** draw.randint(1, 13))),
            "feeder": f"f {draw.randrange(200)}",
            "time": format_time(START_S - 300 * draw.choice([0, 0, 0, draw.randrange(9000)])),
            "watts": draw.choice([-1, 1]) * draw.randrange(5 * 10 ** draw.randint(0, 7)),
            "noise_scale_w": draw.choice([1, 1443, 500_000]),
            "interval_s": 300,
        }
        for _ in range(count)
    ]


def decode_chunk(values, interval_s):
    return columnar.decode_chunk(Values.of(values), interval_s)


def plain(decoded):
    readings, errors = decoded
    columns = {name: column.tolist() for name, column in vars(readings).items()}
    return columns, {row: (e.reason, str(e)) for row, e in enumerate(errors) if e}


def decode_and_count(values, monkeypatch):
    """The chunk's result, and how many records were left to the general decoder."""
    counts = []

    def counting(some, interval_s):
        counts.append(len(some))
        return decode_readings(some, interval_s)

    monkeypatch.setattr(columnar, "decode_readings", counting)
    return plain(decode_chunk(values, 300)), sum(counts)


@pytest.mark.parametrize("writer", WRITERS)
def test_common_layouts_are_read_as_columns(writer, monkeypatch):
    values = list(map(WRITERS[writer], field_readings(1000, random.Random(1))))
    found, left = decode_and_count(values, monkeypatch)
    assert found == plain(decode_readings(values, 300))
    assert (found[1], left) == ({}, 0)


def test_records_of_several_producers_keep_their_order(monkeypatch):
    draw = random.Random(2)
    writers = [compact, WRITERS["indented"], WRITERS["schema registry"]]
    values = [draw.choice(writers)(reading) for reading in field_readings(3000, draw)]
    values[7], values[-1] = b"", compact(field_readings(1, draw)[0] | {"feeder": "süd"})
    found, left = decode_and_count(values, monkeypatch)
    assert found == plain(decode_readings(values, 300))
    assert len(found[1]) == 1 and left == 2


ODD_VALUES = {
    "meter": [
        '""',
        '"a\\"b"',
        '"a\\u0041"',
        '"é"',
        '"\x7f"',
        '"a\0"',
        f'"{"x" * 64}"',
        f'"{"x" * 65}"',
    ],
    "feeder": ['"*"', '""', "null", "7", '"\t"'],
    "time": [
        '"2017-08-01T00:06:00Z"',
        '"2099-01-01T00:00:00Z"',
        '"2017-08-01T00:05:00"',
        '"2017-08-01T02:05:00+02:00"',
        '"1970-01-01T00:00:00Z"',
    ],
    "watts": [
        "-",
        "-0",
        "00",
        "012",
        "1.5",
        "1e3",
        "+1",
        "--1",
        "50000000",
        "-50000001",
        "4294967297",
        '"1"',
    ],
    "noise_scale_w": ["0", "-1", "500001", "null"],
    "interval_s": ["900", "0", "-300", "3000", "null"],
}


@pytest.mark.parametrize("writer", ["compact", "ids of one width"])
@pytest.mark.parametrize("key", ODD_VALUES)
def test_values_at_and_past_each_limit_fare_the_same(writer, key):
    values = list(map(WRITERS[writer], field_readings(500, random.Random(3))))
    template = compact(json.loads(values[0]) | {key: "HERE"})
    for text in ODD_VALUES[key]:
        some = [*values, template.replace(b'"HERE"', text.encode())]
        assert plain(decode_chunk(some, 300)) == plain(decode_readings(some, 300)), text


@pytest.mark.parametrize("writer", WRITERS)
def test_damaged_records_fare_the_same(writer):
    draw = random.Random(4)
    values = list(map(WRITERS[writer], field_readings(6000, draw)))
    for row in draw.sample(range(len(values)), 2000):
        at = draw.randrange(len(values[row]))
        new = bytes(draw.choices(b'\0\n "\\-.019:,{}e\x7f\x80\xc3\xff', k=draw.randrange(3)))
        values[row] = values[row][:at] + new + values[row][at + draw.choice([0, 1, 1, 2, 200]) :]
    found = plain(decode_chunk(values, 300))
    assert found == plain(decode_readings(values, 300))
    assert 1000 < len(found[1]) < 2000


@pytest.mark.parametrize(
    "tail",
    [b',"feeder":null}', b',"watts":5}', b',"more":{"watts":5}}', b',"w\\u0061tts":5}', b',"":""}'],
)
def test_a_key_that_comes_again_fares_the_same(tail):
    values = [compact(reading)[:-1] + tail for reading in field_readings(500, random.Random(5))]
    assert plain(decode_chunk(values, 300)) == plain(decode_readings(values, 300))


def test_a_record_that_grows_past_the_size_limit_is_refused():
    padded = [compact(r) + b" " * 3950 for r in field_readings(500, random.Random(6))]
    too_long = compact(json.loads(padded[0]) | {"meter": "x" * 64}) + b" " * 3950
    _, errors = decode_chunk([*padded, too_long], 300)
    assert {row: error.reason for row, error in enumerate(errors) if error} == {500: "too_large"}


MISTAKES = {
    "off the grid": lambda r: compact(r | {"time": r["time"].replace("00Z", "07Z")}),
    "unix time": lambda r: compact(r | {"time": START_S}),
    "watts as text": lambda r: compact(r | {"watts": str(r["watts"])}),
    "huge watts": lambda r: compact(r | {"watts": 1e12}),
    "no scale": lambda r: compact(r).replace(b"noise_scale_w", b"scale"),
    "two faults": lambda r: compact(r | {"interval_s": 60 + r["watts"] % 2, "noise_scale_w": 0}),
    "the fleet's id": lambda r: compact(r | {"feeder": "*"}),
    "a line end in an id": lambda r: compact(r | {"feeder": "north\n"}),
    "cut short": lambda r: compact(r)[:-1],
    "a comma too many": lambda r: compact(r)[:-1] + b",}",
}


@pytest.mark.parametrize("mistake", MISTAKES)
@pytest.mark.parametrize("share", [1, 0.5])
def test_a_mistake_that_is_repeated_is_looked_into_a_few_times(mistake, share, monkeypatch):
    draw = random.Random(7)
    readings = [r | {"time": format_time(START_S)} for r in field_readings(3000, draw)]
    values = [(MISTAKES[mistake] if draw.random() < share else compact)(r) for r in readings]
    found, left = decode_and_count(values, monkeypatch)
    assert found == plain(decode_readings(values, 300))
    assert len(found[1]) > 2700 * share and left < 100


@pytest.mark.parametrize("mistake", MISTAKES)
def test_damage_among_repeated_mistakes_fares_the_same(mistake):
    draw = random.Random(8)
    values = list(map(MISTAKES[mistake], field_readings(4000, draw)))
    for row in draw.sample(range(1, len(values)), 1500):
        at = draw.randrange(len(values[row]))
        new = bytes(draw.choices(b'\0 "\\-.019:,}e\x80', k=draw.randrange(3)))
        values[row] = values[row][:at] + new + values[row][at + draw.randrange(3) :]
    assert plain(decode_chunk(values, 300)) == plain(decode_readings(values, 300))


def test_each_record_is_told_where_its_own_json_is_bad():
    readings = field_readings(1000, random.Random(10))
    values = [compact(reading | {"watts": float("nan")}) for reading in readings]
    assert plain(decode_chunk(values, 300)) == plain(decode_readings(values, 300))


def test_a_vast_record_is_not_searched_for_a_layout(monkeypatch):
    vast = json.dumps(dict.fromkeys(range(2000), 1)).encode()
    monkeypatch.setattr(columnar, "_MEMBER", None)
    _, errors = decode_chunk([vast] * 500, 300)
    assert {error.reason for error in errors} == {"too_large"}


def test_good_records_that_share_a_bad_ones_layout_are_read():
    readings = [r | {"feeder": "süd"} for r in field_readings(1000, random.Random(9))]
    values = [MISTAKES["off the grid"](readings[0]), *map(compact, readings)]
    found = plain(decode_chunk(values, 300))
    assert found == plain(decode_readings(values, 300)) and list(found[1]) == [0]

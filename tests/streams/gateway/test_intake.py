"""Which shard gets each JSON record, in what form and order, and what is rejected."""

import asyncio
import json

from hushmeter.deployment import Deployment
from hushmeter.ids import encode_ids, hash_ids, partition_of
from hushmeter.wire.frames import Frame
from hushmeter.wire.settlement import Settlements
from streams.gateway.intake import Intake
from streams.gateway.values import Values
from tests.streams.gateway.test_rejections import records_of

METERS = [f"m{number}" for number in range(20)]


def reading(meter, **changes):
    fields = {"meter": meter, "time": "2017-08-01T00:05:00Z", "watts": 7, "noise_scale_w": 1443}
    return json.dumps(fields | changes).encode()


def settlement(meter, **changes):
    fields = {
        "type": "settlement",
        "meter": meter,
        "start": "2017-08-01T00:00:00Z",
        "end": "2017-09-01T00:00:00Z",
        "interval_s": 300,
        "readings": 8928,
        "noise_scale_w": 0,
        "sums": [{"import_watts": 4_000_000, "export_watts": 0}],
    }
    return json.dumps(fields | changes).encode()


def taken(values):
    intake = Intake(Deployment(partitions=3), "readings-json")
    ranges = [range(100, 101), range(101, 100 + len(values))]
    asyncio.run(intake.add(5, Values.of(values), ranges))
    return intake


def test_a_settlement_goes_to_its_meters_shard_after_the_readings():
    intake = taken([*map(settlement, METERS), *map(reading, METERS)])
    meters, records = encode_ids(METERS), intake.shard_records()
    for shard in range(3):
        own = set(meters[partition_of(hash_ids(meters), 3) == shard])
        frame, settlements = records[shard]
        assert set(Frame.decode(frame).readings().meters) == own
        assert set(Settlements.decode(settlements).meters) == own
    assert not intake.rejections


def test_a_settlement_goes_before_the_readings_that_make_its_period_final():
    values = [reading("m1"), settlement("m1"), reading("m1", time="2017-12-01T00:00:00Z")]
    ((august, settlements, december),) = taken(values).shard_records().values()
    assert len(Settlements.decode(settlements)) == 1
    assert Frame.decode(august).readings().steps < Frame.decode(december).readings().steps


def test_a_settlement_may_be_longer_than_a_reading():
    sums = [{"band": f"band {n}", "import_watts": 1, "export_watts": 0} for n in range(96)]
    intake = taken([value := settlement("m1", sums=sums)])
    assert len(value) > 4096 and not intake.rejections


def test_rejections_name_their_records_in_order():
    values = [settlement("m1", interval_s=900), reading("m1"), b"{", settlement("m2", readings=0)]
    rejections = taken([*values, reading("m2", interval_s=900)]).rejections
    found = [json.loads(record.value) for record in records_of(rejections)]
    assert [(r["partition"], r["offset"], r["reason"]) for r in found] == [
        (5, 100, "wrong_interval"),
        (5, 102, "bad_json"),
        (5, 103, "bad_field"),
        (5, 104, "wrong_interval"),
    ]


def test_late_and_wild_readings_do_not_move_a_partitions_step():
    odd = [reading("m1", time="2001-01-01T00:00:00Z"), reading("m2", time="2020-01-01T00:00:00Z")]
    step = 1_501_545_900 // 300
    assert taken([*odd, *map(reading, METERS), *odd]).spans == {5: (step, step)}

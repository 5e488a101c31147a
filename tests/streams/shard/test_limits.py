"""The horizon, refusals, and the size of state."""

import msgspec
import numpy as np
import pytest

from hushmeter.ids import FLEET
from hushmeter.kafka import topics
from hushmeter.limits import MAX_NEW_FEEDERS_PER_METER, MAX_SCALE_W, MAX_WATTS
from hushmeter.tariff import load_tariff
from hushmeter.units import DAY_S, format_time, parse_time_s
from hushmeter.wire import controls
from hushmeter.wire.frames import Frame, Roster
from hushmeter.wire.framing import frames_of
from producers.publish.framer import Framer
from tests.streams.driver import NOW_MS, START, MemoryPipeline, MemoryWorker, readings

METERS = [f"m{number}" for number in range(12)]
DAY = 288
TARIFF = """
default_band = "night"
prices_per_kwh = { day = 0.3, night = 0.1 }
weekly = [{ band = "day", start = "07:00", end = "00:00" }]
"""


def report(pipeline, step, meters=METERS):
    pipeline.send([(meter, step, 100) for meter in meters])
    pipeline.run(seconds=10)


def test_the_horizon_is_exact():
    pipeline = MemoryPipeline()
    report(pipeline, START + 35 * DAY)
    pipeline.send([("m0", START, 1), ("m0", START - 1, 2)])
    pipeline.finish()
    assert pipeline.windows()[START] == (1, 1)
    (rejection,) = pipeline.rejections()
    assert (rejection.reason, rejection.detail) == ("too_old", "older than the 35d horizon")
    assert [(r.meter, r.time, r.watts) for r in rejection.readings] == [
        ("m0", format_time((START - 1) * 300), 2)
    ]


@pytest.mark.parametrize("meters", [1, 2, 3])
def test_the_smallest_fleets_have_a_horizon(meters):
    pipeline = MemoryPipeline(partitions=8)
    report(pipeline, START + 40 * DAY, METERS[:meters])
    pipeline.run()
    pipeline.send([("m0", START, 1)])
    pipeline.finish()
    assert [rejection.reason for rejection in pipeline.rejections()] == ["too_old"]


def test_a_period_turns_final_at_the_horizon_and_stays_published():
    pipeline = MemoryPipeline()
    report(pipeline, START)
    report(pipeline, START + (31 + 35) * DAY - 1)
    pipeline.worker.save()
    assert not any(page.final for page in pipeline.pages())
    report(pipeline, START + (31 + 35) * DAY)
    pipeline.finish()
    assert {(page.period, page.final) for page in pipeline.pages()} == {
        ("2017-08", True),
        ("2017-10", False),
    }
    assert pipeline.bills()["m3", "2017-08"] == (1, 100)


def test_bad_records_are_refused_with_their_reasons_and_stop_nothing():
    pipeline = MemoryPipeline()
    ((partition, good),) = frames_of(readings([("a", START, 1)]), 300, 2)
    for where, value in [
        (partition, b""),
        (partition, b'{"meter": "a"}'),
        (partition, good.encode()[:-1]),
        (partition, b"HMF\x09" + good.encode()[4:]),
        (partition, Frame(600, START // 2, good.roster, good.watts).encode()),
        (partition, Frame(300, START, good.roster, np.array([MAX_WATTS + 1])).encode()),
        (partition, Frame(300, NOW_MS // 300_000 + DAY + 2, good.roster, good.watts).encode()),
        (partition, b'HMC\x01{"type": "hold", "partitions": {"0": [%d, 1]}}' % 2**70),
        (1 - partition, good.encode()),
        (partition, good.encode()),
    ]:
        pipeline.append(topics.READINGS, where, value)
    pipeline.finish()
    assert sorted({rejection.reason for rejection in pipeline.rejections()}) == [
        *(
            "bad_field",
            "bad_frame",
            "bad_version",
            "bad_watts",
            "future",
            "wrong_interval",
            "wrong_partition",
        ),
    ]
    assert pipeline.bills() == {("a", "2017-08"): (1, 1)}
    assert sum(s.rejected for s in pipeline.worker.windows.state.status(0).shards) == 9


def test_one_meter_cannot_invent_feeders_without_end():
    pipeline = MemoryPipeline(partitions=1)
    for start in (0, 50):
        pipeline.send([("a", START + n, 1, f"f{n}") for n in range(start, start + 50)])
    pipeline.send([("a", START + 200, 1, "new"), ("b", START + 200, 1, "new")])
    pipeline.finish()
    assert pipeline.bills()["a", "2017-08"][0] == MAX_NEW_FEEDERS_PER_METER + 1
    assert pipeline.bills()["b", "2017-08"][0] == 1
    assert {rejection.reason for rejection in pipeline.rejections()} == {"too_many_feeders"}


def test_state_stops_growing_at_the_horizon():
    pipeline = MemoryPipeline(horizon_s=DAY_S, partitions=3)
    sizes = []
    for day in range(12):
        pipeline.send([(m, START + day * DAY + n, n) for n in range(DAY) for m in METERS[:4]])
        pipeline.run(seconds=10)
        pipeline.worker.save()
        tables = [(topics.WINDOW_TABLE, 0), *((topics.SHARD_TABLE, p) for p in range(3))]
        sizes.append(sum(len(pipeline.compacted(*table)) for table in tables))
    assert max(sizes[6:]) <= max(sizes[:6])


def test_no_record_outgrows_the_broker_with_the_worst_ids_and_values():
    """The driver's log refuses any record of 1 MB."""
    random, count = np.random.default_rng(1), 40_000
    meters, feeders = random.integers(33, 127, (2, count, 64), np.uint8).view("S64")[..., 0]
    scales = random.integers(1, MAX_SCALE_W, count, np.int32)
    watts = random.integers(-MAX_WATTS, MAX_WATTS, (2, count), np.int32)
    pipeline = MemoryPipeline(partitions=1)
    for partition, frame in Framer(pipeline.deployment, meters, feeders, scales).frames(
        START, watts, None
    ):
        value = frame.encode()
        assert len(value) < 1_000_000
        pipeline.append(topics.READINGS, partition, value)
    pipeline.finish()
    assert pipeline.windows(FLEET)[START + 1] == (count, watts[1].sum())
    assert MemoryWorker(pipeline).shards[0].state.parts() == pipeline.worker.shards[0].state.parts()
    roster = Roster.of(meters[:3000], feeders[:3000], scales[:3000])
    too_old = Frame(300, START - 50 * DAY, roster, watts[0, :3000])
    pipeline.append(topics.READINGS, 0, too_old.encode())
    pipeline.finish()
    assert sum(rejection.count for rejection in pipeline.rejections()) == 3000


def test_bands_and_months_follow_the_local_zone(tmp_path):
    (tmp_path / "t.toml").write_text(TARIFF)
    tariff = load_tariff(tmp_path / "t.toml")
    pipeline = MemoryPipeline(timezone="Europe/London", tariff=tariff, partitions=1)
    # 22:55Z is the last interval of July in London, and 06:00Z the first of the day's band.
    steps = {START - 13: 1, START - 12: 10, START + 71: 100, START + 72: 1000}
    pipeline.send([("a", step, watts) for step, watts in steps.items()])
    pipeline.finish()
    sums = {
        p.period: dict(zip(tariff.bands, p.watts[:, 0].tolist(), strict=True))
        for p in pipeline.pages()
    }
    assert sums == {"2017-07": {"day": 1, "night": 0}, "2017-08": {"day": 1000, "night": 110}}


def test_wrong_timestamps_cost_nobody_a_reading():
    now = NOW_MS // 300_000
    for meters, strays in ((METERS[:1], 1), ([f"m{number}" for number in range(40)], 4)):
        pipeline = MemoryPipeline(partitions=1)
        for step, reporting in ((START, meters), (now, meters[:strays]), (START + 1, meters)):
            pipeline.send([(meter, step, 1) for meter in reporting])
        pipeline.finish()
        assert pipeline.windows()[START + 1] == (len(meters), len(meters))


def test_a_month_that_begins_twice_is_billed_once():
    """In 2009, Newfoundland's clocks went back from 00:01 on 1 November to 23:01 on 31 October."""
    pipeline = MemoryPipeline(timezone="America/St_Johns")
    midnight = parse_time_s("2009-11-01T02:30Z") // 300
    pipeline.send([("a", midnight + n, 1) for n in range(-1, 20)])
    pipeline.finish()
    assert pipeline.bills() == {("a", "2009-10"): (1, 1), ("a", "2009-11"): (20, 20)}


@pytest.mark.parametrize(
    "large",
    [
        {"standing_charge_per_day": "0." + "1" * 40_000},
        {"currency": "x" * 40_000},
        {"tiers": [{"above_kwh": kwh, "extra_per_kwh": 1} for kwh in range(1000)]},
    ],
)
def test_terms_that_would_swell_every_page_are_rejected(large):
    pipeline = MemoryPipeline(partitions=1)
    report(pipeline, START)
    terms = {"type": "terms", "serial": 1, "from_s": 0, "tariff": {"prices_per_kwh": [1], **large}}
    pipeline.append(topics.READINGS, 0, controls.MAGIC + msgspec.json.encode(terms))
    pipeline.finish()
    (rejection,) = pipeline.rejections()
    assert "at most 100" in rejection.detail
    assert len(pipeline.bills()) == len(METERS)

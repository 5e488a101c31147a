"""The synthetic fleet, its references, and faults."""

import numpy as np
import pytest

from hushmeter.errors import InputError
from hushmeter.ids import FLEET, encode_ids
from producers.publish.feed import Feed
from producers.publish.totals import FeederTotals
from producers.recording import Block
from producers.simulation.faults import Fault, parse_fault, place_faults
from producers.simulation.fleet import SyntheticFleet

MONDAY = 1_502_064_000 // 300


def test_the_fleet_looks_like_homes():
    week = SyntheticFleet(1000, 4, 300, seed=1).block(MONDAY, 7 * 288).watts
    hourly_w = week.mean(axis=1).reshape(7, 24, 12).mean(axis=2)
    weekday_w, weekend_w = hourly_w[:5].mean(axis=0), hourly_w[5:].mean(axis=0)
    assert 300 < week.mean() < 900
    assert weekday_w[3] < weekday_w[7] / 2 and weekday_w[13] < weekday_w[7] < weekday_w[18]
    assert weekend_w[6] < weekday_w[6] and weekend_w[10] > weekday_w[10]
    assert 0.05 < (week < 0).any(axis=0).mean() < 0.2
    assert (np.diff(week, axis=0) > 1400).any(axis=0).all()


def test_a_reading_does_not_depend_on_the_block_that_holds_it():
    fleet = SyntheticFleet(700, 1, 300, seed=1)
    pieces = [
        fleet.block(MONDAY + start, count).watts for start, count in ((0, 1), (1, 7), (8, 392))
    ]
    assert np.array_equal(np.concatenate(pieces), fleet.block(MONDAY, 400).watts)
    assert not np.array_equal(pieces[0], SyntheticFleet(700, 1, 300, seed=2).block(MONDAY, 1).watts)


def test_no_reference_gives_away_fewer_than_ten_homes():
    feeders = encode_ids(["b", "a"] * 10)
    totals = FeederTotals(encode_ids(list(map(str, range(20)))), feeders, 300)
    present = np.ones((3, 20), bool)
    present[1, 0] = False
    present[2, ::2] = False
    found = totals.references(Block(MONDAY, np.arange(20, dtype=np.int32) * present, present))
    rows = zip(
        (found.time_s // 300 - MONDAY).tolist(), found.feeder, found.watts.tolist(), strict=True
    )
    assert list(rows) == [
        *((0, "a", 100), (0, "b", 90), (0, FLEET, 190)),
        (1, "a", 100),
        *((2, "a", 100), (2, FLEET, 100)),
    ]


def test_a_fault_is_read():
    assert parse_fault("theft") == Fault("theft", 20)
    assert parse_fault("late:start=2d,size=5%,for=1h,feeder=x,by=3h") == Fault(
        "late", 5, 172_800, 3600, "x", 10_800
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("flood", "not a fault"),
        ("theft:2d", "cannot read '2d'"),
        ("theft:size=20%", "like 20kW"),
        ("outage:size=101%", "at most 100%"),
        ("surge:start=soon", "not a duration"),
        ("surge:by=1h", "only the faults late and"),
        ("theft:feeder=nowhere", "no feeder 'nowhere'"),
        ("theft:start=2d", "after the last reading"),
    ],
)
def test_a_fault_that_would_do_nothing_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        place_faults([parse_fault(text)], encode_ids(["a"]), range(MONDAY, MONDAY + 288), 300)


def test_a_feed_may_not_run_into_the_future():
    feed = Feed.synthetic(SyntheticFleet(1, 1, 300, 1), MONDAY, 10**7)
    feed.check_times(speed=1)
    with pytest.raises(InputError, match="before their time"):
        feed.check_times(speed=None)

"""What a fleet sends, caught in lists in place of Kafka."""

from collections import defaultdict

import numpy as np
import pytest

from hushmeter.deployment import Deployment
from hushmeter.ids import FLEET, hash_ids, partition_of
from hushmeter.kafka import topics
from hushmeter.privacy.settlement import Settle
from hushmeter.wire.frames import MAGIC, Frame, Readings
from hushmeter.wire.reference import UNKNOWN, References
from hushmeter.wire.settlement import Settlements
from producers.publish.feed import Feed
from producers.publish.sending import Sending
from producers.simulation.faults import parse_fault
from producers.simulation.field import NEVER, FieldNetwork, FieldTraits
from producers.simulation.fleet import SyntheticFleet

FIRST_STEP, STEPS = 1_502_064_000 // 1800, 200
DEPLOYMENT = Deployment(interval_s=1800, partitions=2)
FLEET_MODEL = SyntheticFleet(200, 2, 1800, seed=1, scattered=True)
FEED = Feed.synthetic(FLEET_MODEL, FIRST_STEP, STEPS)


class Topics(defaultdict):
    def send(self, topic, partition, value):
        self[topic].append((partition, value))

    def confirm(self):
        pass

    def frames(self):
        return [(p, Frame.decode(v)) for p, v in self[topics.READINGS] if v.startswith(MAGIC)]

    def references(self):
        return [References.decode(value, 1800) for _, value in self[topics.REFERENCE]]


def send(**options):
    caught = Topics(list)
    sent = Sending(feed=FEED, key=bytes(32), seed=1, **options).send(caught, DEPLOYMENT)
    return caught, sent


def grid_of(caught):
    """How often each reading came, and its value."""
    readings = Readings.concatenate([frame.readings() for _, frame in caught.frames()])
    cells = readings.steps - FIRST_STEP, np.searchsorted(FEED.meters, readings.meters)
    times, watts = np.zeros((2, STEPS, 200), int)
    np.add.at(times, cells, 1)
    watts[cells] = readings.watts
    return times, watts


def test_a_field_feed_delivers_the_tidy_feeds_values_as_their_fates_say():
    caught, sent = send(traits=FieldTraits())
    network = FieldNetwork(FieldTraits(), 200, FEED.steps, DEPLOYMENT, seed=1)
    delays, twice = network.fates(FIRST_STEP, STEPS)
    times, watts = grid_of(caught)
    assert np.array_equal(times, (delays != NEVER).astype(int) + twice)
    assert np.array_equal(watts, grid_of(send()[0])[1] * (times > 0))
    assert sent.readings == np.count_nonzero(times)

    newest = np.zeros(2, int)
    for partition, frame in caught.frames():
        readings = frame.readings()
        assert (partition_of(hash_ids(readings.meters), 2) == partition).all()
        newest[partition] = max(newest[partition], frame.last_step)
        cells = readings.steps - FIRST_STEP, np.searchsorted(FEED.meters, readings.meters)
        due = np.minimum(readings.steps + delays[cells], FEED.steps[-1])
        assert (due <= newest[partition]).all()
        assert (due[~twice[cells]] == newest[partition]).all()


@pytest.mark.parametrize("count", [True, False])
def test_a_head_end_measures_the_homes_that_do_not_report(count):
    outage = parse_fault("outage:size=50%")
    (found,) = send(traits=FieldTraits(count=count), faults=[outage])[0].references()
    true_w = FLEET_MODEL.block(FIRST_STEP, STEPS).watts[:, FEED.feeders == b"feeder-1"].sum(axis=1)
    assert FLEET not in found.feeder and (found.digest == UNKNOWN).all()
    assert set(found.meters) == {100 if count else UNKNOWN}
    assert np.allclose(found.watts[::2], true_w * 1.04, rtol=0.005, atol=1)


@pytest.mark.parametrize(("least", "totals"), [(100, 3 * STEPS), (101, 0), (None, 0)])
def test_true_totals_are_published_only_for_groups_of_the_least_size(least, totals):
    caught, sent = send(min_reference_meters=least)
    assert sent.references == sum(map(len, caught.references())) == totals


def test_references_start_where_an_earlier_feed_ended():
    (found,) = send(first_reference_step=FIRST_STEP + 150)[0].references()
    (whole,) = send()[0].references()
    assert np.array_equal(found.time_s, whole.time_s[450:])
    assert np.array_equal(found.watts, whole.watts[450:])


@pytest.mark.parametrize("to_the_end", [True, False])
def test_living_meters_settle_all_their_readings_and_only_an_ended_period(to_the_end):
    traits = FieldTraits(dead=0.1)
    caught, sent = send(traits=traits, settle=Settle(), settle_to_the_end=to_the_end)
    records = [value for _, value in caught[topics.READINGS] if not value.startswith(MAGIC)]
    assert sent.settlements == 180 * to_the_end and bool(records) == to_the_end
    alive = FieldNetwork(traits, 200, FEED.steps, DEPLOYMENT, seed=1).alive(FEED.steps[-1])
    true_watts = FLEET_MODEL.block(FIRST_STEP, STEPS).watts.sum(axis=0)
    for settled in map(Settlements.decode, records):
        columns = np.searchsorted(FEED.meters, settled.meters)
        assert alive[columns].all() and (settled.readings == STEPS).all()
        assert np.array_equal((settled.import_watts - settled.export_watts)[0], true_watts[columns])

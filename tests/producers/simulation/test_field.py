"""The field feed has the traits that its settings state."""

import numpy as np
import pytest

from hushmeter.deployment import Deployment
from hushmeter.errors import InputError
from producers.simulation.field import NEVER, FieldNetwork, FieldTraits, parse_feed
from producers.simulation.fleet import SyntheticFleet

MIDNIGHT = 1_502_064_000 // 1800
STEPS = range(MIDNIGHT, MIDNIGHT + 480)
NOTHING = {"silent": 0, "dead": 0, "batch": 0, "midnight": 0, "late": 0, "twice": 0}


def network(deployment=None, **traits):
    deployment = deployment or Deployment(interval_s=1800)
    return FieldNetwork(FieldTraits(**NOTHING | traits), 2000, STEPS, deployment, seed=1)


def test_the_shares_of_silent_late_and_repeated_readings():
    delays, twice = network(silent=0.02, late=0.01, twice=0.03).fates(MIDNIGHT, 480)
    for chosen, share in (delays == NEVER, 0.02), (delays > 0, 0.01), (twice, 0.03):
        # Five standard deviations: a false failure has probability below 1e-6.
        assert abs(chosen.mean() - share) < 5 * np.sqrt(share / delays.size)
    # They are different meters at each step.
    silent = delays == NEVER
    assert (silent[1:] & silent[:-1]).mean() < 2 * 0.02**2
    assert 29 * 48 < delays.max() <= 30 * 48


def test_a_dead_meter_stays_silent():
    dying = network(dead=0.05)
    silent = dying.fates(MIDNIGHT, 480)[0] == NEVER
    assert silent[-1].sum() == 100 and (silent[1:] >= silent[:-1]).all()
    assert np.array_equal(dying.alive(MIDNIGHT + 240), ~silent[240])


@pytest.mark.parametrize(
    ("traits", "zone", "upload_hours"),
    [
        ({"batch": 0.05}, "UTC", {0, 4, 8, 12, 16, 20}),
        ({"midnight": 0.05}, "UTC", {0}),
        ({"midnight": 0.05}, "Europe/Berlin", {22}),
    ],
)
def test_batch_uploads_come_on_the_hour(traits, zone, upload_hours):
    deployment = Deployment(interval_s=1800, timezone=zone)
    delays = network(deployment, **traits).fates(MIDNIGHT, 480)[0]
    batched = delays.any(axis=0)
    sent_steps = np.array(STEPS)[:, None] + 1 + delays[:, batched]
    assert batched.sum() == 100
    assert set((sent_steps % 48 / 2).ravel()) == upload_hours


def test_nothing_is_held_past_a_short_horizon():
    short = Deployment(interval_s=1800, horizon_s=7 * 1800)
    assert network(short, late=0.1, batch=0.1, midnight=0.1).fates(MIDNIGHT, 480)[0].max() == 6


def test_a_fate_does_not_depend_on_the_block_that_holds_it():
    field = network(**vars(FieldTraits()))
    pieces = [field.fates(MIDNIGHT + start, count)[0] for start, count in ((0, 1), (1, 479))]
    assert np.array_equal(np.concatenate(pieces), field.fates(MIDNIGHT, 480)[0])


def test_the_head_end_adds_losses_within_its_error():
    ratio = network().head_end_w(MIDNIGHT, np.full((480, 5), 10**6)) / 1.04e6
    assert 0.995 <= ratio.min() < 0.9955 and 1.0045 < ratio.max() <= 1.005


def test_scattered_ids_are_the_same_for_any_seed():
    one, other = (SyntheticFleet(900, 3, 300, seed, scattered=True) for seed in (1, 2))
    assert np.array_equal(one.meters, other.meters) and np.array_equal(one.feeders, other.feeders)
    assert len(set(one.meters)) == 900 and set(map(len, one.meters)) == {13}
    assert (one.feeders[1:] != one.feeders[:-1]).mean() > 0.5


def test_a_feed_is_read():
    assert parse_feed("tidy") is None and parse_feed("field") == FieldTraits()
    assert parse_feed("field:dead=0,silent=12%,late-by=2d,count=no") == FieldTraits(
        dead=0, silent=0.12, late_by_s=172_800, count=False
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("rough", "tidy or field"),
        ("field:lost=1%", "no 'lost'"),
        ("field:dead=0.01", "like 2%"),
        ("field:dead=80%", "0% to 50%"),
        ("field:count=3", "yes or no"),
    ],
)
def test_a_bad_feed_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_feed(text)

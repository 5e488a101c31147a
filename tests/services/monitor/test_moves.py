"""Switching that is declared, behind head ends that give no count of meters."""

import numpy as np
import pytest

from hushmeter.deployment import Deployment
from hushmeter.ids import FLEET
from hushmeter.wire.reference import UNKNOWN
from tests.services.monitor.rig import feed, fewer, fleet_of, joined, pick, story


def feeder(name, homes, interval_s=300, batch=slice(0), seed=1, on_time=0.85):
    """A feeder with so many homes at each step. In a `batch`, all are in time for their windows."""
    windows, references = feed(len(homes), name, seed, interval_s=interval_s)
    references = pick(
        references,
        slice(None),
        watts=references.watts * homes // 300,
        meters=UNKNOWN,
        digest=UNKNOWN,
    )
    closing = np.rint(on_time * homes).astype(np.int64)
    closing[batch] = homes[batch]
    revised = fewer(windows, slice(None), homes, revision=2)
    return joined(fewer(windows, slice(None), closing), revised), references


def test_a_move_just_after_a_batch_of_uploads_raises_nothing(new_rig):
    rig = new_rig(feeders="[defaults]\nrating_kw = 900")
    moved = 120 * (np.arange(400) >= 300)
    south, references = feeder("south", 180 + moved, batch=slice(294, 300))
    # The head end is ahead, so the newest step has no window.
    south = pick(south, south.time_s < references.time_s[330])
    rig.send(*feeder("north", 300 - moved[:330]), south, references)
    assert rig.said() == []


def test_a_move_raises_nothing_once_late_readings_have_filled_its_first_window(rig):
    moved = 75 * (np.arange(400) >= 300)
    north = feeder("north", 300 - moved, on_time=0.8)
    rig.send(*north, *feeder("south", 225 + moved, seed=2, on_time=0.8))
    assert rig.said() == []


@pytest.mark.parametrize(
    "gains", [{300: 20}, {295: 80}, {300: 10, 380: 45}, {300: 10, 380: 1000}], ids=str
)
def test_an_outage_is_not_excused_by_other_meters_joining_elsewhere(rig, gains):
    steps = np.arange(400)
    north, _ = feeder("north", 300 - 100 * (steps >= 300))
    joined_south = sum(meters * (steps >= step) for step, meters in gains.items())
    rig.send(north, *feeder("south", 200 + joined_south))
    assert story(rig.said()) == [("coverage_low", "firing")]


def test_a_move_raises_nothing_though_one_of_its_windows_closes_nearly_empty(rig):
    moved = 100 * (np.arange(400) >= 300)
    north, references = feeder("north", 300 - moved)
    north.meters[(north.time_s == references.time_s[302]) & (north.revision == 1)] = 80
    rig.send(north, references, *feeder("south", 200 + moved, seed=2))
    assert rig.said() == []


def test_the_loss_of_all_late_meters_is_no_move_and_is_told_at_its_size(rig):
    windows, _ = feed(700)
    late = 100 * (np.arange(700) < 300)
    revised = fewer(windows, slice(None), 202 + late, revision=2)
    rig.send(joined(fewer(windows, slice(None), 200), revised))
    (alert,) = rig.said()
    assert (alert.kind, alert.value) == ("coverage_low", 202) and alert.limit > 270


def test_a_blackout_is_not_excused_by_meters_that_join_elsewhere_hours_later(rig):
    steps = np.arange(400)
    north, references = feeder("north", np.full(400, 300))
    references.watts[300:] = 0
    homes = 200 + 10 * (steps >= 300) + 160 * (steps >= 380)
    south = feeder("south", homes, batch=slice(296, 300), seed=2)
    north = pick(north, north.time_s < references.time_s[300])
    fleet = fleet_of(*(pick(windows, windows.revision == 2) for windows in (north, south[0])))
    rig.send(north, references, *south, fleet)
    assert story(rig.said("blackout")) == [("blackout", "firing")]


def test_homes_that_have_gone_home_leave_no_offset(new_rig):
    rig = new_rig(Deployment(interval_s=1800), "[defaults]\nhome_spread_kw = 0.3")
    steps = np.arange(1500)
    moved = 120 * ((steps >= 200) & (steps < 480))
    north, south = feeder("north", 300 - moved, 1800), feeder("south", 180 + moved, 1800, seed=2)
    rig.send(*north, *south)
    assert rig.said() == []


def test_a_noisy_meter_is_not_told_on_the_fleet_before_its_feeder_has_it(rig):
    windows, _ = feed(50)
    fleet = pick(windows, slice(None), feeder=FLEET)
    rig.send(windows, fleet)
    noisy = {"revision": 2, "max_scale_w": 400_000, "scale_squares_w2": 401_000**2}
    for table in (fleet, windows):
        rig.send(pick(table, slice(20, None), **noisy))
    assert [(alert.kind, alert.feeder) for alert in rig.said()] == [("noisy_meter", "north")]

"""Frames of a fixed fleet: their size, with gaps and without."""

import numpy as np
import pytest

from hushmeter.deployment import Deployment
from hushmeter.wire.frames import Frame
from producers.publish.framer import Framer
from producers.simulation.fleet import SyntheticFleet

METERS = 65_536


@pytest.fixture(scope="module")
def framer():
    fleet = SyntheticFleet(METERS, 2000, 300, seed=1, scattered=True)
    scales = np.full(METERS, 1443, np.int32)
    return Framer(Deployment(partitions=1), fleet.meters, fleet.feeders, scales)


def encoded(framer, steps, silent):
    random = np.random.default_rng(0)
    watts = random.integers(-30_000, 30_000, (steps, METERS), np.int32)
    present = random.random(watts.shape) >= silent
    values = [frame.encode() for _, frame in framer.frames(5_005_152, watts, present)]
    assert sum(Frame.decode(value).watts.sum() for value in values) == watts[present].sum()
    return values


def test_a_few_gaps_cost_few_bytes(framer):
    tidy, gappy = (sum(map(len, encoded(framer, 1, silent))) for silent in (0, 0.02))
    assert gappy / 0.98 < 1.05 * tidy


@pytest.mark.parametrize("silent", [0.001, 0.02, 0.1, 0.5, 0.99, 1])
def test_gaps_never_add_more_than_a_frame_has_room_for(framer, silent):
    tidy = max(map(len, encoded(framer, 8, 0)))
    assert max(map(len, encoded(framer, 8, silent)), default=0) < tidy + 70_000 < 1_000_000

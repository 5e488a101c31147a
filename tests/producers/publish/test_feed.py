"""How many steps of a feed go out at once."""

import numpy as np
import pytest

from hushmeter.deployment import Deployment
from producers.publish.feed import Feed


@pytest.mark.parametrize(
    ("meters", "grace_s", "steps"),
    [(100_000, None, 10), (1_000_000, None, 2), (1_000_000, 600, 3), (10_000_000, None, 1)],
)
def test_a_large_fleet_sends_what_the_grace_period_and_memory_allow(meters, grace_s, steps):
    ids = np.broadcast_to(np.bytes_("m"), meters)
    feed = Feed(ids, ids, 300, range(30), lambda first_step, count: count)
    assert set(feed.paced(Deployment(grace_s=grace_s), None)) == {steps}

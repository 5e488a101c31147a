"""An alert's words claim no more than its numbers do."""

import pytest

from services.monitor.alerts.causes import Event
from services.monitor.alerts.wording import Wording
from services.monitor.analysis.episodes import Episode, Measure, Statistic
from services.monitor.feeder_file import Feeders
from services.monitor.network import Network


@pytest.mark.parametrize(("margin_w", "is_hedged"), [(9600, True), (5000, False)])
def test_an_offset_that_has_shrunk_to_within_its_margin_says_so(margin_w, is_hedged):
    seen = Measure(118, -7300, 1600, margin_w, windows=80)
    event = Event(
        "error_drift", 800_000, 800_080, Episode(Statistic.OFFSET, 800_000, 0, seen, seen)
    )
    message = Wording(Network(Feeders()), 1800, 0.99).alert(0, event).message
    assert ("may be chance" in message) == is_hedged

import numpy as np

from hushmeter.ids import encode_ids
from hushmeter.kafka import topics
from hushmeter.wire.energy_page import EnergyPage
from tests.services.monitor.rig import START_S, feed, fewer, pick


def page(version, retired, time_s):
    sums = np.ones((3, 1, 1), np.int64)
    feeders, times_s = encode_ids(["north"] * retired), np.full(retired, time_s)
    made = EnergyPage(
        *(0, 0, "2017-08", version, False, encode_ids(["a"]), *sums),
        retired_feeders=feeders,
        retired_times_s=times_s,
    )
    return topics.ENERGY, made.encode()


def test_a_retirement_lowers_the_count_once_however_often_it_is_announced_or_moved(rig):
    windows, _ = feed(100)
    rig.send(page(1, 10, START_S + 400 * 86_400), pick(windows, slice(50)))
    rig.send(fewer(windows, slice(50, None), 280))
    assert rig.view.feeder("north").latest.total_meters == 300
    rig.send(page(2, 10, START_S + 60 * 300), page(3, 10, START_S + 60 * 300))
    assert rig.view.feeder("north").latest.total_meters == 290
    rig.restart()
    rig.send(page(4, 15, START_S + 70 * 300))
    assert rig.view.windows("north").total_meters[[69, 70, 99]].tolist() == [300, 285, 285]
    rig.empty_redis()
    rig.restart()
    assert rig.view.windows("north").total_meters[[69, 70, 99]].tolist() == [300, 285, 285]

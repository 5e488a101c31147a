"""What a gateway tells the shards about its backlog, and when."""

from hushmeter.wire.controls import decode_control
from streams.gateway.holds import Holds


def told(holds, lags, steps, now_s=0):
    return [
        [decode_control(record).partitions for record in records]
        for records in holds.around(lags, steps, now_s)
    ]


def test_a_hold_comes_before_the_frames_and_moves_or_lifts_only_after_them():
    holds = Holds()
    before, after = told(holds, {0: 50, 1: 0}, {0: 7, 1: 9})
    assert (before, after) == ([{0: (0, 50), 1: None}], [{0: (7, 50), 1: None}])
    assert told(holds, {0: 0, 1: 0}, {0: 9}) == [[], [{0: None, 1: None}]]


def test_a_gateway_that_keeps_up_says_so_once():
    holds = Holds()
    assert told(holds, {0: 0}, {0: 7}) == [[], [{0: None}]]
    assert told(holds, {0: 0}, {0: 8}, now_s=3600) == [[], []]


def test_a_hold_that_stands_still_is_renewed():
    holds = Holds()
    told(holds, {0: 50}, {0: 7})
    assert told(holds, {0: 40}, {0: 7}, now_s=1) == [[], []]
    assert told(holds, {0: 30}, {0: 7}, now_s=10) == [[{0: (7, 30)}], []]

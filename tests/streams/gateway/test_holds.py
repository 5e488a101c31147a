"""What a gateway tells the shards about readings that are still to come, and when."""

import pytest

from hushmeter.deployment import Deployment
from hushmeter.wire.controls import decode_control
from streams.gateway.holds import Holds, Span


@pytest.fixture
def told():
    holds = Holds(Deployment())

    def told(lags, steps, now_s=0, is_alone=True):
        spans = {partition: Span(*span) for partition, span in steps.items()}
        before_and_after = holds.around(lags, spans, is_alone, now_s)
        return [[decode_control(r).partitions for r in records] for records in before_and_after]

    return told


def test_a_hold_comes_before_the_frames_and_moves_or_lifts_only_after_them(told):
    before, after = told({0: 50, 1: 0}, {0: (5, 7), 1: (6, 9)})
    assert (before, after) == ([{0: (0, 50), 1: (5, 0)}], [{0: (7, 50), 1: (9, 0)}])
    assert told({0: 0, 1: 0}, {0: (8, 9)}) == [[], [{0: (9, 0), 1: (9, 0)}]]
    assert told({0: 0, 1: 0}, {}, now_s=5) == [[], [{0: None, 1: None}]]
    assert told({0: 0, 1: 0}, {}, now_s=3600) == [[], []]


def test_a_partition_that_its_sender_has_let_fall_behind_is_waited_for(told):
    told({0: 0, 1: 0}, {0: (1, 50), 1: (1, 50)})
    assert told({0: 0, 1: 0}, {0: (51, 9000)}, now_s=4)[1] == [{0: (9000, 0), 1: (50, 0)}]
    assert told({0: 0, 1: 0}, {0: (9001, 9900)}, now_s=6)[1] == [{0: (9900, 0), 1: None}]


def test_a_gateway_that_is_not_alone_waits_for_the_others_to_wake(told):
    assert told({0: 0}, {0: (5, 900)}, is_alone=False) == [[{0: (5, 0)}], []]
    assert told({0: 0}, {}, now_s=2, is_alone=False) == [[], [{0: (900, 0)}]]


def test_a_live_feed_that_never_pauses_is_not_held(told):
    news = [told({0: 0}, {0: (second // 300,) * 2}, second) for second in range(900)]
    assert news[6] == [[], [{0: None}]] and not any(map(any, news[7:]))


def test_a_hold_that_stands_still_is_renewed(told):
    told({0: 50}, {0: (7, 7)})
    assert told({0: 40}, {0: (7, 7)}, now_s=3) == [[], []]
    assert told({0: 30}, {0: (7, 7)}, now_s=6) == [[], [{0: (7, 30)}]]

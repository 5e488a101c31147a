"""Loose readings, cut into frames."""

from dataclasses import astuple

from hypothesis import given, settings
from hypothesis import strategies as st

from hushmeter.wire.frames import Frame
from hushmeter.wire.framing import frames_of
from tests.streams.driver import START, readings

rows = st.tuples(
    st.sampled_from(["a", "b", "a-much-longer-id"]),
    st.integers(START, START + 3),
    st.integers(-50_000, 50_000),
    st.sampled_from(["north", "south"]),
    st.sampled_from([1443, 2886]),
)


def listed(found):
    return list(zip(*(column.tolist() for column in astuple(found)), strict=True))


@settings(deadline=None, derandomize=True)
@given(st.lists(rows, min_size=1, max_size=30))
def test_a_frame_has_every_reading_oldest_first_and_repeats_in_their_order(sent):
    ((_, frame),) = frames_of(readings(sent), 300, 1)
    oldest_first = sorted(sent, key=lambda row: row[1])
    assert listed(Frame.decode(frame.encode()).readings()) == listed(readings(oldest_first))


def test_a_meter_is_listed_once_however_many_readings_it_has():
    sent = [(f"m{meter}", START + step, step) for meter in range(3000) for step in range(4)]
    ((_, frame),) = frames_of(readings(sent), 300, 1)
    assert (len(frame.roster), len(frame)) == (3000, 12_000)

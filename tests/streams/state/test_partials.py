"""Records of partials."""

import numpy as np
import pytest

from hushmeter.errors import DecodeError
from hushmeter.ids import encode_ids
from hushmeter.wire.messages import ShardStatus
from streams.state.partials import ShardProgress, cut_partials, decode_partials, encode_partials
from streams.state.sums import WindowSums, cell_keys
from streams.windows.intake import PartialIntake

FEEDERS = encode_ids(["north", "unused", "süd"])


def frame(offset, previous_offset, watts=-7):
    values = np.array([[1, 1], [watts, watts], [25, 25], [3, 4], [5, 5]])
    sums = WindowSums(cell_keys(np.array([2**32 - 1] * 2), np.array([0, 2])), values)
    return cut_partials(1, offset, previous_offset, sums, FEEDERS)


def test_a_record_names_only_the_feeders_that_it_uses():
    report = ShardProgress(ShardStatus(1, offset=9, readings=2), 5, 6, 7, [8, 8], 0, 3)
    (record,) = encode_partials(frame(8, 0, watts=-(2**40)), [report])
    (partial,), reports = decode_partials(record)
    assert (partial[:4], reports) == ((1, 8, 0, 0), [report])
    assert partial.feeders.tolist() == FEEDERS[::2].tolist()
    assert partial.cells.values[1].tolist() == [-(2**40)] * 2


def test_a_damaged_record_is_a_decode_error():
    (record,) = encode_partials(frame(8, 0), [])
    for length in range(len(record)):
        with pytest.raises(DecodeError):
            decode_partials(record[:length])


def test_a_repeat_adds_nothing_and_a_lost_partial_is_logged(caplog):
    intake = PartialIntake({}, {})

    def cells(partials):
        return len(intake.take(next(encode_partials(partials, []))).changes)

    assert [cells(frame(3, 0)), cells(frame(5, 3)), cells(frame(3, 0))] == [2, 2, 0]
    assert not caplog.records
    assert cells(frame(9, 7)) == 2
    assert "Kafka lost partials of shard 1" in caplog.text

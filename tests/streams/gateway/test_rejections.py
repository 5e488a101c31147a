"""Batches of rejections hold what one record at a time would, as another client reads them."""

import random

import msgspec
import numpy as np
import pytest
from kafka.record import MemoryRecords

from hushmeter.errors import DecodeError
from hushmeter.wire.messages import Rejection
from streams.gateway.rejections import Refused
from streams.gateway.values import Values

ERRORS = [DecodeError("bad_json", 'a 0,"part": in its words'), DecodeError("off_grid", "é" * 400)]


def records_of(batches):
    records = []
    for count, data in batches:
        batch = MemoryRecords(data).next_batch()
        assert batch.validate_crc()
        some = list(batch)
        assert [record.offset for record in some] == list(range(count))
        assert sum(len(record.value) + 12 for record in some) < 1_000_000
        records += some
    return records


@pytest.mark.parametrize(
    "odd",
    [b"", b'"\\\n\0\x01', "süd\u2028".encode(), b"\x7f", b"\xc3", b"\x01" * 1024, b"\x01" * 20_000],
    ids=["empty", "escapes", "utf-8", "separator", "binary", "long", "too long"],
)
@pytest.mark.parametrize("count", [1, 9000])
def test_each_record_is_its_rejection(odd, count):
    draw = random.Random(1)
    values = [b'{"meter": "%d"' % draw.randrange(10 ** draw.randrange(9)) for _ in range(count)]
    values[0] = values[-1] = odd
    errors, offsets = draw.choices(ERRORS, k=count), 5 + 3 * np.arange(count)
    refused = Refused("t.readings-json", 2, offsets, Values.of(values), np.array(errors))
    assert len(batches := refused.batches()) < 10
    assert [(r.key, r.value) for r in records_of(batches)] == [
        (None, msgspec.json.encode(Rejection.of_record(error, "t.readings-json", 2, offset, value)))
        for error, offset, value in zip(errors, offsets.tolist(), values, strict=True)
    ]

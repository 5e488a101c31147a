"""Opening record batches, which aiokafka's own writer makes here."""

import random

import pytest
from aiokafka import TopicPartition
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from aiokafka.record.memory_records import MemoryRecords

from hushmeter.errors import ServerError
from streams.gateway.batch_consumer import Batch, chunks
from streams.gateway.values import Values

TP = TopicPartition("readings-json", 0)
ZSTD = 4


def batch_of(values, first_offset=0, key=b"A17", headers=(), codec=0, gap_ms=1):
    builder = DefaultRecordBatchBuilder(2, codec, False, -1, -1, -1, 1 << 24)
    for row, value in enumerate(values):
        builder.append(row, 10**12 + row * gap_ms, key, value, list(headers))
    return first_offset.to_bytes(8) + bytes(builder.build())[8:]


def opened(*raws, first_unread=0):
    batches = [Batch(MemoryRecords(raw).next_batch(), memoryview(raw)) for raw in raws]
    batches[0].first_unread = first_unread
    pairs = []
    for values, ranges in chunks(TP, batches, 100):
        pairs += zip([offset for some in ranges for offset in some], values.tolist(), strict=True)
    return pairs


def objects(count):
    return [b'{"a":{"b":"%b"}}' % (b"x" * (row * 7 % 300)) for row in range(count)]


@pytest.mark.parametrize("key", [None, b"A17", b"}" * 64])
@pytest.mark.parametrize("gap_ms", [0, 1000, -1000])
@pytest.mark.parametrize("ending", [b"", b"\n"])
def test_usual_records_are_found_in_place(key, gap_ms, ending):
    values = [value + ending for value in objects(9000)]
    body = memoryview(batch_of(values, key=key, gap_ms=gap_ms))[61:]
    assert Values.in_records([body, body], 18_000).tolist() == values * 2


@pytest.mark.parametrize(
    "options",
    [{}, {"codec": ZSTD}, {"headers": [("trace", b"{}")]}, {"key": b"}\0"}, {"gap_ms": 2**50}],
)
@pytest.mark.parametrize("odd", [b"{}", None, b"", b"{}\n", b"}\0}", b"x" * 9000 + b"}"])
def test_any_records_come_with_their_offsets(options, odd):
    values = [*objects(70), odd, *objects(70)]
    raws = [batch_of(values, first, **options) for first in (10, 200)]
    expected = [(first + row, v or b"") for first in (10, 200) for row, v in enumerate(values)]
    assert opened(*raws, first_unread=15) == expected[5:]


def test_values_that_look_like_the_ends_of_records_are_never_cut_wrongly():
    draw = random.Random(1)
    for _ in range(2000):
        values = [bytes(draw.choices(b"}}}\0\0\2\4\x10", k=draw.randrange(12))) for _ in range(2)]
        assert opened(batch_of(values, key=None)) == list(enumerate(values))


def test_a_damaged_batch_is_an_error():
    with pytest.raises(ServerError, match="checksum"):
        opened(batch_of(objects(3)).replace(b"xx", b"xy"))

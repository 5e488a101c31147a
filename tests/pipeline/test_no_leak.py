"""No home's true series is in any topic, Redis key or log."""

import json
import re
from contextlib import closing

import numpy as np
import redis
import zstandard

from hushmeter.kafka import topics
from hushmeter.kafka.clients import read_topic
from hushmeter.units import format_time
from hushmeter.wire.frames import MAGIC, Frame, Readings
from hushmeter.wire.packing import pack
from hushmeter.wire.reference import References
from hushmeter_cli.run.waiting import end_feed, settle
from hushmeter_cli.stack.local import LocalStack
from services.view.reader import View

FIRST_STEP, STEPS = 5_005_152, 200
# A feeder large enough for a reference, and one whose total would be a home's own series.
FEEDERS = ["large"] * 14 + ["alone"]
RUN = 5


def expanded(data):
    """`data`, and every Zstandard frame within it, as it is and with its bytes reordered."""
    yield data
    for start in re.finditer(re.escape(zstandard.FRAME_HEADER), data):
        try:
            plain = zstandard.ZstdDecompressor().decompressobj().decompress(data[start.start() :])
        except zstandard.ZstdError:
            continue
        yield from expanded(plain)
        for width in (2, 4, 8):
            if len(plain) % width == 0:
                yield np.frombuffer(plain, np.uint8).reshape(width, -1).T.tobytes()


def leaks(blobs, true):
    """The ways in which five true values in a row, of a home or of a step, are in `blobs`."""
    series = [*true.T[:, :RUN], *true.T[:, -RUN:], *true[:, :RUN]]
    binary = b"\xff".join(part for blob in blobs for part in expanded(blob))
    found = [
        dtype
        for values in series
        for dtype, divisor in (("<i2", 1), ("<i4", 1), ("<i8", 1), ("<f8", 1), ("<f8", 1000))
        if (values / divisor).astype(dtype).tobytes() in binary
    ]
    numbers = b" ".join(re.findall(rb"(?<![\d:-])\d{4}(?![\d-])", binary.replace(b".", b"")))
    return found + ["text" for values in series if " ".join(map(str, values)).encode() in numbers]


def redis_values(connection):
    with redis.Redis.from_url(**connection.redis_options()) as client:
        for key in client.scan_iter(f"{connection.namespace}*"):
            yield key
            match client.type(key):
                case b"string":
                    yield client.get(key) or b""
                case b"hash":
                    yield from (part for pair in client.hgetall(key).items() for part in pair)
                case b"stream":
                    yield repr(client.xrange(key)).encode()
                case b"zset":
                    yield repr(client.zrange(key, 0, -1, withscores=True)).encode()
                case b"set":
                    yield from client.smembers(key)
                case b"list":
                    yield from client.lrange(key, 0, -1)


def test_no_true_series_leaves_the_producer(connection, tmp_path):
    true = np.random.default_rng(1).integers(1000, 10_000, (STEPS, len(FEEDERS)))
    rows = (
        f"h{home:02},{feeder},{format_time((FIRST_STEP + step) * 300)},{true[step, home]}\n"
        for step in range(STEPS)
        for home, feeder in enumerate(FEEDERS)
    )
    (tmp_path / "homes.csv").write_text("meter,feeder,time,watts\n" + "".join(rows))
    deployment = topics.open_deployment(connection, {"partitions": 1})
    with LocalStack(connection) as stack, closing(View(connection)) as view:
        for role in ("worker", "monitor"):
            stack.start_role(role, "--verbose")
        replay = stack.start_role("replay", str(tmp_path / "homes.csv"), "--verbose", "--seed", "1")
        assert replay.wait() == 0, replay.last_lines()
        end_feed(connection, deployment)
        settle(connection, view, stack.check)
        logs = [path.read_bytes() for path in stack.children.log_dir.iterdir()]
    records = {name: list(read_topic(connection, name)) for name in topics.topic_specs(deployment)}
    stored = [part for found in records.values() for r in found for part in (r.key or b"", r.value)]
    assert leaks([*logs, *stored, *redis_values(connection)], true) == []

    references = [References.decode(record.value, 300) for record in records[topics.REFERENCE]]
    assert {feeder for batch in references for feeder in batch.feeder} == {"large"}
    frames = [Frame.decode(r.value) for r in records[topics.READINGS] if r.value.startswith(MAGIC)]
    noise = Readings.concatenate([frame.readings() for frame in frames]).watts - true.ravel()
    # Six standard errors of the mean size of 3,000 draws.
    assert abs(np.abs(noise).mean() - 1443) < 6 * 1443 / np.sqrt(true.size)

    # The search does find a leak, in each of the product's own encodings.
    bare = Frame(300, FIRST_STEP, frames[0].roster, true.ravel())
    assert leaks([bare.encode()], true)
    assert leaks([pack({}, {"watts": true[:, -1]})], true)
    assert leaks([json.dumps([{"watts": watts} for watts in true[:, -1].tolist()]).encode()], true)

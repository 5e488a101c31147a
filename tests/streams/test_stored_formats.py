"""What a release stored opens whole in every later one.

`stored/version-N.msgpack` holds a deployment's topics as that format wrote them. Never rewrite one.
To add the next, raise `NEWEST_VERSION` and run `python -m tests.streams.test_stored_formats`.
"""

from collections import defaultdict
from pathlib import Path

import msgspec
import pytest

from hushmeter.deployment import Deployment
from hushmeter.ids import decode_ids
from hushmeter.kafka import topics
from hushmeter.wire.frames import Frame
from hushmeter.wire.messages import decode_json
from streams.state import partials
from tests.streams.driver import START, MemoryPipeline, MemoryWorker, assert_exact

STORED = Path(__file__).with_name("stored")
NEWEST_VERSION = 2
METERS = ["a", "b", "c", "süd"]
# Into September.
STEPS = range(START + 31 * 288 - 40, START + 31 * 288 + 40)


def rows(steps):
    return [(meter, step, step % 1000) for step in steps for meter in METERS]


def store():
    """Every other step is saved, and one more is in the readings but not yet in the tables."""
    pipeline = MemoryPipeline()
    pipeline.send(rows(STEPS[:-2:2]))
    pipeline.run()
    pipeline.worker.save()
    pipeline.send(rows(STEPS[-2:-1]))
    logs = [(*place, log) for place, log in pipeline.logs.items()]
    with (STORED / f"version-{NEWEST_VERSION}.msgpack").open("xb") as file:
        file.write(msgspec.msgpack.encode([msgspec.json.encode(pipeline.deployment), logs]))


@pytest.mark.parametrize("version", range(1, NEWEST_VERSION + 1))
def test_a_stored_deployment_carries_on(version):
    deployment, logs = msgspec.msgpack.decode((STORED / f"version-{version}.msgpack").read_bytes())
    pipeline = MemoryPipeline()
    pipeline.deployment = decode_json(deployment, Deployment)
    pipeline.logs = defaultdict(list, {(topic, partition): log for topic, partition, log in logs})
    pipeline.worker = MemoryWorker(pipeline)
    assert [task.state.offset for task in pipeline.worker.shards] == [1, 1]
    assert pipeline.worker.windows.state.offset > 0

    # The stored readings stand against these wrong repeats, and the gaps between them fill.
    pipeline.send([(meter, step, -1) for meter, step, _ in rows(STEPS[::2])] + rows(STEPS[1::2]))
    pipeline.finish()
    assert pipeline.windows() == {step: (4, 4 * (step % 1000)) for step in STEPS}
    assert pipeline.bills() == {
        (meter, period): (40, sum(step % 1000 for step in steps))
        for meter in METERS
        for period, steps in (("2017-08", STEPS[:40]), ("2017-09", STEPS[40:]))
    }


def frame_rows(value):
    found = Frame.decode(value).readings()
    meters, feeders = decode_ids(found.meters), decode_ids(found.feeders)
    numbers = (found.steps.tolist(), found.watts.tolist())
    return list(zip(meters, *numbers, feeders, found.scale_w.tolist(), strict=True))


def test_release_1_may_be_killed_at_any_point(monkeypatch):
    """`version-1-writes.msgpack` is all that commit 0ab6c82 wrote for a short feed, in order.

    Its partials were cut at five cells. It saved its windows between two pieces of one frame, and
    it revised windows that it had closed by rules that have since changed.
    """
    monkeypatch.setattr(partials, "MAX_CELLS", 5)
    writes = msgspec.msgpack.decode((STORED / "version-1-writes.msgpack").read_bytes())
    frames = [write for write in writes if write[0] == topics.READINGS]
    sent = [row for *_, value in frames for row in frame_rows(value)]
    for count, (topic, _, _, key, _) in enumerate(writes, 1):
        if topic not in (topics.PARTIALS, topics.AGGREGATES) and b"manifest" not in (key or b""):
            continue
        pipeline = MemoryPipeline()
        unsent = [write for write in writes[count:] if write in frames]
        for topic, partition, pipeline.now_ms, key, value in writes[:count] + unsent:
            pipeline.append(topic, partition, value, key)
        # The second new worker restores what the first has saved.
        for most_records in (2, None):
            pipeline.worker = MemoryWorker(pipeline)
            pipeline.worker.work(most_records)
            pipeline.worker.save()
        pipeline.finish()
        assert_exact(pipeline, sent)


if __name__ == "__main__":
    store()

"""What a release stored opens whole in every later one.

`stored/version-N.msgpack` holds a deployment's topics as that format wrote them. Never rewrite one.
Add the next with `python -m tests.streams.test_stored_formats`.
"""

from collections import defaultdict
from pathlib import Path

import msgspec
import pytest

from hushmeter.deployment import FORMAT_VERSION, Deployment
from hushmeter.wire.messages import decode_json
from tests.streams.driver import START, Pipeline, Worker

STORED = Path(__file__).with_name("stored")
METERS = ["a", "b", "c", "süd"]
# Into September.
STEPS = range(START + 31 * 288 - 40, START + 31 * 288 + 40)


def rows(steps):
    return [(meter, step, step % 1000) for step in steps for meter in METERS]


def store():
    """Every other step is saved, and one more is in the readings but not yet in the tables."""
    pipeline = Pipeline()
    pipeline.send(rows(STEPS[:-2:2]))
    pipeline.run()
    pipeline.worker.save()
    pipeline.send(rows(STEPS[-2:-1]))
    logs = [(*place, log) for place, log in pipeline.logs.items()]
    with (STORED / f"version-{FORMAT_VERSION}.msgpack").open("xb") as file:
        file.write(msgspec.msgpack.encode([msgspec.json.encode(pipeline.deployment), logs]))


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_stored_deployment_carries_on(version):
    deployment, logs = msgspec.msgpack.decode((STORED / f"version-{version}.msgpack").read_bytes())
    pipeline = Pipeline()
    pipeline.deployment = decode_json(deployment, Deployment)
    pipeline.logs = defaultdict(list, {(topic, partition): log for topic, partition, log in logs})
    pipeline.worker = Worker(pipeline)
    assert [lane.state.offset for lane in pipeline.worker.shards] == [1, 1]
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


if __name__ == "__main__":
    store()

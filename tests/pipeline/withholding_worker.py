"""`hushmeter worker`, with agents that are not given some records, as after a Faust rebalance."""

import json
import os
import sys

from hushmeter_cli.main import main
from streams.worker import Worker

LAST_OFFSETS = json.loads(os.environ["LAST_OFFSETS"])
deliver = Worker.deliver


async def deliver_some(self, tp, offset, *record):
    is_last = tp.topic.endswith("readings") and offset >= LAST_OFFSETS[tp.partition]
    if not (is_last or offset % 11 in (0, 5, 6)):
        await deliver(self, tp, offset, *record)


Worker.deliver = deliver_some
sys.exit(main(["worker"]))

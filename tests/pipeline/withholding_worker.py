"""`hushmeter worker`, with agents that are not given some records, as after a Faust rebalance."""

import json
import os
import sys

from hushmeter_cli.main import main
from streams.runtime.task_manager import TaskManager

LAST_OFFSETS = json.loads(os.environ["LAST_OFFSETS"])
fold = TaskManager.fold


async def fold_some(self, message):
    tp, offset = message.tp, message.offset
    is_last = tp.topic.endswith("readings") and offset >= LAST_OFFSETS[tp.partition]
    if not (is_last or offset % 11 in (0, 5, 6)):
        await fold(self, message)


TaskManager.fold = fold_some
sys.exit(main(["worker"]))

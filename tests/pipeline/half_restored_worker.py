"""`hushmeter worker`, whose first restore gets one record of each changelog and then stalls.

The rebalance finds it in a fetch, which ends between the next restore's seek and its first read.
"""

import asyncio
import sys

from aiokafka.consumer.fetcher import Fetcher

from hushmeter_cli.main import main
from streams.runtime.faust_recovery import WholeRecovery, WholeRecoveryTables

apply_most, seek_offsets = WholeRecoveryTables.apply_most, WholeRecovery._seek_offsets
fetched_records = Fetcher.fetched_records
stalled_generation = {}


def has_rebalanced(app):
    return any(stalled != app.consumer_generation_id for stalled in stalled_generation.values())


def apply_one(self, tp, records):
    if tp.topic not in self._changelogs or has_rebalanced(self.app):
        return apply_most(self, tp, records)
    if tp in stalled_generation:
        return []
    stalled_generation[tp] = self.app.consumer_generation_id

    async def fetch_late(fetcher, *args, **options):
        Fetcher.fetched_records = fetched_records
        print("the restore has stalled", flush=True)
        while not has_rebalanced(self.app):
            await asyncio.sleep(0.05)
        await asyncio.sleep(1)
        return await fetched_records(fetcher, *args, **options)

    Fetcher.fetched_records = fetch_late
    return records[:1]


async def seek_then_pause(self, *args):
    await seek_offsets(self, *args)
    await asyncio.sleep(2 * has_rebalanced(self.app))


WholeRecoveryTables.apply_most, WholeRecovery._seek_offsets = apply_one, seek_then_pause
sys.exit(main(["worker"]))

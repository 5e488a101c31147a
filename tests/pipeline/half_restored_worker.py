"""`hushmeter worker`, whose first restore gets one record of each changelog and then stalls."""

import sys

from hushmeter_cli.main import main
from streams.runtime.faust_recovery import WholeRecoveryTables

apply_most = WholeRecoveryTables.apply_most
stalled_generation = {}


def apply_one(self, tp, records):
    generation = self.app.consumer_generation_id
    has_rebalanced = any(stalled != generation for stalled in stalled_generation.values())
    if tp.topic not in self._changelogs or has_rebalanced:
        return apply_most(self, tp, records)
    if tp in stalled_generation:
        return []
    stalled_generation[tp] = generation
    print("the restore has stalled", flush=True)
    return records[:1]


WholeRecoveryTables.apply_most = apply_one
sys.exit(main(["worker"]))

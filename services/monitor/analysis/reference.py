"""Each step's reference: the one that was sent for the asset, or else the sum of its children's."""

from typing import NamedTuple

import numpy as np

from hushmeter.wire.reference import UNKNOWN
from services.monitor.analysis.block import Block
from services.monitor.analysis.scans import Bools
from services.view.layout import Rows, Sent
from services.view.results import Floats, Int64s


class Reference(NamedTuple):
    """What measurement says of each step, as [time, asset]."""

    # The asset's load, with losses, is known; and so is the part that its homes use.
    measured: Bools
    given: Bools
    # It is the reading of the asset's own head end, and not a simulation's total or a sum.
    is_head_end: Bools
    load_w: Floats
    homes_w: Int64s
    # The most that `homes_w` may be off.
    sensor_w: Floats
    # The meters that it covers, and their digest. Either may be `UNKNOWN`.
    meters: Int64s
    digest: Int64s

    def without(self, doubted: Bools) -> "Reference":
        """The same, less the readings that are `doubted`."""
        flags = ("measured", "given", "is_head_end")
        return self._replace(**{name: getattr(self, name) & ~doubted for name in flags})


def reference_of(block: Block, facts: Rows) -> Reference:
    """The reference of each step in `block`."""
    rows, children = block.rows, block.of_children
    sent = rows["sent"] == Sent.READING
    is_head_end = sent & (rows["sent_digest"] == UNKNOWN)
    # A head end also measures whatever below it has no meters.
    unmetered_w = np.where(is_head_end, children("unmetered_w"), 0)
    less_losses_w = rows["sent_watts"] / (1 + facts["loss_factor"])
    sensor_w = np.ceil(np.abs(np.rint(less_losses_w)) * facts["sensor_error"])
    homes_w = np.rint(less_losses_w - np.nan_to_num(unmetered_w) / (1 + facts["loss_factor"]))

    whole = children("unreferenced") == 0
    counted = np.where(children("uncounted") > 0, UNKNOWN, children("covered_meters"))
    return Reference(
        measured=sent | (whole & (children("measured") > 0) & ~np.isnan(children("unmetered_w"))),
        given=np.where(sent, ~np.isnan(unmetered_w), whole & (children("referenced") > 0)),
        is_head_end=is_head_end,
        load_w=np.where(sent, rows["sent_watts"], children("load_w")),
        homes_w=np.where(sent, homes_w.astype(np.int64), children("reference_w")),
        sensor_w=np.where(sent, sensor_w, children("sensor_w")),
        meters=np.where(sent, rows["sent_meters"], counted),
        digest=np.where(sent, rows["sent_digest"], UNKNOWN),
    )

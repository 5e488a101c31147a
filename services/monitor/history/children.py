"""A parent's inputs: its own, and the sums of its children's results."""

import numpy as np

from services.monitor.analysis.block import CHILDREN, Block
from services.monitor.analysis.scans import Bools
from services.monitor.history.step_store import StepStore
from services.monitor.network import ROOT, Network
from services.view.layout import Rows, Witness
from services.view.results import Int64s

_SUMMED = ("revision", "meters", "watts", "scale_squares_w2", "closing_meters")
_CELLS_AT_ONCE = 65_536


def with_children(
    block: Block, assets: Int64s, network: Network, results: StepStore, clock: int
) -> Block:
    """`block` with what the children of `assets` add to it. It changes the block's rows.

    Past `clock` some children's windows are still to come, so there a parent has no window.
    """
    parents = [(at, one) for at, one in enumerate(assets.tolist()) if one in network.children]
    if not parents:
        return block
    rows, first = block.rows, int(block.steps[0])
    steps = range(first, max(min(int(block.steps[-1]), clock) + 1, first))
    # The workers sum the fleet's windows, and count a home once even if it changes feeder.
    summed = [at for at, parent in parents if parent != ROOT]
    for name in _SUMMED:
        rows[name][len(steps) :, summed] = 0
    sums = np.zeros(rows.shape, CHILDREN)
    sums["summed"][:, summed] = True
    # No child's head end covers a parent's own meters.
    for name in ("unreferenced", "unwitnessed"):
        sums[name][:, summed] = rows["revision"][:, summed] > 0

    children = np.concatenate([network.children[parent] for _, parent in parents])
    counts = [len(network.children[parent]) for _, parent in parents]
    places = np.repeat([at for at, _ in parents], counts)
    size = _CELLS_AT_ONCE // max(len(steps), 1)
    for start in range(0, len(children) if steps else 0, size):
        some = slice(start, start + size)
        found = results.read(children[some], steps)
        is_listed = network.facts["is_listed"][children[some]]
        _add(rows[: len(steps)], sums[: len(steps)], found, places[some], is_listed)
    return block._replace(children=sums)


def _add(rows: Rows, sums: Rows, children: Rows, places: Int64s, is_listed: Bools) -> None:
    """Add each child's results to the column of `rows` and `sums` that `places` gives."""
    at, starts = np.unique(places, return_index=True)

    def total(values: np.ndarray) -> np.ndarray:
        wide = np.float64 if values.dtype.kind == "f" else np.int64
        return np.add.reduceat(values, starts, axis=1, dtype=wide)

    summed = sums["summed"][:, at]
    if summed.any():
        for name in _SUMMED:
            rows[name][:, at] += total(children[name]) * summed
        largest_w = np.maximum.reduceat(children["max_scale_w"], starts, axis=1) * summed
        rows["max_scale_w"][:, at] = np.maximum(rows["max_scale_w"][:, at], largest_w)
    rows["retired"][:, at] += total(children["retired"])

    has_homes = (children["total_meters"] > 0) | (children["unpowered_meters"] > 0)
    referenced = children["referenced"] & has_homes
    # A parent's count is of all its homes, as a head end's is, with power or without.
    powered = children["covered_meters"] * (children["total_meters"] > 0)
    # An id that neither the register nor any meter knows is probably a head end's, mistyped.
    is_real = has_homes | is_listed
    terms = {
        "total_meters": children["total_meters"],
        "unpowered_meters": children["unpowered_meters"],
        "unmetered_w": np.where(is_real, children["unmetered_w"], 0),
        "referenced": referenced,
        "unreferenced": has_homes & ~referenced,
        "uncounted": referenced & ~children["counted"],
        "covered_meters": (powered + children["unpowered_meters"]) * referenced,
        "reference_w": children["reference_w"] * referenced,
        "sensor_w": children["sensor_w"] * referenced,
        "load_w": children["load_w"] * is_real,
        "load_band_w": children["load_band_w"] * is_real,
        "unwitnessed": has_homes & (children["witness"] == Witness.NOTHING),
        "measured": is_real & (children["witness"] == Witness.REFERENCE),
    }
    for name, values in terms.items():
        sums[name][:, at] += total(values)

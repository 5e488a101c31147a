"""Sums of true readings: the feeder totals that are published, and the bills that are not."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hushmeter.ids import FLEET, Ids, decode_ids, digest_of, distinct_ids, hash_ids
from hushmeter.limits import MIN_REFERENCE_METERS
from hushmeter.wire.messages import Int64s
from hushmeter.wire.reference import UNKNOWN, References
from producers.recording import Block
from producers.simulation.field import FieldNetwork


class FeederTotals:
    """The source of a fixed fleet's references."""

    def __init__(self, meters: Ids, feeders: Ids, interval_s: int) -> None:
        self._interval_s = interval_s
        names, index = distinct_ids(feeders)
        self.names = decode_ids(names)
        self._order = None if (np.diff(index) >= 0).all() else np.argsort(index, kind="stable")
        self._starts = np.searchsorted(np.sort(index), np.arange(len(names)))
        self._digests = digest_of(hash_ids(meters))
        self._all_meters = self._sum(np.ones((1, len(meters)), np.int8))
        self._all_digests = self._sum(self._digests[None])

    def references(
        self,
        block: Block,
        unmetered_w: Int64s | int = 0,
        moved_meters: Int64s | int = 0,
        min_meters: int = MIN_REFERENCE_METERS,
        network: FieldNetwork | None = None,
    ) -> References:
        """The totals of the feeders, and of the fleet, wherever one may be published.

        `unmetered_w` and `moved_meters` are added, as [step, feeder]. With a `network` the
        totals are those of head-end meters, which have no digest and none for the fleet.
        """
        watts = self._sum(block.watts) + unmetered_w
        if block.present is None:
            meters = np.broadcast_to(self._all_meters, watts.shape)
            digests = np.broadcast_to(self._all_digests, watts.shape)
        else:
            meters, digests = self._sum(block.present), self._sum(block.present * self._digests)
        allowed = meters >= min_meters
        meters = meters + moved_meters
        # The fleet's total less the published feeders' would give away a small feeder's.
        fleet_allowed = (allowed | (meters == 0)).all(axis=1) & allowed.any(axis=1)
        if network:
            watts = network.head_end_w(block.first_step, watts)
            fleet_allowed[:] = False
        rows, columns = np.nonzero(np.column_stack([allowed, fleet_allowed]))
        watts, meters, digests = (
            np.column_stack([sums, sums.sum(axis=1)])[rows, columns]
            for sums in (watts, meters, digests)
        )
        names = np.array([*self.names, FLEET], dtype=object)[columns].tolist()
        time_s = (block.first_step + rows) * self._interval_s
        if network:
            unknown = np.full(len(names), UNKNOWN)
            counts = meters if network.traits.count else unknown
            return References(names, time_s, watts, counts, unknown)
        return References(names, time_s, watts, meters, digests & 0xFFFFFFFF)

    def _sum(self, values: NDArray[Any]) -> Int64s:
        grouped = values if self._order is None else values.take(self._order, axis=1)
        return np.add.reduceat(grouped, self._starts, axis=1, dtype=np.int64)

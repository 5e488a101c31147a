"""A simulated or replayed fleet's settlements, sent as each billing period ends."""

import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.ids import Ids
from hushmeter.privacy.settlement import Least, SettlementSums
from hushmeter.tariff.history import TariffHistory
from hushmeter.wire.settlement import Settlements
from producers.recording import Block
from producers.simulation.field import FieldNetwork


class Settler:
    """The settling side of a fleet's meters, which sums readings whether or not they arrive.

    `scale_w` is the noise on each sum, or 0 for exact sums. With `to_the_end`, the period in which
    the feed ends is settled as far as it has come.
    """

    def __init__(
        self,
        meters: Ids,
        key: bytes,
        scale_w: int,
        least: Least,
        deployment: Deployment,
        tariffs: TariffHistory,
        network: FieldNetwork | None,
        to_the_end: bool,
    ) -> None:
        self._meters, self._key, self._scale_w = meters, key, scale_w
        self._interval_s = deployment.interval_s
        self._network = network
        self._to_the_end = to_the_end
        self._sums = SettlementSums(
            meters,
            deployment.interval_s,
            deployment.timezone,
            deployment.billing_day,
            tariffs,
            least=least,
        )
        self._until_s = 0

    def add(self, block: Block) -> list[Settlements]:
        """Sum a block of true readings, and settle the periods that end within it."""
        self._sums.add(block.first_step, block.watts, block.present)
        self._until_s = (block.first_step + len(block.watts)) * self._interval_s
        return self._release(partial=False)

    def finish(self) -> list[Settlements]:
        """What is settled because the feed has ended."""
        return self._release(partial=self._to_the_end)

    def _release(self, partial: bool) -> list[Settlements]:
        released = self._sums.release(self._key, self._scale_w, self._until_s, partial=partial)
        return [alive for alive in map(self._of_living_meters, released) if len(alive)]

    def _of_living_meters(self, settlements: Settlements) -> Settlements:
        if self._network is None:
            return settlements
        dead = self._meters[~self._network.alive(settlements.end_s // self._interval_s - 1)]
        return settlements.take(~np.isin(settlements.meters, dead))

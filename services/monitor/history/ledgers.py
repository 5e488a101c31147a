"""Every asset's ledger for each billing period, in memory and in the view."""

import numpy as np

from services.monitor.analysis.ledger import LEDGER
from services.monitor.history.step_store import grown, read_rows, write_rows
from services.monitor.io.redis_writer import RedisWriter
from services.monitor.network import Network
from services.view.layout import Rows, opaque
from services.view.results import Int64s


class Ledgers:
    """The ledgers, by period. Whoever has used the `changed` periods empties that set."""

    def __init__(self, redis: RedisWriter, network: Network) -> None:
        self._redis, self._network = redis, network
        self._by_period: dict[str, Rows] = {}
        self.changed: set[str] = set()

    def of(self, period: str) -> Rows:
        """A row for each asset."""
        if (rows := self._by_period.get(period)) is None:
            rows = read_rows(self._redis, self._redis.keys.ledgers(period), LEDGER)
        self._by_period[period] = rows = grown(rows, len(self._network))
        return rows[: len(self._network)]

    def keep(self, period: str, assets: Int64s, ledgers: Rows) -> None:
        """Store these assets' ledgers, which reach as far into the period as their inputs do."""
        rows = self.of(period)
        opaque(rows)[assets] = opaque(ledgers)
        write_rows(self._redis, self._redis.keys.ledgers(period), rows, np.sort(assets))
        self.changed.add(period)

"""Keeps the balances up to date, a page at a time, since a large fleet's take seconds."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from hushmeter.deployment import Deployment
from hushmeter.wire.energy_page import EnergyPage
from services.monitor.balance.homes import HOMES, add_homes, add_up_the_tree
from services.monitor.balance.reckoning import reckon
from services.monitor.history.replay import Replay
from services.monitor.history.step_store import grown
from services.monitor.io.redis_writer import RedisWriter
from services.monitor.network import ROOT, Network
from services.view.layout import Rows

# Of the false-alarm budget.
_BUDGET_SHARE = 0.2


class BalanceKeeper:
    """The balances of all assets, as `by_period` and in the view."""

    def __init__(
        self,
        redis: RedisWriter,
        network: Network,
        replay: Replay,
        deployment: Deployment,
        false_alarm_budget: float,
    ) -> None:
        self._redis, self._network, self._replay = redis, network, replay
        self._deployment = deployment
        self._sure_sds = -float(ndtri(_BUDGET_SHARE * false_alarm_budget))
        self.by_period: dict[str, Rows] = {}
        # The periods to work out again, in the order in which they will be.
        self._due = dict.fromkeys(
            sorted(p.decode() for p in redis.read("smembers", redis.keys.periods))
        )
        self._unseen = set(self._due)
        self._work: Iterator[None] | None = None

    @property
    def periods_due(self) -> int:
        """How many periods' balances are out of date."""
        return len(self._due) + (self._work is not None)

    def note(self, periods: set[str]) -> None:
        """Note that these periods' ledgers or pages have changed, and empty the set."""
        self._due |= dict.fromkeys(sorted(periods))
        periods.clear()

    def work(self) -> bool:
        """Do a little of what is due, from committed pages. Returns whether there is news."""
        if self._work is None:
            del self._due[period := next(iter(self._due))]
            self._work = self._work_out(period)
        for _ in self._work:
            return False
        self._work = None
        return not self._unseen

    def judged(self) -> dict[str, Rows]:
        """The periods that have ended or been settled, oldest first."""
        return {
            period: rows
            for period, rows in sorted(self.by_period.items())
            if rows["settled"][ROOT]
            or self._replay.clock + 1 >= self._deployment.period_steps(period).stop
        }

    def _work_out(self, period: str) -> Iterator[None]:
        network, deployment, redis = self._network, self._deployment, self._redis
        stop = min(deployment.period_steps(period).stop, self._replay.clock + 1)
        homes, has_feeders = np.zeros(0, HOMES), False
        for place in redis.read("hkeys", redis.keys.pages(period)):
            # A page may go while this waits for its turn. The period is then due again.
            if (data := redis.read("hget", redis.keys.pages(period), place)) is None:
                continue
            page = EnergyPage.decode(data)
            if not (has_feeders := page.feeders is not None):
                break
            homes = grown(homes, len(network))
            add_homes(homes, page, network, deployment, stop)
            yield
        self._unseen.discard(period)
        # Pages from before release 3 do not say where their meters are.
        if not has_feeders:
            self.by_period.pop(period, None)
            redis.write("DEL", redis.keys.balances(period))
            return
        homes = grown(homes, len(network))[: len(network)]
        add_up_the_tree(homes, network)
        ledgers, interval_s = self._replay.ledgers.of(period), deployment.interval_s
        rows = reckon(ledgers, homes, network, stop, interval_s, self._sure_sds)
        self.by_period[period] = rows
        redis.write("SET", redis.keys.balances(period), rows.tobytes())
        shown = max(self.judged(), default=min(self.by_period))
        self._replay.summaries.note_balances(shown, self.by_period[shown])

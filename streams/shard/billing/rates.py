"""The tariff as one shard knows it, and the rates of each period that it has open.

A shard never refuses terms and never moves what it has summed: a reading gets the rate that is in
force when its record is folded. So a replay gives the same sums, even after a race between new
terms and readings, and partitions need not agree on who came first.
"""

from typing import Any, NamedTuple

import msgspec
import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.tariff.calendar import RateCalendar
from hushmeter.tariff.history import Rate, TariffHistory, TariffTerms
from hushmeter.wire.messages import Int64s
from streams.state.blocks import Blocks

_BLOCK = "terms"


class OpenPeriod(NamedTuple):
    """A billing period that can still change."""

    name: str
    steps: range
    calendar: RateCalendar
    # Each step's interval price, if any step has one.
    price_units: Int64s | None


class _Stored(msgspec.Struct):
    terms: list[TariffTerms]
    # The order of a period's rates depends on when each of the terms arrived.
    rates: dict[str, tuple[Rate, ...]]


class ShardRates:
    """One shard's open periods, each with its calendar of rates."""

    def __init__(self, blocks: Blocks, deployment: Deployment, periods: set[str]) -> None:
        self._blocks, self._deployment = blocks, deployment
        stored = _Stored([], {})
        if (held := blocks.get(_BLOCK)) is not None:
            stored = msgspec.json.decode(held["json"].tobytes(), type=_Stored)
        self._history = TariffHistory(deployment.tariff, stored.terms)
        self._open = {name: self._resolve(name, stored.rates.get(name, ())) for name in periods}

    @property
    def periods(self) -> list[OpenPeriod]:
        """The open periods, oldest first."""
        return [self._open[name] for name in sorted(self._open)]

    def period_at(self, step: int) -> OpenPeriod:
        """The period of a step, which is opened if need be."""
        for period in self._open.values():
            if step in period.steps:
                return period
        name = self._deployment.period_of(step * self._deployment.interval_s)
        self._open[name] = self._resolve(name, ())
        self._store()
        return self._open[name]

    def add(self, terms: TariffTerms) -> dict[str, int]:
        """Take new terms. Returns the first step that they reprice in each open period."""
        repriced: dict[str, int] = {}
        if not self._history.add(terms):
            return repriced
        for old in self.periods:
            if old.steps.stop * self._deployment.interval_s > terms.from_s:
                new = self._open[old.name] = self._resolve(old.name, old.calendar.rates)
                steps = np.arange(old.steps.start, old.steps.stop)
                changed: Any = old.calendar.rows_at(steps) != new.calendar.rows_at(steps)
                if old.price_units is not None and new.price_units is not None:
                    changed |= old.price_units != new.price_units
                if changed.any():
                    repriced[old.name] = int(steps[changed][0])
        self._store()
        return repriced

    def close(self, period: OpenPeriod) -> None:
        """Forget a period that is final, and the terms that no later one needs."""
        del self._open[period.name]
        self._history.forget_before(period.steps.stop * self._deployment.interval_s)
        self._store()

    def _resolve(self, name: str, known: tuple[Rate, ...]) -> OpenPeriod:
        deployment, steps = self._deployment, self._deployment.period_steps(name)
        calendar, units = RateCalendar.of(self._history, deployment, name, known), None
        if any(rate.by_interval for rate in calendar.rates):
            times_s = np.arange(steps.start, steps.stop) * deployment.interval_s
            rated = self._history.rates_at(times_s, deployment.timezone, (), deployment.interval_s)
            units = rated.price_units
        return OpenPeriod(name, steps, calendar, units)

    def _store(self) -> None:
        if self._history.terms:
            rates = {period.name: period.calendar.rates for period in self.periods}
            data = msgspec.json.encode(_Stored(self._history.terms, rates))
            self._blocks.put(_BLOCK, {"json": np.frombuffer(data, np.uint8)})

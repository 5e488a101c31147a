"""Each asset's summary and forecast, and its place in the tree and in each ranking."""

import math
from collections.abc import Callable, Iterable

import msgspec
import numpy as np

from hushmeter.estimate.forecast import Forecaster
from hushmeter.estimate.peak import BAND_SDS
from hushmeter.units import DAY_S
from services.monitor.history.step_store import grown, read_rows, write_rows
from services.monitor.io.redis_writer import RedisWriter
from services.monitor.network import ROOT, Network
from services.view.layout import (
    FORECAST,
    FORECAST_POINTS,
    FORECAST_SPACING_S,
    STANDING,
    SUMMARY,
    Rows,
    copied,
    opaque,
)
from services.view.results import ORDERS, Floats, Int64s, Place

# Each step of severity outranks any error. A score is rounded, so that it seldom needs writing.
_SEVERITY_SCORE, _SCORE_DIGITS = 1e6, 3
# An asset with no rating comes after all that have one.
_UNRATED_SCORE = 1.0
_HOUR_S = 3600


class Summaries:
    """The summary of every asset in `network`, as `rows`. The view reads each one by its id."""

    def __init__(
        self, redis: RedisWriter, network: Network, forecaster: Forecaster, interval_s: int
    ) -> None:
        self._redis, self._network = redis, network
        self._forecaster, self._interval_s = forecaster, interval_s
        self.rows: Rows = grown(read_rows(redis, redis.keys.summaries, SUMMARY), len(network))
        self._scores: Floats = np.full((len(network), len(ORDERS)), np.nan)
        self._severities: Int64s = np.zeros(len(network), np.int64)
        self._updated: list[Int64s] = []
        self._placed = 0

    def update(self, assets: Int64s, states: Rows, steps: int) -> None:
        """Take the states at the end of these assets' histories, after evaluating `steps` steps."""
        self._make_room()
        hours = states["standing"]["load_step"] * self._interval_s // _HOUR_S
        before = self.rows["standing"]["load_step"][assets] * self._interval_s // _HOUR_S
        is_due = (hours != before) | (steps * self._interval_s > _HOUR_S)
        is_due &= self._forecaster.is_ready(states["forecast"])
        for hour in np.unique(hours[is_due & (hours > 0)]).tolist():
            some = np.flatnonzero(is_due & (hours == hour))
            self._forecast(assets[some], copied(states["forecast"], some), hour * _HOUR_S)
        opaque(self.rows["standing"])[assets] = opaque(states["standing"].view(STANDING))
        self.rows["rating_w"][assets] = 1000 * self._network.facts["rating_kw"][assets]
        self._updated.append(assets)

    def rank(self, names: Iterable[str], severity_of: Callable[[str], int]) -> None:
        """Note that what is firing on these assets has changed."""
        self._make_room()
        for name in names:
            if (asset := self._network.number(name)) is not None:
                self._severities[asset] = severity_of(name)
                self._updated.append(np.array([asset]))

    def note_balances(self, period: str, balances: Rows) -> None:
        """Take the assets' `BALANCE` rows for the period that the lists show."""
        self._make_room()
        rows, is_known = self.rows[: len(balances)], ~np.isnan(balances["unaccounted_kwh"])
        shown = {name: np.nan_to_num(balances[name]) for name in ("unaccounted_kwh", "margin_kwh")}
        for name, values in (
            shown | {"balance_period": np.where(is_known, period.encode(), b"")}
        ).items():
            self._updated.append(np.flatnonzero(rows[name] != values))
            rows[name] = values

    def note_moved(self) -> None:
        """Note that the tree has changed."""
        self._placed = 0

    def save(self) -> list[str]:
        """Write what has changed. Returns the ids of the assets that were updated."""
        self._save_places()
        assets = np.unique(np.concatenate([np.empty(0, np.int64), *self._updated]))
        assets, self._updated = assets[self.rows["standing"]["step"][assets] > 0], []
        rows, keys = copied(self.rows, assets), self._redis.keys
        names = list(map(self._network.names.__getitem__, assets.tolist()))
        write_rows(self._redis, keys.summaries, self.rows, assets)
        scores = self._scores_of(rows, self._severities[assets])
        for order, new, old in zip(ORDERS, scores.T, self._scores[assets].T, strict=True):
            moved = np.flatnonzero(new != old).tolist()
            pairs = zip(map(str, new[moved].tolist()), map(names.__getitem__, moved), strict=True)
            self._redis.write_many(["ZADD", keys.ranking(order)], [w for p in pairs for w in p])
        self._scores[assets] = scores
        return names

    def _forecast(self, assets: Int64s, states: Rows, start_s: int) -> None:
        """Forecasts are made once an hour, and reach that much more than a day ahead."""
        times_s = start_s + FORECAST_SPACING_S * np.arange(FORECAST_POINTS)
        load_w, sd_w = self._forecaster.predict(states, times_s)
        rows = np.zeros(len(assets), FORECAST)
        rows["start_s"], rows["loss_factor"] = start_s, self._network.facts["loss_factor"][assets]
        rows["load_w"], rows["band_w"] = load_w.T, BAND_SDS * sd_w.T
        names = list(map(self._network.names.__getitem__, assets.tolist()))
        ends = (FORECAST.itemsize * np.arange(1, len(assets) + 1)).tolist()
        self._redis.write_pieces("HSET", names, rows.tobytes(), ends, self._redis.keys.forecasts)
        coming = np.flatnonzero(
            (times_s >= start_s + _HOUR_S) & (times_s < start_s + _HOUR_S + DAY_S)
        )
        peaks = coming[np.abs(load_w[coming]).argmax(axis=0)]
        self.rows["peak_w"][assets] = load_w[peaks, np.arange(len(assets))]
        self.rows["peak_time_s"][assets] = times_s[peaks]

    def _scores_of(self, rows: Rows, severities: Int64s) -> Floats:
        """A column for each of `ORDERS`. The lowest comes first, and equal ones go by id."""
        latest = rows["standing"]["latest"]
        error = latest["period_max_abs_error_w"] / np.maximum(latest["threshold_w"], 1)
        by_order = {
            "alerts": -_SEVERITY_SCORE * severities - np.minimum(error, _SEVERITY_SCORE / 2),
            "loading": _by_loading(rows["standing"]["load_w"], rows["rating_w"]),
            "peak": _by_loading(rows["peak_w"], rows["rating_w"]),
            "unaccounted": np.where(
                rows["balance_period"] == b"", np.inf, rows["margin_kwh"] - rows["unaccounted_kwh"]
            ),
        }
        return np.stack([by_order[order] for order in ORDERS], axis=1).round(_SCORE_DIGITS)

    def _save_places(self) -> None:
        network, new = self._network, np.arange(self._placed, len(self._network))
        self._placed = len(network)
        words: list[str] = []
        for asset in np.union1d(new, network.parents[new]).tolist():
            parent = None if asset == ROOT else network.names[network.parents[asset]]
            place = Place(asset, parent, len(network.children.get(asset, ())))
            words += network.names[asset], msgspec.json.encode(place).decode()
        self._redis.write_many(["HSET", self._redis.keys.places], words)

    def _make_room(self) -> None:
        count = len(self._network)
        self.rows, self._severities = grown(self.rows, count), grown(self._severities, count)
        self._scores = grown(self._scores, count, math.nan)


def _by_loading(load_w: Int64s, rating_w: Floats) -> Floats:
    return np.where(
        np.isfinite(rating_w), -np.abs(load_w) / np.maximum(rating_w, 1), _UNRATED_SCORE
    )

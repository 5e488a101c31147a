"""Settlement in the home: true readings are summed over a billing period and released once.

Bands and signs split the readings, so a change of b in the readings moves the sums by at most b in
all. Discrete Laplace noise of scale b/εₛ on each sum therefore costs εₛ, on top of the readings' ε.
Each period's own sums are released, never a running total, which would spend εₛ on one event again
in every later period.
"""

import hmac
import logging
import math
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray

from hushmeter.errors import InputError
from hushmeter.ids import Ids, hash_ids
from hushmeter.limits import MAX_SCALE_W
from hushmeter.periods import check_billing_day, period_of, period_steps
from hushmeter.privacy.mechanism import Mechanism, Privacy
from hushmeter.tariff.history import TariffHistory
from hushmeter.tariff.model import Tariff
from hushmeter.wire.settlement import Settlements, band_check

_log = logging.getLogger(__name__)

_NOT_ADDED = -1
# What the home knows of a step's reading: that it was spread over a gap, or is itself a guess.
_SPREAD, _DOUBTED = 1, 2
# Unless the home says otherwise, an exact sum covers at least this many readings, and this long.
_LEAST_READINGS, _LEAST_S = 6, 2 * 3600


class Least(NamedTuple):
    """The fewest readings in an exact sum, and the scale of the noise on a total of fewer."""

    readings: int
    scale_w: int


@dataclass(frozen=True)
class Settle:
    """A home's choice of how to settle: with a privacy loss of `epsilon`, or exactly if None."""

    epsilon: float | None = None
    # The fewest readings that an exact sum may cover, if not the default.
    least_readings: int | None = None

    @classmethod
    def parse(cls, choice: str | float) -> "Settle":
        """The choice in `exact`, or in a number above zero."""
        if isinstance(choice, str) and choice.strip().lower() == "exact":
            return cls()
        try:
            epsilon = math.nan if isinstance(choice, bool) else float(choice)
        except (TypeError, ValueError):
            epsilon = math.nan
        if not 0 < epsilon < math.inf:
            raise InputError(f"settle with 'exact', or an ε above zero like 0.07, not {choice!r}")
        return cls(epsilon)

    def scale_w(self, privacy: Privacy) -> int:
        """The scale b/εₛ of the noise on each sum, or 0 if the sums are exact."""
        if self.epsilon is None:
            return 0
        try:
            return Privacy(self.epsilon, privacy.adjacency_kw).scale_w
        except InputError:
            least = 1000 * privacy.adjacency_kw / MAX_SCALE_W
            raise InputError(f"with this b, a settlement's ε must be at least {least:g}") from None

    def least(self, privacy: Privacy, interval_s: int) -> Least:
        """What keeps an exact sum from giving away a reading."""
        readings = self.least_readings
        if readings is None:
            readings = max(_LEAST_READINGS, _LEAST_S // interval_s)
        if isinstance(readings, bool) or not isinstance(readings, int) or readings < 1:
            raise InputError("the least size of an exact sum is a whole number of readings, from 1")
        return Least(readings, privacy.scale_w)


def noisy_epsilon(privacy: Privacy, settle: Settle | None) -> float:
    """The εₛ at which to show noisy settlement beside the other modes: that chosen, else ε/10."""
    return (settle.epsilon if settle else None) or privacy.epsilon / 10


def guarantee(privacy: Privacy, settle: Settle | None) -> str:
    """One sentence that states what a home with these choices is promised."""
    epsilon = privacy.epsilon
    pairs = f"any two histories whose readings differ by at most {privacy.adjacency_kw:g} kW in all"
    if settle is None:
        return f"The noisy readings protect {pairs}, at ε = {epsilon:.3g}."
    if settle.epsilon is None:
        return (
            "Each period's import and export by band leave the home exactly; beyond those totals, "
            f"{pairs} and that have the same totals are protected at ε = {epsilon:.3g}."
        )
    return (
        f"The noisy readings and settlements together protect {pairs}, "
        f"at ε = {epsilon:.3g} + {settle.epsilon:.3g} = {epsilon + settle.epsilon:.3g}."
    )


@dataclass
class _OpenPeriod:
    """The true sums of a period that has not been released."""

    bands: list[str]
    # For each step of the period, its place in `bands`, or `_NOT_ADDED`.
    band_of_step: NDArray[np.int16]
    readings: NDArray[np.int64]
    # Σ watts by band, then import or export, then meter.
    sums: NDArray[np.int64]
    # For each step: 0, `_SPREAD` or `_DOUBTED`.
    guesses: NDArray[np.int8]


class _Saved(msgspec.Struct):
    version: int
    settings: tuple[int, str, int, int]
    since_step: int | None
    released: list[str]
    # Each open period's bands, then the bytes of its three arrays.
    periods: dict[str, tuple[list[str], bytes, bytes, bytes]]
    guesses: dict[str, bytes] = {}


class SettlementSums:
    """The true import and export of a fixed list of meters, by period and band.

    With no `tariff` there are only totals. `saved` is what `save` returned earlier. It is not safe
    for two threads at once.
    """

    def __init__(
        self,
        meters: Ids,
        interval_s: int,
        timezone: str = "UTC",
        billing_day: int = 1,
        tariff: Tariff | TariffHistory | None = None,
        saved: bytes | None = None,
        least: Least | None = None,
    ) -> None:
        self._least = least or Least(1, 0)
        # The steps that no settlement may hold, since another does.
        self._barred: list[range] = []
        self._meters, self._interval_s, self._zone = meters, interval_s, timezone
        self._billing_day = check_billing_day(billing_day)
        self._history = tariff if isinstance(tariff, TariffHistory) else TariffHistory(tariff)
        self._settings = (interval_s, timezone, billing_day, int(hash_ids(meters).sum()))
        # The first step that was ever added. Nothing is known of the time before it.
        self._since_step: int | None = None
        self._released: set[str] = set()
        self._open: dict[str, _OpenPeriod] = {}
        if saved is not None:
            self._restore(saved)

    def add(
        self, first_step: int, watts: ArrayLike, present: NDArray[np.bool_] | None = None
    ) -> None:
        """Sum whole `watts`, with a row for each step from `first_step` and a column a meter.

        `present` says which of them are readings. The first row for a step stands, as the first
        noisy reading does, and a period that has been released takes no more.
        """
        true = np.asarray(watts)
        if true.dtype.kind != "i" or true.shape[1:] != self._meters.shape:
            raise InputError("readings are whole watts, with a column for each meter")
        row = 0
        while row < len(true):
            step = first_step + row
            name = period_of(step * self._interval_s, self._zone, self._billing_day)
            rows = slice(row, self._steps_of(name).stop - first_step)
            if name not in self._released:
                self._add(name, step, true[rows], None if present is None else present[rows])
            row = rows.stop

    def bar(self, spans_s: Iterable[tuple[int, int]]) -> None:
        """Keep these starts and ends out of every settlement, as those of earlier ones."""
        step_s = self._interval_s
        self._barred = [range(start_s // step_s, -(-end_s // step_s)) for start_s, end_s in spans_s]

    def note_guess(self, start_s: int, end_s: int, is_doubted: bool) -> None:
        """Note that the energy of a span was spread evenly, or with `is_doubted` is not known."""
        steps = range(start_s // self._interval_s, -(-end_s // self._interval_s))
        names = {period_of(s * self._interval_s, self._zone, self._billing_day) for s in steps}
        for name in names - self._released:
            first, guesses = self._steps_of(name).start, self._period(name).guesses
            own = guesses[max(steps.start - first, 0) : steps.stop - first]
            # Across the end of a period, even the totals are a guess.
            np.maximum(own, _DOUBTED if is_doubted or len(names) > 1 else _SPREAD, out=own)

    def release(
        self, key: bytes, scale_w: ArrayLike, until_s: int, *, partial: bool = False
    ) -> list[Settlements]:
        """Settle, once, each period that has ended by `until_s`. Keep the result to send it again.

        `scale_w` is `Settle.scale_w`, for all meters or for each. With `partial`, the period that
        `until_s` is in is settled as far as it has come. A meter with no reading is left out.
        """
        until_step, released = until_s // self._interval_s, []
        scales = np.broadcast_to(scale_w, self._meters.shape).astype(np.int64)
        for name in sorted(self._open):
            steps = self._steps_of(name)
            if steps.stop <= until_step or (partial and steps.start < until_step):
                released += self._settle(name, until_step, key, scales)
                self._released.add(name)
                del self._open[name]
        return [settlements for settlements in released if len(settlements)]

    def save(self) -> bytes:
        """The whole state. It holds true sums, so it must stay in the home."""
        periods = {
            name: (p.bands, _bytes(p.band_of_step), _bytes(p.readings), _bytes(p.sums))
            for name, p in self._open.items()
        }
        guesses = {name: p.guesses.tobytes() for name, p in self._open.items() if p.guesses.any()}
        released = sorted(self._released)
        saved = _Saved(1, self._settings, self._since_step, released, periods, guesses)
        return zlib.compress(msgspec.msgpack.encode(saved), level=1)

    def _restore(self, data: bytes) -> None:
        try:
            saved = msgspec.msgpack.decode(zlib.decompress(data), type=_Saved)
        except (zlib.error, msgspec.DecodeError):
            raise InputError("the saved settlement sums are damaged") from None
        if saved.version != 1:
            raise InputError("the saved settlement sums need a newer hushmeter")
        if saved.settings != self._settings:
            interval_s, zone, day, _ = saved.settings
            raise InputError(
                "the saved settlement sums are for another meter id or other settings: "
                f"an interval of {interval_s} s, the zone {zone} and billing day {day}"
            )
        self._since_step, self._released = saved.since_step, set(saved.released)
        for name, (bands, band_of_step, readings, sums) in saved.periods.items():
            self._open[name] = _OpenPeriod(
                bands,
                np.frombuffer(band_of_step, "<i2").copy(),
                np.frombuffer(readings, "<i8").copy(),
                np.frombuffer(sums, "<i8").reshape(len(bands), 2, len(self._meters)).copy(),
                np.frombuffer(saved.guesses.get(name, bytes(len(band_of_step) // 2)), "i1").copy(),
            )

    def _steps_of(self, name: str) -> range:
        return period_steps(name, self._zone, self._interval_s, self._billing_day)

    def _period(self, name: str) -> _OpenPeriod:
        if name not in self._open:
            steps, meters = len(self._steps_of(name)), len(self._meters)
            unseen, sure = np.full(steps, _NOT_ADDED, np.int16), np.zeros(steps, np.int8)
            zeros = np.zeros(meters, np.int64), np.zeros((0, 2, meters), np.int64)
            self._open[name] = _OpenPeriod([], unseen, *zeros, sure)
        return self._open[name]

    def _is_barred(self, steps: NDArray[np.intp]) -> NDArray[np.bool_]:
        barred = np.zeros(len(steps), bool)
        for span in self._barred:
            barred |= (span.start <= steps) & (steps < span.stop)
        return barred

    def _add(
        self, name: str, step: int, watts: NDArray[Any], present: NDArray[np.bool_] | None
    ) -> None:
        period, steps = self._period(name), step + np.arange(len(watts))
        self._since_step = min(step, self._since_step or step)
        new, bands = self._give_bands(name, steps[~self._is_barred(steps)])
        new -= step
        period.readings += len(new) if present is None else present[new].sum(axis=0)
        for band in np.unique(bands).tolist():
            rows = new[bands == band]
            chosen = watts[rows] if present is None else watts[rows] * present[rows]
            imported = np.maximum(chosen, 0).sum(axis=0, dtype=np.int64)
            period.sums[band] += imported, imported - chosen.sum(axis=0, dtype=np.int64)

    def _give_bands(
        self, name: str, steps: NDArray[np.intp]
    ) -> tuple[NDArray[np.intp], NDArray[np.int16]]:
        """Fix the band of the `steps` that have none yet. Returns those, and their bands."""
        period, first = self._open[name], self._steps_of(name).start
        new = steps[period.band_of_step[steps - first] == _NOT_ADDED]
        rates, index, _ = self._history.rates_at(new * self._interval_s, self._zone)
        for place in np.unique(index).tolist():
            if (band := rates[place].band) not in period.bands:
                period.bands.append(band)
                period.sums = np.pad(period.sums, ((0, 1), (0, 0), (0, 0)))
            period.band_of_step[new[index == place] - first] = period.bands.index(band)
        return new, period.band_of_step[new - first]

    def _span(self, name: str, added: NDArray[np.intp], until_step: int) -> range:
        """The steps that a settlement of the `added` ones vouches for."""
        steps, first, last = self._steps_of(name), int(added[0]), int(added[-1])
        earlier = (span.stop for span in self._barred if span.stop <= first)
        later = (span.start for span in self._barred if span.start > last)
        return range(
            max(steps.start, self._since_step or 0, *earlier),
            min(steps.stop, max(until_step, last + 1), *later),
        )

    def _settle(
        self, name: str, until_step: int, key: bytes, scales: NDArray[np.int64]
    ) -> list[Settlements]:
        period, first = self._open[name], self._steps_of(name).start
        added = first + np.flatnonzero(period.band_of_step != _NOT_ADDED)
        if self._is_barred(added).any():
            _log.warning("%s is not settled, since part of it is in another settlement", name)
        if not len(added) or self._is_barred(added).any():
            return []
        sizes = np.bincount(period.band_of_step[added - first])
        guesses = period.guesses[added - first]
        span = self._span(name, added, until_step)
        self._give_bands(name, np.arange(span.start, span.stop))
        bands: tuple[str, ...] = ("",)
        check, sums = None, period.sums.sum(axis=0, keepdims=True)
        if len(period.bands) > 1 and not self._must_merge(name, sizes, scales):
            spanned = period.band_of_step[span.start - first : span.stop - first]
            bands, check = tuple(period.bands), band_check(period.bands, spanned)
            sums = period.sums.copy()
        scales = self._noise_short_totals(name, period.readings, scales)
        start_s, end_s = span.start * self._interval_s, span.stop * self._interval_s
        noisy = np.flatnonzero(scales)
        for band, sign in np.ndindex(len(bands) if len(noisy) else 0, 2):
            # A key for each sum, so that its noise is unrelated to any reading's or other sum's.
            label = f"hushmeter settlement|{start_s}|{end_s}|{sign}|{bands[band]}".encode()
            own_key = hmac.digest(key, label, "sha256")
            mechanism = Mechanism(own_key, self._meters[noisy], scales[noisy], self._interval_s)
            sums[band, sign, noisy] += mechanism.noise(start_s, sums[band, sign, noisy])
        columns = (self._meters, period.readings, scales, sums[:, 0], sums[:, 1])
        settlements = Settlements(self._interval_s, start_s, end_s, bands, check, *columns)
        if guesses.any():
            counts = np.bincount(guesses, minlength=3)[[_SPREAD, _DOUBTED], None]
            settlements = replace(settlements, guesses=counts.repeat(len(self._meters), axis=1))
        return [settlements.take(period.readings > 0)]

    def _must_merge(self, name: str, sizes: NDArray[np.intp], scales: NDArray[np.int64]) -> bool:
        """Whether an exact sum of a band would cover too few readings. The utility writes bands."""
        fewest = int(sizes[sizes > 0].min())
        if must := not scales.all() and fewest < self._least.readings:
            _log.warning(
                "%s is settled in total and not by band, since a band has only %d readings and an "
                "exact sum needs %d; see --settle-least",
                *(name, fewest, self._least.readings),
            )
        return must

    def _noise_short_totals(
        self, name: str, readings: NDArray[np.int64], scales: NDArray[np.int64]
    ) -> NDArray[np.int64]:
        is_short = (scales == 0) & (readings > 0) & (readings < self._least.readings)
        if is_short.any():
            _log.warning(
                "%s is settled with a reading's noise where it has under %d readings; "
                "see --settle-least",
                *(name, self._least.readings),
            )
        return np.where(is_short, self._least.scale_w, scales)


def _bytes(array: NDArray[Any]) -> bytes:
    return array.astype(array.dtype.newbyteorder("<")).tobytes()

"""One home's meter: a true reading in, the JSON reading that may leave the home out."""

import functools
import os
import threading
from datetime import datetime
from numbers import Real
from pathlib import Path
from typing import Any

import msgspec

from hushmeter.errors import InputError
from hushmeter.ids import encode_ids
from hushmeter.limits import MAX_TIME_S, MAX_TRUE_WATTS, MIN_TIME_S
from hushmeter.privacy.key_file import load_key
from hushmeter.privacy.mechanism import Mechanism, Privacy
from hushmeter.privacy.settlement import Settle, SettlementSums
from hushmeter.tariff.model import Tariff
from hushmeter.units import check_interval_s, format_duration, format_time, parse_zone
from hushmeter.wire.messages import Reading

# A `Reading` as a plain dictionary, ready for `json.dumps`.
NoisyReading = dict[str, Any]


class Meter:
    """One home's meter. It adds noise to readings, from a secret key that is made on first use.

    The same key, time and reading always give the same noisy value, so sending a reading again
    costs no privacy. It keeps no record of what was sent: two results for one time show whether
    the two readings were equal, which no ε covers. So send only the first.

    With `settle`, which is "exact" or an ε, it also sums the readings for `settlements`, over the
    utility's billing periods, and by band if it has the `tariff`. No exact sum covers fewer than
    `settle_least` readings: by default two hours' worth, and at least six.
    """

    def __init__(
        self,
        meter_id: str,
        *,
        key_file: str | os.PathLike[str],
        privacy: Privacy | None = None,
        interval_s: int = 300,
        feeder: str | None = None,
        settle: str | float | None = None,
        timezone: str = "UTC",
        billing_day: int = 1,
        tariff: Tariff | None = None,
        settle_least: int | None = None,
    ) -> None:
        if not isinstance(meter_id, str) or not isinstance(feeder, str | None):
            raise InputError("a meter id and a feeder id are text")
        if isinstance(interval_s, bool) or not isinstance(interval_s, int):
            raise InputError("interval_s is a whole number of seconds")
        ids = encode_ids([meter_id])
        if feeder is not None:
            encode_ids([feeder], "feeder")
        self._id, self._feeder = meter_id, feeder
        self._interval_s = check_interval_s(interval_s)
        if not isinstance(tariff, Tariff | None):
            raise InputError("the tariff is what hushmeter.tariff.load_tariff returns")
        privacy = privacy or Privacy()
        self._scale_w = privacy.scale_w
        self._sums_scale_w = 0 if settle is None else Settle.parse(settle).scale_w(privacy)
        least = Settle(least_readings=settle_least).least(privacy, interval_s)
        calendar = (interval_s, parse_zone(timezone).key, billing_day, tariff)
        self._new_sums = functools.partial(SettlementSums, ids, *calendar, least=least)
        self._sums = None if settle is None else self._new_sums()
        self._key = load_key(Path(key_file).expanduser())
        self._mechanism = Mechanism(self._key, ids, self._scale_w, interval_s)
        # Neither the mechanism's cipher nor the sums can be used by two threads at once.
        self._lock = threading.Lock()

    def privatise(self, time: datetime | str | float, watts: float) -> NoisyReading:
        """The noisy reading for a mean of `watts` over the interval that starts at `time`.

        `time` is a datetime with a zone, ISO 8601 text with an offset, or Unix seconds.
        """
        time_s = self._interval_start_s(time)
        if isinstance(watts, bool) or not isinstance(watts, Real):
            raise InputError("watts must be a number")
        if not abs(watts) <= MAX_TRUE_WATTS:
            raise InputError(f"watts must be finite and within ±{MAX_TRUE_WATTS:,}")
        true = [[round(float(watts))]]
        with self._lock:
            noisy = self._mechanism.privatise([time_s], true)
            if self._sums:
                self._sums.add(time_s // self._interval_s, true)
        reading = Reading(
            meter=self._id,
            time=format_time(time_s),
            watts=int(noisy[0, 0]),
            noise_scale_w=self._scale_w,
            feeder=self._feeder,
            interval_s=self._interval_s,
        )
        return NoisyReading(msgspec.to_builtins(reading))

    def settlements(
        self, until: datetime | str | float, *, partial: bool = False
    ) -> list[dict[str, Any]]:
        """The settlement of each period that has ended by `until`, which starts an interval.

        Each is returned once, so keep it until it has been delivered. With `partial`, the
        unfinished period is settled too, and takes no more readings.
        """
        until_s = self._interval_start_s(until)
        with self._lock:
            released = self._own_sums().release(
                self._key, self._sums_scale_w, until_s, partial=partial
            )
        return [msgspec.to_builtins(one) for period in released for one in period.messages()]

    def save_sums(self) -> bytes:
        """The unsettled sums, for `restore_sums`. They are true values: keep them in the home."""
        with self._lock:
            return self._own_sums().save()

    def restore_sums(self, saved: bytes) -> None:
        """Carry on from what `save_sums` returned, as after a restart."""
        with self._lock:
            self._own_sums()
            self._sums = self._new_sums(saved=saved)

    def _own_sums(self) -> SettlementSums:
        """The live meter also uses this, to tell the sums what only it knows."""
        if self._sums is None:
            raise InputError('this Meter does not settle; make it with settle="exact" or an ε')
        return self._sums

    def _interval_start_s(self, time: datetime | str | float) -> int:
        # No message quotes `time`: with the arguments swapped, it would be a true reading.
        if isinstance(time, str):
            try:
                time = datetime.fromisoformat(time)
            except ValueError:
                raise InputError("write the time like 2024-05-01T00:05:00Z") from None
        if isinstance(time, datetime):
            if time.utcoffset() is None:
                raise InputError("the time needs a zone or an offset, such as Z for UTC")
            time = time.timestamp()
        if not isinstance(time, Real) or not MIN_TIME_S <= float(time) < MAX_TIME_S:
            raise InputError("the time must be in the years 2000 to 2099")
        if float(time) % self._interval_s:
            interval = format_duration(self._interval_s)
            raise InputError(f"the time must be the start of a {interval} interval")
        return int(float(time))

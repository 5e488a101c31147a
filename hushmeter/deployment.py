"""What a deployment fixes when it is created, because its stored sums depend on it."""

from collections.abc import Callable, Mapping
from typing import Any

import msgspec
import numpy as np

from hushmeter import periods
from hushmeter.errors import InputError
from hushmeter.limits import MAX_SCALE_W
from hushmeter.tariff.model import Tariff
from hushmeter.units import DAY_S, check_interval_s, format_duration, parse_zone

FORMAT_VERSION = 1
MAX_PARTITIONS = 1024
# A tariff travels in one Kafka record, which must stay under 1 MB.
_MAX_TARIFF_BYTES = 950_000


class Deployment(msgspec.Struct, frozen=True, kw_only=True):
    """The first record of the `deployment` topic."""

    format_version: int = FORMAT_VERSION
    interval_s: int = 300
    partitions: int = 8
    timezone: str = "UTC"
    # How far behind the fleet's clock a reading may be and still count.
    horizon_s: int = 35 * DAY_S
    # How far the fleet's clock passes a window's end before it closes with meters missing.
    # None is one interval.
    grace_s: int | None = None
    # How long, in wall time, the feed is silent before windows that are no longer due close.
    quiet_s: int = 5
    # The tariff from the start. Later terms are in a `TariffHistory`.
    tariff: Tariff | None = None
    # The day of the month on which each billing period starts.
    billing_day: int = 1
    # Windows leave out readings that declare a larger noise scale. Bills count them.
    most_scale_w: int = MAX_SCALE_W

    def __post_init__(self) -> None:
        check_interval_s(self.interval_s)
        parse_zone(self.timezone)
        periods.check_billing_day(self.billing_day)
        if self.tariff:
            check_tariff_size(self.tariff)
        if not 1 <= self.partitions <= MAX_PARTITIONS:
            raise InputError(f"partitions must be from 1 to {MAX_PARTITIONS}")
        if self.quiet_s < 1:
            raise InputError("the quiet time must be at least 1s")
        if self.horizon_steps <= self.grace_steps + 1:
            raise InputError("the horizon must be longer than the grace period plus one interval")

    @property
    def horizon_steps(self) -> int:
        """The horizon in whole steps."""
        return -(-self.horizon_s // self.interval_s)

    @property
    def grace_steps(self) -> int:
        """The grace period in whole steps."""
        return 1 if self.grace_s is None else -(-self.grace_s // self.interval_s)

    @property
    def overdue_s(self) -> int:
        """How long after its start a live feed's window is overdue.

        That is its own interval, the next one for its readings to arrive in, the grace period and
        the quiet time.
        """
        return (2 + self.grace_steps) * self.interval_s + self.quiet_s

    def period_of(self, time_s: int) -> str:
        """The billing period of an interval that starts at `time_s`."""
        return periods.period_of(time_s, self.timezone, self.billing_day)

    def period_bounds_s(self, period: str) -> tuple[int, int]:
        """A billing period as [start, end) in Unix seconds."""
        return periods.period_bounds_s(period, self.timezone, self.billing_day)

    def period_steps(self, period: str) -> range:
        """The steps of a billing period."""
        return periods.period_steps(period, self.timezone, self.interval_s, self.billing_day)

    def check_agrees(self, wanted: Mapping[str, Any]) -> None:
        """Refuse to go on if any of the `wanted` fields differs from what is recorded."""
        for name, value in wanted.items():
            recorded = getattr(self, name)
            if name == "grace_s":
                recorded = self.grace_steps * self.interval_s if recorded is None else recorded
            if value == recorded or (name == "tariff" and has_only_grown(recorded, value)):
                continue
            if name == "tariff":
                raise InputError(
                    f"this deployment was created with {'another' if recorded else 'no'} tariff; "
                    "leave --tariff out, and add new terms with `hushmeter tariff`"
                )
            show: Callable[[Any], str] = format_duration if name.endswith("_s") else str
            setting = name.removesuffix("_s").replace("_", " ")
            if name == "most_scale_w":
                setting, show = "max noise", "{:,} W".format
            raise InputError(
                f"this deployment was created with {setting} {show(recorded)}, not {show(value)}, "
                "which cannot change; leave the setting out, or use another --namespace"
            )


def check_tariff_size(tariff: Tariff) -> None:
    """Refuse a tariff that does not fit in a record."""
    if len(msgspec.json.encode(tariff)) > _MAX_TARIFF_BYTES:
        raise InputError(
            "the tariff has too many dated bands or prices to record at once (about 50,000 changes "
            "of band, or 100,000 prices); leave out those that are long past or far ahead"
        )


def has_only_grown(recorded: Tariff | None, now: Tariff | None) -> bool:
    """Whether a tariff file is the recorded one, but for the dates that only one of them has.

    A restart with the same flags must work after the schedule or the price file has grown.
    """
    if recorded is None or now is None or recorded.undated() != now.undated():
        return False
    times_s = np.append(recorded.dated_changes_s(), now.dated_changes_s())
    times_s = times_s[recorded.is_dated(times_s) & now.is_dated(times_s)]
    same = recorded.band_of(times_s, "UTC") == now.band_of(times_s, "UTC")
    return bool(np.all(same & (recorded.price_units_at(times_s) == now.price_units_at(times_s))))

"""What a deployment fixes when it is created, because its stored sums depend on it."""

from collections.abc import Mapping
from typing import Any

import msgspec

from hushmeter.errors import InputError
from hushmeter.tariff.model import Tariff
from hushmeter.units import DAY_S, check_interval_s, format_duration, parse_zone

FORMAT_VERSION = 1
MAX_PARTITIONS = 1024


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
    # How long, in wall time, the feed is silent before open windows close.
    quiet_s: int = 5
    tariff: Tariff | None = None

    def __post_init__(self) -> None:
        check_interval_s(self.interval_s)
        parse_zone(self.timezone)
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

    def check_agrees(self, wanted: Mapping[str, Any]) -> None:
        """Refuse to go on if any of the `wanted` fields differs from what is recorded."""
        for name, value in wanted.items():
            recorded = getattr(self, name)
            if name == "grace_s":
                recorded = self.grace_steps * self.interval_s if recorded is None else recorded
            if value == recorded:
                continue
            if name == "tariff":
                difference = "another tariff" if recorded else "no tariff"
            else:
                show = format_duration if name.endswith("_s") else str
                difference = f"{name.removesuffix('_s')} {show(recorded)}, not {show(value)}"
            raise InputError(
                f"this deployment was created with {difference}, which cannot change; "
                "leave the setting out, or use another --namespace"
            )

"""Records on the `readings` topic that steer a shard rather than carry readings.

Anything that changes a shard's state goes through its partition, so that a replay sees it too.
"""

from typing import Annotated

import msgspec

from hushmeter.deployment import MAX_PARTITIONS
from hushmeter.limits import MAX_FEEDERS, MAX_METERS, MAX_TIME_S, MIN_TIME_S
from hushmeter.tariff.history import TariffTerms
from hushmeter.units import DAY_S
from hushmeter.wire.messages import decode_json

MAGIC = b"HMC\x01"
# A time is rounded up to the start of an interval, which must still be before the limit.
LAST_RETIREMENT_S = MAX_TIME_S - DAY_S

_Partition = Annotated[int, msgspec.Meta(ge=0, lt=MAX_PARTITIONS)]
_Count = Annotated[int, msgspec.Meta(ge=0, lt=2**50)]


class Hold(msgspec.Struct, tag="hold"):
    """From a gateway: how far it has come in each of its `readings-json` partitions.

    Each entry is (step reached, records left), or None once that partition holds nothing back.
    """

    partitions: dict[_Partition, tuple[_Count, _Count] | None]


class FleetTime(msgspec.Struct, tag="clock"):
    """From the window agent, to a shard with too few meters to keep its own horizon moving."""

    step: _Count


class Flush(msgspec.Struct, tag="flush"):
    """The feed has ended. Once every partition has the same one, all open windows close."""

    # Not 0.
    id: _Count


class Retire(msgspec.Struct, tag="retire"):
    """These meters of the partition are out of service from `time_s`. The newest record stands.

    Their readings from that time on are refused. With `erase`, all their readings are, and their
    sums and ids are dropped at once.
    """

    meters: Annotated[list[str], msgspec.Meta(min_length=1)]
    time_s: Annotated[int, msgspec.Meta(ge=MIN_TIME_S, le=LAST_RETIREMENT_S)]
    erase: bool = False


class Limits(msgspec.Struct, frozen=True, tag="limits"):
    """From a worker that was given them: the most meters and feeders in the whole deployment."""

    meters: Annotated[int, msgspec.Meta(ge=1, lt=2**50)] = MAX_METERS
    feeders: Annotated[int, msgspec.Meta(ge=1, lt=2**50)] = MAX_FEEDERS


Control = Hold | FleetTime | Flush | TariffTerms | Retire | Limits


def encode_control(control: Control) -> bytes:
    """The record's value."""
    return MAGIC + msgspec.json.encode(control)


def decode_control(data: bytes) -> Control:
    """The control in a record that starts with `MAGIC`."""
    return decode_json(data[len(MAGIC) :], Control)  # type: ignore[arg-type]

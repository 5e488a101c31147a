"""Records on the `readings` topic that steer time rather than carry readings.

Anything that changes a shard's state goes through its partition, so that a replay sees it too.
"""

import msgspec

from hushmeter.messages import decode_json

MAGIC = b"HMC\x01"


class Hold(msgspec.Struct, tag="hold"):
    """From a gateway: how far it has come in each of its `readings-json` partitions.

    Each entry is (step reached, records left), or None once that partition is read to its end.
    """

    partitions: dict[int, tuple[int, int] | None]


class FleetClock(msgspec.Struct, tag="clock"):
    """From the window agent, to a shard with too few meters to keep its own horizon moving."""

    step: int


class Flush(msgspec.Struct, tag="flush"):
    """The feed has ended. Once every partition has this, all open windows close."""


Control = Hold | FleetClock | Flush


def encode_control(control: Control) -> bytes:
    """The record's value."""
    return MAGIC + msgspec.json.encode(control)


def decode_control(data: bytes) -> Control:
    """The control in a record that starts with `MAGIC`."""
    return decode_json(data[len(MAGIC) :], Control)  # type: ignore[arg-type]

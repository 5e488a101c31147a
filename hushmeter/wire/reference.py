"""The `reference` topic: a feeder's measured total, against which the error is observed."""

from dataclasses import dataclass
from typing import Annotated, Literal

import msgspec
import numpy as np

from hushmeter.errors import DecodeError
from hushmeter.ids import encode_ids
from hushmeter.limits import MAX_TIME_S, MIN_TIME_S
from hushmeter.wire.json_reading import json_start, parse_interval_start_s
from hushmeter.wire.messages import Int64s, decode_json, int64_columns, record_rows

# In `meters` or `digest`: the sender did not say.
UNKNOWN = -1
_MAX_WATTS = 10**15
_MAX_METERS = 2**31 - 1


class Retirement(msgspec.Struct, frozen=True):
    """A notice that `retired` meters have left a feeder, for good or for another feeder.

    It lowers the count that the monitor has learnt, but never below the meters that still report.
    """

    feeder: str
    # The start of the first interval without them, like 2017-08-01T00:05:00Z.
    time: str
    retired: Annotated[int, msgspec.Meta(ge=1, le=10**7)]

    def encode(self) -> bytes:
        """The record's value."""
        return msgspec.json.encode(self)

    @property
    def time_s(self) -> int:
        """`time` in Unix seconds."""
        return parse_interval_start_s(self.time, 1)


class TakenBack(msgspec.Struct, frozen=True):
    """A head end's message with `null` for its watts: there is no reading for that interval."""

    feeder: str
    time: str

    @property
    def time_s(self) -> int:
        """`time` in Unix seconds."""
        return parse_interval_start_s(self.time, 1)


class _RecordKind(msgspec.Struct):
    version: int | None = None
    retired: msgspec.Raw = msgspec.Raw()
    watts: msgspec.Raw = msgspec.Raw()


class _HeadEnd(msgspec.Struct):
    feeder: str
    time: str
    watts: float
    meters: int | None = None
    interval_s: float | None = None


class _ReferenceColumns(msgspec.Struct):
    version: Literal[1]
    feeder: list[str]
    time_s: list[int]
    watts: list[int]
    meters: list[int]
    digest: list[int]


@dataclass(frozen=True)
class References:
    """Feeder totals, a row each. `feeder` may be `ids.FLEET`."""

    feeder: list[str]
    time_s: Int64s
    watts: Int64s
    meters: Int64s
    digest: Int64s

    def __len__(self) -> int:
        return len(self.feeder)

    def encode(self) -> list[bytes]:
        """As many JSON records of columns as these rows need."""
        numbers = (self.time_s, self.watts, self.meters, self.digest)
        return [
            msgspec.json.encode(
                _ReferenceColumns(1, self.feeder[rows], *(n[rows].tolist() for n in numbers))
            )
            for rows in record_rows(len(self))
        ]

    @classmethod
    def decode(cls, data: bytes, interval_s: int) -> "References":
        """The rows of one record: columns, as `encode` writes, or one head-end meter's reading."""
        if decode_json(data, _RecordKind).version is None:
            one = decode_json(data, _HeadEnd)
            if one.interval_s not in (None, interval_s):
                raise DecodeError(
                    "wrong_interval",
                    f"the reference's interval is {one.interval_s:g} s, and the deployment's "
                    f"{interval_s} s",
                )
            time_s = parse_interval_start_s(one.time, interval_s)
            meters = UNKNOWN if one.meters is None else one.meters
            feeder, numbers = [one.feeder], [[time_s], [round(one.watts)], [meters], [UNKNOWN]]
        else:
            _, feeder, *numbers = msgspec.structs.astuple(decode_json(data, _ReferenceColumns))
        encode_ids(list(set(feeder)), "reference feeder")
        references = cls(feeder, *int64_columns(numbers, len(feeder)))
        times = references.time_s
        if ((times < MIN_TIME_S) | (times >= MAX_TIME_S) | (times % interval_s != 0)).any():
            raise DecodeError(
                "bad_time", "a time is not the start of an interval from 2000 to 2099"
            )
        if (np.abs(references.watts.astype(float)) > _MAX_WATTS).any():
            raise DecodeError("bad_watts", f"a total is beyond ±{_MAX_WATTS:.0e} W")
        if ((references.meters < UNKNOWN) | (references.meters > _MAX_METERS)).any():
            raise DecodeError("bad_field", f"a reference's meters must be 0 to {_MAX_METERS:,}")
        return references


def decode_reference(data: bytes, interval_s: int) -> References | Retirement | TakenBack:
    """Any record of the `reference` topic."""
    data = data[json_start(data) :]
    kind = decode_json(data, _RecordKind)
    notice: Retirement | TakenBack
    if kind.version is None and bytes(kind.watts) == b"null":
        notice = decode_json(data, TakenBack)
    elif kind.retired and not kind.watts:
        notice = decode_json(data, Retirement)
    else:
        return References.decode(data, interval_s)
    encode_ids([notice.feeder], "feeder")
    parse_interval_start_s(notice.time, interval_s)
    return notice

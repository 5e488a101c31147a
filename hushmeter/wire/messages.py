"""What the streams publish: windows, rejections and their own status.

Every message is cumulative and versioned, so a reader may get one twice, or an old one after a
new one, and need only keep the newest.
"""

import base64
from dataclasses import dataclass, fields
from typing import Literal, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from hushmeter.errors import DecodeError

Int64s = NDArray[np.int64]
T = TypeVar("T")

# With the longest ids and numbers, this many rows stay under the broker's 1 MB.
ROWS_PER_RECORD = 4096
_EXCERPT_BYTES, _DETAIL_LENGTH = 16_384, 300


def decode_json(data: bytes, kind: type[T]) -> T:
    """`data` as a `kind`, or a `DecodeError` that says what is wrong with it."""
    try:
        return msgspec.json.decode(data, type=kind)
    except msgspec.ValidationError as error:
        raise DecodeError("bad_field", str(error)) from None
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise DecodeError("bad_json", str(error)) from None


class _WindowColumns(msgspec.Struct):
    version: Literal[1]
    feeder: list[str]
    time_s: list[int]
    revision: list[int]
    meters: list[int]
    watts: list[int]
    scale_squares_w2: list[int]
    max_scale_w: list[int]
    digest: list[int]


@dataclass(frozen=True)
class Windows:
    """Closed windows, a row each: a record of the `aggregates` topic.

    A window sums one feeder's readings for [time_s, time_s + interval). Its first revision is 1.
    A feeder's first revisions come in time order, except where a whole window arrives late.
    """

    feeder: list[str]
    time_s: Int64s
    revision: Int64s
    meters: Int64s
    watts: Int64s
    # Σ scale² over the meters: the noise in `watts` has twice this variance.
    scale_squares_w2: Int64s
    max_scale_w: Int64s
    # Equal to a reference's digest when both cover the same meters; see `ids.digest_of`.
    digest: Int64s

    def __len__(self) -> int:
        return len(self.feeder)

    def encode(self) -> list[bytes]:
        """As many JSON records of columns as these rows need."""
        numbers = [field.name for field in fields(self)[1:]]
        return [
            msgspec.json.encode(
                _WindowColumns(
                    1, self.feeder[rows], *(getattr(self, name)[rows].tolist() for name in numbers)
                )
            )
            for rows in record_rows(len(self))
        ]

    @classmethod
    def decode(cls, data: bytes) -> "Windows":
        """The rows of one record."""
        _, feeder, *numbers = msgspec.structs.astuple(decode_json(data, _WindowColumns))
        return cls(feeder, *int64_columns(numbers, len(feeder)))


def record_rows(rows: int) -> list[slice]:
    """`rows` rows, cut into pieces that each fit a record."""
    return [slice(row, row + ROWS_PER_RECORD) for row in range(0, rows, ROWS_PER_RECORD)]


def int64_columns(columns: list[list[int]], rows: int) -> list[Int64s]:
    """Decoded columns as arrays, if each has `rows` numbers that fit."""
    if any(len(column) != rows for column in columns):
        raise DecodeError("bad_field", "the columns differ in length")
    try:
        return [np.fromiter(column, np.int64, rows) for column in columns]
    except OverflowError:
        raise DecodeError("bad_field", "a number does not fit in 64 bits") from None


class Reading(msgspec.Struct, gc=False, omit_defaults=True):
    """One noisy reading: a record of the `readings-json` topic.

    The numbers must be whole. They are typed as floats because some writers send `-312.0`.
    """

    meter: str
    time: str
    watts: float
    noise_scale_w: float
    feeder: str | None = None
    # If it is given, it must be the deployment's.
    interval_s: float | None = None


class Rejection(msgspec.Struct, omit_defaults=True, gc=False):
    """Input that could not be used: a record of the `rejected` topic.

    (topic, partition, offset, part) names it, so a repeat after a crash can be told. Within one
    topic and partition, first appearances come in the order of (offset, part). The gateway writes
    floods of these in columns, and relies on the order of the fields.
    """

    version: Literal[1]
    reason: str
    detail: str
    topic: str
    partition: int
    offset: int
    part: int
    # The refused readings, where the record could be read.
    readings: tuple[Reading, ...] = ()
    # Otherwise the record's start. The whole of it stays at its offset.
    value: str | None = None
    value_base64: str | None = None

    @property
    def count(self) -> int:
        """Readings refused; a record that could not be read counts as one."""
        return len(self.readings) or 1

    @classmethod
    def of_record(
        cls, error: DecodeError, topic: str, partition: int, offset: int, value: bytes
    ) -> "Rejection":
        """The rejection of a whole record."""
        rejection = cls(
            version=1,
            reason=error.reason,
            detail=str(error)[:_DETAIL_LENGTH],
            topic=topic,
            partition=partition,
            offset=offset,
            part=0,
        )
        try:
            rejection.value = value[:_EXCERPT_BYTES].decode()
        except UnicodeDecodeError:
            rejection.value_base64 = base64.b64encode(value[:_EXCERPT_BYTES]).decode()
        return rejection


class ShardStatus(msgspec.Struct):
    """How far the worker of one partition of `readings` has come. Counts are exact and lifelong."""

    partition: int
    # Every record before this offset is in the sums.
    offset: int = 0
    # The `energy` topic holds everything before this offset. The table may be minutes behind.
    saved_offset: int = 0
    lag_records: int = 0
    # The wall time up to which the partition has been read; it stops when the worker does.
    read_to_ms: int = 0
    meters: int = 0
    readings: int = 0
    duplicates: int = 0
    rejected: int = 0


class Status(msgspec.Struct):
    """The streams' health: a record of the `status` topic, about once a second.

    It is sent after the windows that it accounts for have been confirmed.
    """

    version: Literal[1]
    sent_ms: int
    # The start of the newest interval that the fleet, not one stray meter, has reached.
    clock_s: int | None
    open_windows: int
    # Readings that arrived after their window had closed, and revised it.
    late: int
    # JSON records that the gateway has yet to read.
    gateway_lag_records: int
    shards: list[ShardStatus]

    @property
    def readings(self) -> int:
        """The readings that all shards have counted."""
        return sum(shard.readings for shard in self.shards)

"""The `partials` topic: what shards tell the window agent.

A partial is the sums, by step and feeder, of the readings that one frame added to a shard. Every
worker that folds that frame sends the same partial under the same position, so the window agent
needs only each shard's last position to drop repeats.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import msgspec
import numpy as np
import zstandard
from msgspec.structs import astuple

from hushmeter.errors import DecodeError
from hushmeter.ids import Ids
from hushmeter.wire.messages import ShardStatus
from hushmeter.wire.packing import compress, decompress
from streams.state.sums import ROWS, WindowSums, cell_keys, key_slots, key_steps

# With the longest feeder ids and no compression, this many cells fit a record. Frames are cut into
# pieces of this size, so it is part of the stored format.
MAX_CELLS = 8000
_REPORTS_PER_RECORD = 128
_MAGIC = b"HMP\x02"
# The last five fields are the rows of `WindowSums.values`. A digest counts only modulo 2³².
_SUMS = [("meters", "<u4"), ("watts", "<i8"), ("squares", "<i8"), ("digest", "<u4"), ("max", "<u4")]
_CELL = np.dtype([("step", "<u4"), ("feeder", "<u2"), *_SUMS])


class Partial(NamedTuple):
    """One piece of the sums of the frame at `offset`. Most frames have only piece 0."""

    partition: int
    offset: int
    piece: int
    # The offset of the shard's partial before this frame, which shows if Kafka has lost one.
    previous_offset: int
    # The slot in each key is a place in `feeders`.
    cells: WindowSums
    feeders: Ids


class ShardProgress(msgspec.Struct):
    """A shard's report of where it stands. It follows every partial that it accounts for.

    It travels as a tuple, and so does its status: add new fields at the end, with defaults.
    """

    status: ShardStatus
    # When the broker took the last frame that held something new.
    data_ms: int = 0
    step: int = 0
    floor: int = 0
    leading_steps: list[int] = []
    gateway_lag_records: int = 0
    # The id of the `Flush` that followed the last reading, or 0.
    flush: int = 0
    # As in `ClockState`. It is 0 before release 3.
    regular: int = 0


class _Record(msgspec.Struct, array_like=True):
    """A record's value, before compression."""

    # Each partial's first four fields, and its number of cells.
    partials: list[tuple[int, int, int, int, int]]
    progress: list[list[Any]]
    cells: bytes = b""
    feeder_width: int = 1
    feeders: bytes = b""


def cut_partials(
    partition: int, offset: int, previous_offset: int, sums: WindowSums, feeders: Ids
) -> list[Partial]:
    """A frame's sums as partials that each fit a record. `feeders` may only ever grow."""
    pieces = (sums.take(slice(at, at + MAX_CELLS)) for at in range(0, len(sums), MAX_CELLS))
    return [
        Partial(partition, offset, number, previous_offset, piece, feeders)
        for number, piece in enumerate(pieces)
    ]


def encode_partials(
    partials: Sequence[Partial], progress: Sequence[ShardProgress]
) -> Iterator[bytes]:
    """As few records as hold all this, in order."""
    batch: list[Partial] = []
    cells = 0
    for partial in partials:
        # A partial's position takes less room than one more cell would.
        cells += len(partial.cells) + 1
        if batch and cells > MAX_CELLS:
            yield _encode(batch, [])
            batch, cells = [], len(partial.cells) + 1
        batch.append(partial)
    for start in range(0, max(len(progress), bool(batch)), _REPORTS_PER_RECORD):
        yield _encode(batch, progress[start : start + _REPORTS_PER_RECORD])
        batch = []


def _encode(partials: Sequence[Partial], progress: Sequence[ShardProgress]) -> bytes:
    record = _Record(
        [(*partial[:4], len(partial.cells)) for partial in partials],
        [[astuple(report.status), *astuple(report)[1:]] for report in progress],
    )
    if partials:
        keys = np.concatenate([partial.cells.keys for partial in partials])
        values = np.concatenate([partial.cells.values for partial in partials], axis=1)
        cells = np.empty(len(keys), _CELL)
        cells["step"] = key_steps(keys)
        cells["feeder"], feeders = _feeders_used(partials)
        for (name, _), row in zip(_SUMS, values, strict=True):
            cells[name] = row
        record.cells = compress(cells)
        record.feeder_width, record.feeders = feeders.itemsize, feeders.tobytes()
    return _MAGIC + zstandard.compress(msgspec.msgpack.encode(record), level=1)


def _feeders_used(partials: Sequence[Partial]) -> tuple[Any, Ids]:
    """Each cell's place in a list of the feeders that the cells name, and that list."""
    places, feeders = [], []
    listed = 0
    for _, of_shard in groupby(partials, lambda partial: partial.partition):
        run = list(of_shard)
        slots = key_slots(np.concatenate([partial.cells.keys for partial in run]))
        used = np.zeros(len(run[-1].feeders), dtype=bool)
        used[slots] = True
        places.append((np.cumsum(used) + (listed - 1))[slots])
        feeders.append(run[-1].feeders[used])
        listed += len(feeders[-1])
    return np.concatenate(places), np.concatenate(feeders)


def decode_partials(data: bytes) -> tuple[list[Partial], list[ShardProgress]]:
    """What one record holds. Its partials all share one array of `feeders`."""
    if not data.startswith(_MAGIC):
        raise DecodeError("bad_record", "this is not a record of partials")
    try:
        record = msgspec.msgpack.decode(zstandard.decompress(data[len(_MAGIC) :]), type=_Record)
        progress = [ShardProgress(ShardStatus(*row[0]), *row[1:]) for row in record.progress]
        feeders = np.frombuffer(record.feeders, f"S{record.feeder_width}")
    except (zstandard.ZstdError, msgspec.DecodeError, TypeError, ValueError, IndexError) as error:
        raise DecodeError("bad_record", f"a record of partials is damaged: {error}") from None
    if not record.partials:
        return [], progress
    cells = decompress(record.cells, _CELL, sum(count for *_, count in record.partials))
    values = np.empty((ROWS, len(cells)), np.int64)
    for row, (name, _) in enumerate(_SUMS):
        values[row] = cells[name]
    sums = WindowSums(cell_keys(cells["step"].astype(np.int64), cells["feeder"]), values)
    partials, rows = [], slice(0, 0)
    for partition, offset, piece, previous_offset, count in record.partials:
        rows = slice(rows.stop, rows.stop + count)
        partials.append(
            Partial(partition, offset, piece, previous_offset, sums.take(rows), feeders)
        )
    return partials, progress

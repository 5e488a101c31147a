"""The `partials` topic: what shards tell the window agent.

A shard sums its readings by step and feeder into one open partial, and sends it whole whenever it
has grown. A later version replaces an earlier one, so a repeat changes nothing. At points that
depend on the input alone, the partial is sealed and the next serial number begins; so every
worker that folds a partition sends the same partials, and neither side keeps old ones.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import msgspec
import numpy as np

from hushmeter.errors import DecodeError
from hushmeter.ids import Ids
from hushmeter.wire.messages import ShardStatus
from hushmeter.wire.packing import Arrays, pack, unpack
from streams.state.sums import ROWS, WindowSums

# With the longest feeder ids and no compression, this many cells fit a record.
MAX_CELLS = 8000


@dataclass(frozen=True)
class Partial:
    """One shard's sums since its last seal, by step and feeder."""

    partition: int
    serial: int
    # The offset of the last frame in it.
    version: int
    # The slot in each cell's key is a place in `feeders`.
    cells: WindowSums
    feeders: Ids


class ShardProgress(msgspec.Struct):
    """Where a shard stands. It follows, in the topic, every partial that it accounts for."""

    status: ShardStatus
    # When the broker took the last frame that held something new.
    data_ms: int = 0
    step: int = 0
    floor: int = 0
    leading_steps: list[int] = []
    gateway_lag_records: int = 0
    # The id of the `Flush` that followed the last reading, or 0.
    flush: int = 0


class _Header(msgspec.Struct):
    # Partition, serial, version, and the numbers of cells and of feeders.
    partials: list[tuple[int, int, int, int, int]]
    progress: list[ShardProgress]


def encode_partials(
    partials: Sequence[Partial], progress: Sequence[ShardProgress]
) -> Iterator[bytes]:
    """As few records as hold all this, in order."""
    batch: list[Partial] = []
    cells = 0
    for partial in partials:
        if cells + len(partial.cells) > MAX_CELLS:
            yield _encode(batch, [])
            batch, cells = [], 0
        batch.append(partial)
        cells += len(partial.cells)
    # Progress for very many shards would not fit beside a full batch.
    for start in range(0, max(len(progress), bool(batch)), 128):
        yield _encode(batch, progress[start : start + 128])
        batch = []


def _encode(partials: Sequence[Partial], progress: Sequence[ShardProgress]) -> bytes:
    sizes = [(p.partition, p.serial, p.version, len(p.cells), len(p.feeders)) for p in partials]
    arrays: Arrays = {}
    if partials:
        arrays["keys"] = np.concatenate([partial.cells.keys for partial in partials])
        arrays["values"] = np.concatenate([partial.cells.values for partial in partials], axis=1)
        arrays["feeders"] = np.concatenate([partial.feeders for partial in partials])
    return pack(msgspec.to_builtins(_Header(sizes, list(progress))), arrays)


def decode_partials(data: bytes) -> tuple[list[Partial], list[ShardProgress]]:
    """What one record holds."""
    plain, arrays = unpack(data)
    try:
        header = msgspec.convert(plain, _Header)
        partials, rows, names = [], slice(0, 0), slice(0, 0)
        for partition, serial, version, count, feeders in header.partials:
            rows, names = (
                slice(rows.stop, rows.stop + count),
                slice(names.stop, names.stop + feeders),
            )
            cells = WindowSums(arrays["keys"][rows], arrays["values"][:, rows].reshape(ROWS, count))
            partials.append(Partial(partition, serial, version, cells, arrays["feeders"][names]))
    except (msgspec.ValidationError, KeyError, IndexError, ValueError) as error:
        raise DecodeError("bad_record", f"this is not a record of partials: {error}") from None
    return partials, header.progress

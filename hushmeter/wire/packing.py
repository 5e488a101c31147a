"""Named arrays as compressed bytes: the form of table values, partials and energy pages."""

import threading
from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np
import zstandard
from numpy.typing import NDArray

from hushmeter.errors import DecodeError

Arrays = dict[str, NDArray[Any]]

_MAGIC = b"HMP"
_VERSION = 1
_ITEMS_FOR_BLOCKS = 8192
_CODEC_ERRORS = (msgspec.DecodeError, zstandard.ZstdError, ValueError, TypeError)


class _Codec(threading.local):
    """Zstandard's contexts, which are costly to make and must not be shared between threads."""

    def __init__(self) -> None:
        # Random digits are full of short matches, which take time to find and save nothing.
        settings = zstandard.ZstdCompressionParameters.from_level(1, min_match=7)
        compressor = zstandard.ZstdCompressor(compression_params=settings)
        self.compress, self.start_frame = compressor.compress, compressor.compressobj
        self.decompress = zstandard.ZstdDecompressor().decompress


CODEC = _Codec()


class _Packed(msgspec.Struct, array_like=True):
    """A stored value: a header, and each array's type, shape and compressed bytes."""

    header: dict[str, Any]
    arrays: dict[str, tuple[str, list[int], bytes]]


def pack(header: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> bytes:
    """A header of plain values and some arrays, as one versioned value."""
    columns = {name: (a.dtype.str, list(a.shape), compress(a)) for name, a in arrays.items()}
    return _MAGIC + bytes([_VERSION]) + msgspec.msgpack.encode(_Packed(dict(header), columns))


def unpack(data: bytes) -> tuple[dict[str, Any], Arrays]:
    """The header and arrays that `pack` was given."""
    if len(data) < 4 or data[:3] != _MAGIC:
        raise DecodeError("bad_record", "this is not a hushmeter value")
    if data[3] != _VERSION:
        raise DecodeError("bad_version", f"value version {data[3]} needs a newer hushmeter")
    try:
        packed = msgspec.msgpack.decode(memoryview(data)[4:], type=_Packed)
        return packed.header, {
            name: decompress(body, np.dtype(dtype), int(np.prod(shape))).reshape(shape)
            for name, (dtype, shape, body) in packed.arrays.items()
        }
    except _CODEC_ERRORS as error:
        raise DecodeError("bad_record", f"a stored value is damaged: {error}") from None


def compress(array: NDArray[Any]) -> bytes:
    """Zstandard over all the items' first bytes, then all their second, and so on.

    Neighbouring items differ in few of their bytes, so this order compresses far better.
    """
    items = np.ascontiguousarray(array).reshape(-1)
    planes = items.view(np.uint8).reshape(len(items), items.dtype.itemsize).T
    if len(items) < _ITEMS_FOR_BLOCKS:
        return CODEC.compress(planes.tobytes())
    # With a block to each plane, one that is constant or random is read back at memory's speed.
    frame = CODEC.start_frame(items.nbytes)
    pieces: list[bytes] = []
    # Small numbers leave their upper planes empty, and gathering a plane is the slow part.
    used = np.bitwise_or.reduce(items, keepdims=True).tobytes() if items.dtype.kind == "i" else b""
    for place, plane in enumerate(planes):
        data = bytes(len(plane)) if used and not used[place] else plane.tobytes()
        pieces += frame.compress(data), frame.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK)
    return b"".join([*pieces, frame.flush()])


def decompress(data: bytes, dtype: np.dtype[Any], count: int) -> NDArray[Any]:
    """The `count` items that `compress` was given. Never expands beyond their size."""
    size = count * dtype.itemsize
    try:
        if zstandard.frame_content_size(data) != size:
            raise DecodeError("bad_record", "a compressed column has the wrong size")
        planes = np.frombuffer(CODEC.decompress(data), dtype=np.uint8)
        planes = planes.reshape(dtype.itemsize, count)
    except (zstandard.ZstdError, ValueError) as error:
        raise DecodeError("bad_record", f"a compressed column is damaged: {error}") from None
    # A plane at a time is several times quicker than a transpose, and many are all zeros.
    items = np.zeros((count, dtype.itemsize), np.uint8)
    for place in planes.max(axis=1, initial=0).nonzero()[0].tolist():
        items[:, place] = planes[place]
    return items.reshape(-1).view(dtype)

"""A 64-bit word for each meter, compressed so that one word can be read without the rest.

The words are cut into chunks, each compressed alone. The value is `HMW`, its version, the number
of chunks, where each chunk starts and the last ends, and the chunks. A chunk of all ones is empty.
"""

import struct
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from hushmeter.sorting import distinct
from hushmeter.wire.messages import Int64s
from hushmeter.wire.packing import CODEC
from streams.state.blocks import Part
from streams.state.sums import runs

Words = NDArray[np.uint64]

# Smaller chunks compress worse and are hardly quicker to read. Part of the stored format.
_CHUNK_WORDS = 256
_MOST_CHUNKS = 2**31 // _CHUNK_WORDS
_ZEROS, _ONES = bytes(8 * _CHUNK_WORDS), b"\xff" * (8 * _CHUNK_WORDS)
_MAGIC = b"HMW\x01"
_HEADER = struct.Struct("<4sI")
_BOUNDS = struct.Struct("<II")
# This bounds the memory that one lookup takes.
_CHUNKS_AT_ONCE = 2048


def pack_words(words: Words) -> bytes:
    """The packed form of `words`."""
    plain, size = words.astype("<u8", copy=False).tobytes(), len(_ZEROS)
    chunks = (
        plain[start : start + size].ljust(size, b"\0") for start in range(0, len(plain), size)
    )
    return _joined(list(map(_compressed, chunks)))


def unpack_words(data: bytes) -> Words:
    """All the words, and zeros up to the end of their last chunk."""
    return np.frombuffer(bytearray().join(_chunk(data, n) for n in range(_count(data))), "<u8")


def read_words(packed: Mapping[int, Part], blocks: Int64s, slots: Int64s) -> Words:
    """The word of each slot in its block of `packed`, or 0 where there is none."""
    keys = blocks * _MOST_CHUNKS + slots // _CHUNK_WORDS
    firsts, which = distinct(keys)
    chunks = keys[firsts]
    places = which * _CHUNK_WORDS + slots % _CHUNK_WORDS
    words = np.empty(len(slots), np.uint64)
    for start in range(0, len(chunks), _CHUNKS_AT_ONCE):
        wanted = (
            divmod(key, _MOST_CHUNKS) for key in chunks[start : start + _CHUNKS_AT_ONCE].tolist()
        )
        plain = b"".join(
            _chunk(packed[block].data, number) if block in packed else _ZEROS
            for block, number in wanted
        )
        rows = (which >= start) & (which < start + _CHUNKS_AT_ONCE)
        words[rows] = np.frombuffer(plain, "<u8")[places[rows] - start * _CHUNK_WORDS]
    return words


def clear_words(data: bytes, slots: Int64s) -> bytes | None:
    """`data` with the words of these sorted slots zeroed; None if they are zero already."""
    changed = {}
    for number, rows in runs(slots // _CHUNK_WORDS):
        words = np.frombuffer(_chunk(data, number), "<u8").copy()
        if words[places := slots[rows] % _CHUNK_WORDS].any():
            words[places] = 0
            changed[number] = _compressed(words.tobytes())
    if not changed:
        return None
    return _joined([changed.get(n, _stored(data, n)) for n in range(_count(data))])


def _compressed(chunk: bytes) -> bytes:
    return b"" if chunk == _ONES else CODEC.compress(chunk)


def _joined(chunks: list[bytes]) -> bytes:
    bounds = np.cumsum([_HEADER.size + 4 * (len(chunks) + 1), *map(len, chunks)])
    return b"".join([_HEADER.pack(_MAGIC, len(chunks)), bounds.astype("<u4").tobytes(), *chunks])


def _count(data: bytes) -> int:
    count: int = _HEADER.unpack_from(data)[1]
    return count


def _stored(data: bytes, number: int) -> bytes:
    start, end = _BOUNDS.unpack_from(data, _HEADER.size + 4 * number)
    return data[start:end]


def _chunk(data: bytes, number: int) -> bytes:
    """One chunk's words. Meters that joined after the packing lie past the end, and have zeros."""
    if number >= _count(data):
        return _ZEROS
    stored = _stored(data, number)
    return CODEC.decompress(stored) if stored else _ONES

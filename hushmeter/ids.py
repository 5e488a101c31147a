"""Meter and feeder ids in bulk: NumPy arrays of UTF-8 bytes, their hashes and their partitions."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hushmeter.errors import DecodeError
from hushmeter.limits import MAX_ID_BYTES

Ids = NDArray[np.bytes_]
Hashes = NDArray[np.uint64]

DEFAULT_FEEDER = "default"
# Stands where a feeder's id would, for the sum of all feeders. No reading may name it.
FLEET = "*"


def encode_ids(texts: Sequence[str], what: str = "meter") -> Ids:
    """Checked ids from text. `what` names them in an error."""
    try:
        joined = "\0".join([*texts, ""]).encode()
    except UnicodeEncodeError:
        raise DecodeError("bad_id", f"a {what} id is not valid Unicode") from None
    characters = np.frombuffer(joined, np.uint8)
    ends = np.flatnonzero(characters == 0)
    # NumPy would drop a trailing NUL silently, and so merge two ids.
    if len(ends) != len(texts):
        raise DecodeError("bad_id", f"a {what} id holds a control character")
    lengths = np.diff(ends, prepend=-1) - 1
    if (width := int(lengths.max(initial=1))) > MAX_ID_BYTES:
        raise DecodeError("bad_id", f"a {what} id is longer than {MAX_ID_BYTES} bytes")
    if (lengths == width).all():
        matrix = characters.reshape(len(texts), width + 1)[:, :width].copy()
    else:
        matrix = np.zeros((len(texts), width), np.uint8)
        matrix[np.arange(width) < lengths[:, None]] = characters[characters != 0]
    ids = matrix.view(f"S{width}").ravel()
    check_ids(ids, what)
    return ids


def decode_ids(ids: Ids) -> list[str]:
    """Ids as text."""
    return list(map(bytes.decode, ids.tolist()))


def check_ids(ids: Ids, what: str) -> None:
    """Refuse ids that are empty, too long, not UTF-8, reserved, or hold control characters."""
    if ids.dtype.itemsize > MAX_ID_BYTES:
        raise DecodeError("bad_id", f"a {what} id is longer than {MAX_ID_BYTES} bytes")
    matrix = id_bytes(ids)
    if not matrix[:, 0].all():
        raise DecodeError("bad_id", f"a {what} id is empty")
    # Zeros may only pad the end. Less one, they wrap round and leave the control characters lowest.
    has_inner_zero = np.count_nonzero(matrix) != np.strings.str_len(ids).sum()
    if has_inner_zero or (matrix - np.uint8(1)).min(initial=255) < 0x1F or (matrix == 0x7F).any():
        raise DecodeError("bad_id", f"a {what} id holds a control character")
    if matrix.max(initial=0) >= 0x80:
        try:
            # The extra column keeps a character from straddling two ids.
            np.pad(matrix, ((0, 0), (0, 1))).tobytes().decode()
        except UnicodeDecodeError:
            raise DecodeError("bad_id", f"a {what} id is not UTF-8") from None
    if what == "feeder" and (ids == FLEET.encode()).any():
        raise DecodeError("bad_id", f"the feeder id {FLEET!r} is reserved for the whole fleet")


def id_bytes(ids: Ids) -> NDArray[np.uint8]:
    """A row of bytes for each id, padded with zeros."""
    return np.ascontiguousarray(ids).view(np.uint8).reshape(len(ids), ids.dtype.itemsize)


def hash_ids(ids: Ids) -> Hashes:
    """64-bit FNV-1a of each id, then the SplitMix64 finaliser. Part of the wire format."""
    hashes = np.full(len(ids), 0xCBF29CE484222325, dtype=np.uint64)
    columns, prime = np.ascontiguousarray(id_bytes(ids).T), np.uint64(0x100000001B3)
    for column, is_full in zip(columns, columns.min(axis=1, initial=1).tolist(), strict=True):
        hashes ^= column.astype(np.uint64)
        # The zeros that pad a short id are no part of it.
        hashes *= prime if is_full else np.where(column != 0, prime, np.uint64(1))
    hashes = (hashes ^ (hashes >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    hashes = (hashes ^ (hashes >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return hashes ^ (hashes >> np.uint64(31))


def distinct_ids(ids: Ids) -> tuple[Ids, NDArray[np.intp]]:
    """The distinct ids, sorted, and each id's place among them. Quick where most repeat."""
    hashes, index = np.unique(hash_ids(ids), return_inverse=True)
    examples = np.empty(len(hashes), np.intp)
    examples[index] = np.arange(len(ids))
    names = ids.take(examples)
    if (names.take(index) != ids).any():
        # Two ids share a hash, so all the text must be sorted after all.
        return np.unique(ids, return_inverse=True)
    names, rank = np.unique(names, return_inverse=True)
    return names, rank[index]


def partition_of(hashes: Hashes, partitions: int) -> NDArray[np.int64]:
    """The partition of the readings topic that owns each hashed meter id."""
    return (hashes >> np.uint64(32)).astype(np.int64) % partitions


def digest_of(hashes: Hashes) -> NDArray[np.uint32]:
    """Each meter's term of a digest: their sum modulo 2³² tells sets of meters apart."""
    return hashes.astype(np.uint32)

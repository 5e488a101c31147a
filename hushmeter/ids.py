"""Meter and feeder ids in bulk: NumPy arrays of UTF-8 bytes, their hashes and their partitions."""

import secrets
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hushmeter.errors import DecodeError
from hushmeter.limits import MAX_ID_BYTES

Ids = NDArray[np.bytes_]
Hashes = NDArray[np.uint64]
IdWords = NDArray[np.uint64]

DEFAULT_FEEDER = "default"
# Stands where a feeder's id would, for the sum of all feeders. No reading may name it.
FLEET = "*"

# So many ids' work fits the processor's cache.
_IDS_AT_ONCE = 4096
# Secret, so that nobody can choose ids whose local hashes crowd together.
_SALTS = [np.uint64(secrets.randbits(64) | 1) for _ in range(MAX_ID_BYTES // 8 + 1)]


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
    # Printable ASCII that fills the width is the usual case, and needs no closer look.
    if matrix.min(initial=0x20) < 0x20 or matrix.max(initial=0) >= 0x7F:
        _check_characters(ids, what)
    if what == "feeder" and (matrix[:, 0] == ord(FLEET)).any() and (ids == FLEET.encode()).any():
        raise DecodeError("bad_id", f"the feeder id {FLEET!r} is reserved for the whole fleet")


def _check_characters(ids: Ids, what: str) -> None:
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


def id_bytes(ids: Ids) -> NDArray[np.uint8]:
    """A row of bytes for each id, padded with zeros."""
    return np.ascontiguousarray(ids).view(np.uint8).reshape(len(ids), ids.dtype.itemsize)


def hash_ids(ids: Ids) -> Hashes:
    """64-bit FNV-1a of each id, then the SplitMix64 finaliser. Part of the wire format."""
    hashes = np.full(len(ids), 0xCBF29CE484222325, dtype=np.uint64)
    matrix, prime = id_bytes(ids), np.uint64(0x100000001B3)
    for start in range(0, len(ids), _IDS_AT_ONCE):
        some, rows = hashes[start : start + _IDS_AT_ONCE], matrix[start : start + _IDS_AT_ONCE]
        is_full = rows.min() > 0
        for column in rows.T.astype(np.uint64, order="C"):
            some ^= column
            # The zeros that pad a short id are no part of it.
            some *= prime if is_full or column.all() else np.where(column, prime, np.uint64(1))
    hashes = (hashes ^ (hashes >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    hashes = (hashes ^ (hashes >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return hashes ^ (hashes >> np.uint64(31))


def id_words(ids: Ids, words: int = 0) -> IdWords:
    """A row of at least so many 64-bit words for each id. These compare far quicker than text."""
    words = max(words, -(-ids.itemsize // 8))
    return ids.astype(f"S{8 * words}").view(np.uint64).reshape(len(ids), words)


def words_differ(some: IdWords, others: IdWords) -> NDArray[np.bool_]:
    """Which rows are of different ids."""
    differ: NDArray[np.bool_] = some[:, 0] != others[:, 0]
    for place in range(1, some.shape[1]):
        differ |= some[:, place] != others[:, place]
    return differ


def local_hashes(words: IdWords, bits: int) -> NDArray[np.int64]:
    """A quick hash of so many bits, for use within this process. Padding does not change it."""
    mixed = words[:, 0] * _SALTS[0]
    for place in range(1, words.shape[1]):
        mixed += words[:, place] * _SALTS[place]
    mixed ^= mixed >> np.uint64(32)
    mixed *= _SALTS[-1]
    mixed >>= np.uint64(64 - bits)
    return mixed.view(np.int64)


def last_rows(ids: Ids) -> NDArray[np.int64]:
    """For each id, the last row that has it. A hash table finds that far sooner than a sort."""
    words, bits = id_words(ids), len(ids).bit_length() + 1
    buckets, table = local_hashes(words, bits), np.empty(1 << bits, np.int64)
    rows, last = np.arange(len(ids)), np.empty(len(ids), np.int64)
    unplaced = words
    while len(rows):
        table[buckets] = rows
        last[rows] = found = table.take(buckets)
        # Rows whose bucket went to another id try again, among themselves.
        lost = words_differ(words.take(found, axis=0), unplaced).nonzero()[0]
        rows, buckets, unplaced = rows[lost], buckets[lost], unplaced.take(lost, axis=0)
    return last


def distinct_ids(ids: Ids) -> tuple[Ids, NDArray[np.int64]]:
    """The distinct ids, sorted, and each id's place among them. Quick where most repeat."""
    last = last_rows(ids)
    rows, places = np.flatnonzero(last == np.arange(len(ids))), np.empty(len(ids), np.int64)
    rows = rows[ids.take(rows).argsort()]
    places[rows] = np.arange(len(rows))
    return ids.take(rows), places.take(last)


def partition_of(hashes: Hashes, partitions: int) -> NDArray[np.int64]:
    """The partition of the readings topic that owns each hashed meter id."""
    return (hashes >> np.uint64(32)).astype(np.int64) % partitions


def digest_of(hashes: Hashes) -> NDArray[np.uint32]:
    """Each meter's term of a digest: their sum modulo 2³² tells sets of meters apart."""
    return hashes.astype(np.uint32)

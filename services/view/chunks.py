"""A chunk: one asset's rows for `CHUNK_STEPS` steps, as one Redis value.

The value is a compressed table followed by loose rows, which are appended as they come and say
their own position. So a write costs the same however much is stored.
"""

from collections.abc import Sequence

import numpy as np

from hushmeter.sorting import starts_run
from hushmeter.wire.packing import CODEC
from services.view.layout import CHUNK_STEPS, INPUT, REFERENCE, WINDOW, Rows, Sent, copied, opaque
from services.view.results import Int64s

# A table starts with this, which no loose row does, and then its size.
_TABLE = b"\xff\xffchunk\xff"
_HEAD_BYTES = len(_TABLE) + 4
_NO_COUNT = np.iinfo(np.int32).max


def encode_chunks(rows: Rows) -> list[bytes]:
    """A value for each asset in `rows`, which is [asset, position]."""
    planes = np.ascontiguousarray(opaque(rows)).view(np.uint8).reshape(*rows.shape, -1)
    # Neighbouring rows differ in few bytes, so they compress far better a byte's place at a time.
    bodies = (CODEC.compress(plane.T.tobytes()) for plane in planes)
    return [_TABLE + len(body).to_bytes(4, "little") + body for body in bodies]


def decode_chunks(values: Sequence[bytes | None], dtype: np.dtype[np.void]) -> Rows:
    """The rows of some values, as [value, position]. A missing value has rows of zeros."""
    rows = np.zeros((len(values), CHUNK_STEPS), dtype)
    as_bytes = rows.view(np.uint8).reshape(*rows.shape, dtype.itemsize)
    tails = []
    for index, value in enumerate(values):
        end = 0
        if value and value.startswith(_TABLE):
            end = _HEAD_BYTES + int.from_bytes(value[len(_TABLE) : _HEAD_BYTES], "little")
            planes = np.frombuffer(CODEC.decompress(value[_HEAD_BYTES:end]), np.uint8)
            as_bytes[index] = planes.reshape(-1, CHUNK_STEPS).T
        tails.append(value[end:] if value else b"")
    loose = np.frombuffer(b"".join(tails), dtype)
    owners = np.repeat(np.arange(len(values)), [len(tail) // dtype.itemsize for tail in tails])
    merge(rows.reshape(-1), owners * CHUNK_STEPS + loose["position"], loose)
    return rows


def merge(rows: Rows, places: Int64s, news: Rows) -> None:
    """Put `news`, which are in the order of their arrival, at `places` in `rows`.

    A result replaces the one before. An input may hold only some parts, and each has its rule.
    """
    if rows.dtype != INPUT:
        last = _last_at_each(places)
        opaque(rows)[places[last]] = opaque(news)[last]
        return
    if len(windows := np.flatnonzero(news["revision"])):
        _merge_windows(rows, places[windows], copied(news, windows))
    for given, fields in (
        (news["sent"] != Sent.NOTHING, [name for name, _ in REFERENCE]),
        (news["refused"] != 0, ["refused"]),
        (news["has_retired"], ["has_retired", "retired"]),
    ):
        if len(some := np.flatnonzero(given)):
            last = some[_last_at_each(places[some])]
            for name in fields:
                rows[name][places[last]] = news[name][last]


def _merge_windows(rows: Rows, places: Int64s, news: Rows) -> None:
    """The highest revision stands. Revisions only add meters, so the first has the fewest."""
    order = np.lexsort((-news["revision"], places))
    starts = np.flatnonzero(starts_run(places[order]))
    fewest = np.minimum.reduceat(news["closing_meters"][order], starts)
    places, news = places[order[starts]], copied(news, order[starts])
    held = copied(rows, places)
    fewest = np.minimum(fewest, np.where(held["revision"], held["closing_meters"], _NO_COUNT))
    newer = news["revision"] > held["revision"]
    for name, _ in WINDOW:
        np.copyto(held[name], news[name], where=newer)
    held["closing_meters"] = fewest
    opaque(rows)[places] = opaque(held)


def _last_at_each(places: Int64s) -> Int64s:
    return len(places) - 1 - np.unique(places[::-1], return_index=True)[1]

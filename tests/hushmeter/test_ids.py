"""Ids in bulk."""

import numpy as np
import pytest

from hushmeter import ids
from hushmeter.errors import DecodeError
from hushmeter.ids import check_ids, distinct_ids, encode_ids, hash_ids

NAMES = ["north", "n", "süd", "feeder-0001", "feeder-0002", "x" * 64, "x" * 63]


@pytest.mark.parametrize("hashes_collide", [False, True])
def test_distinct_ids_are_sorted_and_placed(hashes_collide, monkeypatch):
    if hashes_collide:
        monkeypatch.setattr(ids, "local_hashes", lambda words, _: np.zeros(len(words), np.int64))
    many = np.random.default_rng(0).choice(encode_ids(NAMES), 200)
    names, places = distinct_ids(many)
    assert names.tolist() == sorted(name.encode() for name in NAMES)
    assert (names[places] == many).all()


def test_a_hash_does_not_depend_on_the_ids_around_it():
    texts = [f"{number:013}" for number in range(9000)] + NAMES
    hashes = hash_ids(encode_ids(texts))
    assert (hashes[:9000] == hash_ids(encode_ids(texts[:9000]))).all()
    for row in (0, 4095, 4096, 8999, 9001, 9005):
        assert hashes[row] == hash_ids(encode_ids([texts[row]]))[0]


@pytest.mark.parametrize("bad", [b"", b"a\x1f", b"a\x7f", b"\0a", b"a\xff", b"*"])
def test_a_bad_feeder_id_is_refused_alone_and_among_good_ones(bad):
    for names in ([bad], [b"ok", bad]):
        with pytest.raises(DecodeError, match="feeder id"):
            check_ids(np.array(names), "feeder")

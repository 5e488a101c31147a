"""The id index agrees with a plain list."""

import numpy as np

from streams.state import id_index
from streams.state.id_index import ABSENT, VACANT, IdIndex


def test_adding_removing_and_restoring():
    random, index, plain, handed_out = np.random.default_rng(0), IdIndex(), [], []
    for turn in range(40):
        # Ids get longer, past one word and then two, and the table is outgrown.
        ids = np.array([b"m" * (turn // 2) + b"%d" % n for n in random.integers(0, 900, 400)])
        places = {id_: slot for slot, id_ in enumerate(plain)}
        assert index.find(ids).tolist() == [places.get(id_, ABSENT) for id_ in ids.tolist()]
        vacant = [slot for slot, id_ in enumerate(plain) if id_ == VACANT]
        for id_ in sorted(set(ids.tolist()) - set(plain)):
            if vacant:
                plain[vacant.pop(0)] = id_
            else:
                plain.append(id_)
        assert [plain[slot] for slot in index.add(ids)] == ids.tolist()
        handed_out.append((index.ids, list(plain)))
        if turn % 3 == 0:
            index.remove(slots := np.unique(random.integers(0, len(plain), 300)))
            for slot in slots:
                plain[slot] = VACANT
        if turn % 25 == 24:
            index = IdIndex(index.ids)
        assert index.count == len(plain) - plain.count(VACANT)
    assert len(plain) > 5000
    assert all(ids.tolist() == expected for ids, expected in handed_out)


def test_ids_that_share_a_hash_keep_their_own_slots(monkeypatch):
    # All start at the table's last place, so the search also wraps round.
    monkeypatch.setattr(id_index, "local_hashes", lambda w, bits: np.full(len(w), 2**bits - 1))
    index, ids = IdIndex(), np.array([b"%02d" % number for number in range(50)])
    index.add(ids[:40])
    index.remove(np.array([0]))
    assert index.find(ids).tolist() == [ABSENT, *range(1, 40), *[ABSENT] * 10]

"""The deduplication state is a plain set, whose work does not grow with the shard."""

import numpy as np
import pytest

from streams.shard import journal, packed_words
from streams.shard.seen import SeenReadings

START = 5_005_184


def kinds(seen):
    return {name.partition("/")[0] for name in seen.parts()}


@pytest.mark.parametrize("seed", range(3))
def test_it_agrees_with_a_plain_grid_and_a_restore_changes_nothing(seed, monkeypatch):
    monkeypatch.setattr(journal, "_FIRST_LEVEL_KEYS", 4)
    monkeypatch.setattr(packed_words, "_CHUNKS_AT_ONCE", 3)
    random, plain = np.random.default_rng(seed), np.zeros((1000, 700), bool)
    steady, restored, floor, met = SeenReadings({}), SeenReadings({}), 0, set()
    for offset in range(200):
        meters, both = min(200 + 4 * offset, 700), (steady, restored)
        for seen in both:
            seen.begin(offset)
        action = random.choice(["grid", "list", "clear", "forget"], p=[0.2, 0.7, 0.05, 0.05])
        if action == "grid":
            first = int(random.integers(floor, 900))
            rows = slice(first, first + int(random.integers(1, 100)))
            slots = random.permutation(meters)[: random.choice([meters, 100])]
            present = random.random(plain[rows, slots].shape) < random.choice([0.9, 1])
            steps = range(START + rows.start, START + rows.stop)
            for seen in both:
                new = seen.mark_grid(steps, None if present.all() else present, slots, meters)
                assert ((present if new is None else new) == present & ~plain[rows, slots]).all()
            plain[rows, slots] |= present
        elif action == "list":
            cells = np.unique(
                random.integers(floor * meters, 1000 * meters, random.integers(1, 99))
            )
            rows, slots = np.divmod(cells, meters)
            # The second time, all are repeats.
            for _ in range(2):
                for seen in both:
                    assert (seen.mark(START + rows, slots, meters) == ~plain[rows, slots]).all()
                plain[rows, slots] = True
        elif action == "clear":
            slots = np.unique(random.integers(0, meters, 20))
            for seen in both:
                seen.clear(slots)
            plain[:, slots] = False
        else:
            for seen in both:
                seen.forget(START + floor, START + floor + 30)
            floor += 30
        if offset % 7 == 0:
            restored = SeenReadings(restored.parts())
            met |= kinds(restored)
    assert met == {"marks", "seen", "late"}
    assert restored.parts() == steady.parts()
    rows, slots = np.divmod(np.arange(floor * 700, plain.size), 700)
    assert (restored.mark(START + rows, slots, 700) == ~plain[rows, slots]).all()


def test_a_full_block_takes_almost_no_room():
    seen = SeenReadings({})
    seen.mark_grid(range(START, START + 20 * 64), None, slice(0, 25_600), 25_600)
    assert sum(len(part.data) for part in seen.parts().values()) < 20 * 500


@pytest.mark.parametrize("meters", [2_000, 20_000])
def test_late_readings_neither_unpack_nor_rewrite_their_blocks(meters, monkeypatch):
    random, seen, blocks = np.random.default_rng(0), SeenReadings({}), 20
    present = random.random((64, meters)) > 0.03
    for block in range(blocks + 3):
        steps = range(START + 64 * block, START + 64 * (block + 1))
        seen.mark_grid(steps, present, slice(0, meters), meters)
    before, chunks_read, read_chunk = seen.parts(), [], packed_words._chunk
    monkeypatch.setattr(packed_words, "_chunk", lambda *a: chunks_read.append(a) or read_chunk(*a))

    seen.begin(1)
    row, slot = np.argwhere(~present)[0]
    assert seen.mark(START + row + 64 * np.arange(blocks), np.full(blocks, slot), meters).all()
    assert len(chunks_read) == blocks
    changed = [part for name, part in seen.parts().items() if before.get(name) != part]
    assert 0 < sum(len(part.data) for part in changed) < 200

"""Closed windows keep their values, and cost what their revisions do."""

import tracemalloc

import numpy as np
import pytest

from hushmeter.limits import MAX_SCALE_W
from streams.state.snapshots import SnapshotStore
from streams.state.sums import DIGEST, MAX_SCALE, METERS, SCALE_SQUARES, WindowSums, cell_keys
from streams.windows import journal
from streams.windows.closed import ClosedWindows

FIRST = 5_000_000


class Saved:
    """Closed windows with a table, as a task has them."""

    def __init__(self):
        self.table, self.offset = {}, 0
        self.restore()

    def restore(self):
        self.store = SnapshotStore(0)
        _, parts, header = self.store.take_newest(dict(self.table))
        self.closed = ClosedWindows(header, parts, self.offset)

    def write(self, keys, values, revisions):
        self.closed.write(WindowSums(keys, values), revisions, self.offset)
        self.offset += 1

    def checkpoint(self):
        """Returns the bytes written."""
        header, parts = self.closed.stored()
        pages = self.store.pages_to_write(self.offset, parts, header)
        self.table |= pages
        for key in self.store.confirm():
            del self.table[key]
        return sum(map(len, pages.values()))

    def versions(self):
        header, parts = self.closed.stored()
        return header, {name: part.version for name, part in parts.items()}


def field_values(random, count):
    meters = random.integers(250, 300, count)
    watts, digests = random.integers(0, 400_000, count), random.integers(0, 2**32, count)
    return np.stack([meters, watts, meters * 1443**2, digests, np.full(count, 1443)])


def filled(random, steps, feeders):
    saved = Saved()
    keys = cell_keys(FIRST + np.arange(steps)[:, None], 1 + np.arange(feeders)).ravel()
    for some in np.array_split(keys, steps // 32):
        saved.write(some, field_values(random, len(some)), np.ones(len(some), np.int64))
    return saved, keys


@pytest.mark.parametrize("seed", range(3))
def test_any_values_survive_revisions_and_restores(seed, monkeypatch):
    monkeypatch.setattr(journal, "_SEGMENT_WINDOWS", 50)
    random, expected = np.random.default_rng(seed), {}
    saved, never_restored = Saved(), Saved()
    everywhere = cell_keys(FIRST + np.arange(300)[:, None], np.arange(6)).ravel()
    for turn in range(120):
        keys = np.unique(random.choice(everywhere, random.integers(1, 40)))
        values = random.integers(0, 2 ** random.integers(1, 63, (5, 1)), (5, len(keys)))
        values[1] *= random.choice([-1, 1], len(keys))
        values[METERS] %= 36_000_000
        values[DIGEST] %= 2**32
        values[MAX_SCALE] %= MAX_SCALE_W
        values[SCALE_SQUARES] %= values[METERS] * values[MAX_SCALE] ** 2 + 1
        revisions = random.integers(1, 2 + 4 * turn, len(keys))
        expected |= dict(zip(keys.tolist(), np.vstack([values, revisions]).T.tolist(), strict=True))
        for one in (saved, never_restored):
            one.write(keys, values, revisions)
        if random.random() < 0.3:
            saved.checkpoint()
            if random.random() < 0.5:
                saved.restore()
        sums, held = saved.closed.read(everywhere)
        found = np.vstack([sums.values, held]).T.tolist()
        assert found == [expected.get(key, [0] * 6) for key in everywhere.tolist()]
        # Deleting old pages is safe only if every owner gives its parts the same versions.
        assert saved.versions() == never_restored.versions()


def test_late_readings_cost_the_same_checkpoint_bytes_in_a_longer_history():
    random, costs = np.random.default_rng(0), []
    for steps in (640, 2560):
        saved, keys = filled(random, steps, feeders=100)
        whole_bytes, written = saved.checkpoint(), 0
        for _ in range(60):
            late = np.unique(random.choice(keys, 1500))
            saved.write(late, field_values(random, len(late)), np.full(len(late), 2))
            written += saved.checkpoint()
            assert sum(map(len, saved.table.values())) < 1.6 * whole_bytes
        costs.append(written / (60 * 1500))
    assert max(costs) < 120
    assert costs[1] < 1.3 * costs[0]


def test_a_window_takes_about_ten_bytes_of_memory():
    saved, keys = filled(np.random.default_rng(0), 640, feeders=300)
    saved.checkpoint()
    tracemalloc.start()
    saved.restore()
    held_bytes, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert 8 < held_bytes / len(keys) < 11


def test_forgotten_blocks_do_not_come_back_from_the_journal():
    saved, keys = filled(np.random.default_rng(0), 256, feeders=3)
    saved.closed.forget(FIRST, FIRST + 128)
    saved.checkpoint()
    saved.restore()
    _, revisions = saved.closed.read(keys)
    assert revisions.tolist() == [0] * 384 + [1] * 384

"""One shard alone: its sums on every path, its age, removal, and what release 1 stored."""

from collections import defaultdict
from pathlib import Path

import msgspec
import numpy as np
import pytest

from hushmeter.deployment import Deployment
from hushmeter.ids import digest_of, encode_ids, hash_ids
from hushmeter.units import DAY_S
from hushmeter.wire.frames import Frame, Readings
from hushmeter.wire.framing import frames_of
from producers.publish.framer import Framer
from producers.publish.transit import InTransit, LooseReadings
from producers.simulation.field import NEVER, FieldNetwork, FieldTraits
from streams.shard.state import Shard
from streams.state.blocks import Part
from streams.state.sums import key_slots, key_steps
from tests.streams.driver import NOW_MS, START, readings

DEPLOYMENT = Deployment(partitions=1)


def new_shard(parts=None, deployment=DEPLOYMENT):
    return Shard(deployment, "readings", 0, parts or {})


def fold(shard, frames):
    for _, frame in frames:
        shard.fold(shard.offset, NOW_MS, frame.encode())


def send(shard, rows):
    fold(shard, frames_of(readings(rows), 300, 1))


def counts(shard):
    status = shard.progress(None).status
    return status.meters, status.readings, status.duplicates


def energy(shard):
    """(readings, watts, squared scales) by meter."""
    found = defaultdict(lambda: np.zeros(3, np.int64))
    for page in shard.pages():
        sums = np.stack([page.readings, page.watts, page.scale_squares_w2]).sum(axis=1)
        for meter, column in zip(page.meters.tolist(), sums.T, strict=True):
            found[meter] += column
    return {meter: tuple(sums.tolist()) for meter, sums in found.items() if sums.any()}


@pytest.mark.parametrize("silent", [0, 0.02, 0.4, 0.9])
@pytest.mark.parametrize("most_watts", [30_000, 5_000_000])
def test_overlapping_grids_give_the_plain_sums(silent, most_watts):
    random, size = np.random.default_rng(0), 120
    meters = encode_ids([f"m{number}" for number in random.permutation(size)])
    # Some feeders have one meter, so a gap leaves their window empty.
    feeders = encode_ids([f"f{int(number)}" for number in random.exponential(5, size)])
    scales = random.integers(1, 5000, size, np.int32)
    framer, shard, first = Framer(DEPLOYMENT, meters, feeders, scales), new_shard(), {}
    digests, sent = digest_of(hash_ids(meters)).tolist(), 0
    for start, steps in (0, 1), (1, 70), (60, 20), (60, 20), (79, 1), (200, 2), (90, 1):
        watts = random.integers(-most_watts, most_watts, (steps, size), np.int32)
        present = random.random(watts.shape) >= silent
        fold(shard, framer.frames(START + start, watts, present))
        for row, column in np.argwhere(present).tolist():
            first.setdefault((START + start + row, column), int(watts[row, column]))
            sent += 1

    windows, bills = defaultdict(list), defaultdict(list)
    for (step, column), watts in first.items():
        scale = int(scales[column])
        windows[step, feeders[column]].append([1, watts, scale**2, digests[column], scale])
        bills[meters[column]].append([1, watts, scale**2])
    found = defaultdict(list)
    for partial in shard.take_outputs().partials:
        keys, values = partial.cells.keys, partial.cells.values
        assert (np.diff(keys) > 0).all()
        names = partial.feeders[key_slots(keys)]
        for step, name, column in zip(key_steps(keys), names, values.T, strict=True):
            found[step, name].append(column)

    def totals(cells):
        return {k: (*np.sum(v, axis=0)[:4], np.max(v, axis=0)[4]) for k, v in cells.items()}

    assert totals(found) == totals(windows)
    assert energy(shard) == {meter: tuple(np.sum(rows, axis=0)) for meter, rows in bills.items()}
    assert counts(shard) == (len(bills), len(first), sent - len(first))
    latest = {column: step for step, column in sorted(first)}
    assert shard.progress(None).step == sorted(latest.values())[-(len(latest) // 20)]


def test_a_repeated_cell_in_a_dense_frame_counts_once():
    ((_, whole),) = frames_of(readings([(f"m{n}", START, 0) for n in range(50)]), 300, 1)
    positions, shard = np.array([*range(49), 0]), new_shard()
    fold(shard, [(0, Frame(300, START, whole.roster, np.arange(1, 51, dtype="i4"), positions))])
    assert counts(shard) == (49, 49, 1)
    assert energy(shard)[b"m0"][:2] == (1, 1)


def test_a_field_feed_is_exact_and_its_state_stops_growing():
    deployment, size, day = Deployment(partitions=1, horizon_s=4 * DAY_S), 600, 288
    meters, scales = encode_ids([f"m{n}" for n in range(size)]), np.ones(size, np.int32)
    framer = Framer(deployment, meters, encode_ids(["north"] * size), scales)
    steps = range(START, START + 16 * day)
    network = FieldNetwork(FieldTraits(), size, steps, deployment, seed=1)
    shard, in_transit, sizes = new_shard(deployment=deployment), InTransit(), []
    arrived, repeats, ones = np.zeros(size, np.int64), 0, np.ones((12, size), np.int32)
    for step in steps[::12]:
        delays, twice = network.fates(step, 12)
        for chosen, extra in (delays > 0, 0), (twice, 1):
            in_transit.hold(LooseReadings.of_grid(step, ones, chosen), delays[chosen] + extra)
        arrived, repeats = arrived + (delays != NEVER).sum(axis=0), repeats + twice.sum()
        fold(shard, framer.frames(step, ones, delays == 0))
        fold(shard, framer.loose_frames(in_transit.release(step + 12)))
        if (step - START) % day == 0:
            shard = new_shard(parts := shard.parts(), deployment)
            sizes.append(sum(len(part.data) for part in parts.values()))
    fold(shard, framer.loose_frames(in_transit.release(2**33)))
    assert counts(shard) == (size, arrived.sum(), repeats)
    assert energy(shard) == {m: (n, n, n) for m, n in zip(meters, arrived, strict=True)}
    assert max(sizes[11:]) < 1.1 * max(sizes[:8])


def test_a_removed_meter_leaves_nothing_to_the_one_that_takes_its_slot():
    shard, steps = new_shard(), range(START, START + 400)
    send(shard, [(meter, step, 1) for meter in "abc" for step in steps if step != START + 5])
    send(shard, [("b", START + 5, 1, "south")])
    shard.remove_meters(encode_ids(["b", "b", "unknown"]))
    assert counts(shard)[0] == 2
    assert set(energy(shard)) == {b"a", b"c"}

    for carried_on in (new_shard(shard.parts()), shard):
        # One at a time, so that they are looked up in the packed blocks and in the journal.
        for meter, step in ("z", START), ("z", START + 5), ("z", steps[-1]), ("a", START):
            send(carried_on, [(meter, step, 7)])
        assert carried_on.pages()[0].meters.tolist() == [b"a", b"z", b"c"]
        assert energy(carried_on)[b"z"][:2] == (3, 21)
        assert counts(carried_on)[::2] == (3, 1)


def test_a_cached_roster_does_not_outlive_its_slots():
    shard = new_shard()
    for step in range(START, START + 3):
        send(shard, [("a", step, 1), ("b", step, 1)])
    shard.remove_meters(encode_ids(["a"]))
    send(shard, [("z", START + 3, 5)])
    send(shard, [("a", START + 3, 2), ("b", START + 3, 1)])
    found = {meter: sums[:2] for meter, sums in energy(shard).items()}
    assert found == {b"a": (1, 2), b"b": (4, 4), b"z": (1, 5)}


def test_what_is_cached_makes_no_difference_to_the_state():
    north, moved = [("a", "north"), ("b", "north")], [("a", "south")]
    steady, restored = new_shard(), new_shard()
    for step, roster in enumerate([north] * 3 + [moved, north] + [north + moved] * 4, START):
        restored = new_shard(restored.parts())
        for shard in (steady, restored):
            send(shard, [(meter, step, 1, feeder) for meter, feeder in roster])
        assert steady.parts() == restored.parts()


def test_a_horizon_that_release_1_stored_carries_on():
    """Commit 0ab6c82 wrote the file: its parts after 36 days of frames, and one more frame.

    Meter `mN` sent N + 1 watts every 15 minutes, but for the steps where step + N divides by 37.
    """
    stored = Path(__file__).parents[1] / "stored" / "version-1-horizon.msgpack"
    parts, last_frame = msgspec.msgpack.decode(
        stored.read_bytes(), type=tuple[dict[str, Part], bytes]
    )
    shard = new_shard(parts, Deployment(partitions=1, interval_s=900))
    assert sum(name.startswith("marks/") for name in parts) > 50
    shard.fold(shard.offset, NOW_MS, last_frame)
    before, end = energy(shard), START // 3 + 36 * 96 + 1

    steps, numbers = (grid.ravel() for grid in np.mgrid[end - 35 * 96 : end, :40])
    names, ones = encode_ids([f"m{n}" for n in range(40)]), np.ones(len(steps), np.int32)
    again = Readings(names[numbers], encode_ids(["north"])[0 * numbers], steps, -ones, ones)
    # First a few, as late readings, and then all.
    for some in (again.take(slice(None, None, 211)), again):
        fold(shard, frames_of(some, 900, 1))
    gaps = np.bincount(numbers[(steps + numbers) % 37 == 0])
    assert energy(shard) == {
        name: tuple(before[name] + count * np.array([1, -1, 1]))
        for name, count in zip(names, gaps, strict=True)
    }
    assert before[b"m0"][0] == sum(step % 37 > 0 for step in range(START // 3, end))

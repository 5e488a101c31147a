"""A seeded feed as a bad head-end would send it, and the plain sums that it should come to."""

import json
from collections import Counter

import numpy as np

from hushmeter.ids import FLEET, decode_ids, encode_ids
from hushmeter.kafka import topics
from hushmeter.units import format_time
from hushmeter.wire.frames import Frame, Readings
from hushmeter.wire.framing import frames_of
from hushmeter.wire.reference import UNKNOWN, References
from producers.publish.framer import Framer

# 2017-08-28, so that a week crosses into September.
FIRST_STEP = 1_503_878_400 // 300
SEPTEMBER_ROW = 4 * 288
FEEDERS = ["east", "north", "west"]


class RoughFeed:
    def __init__(self, seed, deployment, meters, steps, block_steps):
        self.random = random = np.random.default_rng(seed)
        self.deployment, self.block_steps = deployment, block_steps
        self.blocks = -(-steps // block_steps)
        self.ids = encode_ids([f"meter-{number}" for number in range(meters)])
        self.scales = random.choice(np.array([700, 1443, 3000], np.int32), meters)
        self.true = random.integers(0, 3000, (steps, meters), np.int32)
        self.watts = self.true + random.laplace(0, self.scales, self.true.shape).astype(np.int32)
        # Some meters join late, some leave early, and some move to another feeder half-way.
        rows, kind = np.arange(steps)[:, None], random.integers(0, 50, meters)
        self.present = ((kind != 0) | (rows >= steps // 3)) & (
            (kind != 1) | (rows < steps * 2 // 3)
        )
        moved = (kind == 2) & (rows >= self.blocks // 2 * block_steps)
        self.feeder = ((random.integers(0, 3, meters) + moved) % 3).astype(np.int8)
        self.rejected = Counter()
        # Places in the grid that are still to be sent, with the block that they are due after.
        self._delayed = []

    def send_block(self, sender, block):
        random, start = self.random, block * self.block_steps
        rows = slice(start, start + self.block_steps)
        present = self.present[rows]
        for record in self._references(rows).encode():
            sender.send(topics.REFERENCE, 0, record)

        late = present & (random.random(present.shape) < random.choice([0, 0.002, 0.05]))
        feeders = encode_ids(FEEDERS)[self.feeder[start]]
        framer = Framer(self.deployment, self.ids, feeders, self.scales)
        frames = list(framer.frames(FIRST_STEP + start, self.watts[rows], present & ~late))
        if random.random() < 0.2:
            frames *= 2
        for index in random.permutation(len(frames)):
            sender.send(topics.READINGS, frames[index][0], frames[index][1].encode())

        # Wrong values for readings already sent: the first value stands.
        prompt = np.flatnonzero(present & ~late) + start * len(self.ids)
        self._send_frames(sender, self._readings(random.choice(prompt, 50), error_w=777))
        delayed = np.append(
            np.flatnonzero(late) + start * len(self.ids), random.choice(prompt, 100)
        )
        for places in np.array_split(random.permutation(delayed), 3):
            self._delayed.append((block + random.geometric(0.05), places))
        self._release(sender, block)
        if block and random.random() < 0.3:
            self._send_bad(sender)

    def finish(self, sender):
        self._release(sender, np.inf)
        sender.confirm()

    def bills(self):
        """(readings, watts) by (meter, period)."""
        bills = {}
        for period, rows in (
            ("2017-08", slice(SEPTEMBER_ROW)),
            ("2017-09", slice(SEPTEMBER_ROW, None)),
        ):
            counts, watts = self.present[rows].sum(0), (self.watts * self.present)[rows].sum(0)
            for meter, *sums in zip(
                decode_ids(self.ids), counts.tolist(), watts.tolist(), strict=True
            ):
                if sums[0]:
                    bills[meter, period] = tuple(sums)
        return bills

    def sums(self, feeder, values, rows=slice(None)):
        """A feeder's meters, and its sum of `values`, at each step."""
        chosen = self.present[rows]
        if feeder != FLEET:
            chosen = chosen & (self.feeder[rows] == FEEDERS.index(feeder))
        return chosen.sum(axis=1), (values[rows] * chosen).sum(axis=1)

    def _references(self, rows):
        names = [*FEEDERS, FLEET]
        meters, watts = np.array([self.sums(name, self.true, rows) for name in names]).transpose(
            1, 2, 0
        )
        times_s = (FIRST_STEP + rows.start + np.arange(len(meters))).repeat(len(names)) * 300
        digests = np.full(meters.size, UNKNOWN)
        return References(names * len(meters), times_s, watts.ravel(), meters.ravel(), digests)

    def _readings(self, places, error_w=0, shift_steps=0):
        rows, columns = np.divmod(places, len(self.ids))
        feeders = encode_ids(FEEDERS)[self.feeder[rows, columns]]
        watts = self.watts[rows, columns] + error_w
        return Readings(
            self.ids[columns], feeders, FIRST_STEP + rows + shift_steps, watts, self.scales[columns]
        )

    def _release(self, sender, block):
        due = [places for when, places in self._delayed if when <= block]
        self._delayed = [(when, places) for when, places in self._delayed if when > block]
        if not due:
            return
        places = self.random.permutation(np.concatenate(due))
        self._send_frames(sender, self._readings(places[40:]))
        some = self._readings(places[:40])
        for meter, feeder, step, watts, scale_w in zip(*vars(some).values(), strict=True):
            reading = {
                "meter": meter.decode(),
                "feeder": feeder.decode(),
                "time": format_time(step * 300),
            }
            reading |= {"watts": int(watts), "noise_scale_w": int(scale_w)}
            sender.send(topics.READINGS_JSON, self._any_partition(), json.dumps(reading).encode())

    def _send_frames(self, sender, readings):
        for partition, frame in frames_of(readings, 300, self.deployment.partitions):
            sender.send(topics.READINGS, partition, frame.encode())

    def _send_bad(self, sender):
        sender.send(topics.READINGS, self._any_partition(), b"x" + self.random.bytes(100))
        sender.send(topics.READINGS_JSON, self._any_partition(), b'{"meter": ')
        ((partition, frame),) = frames_of(
            self._readings(np.array([0])), 300, self.deployment.partitions
        )
        absurd = Frame(300, FIRST_STEP, frame.roster, np.array([2**31 - 1], np.int32))
        sender.send(topics.READINGS, partition, absurd.encode())
        for years in (-1, 60):
            self._send_frames(sender, self._readings(np.arange(5), shift_steps=years * 365 * 288))
        self.rejected.update(bad_frame=1, bad_json=1, bad_watts=1, future=5, too_old=5)

    def _any_partition(self):
        return int(self.random.integers(self.deployment.partitions))

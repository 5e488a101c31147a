"""A seeded field feed from a careless head end, and the plain sums that it should come to.

Beyond the field feed's own traits, meters join, move and retire, repeats carry wrong values, and
some records are rubbish. Some homes send JSON, so that every worker's gateway has work. Once there
is a flood of bad records, and once a crowd of ids that never report again. Half of the homes settle
August, and the price rises in September.
"""

import json
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from decimal import ROUND_HALF_UP, Decimal

import msgspec
import numpy as np

from hushmeter.errors import ServerError
from hushmeter.ids import FLEET, decode_ids, encode_ids
from hushmeter.kafka import topics
from hushmeter.privacy.settlement import SettlementSums
from hushmeter.tariff import Tariff
from hushmeter.units import DAY_S, format_time
from hushmeter.wire.frames import Frame, Readings
from hushmeter.wire.framing import frames_of
from hushmeter.wire.reference import UNKNOWN, References
from producers.publish.framer import Framer
from producers.simulation.field import NEVER, FieldNetwork, FieldTraits
from producers.simulation.fleet import SyntheticFleet
from services.billing.retirement import retire
from services.billing.terms import add_terms
from tests.support.waiting import wait_for

# 2017-08-28, so that a week crosses into September.
FIRST_STEP = 1_503_878_400 // 300
SEPTEMBER_ROW = 4 * 288
FEEDERS = ["east", "north", "west"]
# Its reference measures the silent homes too. The others' cover exactly the meters that report.
HEAD_END_FEEDER = "north"
OLD_PENCE, NEW_PENCE = 20, 35
# The ids that report once all send this power. It costs 20 pence at the old price.
PASSING_W = 12_000


def flat_tariff(pence):
    return Tariff(bands=("flat",), prices_per_kwh=(Decimal(pence) / 100,), currency="GBP")


class RoughFeed:
    def __init__(self, seed, connection, settings, meters, steps, block_steps):
        self.random = random = np.random.default_rng(seed)
        self.connection, self.block_steps = connection, block_steps
        settings = settings | {"tariff": flat_tariff(OLD_PENCE)}
        self.deployment = topics.open_deployment(connection, settings)
        self.blocks = -(-steps // block_steps)
        self.ids = SyntheticFleet(meters, 1, 300, seed, scattered=True).meters
        self.scales = random.choice(np.array([700, 1443, 3000], np.int32), meters)
        self.true = random.integers(0, 3000, (steps, meters), np.int32)
        self.watts = self.true + random.laplace(0, self.scales, self.true.shape).astype(np.int32)

        # Both are announced half-way through, and take effect later.
        self._terms_row, self._retirement_row = steps * 3 // 4, steps * 7 // 8
        rows, kind = np.arange(steps)[:, None], random.integers(0, 50, meters)
        kind[:3] = 0, 1, 2
        joins_late, self._retires, moves = kind == 0, kind == 1, kind == 2
        self._sends_json = kind == 3
        self._passing_row = steps // 4
        self._passing = encode_ids([f"once-{number}" for number in range(8 * meters)])
        self._settles = (kind >= 25) & (steps > SEPTEMBER_ROW)
        self.installed = ~(joins_late & (rows < steps // 3))
        self.installed &= ~(self._retires & (rows >= self._retirement_row))
        moved = moves & (rows >= self.blocks // 2 * block_steps)
        self.feeder = ((random.integers(0, 3, meters) + moved) % 3).astype(np.int8)

        # A shorter delay than the default, so that late readings arrive all through the week.
        traits, span = FieldTraits(late_by_s=3 * DAY_S), range(FIRST_STEP, FIRST_STEP + steps)
        network = FieldNetwork(traits, meters, span, self.deployment, seed)
        self._delays, self._twice = network.fates(FIRST_STEP, steps)
        self.present = self.installed & (self._delays != NEVER)
        self.readings = int(self.present.sum()) + len(self._passing)
        self.rejected = Counter()
        # Places in the grid that are still to be sent, and the row after which each is due.
        self._delayed = self._due_rows = np.empty(0, np.int64)

    def send_block(self, producer, block):
        random, start = self.random, block * self.block_steps
        rows = slice(start, start + self.block_steps)
        for record in self._references(rows).encode():
            producer.send(topics.REFERENCE, 0, record)

        prompt = self.present[rows] & (self._delays[rows] == 0)
        first_place = start * len(self.ids)
        self._send_json(producer, np.flatnonzero(prompt & self._sends_json) + first_place)
        framed = prompt & ~self._sends_json
        feeders = encode_ids(FEEDERS)[self.feeder[start]]
        framer = Framer(self.deployment, self.ids, feeders, self.scales)
        frames = list(framer.frames(FIRST_STEP + start, self.watts[rows], framed))
        if random.random() < 0.2:
            frames *= 2
        for index in random.permutation(len(frames)):
            producer.send(topics.READINGS, frames[index][0], frames[index][1].encode())

        # Wrong values for readings already sent: the first value stands.
        sent = np.flatnonzero(framed) + first_place
        self._send_frames(producer, self._readings(random.choice(sent, 50), error_w=777))
        again = self.present[rows] & (~prompt | self._twice[rows])
        places = np.flatnonzero(again) + first_place
        self._delayed = np.append(self._delayed, places)
        due_rows = places // len(self.ids) + self._delays.ravel()[places]
        self._due_rows = np.append(self._due_rows, due_rows)
        self._release(producer, rows.stop)

        if block and random.random() < 0.3:
            self._send_bad(producer)
        if start <= self._passing_row < rows.stop:
            self._send_passing(producer)
        if block == self.blocks // 3:
            self._send_flood(producer)
        if start < SEPTEMBER_ROW <= rows.stop and self._settles.any():
            self._settle_august(producer)
        if block == self.blocks // 2:
            self._change_price_and_retire(producer)

    def finish(self, producer):
        self._release(producer, np.inf)
        last_row = (len(self.true) - 1) * len(self.ids)
        self._send_frames(producer, self._readings(last_row + np.flatnonzero(self._retires)))
        self.rejected.update(retired=int(self._retires.sum()))
        producer.confirm()

    def bills(self):
        """(readings, Σ noisy watts, Σ billed watts, cost) by (meter, period)."""
        pence = np.where(np.arange(len(self.true)) < self._terms_row, OLD_PENCE, NEW_PENCE)
        noisy, bills = self.watts.astype(np.int64) * self.present, {}
        for period, rows, settled in (
            ("2017-08", slice(SEPTEMBER_ROW), self._settles),
            ("2017-09", slice(SEPTEMBER_ROW, None), False),
        ):
            billed = np.where(settled, self.true[rows], noisy[rows])
            sums = (
                self.present[rows].sum(0),
                noisy[rows].sum(0),
                billed.sum(0),
                pence[rows] @ billed,
            )
            for meter, *counted, pence_watts in zip(
                decode_ids(self.ids), *(column.tolist() for column in sums), strict=True
            ):
                if counted[0]:
                    cost = (Decimal(pence_watts) / 1_200_000).quantize(
                        Decimal("0.01"), ROUND_HALF_UP
                    )
                    bills[meter, period] = (*counted, cost)
        passing = (1, PASSING_W, PASSING_W, Decimal(OLD_PENCE) / 100)
        return bills | {(meter, "2017-08"): passing for meter in decode_ids(self._passing)}

    def sums(self, feeder, values, rows=slice(None), homes=None):
        """The count of a feeder's meters that report, or of `homes`, and their sum, by step."""
        chosen = (self.present if homes is None else homes)[rows]
        if feeder != FLEET:
            chosen = chosen & (self.feeder[rows] == FEEDERS.index(feeder))
        passing = (np.arange(len(self.true)) == self._passing_row)[rows] * len(self._passing)
        passing *= feeder == FLEET
        watts = (values[rows] * chosen).sum(axis=1)
        return chosen.sum(axis=1) + passing, watts + passing * PASSING_W

    def _references(self, rows):
        names = [*FEEDERS, FLEET]
        homes = {HEAD_END_FEEDER: self.installed}
        totals = [self.sums(name, self.true, rows, homes.get(name)) for name in names]
        meters, watts = np.array(totals).transpose(1, 2, 0)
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

    def _release(self, producer, before_row):
        is_due = self._due_rows < before_row
        places = self.random.permutation(self._delayed[is_due])
        self._delayed, self._due_rows = self._delayed[~is_due], self._due_rows[~is_due]
        if len(places) > 40:
            self._send_frames(producer, self._readings(places[40:]))
        self._send_json(producer, places[:40])

    def _send_json(self, producer, places):
        some = self._readings(places)
        for meter, feeder, step, watts, scale_w in zip(
            some.meters, some.feeders, some.steps, some.watts, some.scale_w, strict=True
        ):
            reading = {
                "meter": meter.decode(),
                "feeder": feeder.decode(),
                "time": format_time(step * 300),
            }
            reading |= {"watts": int(watts), "noise_scale_w": int(scale_w)}
            producer.send(topics.READINGS_JSON, self._any_partition(), json.dumps(reading).encode())

    def _settle_august(self, producer):
        sums = SettlementSums(self.ids[self._settles], 300)
        sums.add(FIRST_STEP, self.true[:SEPTEMBER_ROW, self._settles])
        (settled,) = sums.release(bytes(32), 0, (FIRST_STEP + SEPTEMBER_ROW) * 300)
        as_json = np.arange(len(settled)) < 100
        for message in settled.take(as_json).messages() * 2:
            producer.send(topics.READINGS_JSON, self._any_partition(), msgspec.json.encode(message))
        rest = settled.take(~as_json)
        # A second settlement with other sums: the first stands.
        for settlements in rest, replace(rest, import_watts=rest.import_watts + 777):
            for partition, record in settlements.records(self.deployment.partitions):
                producer.send(topics.READINGS, partition, record)

    def _change_price_and_retire(self, producer):
        producer.confirm()
        where, meters = (self.connection, self.deployment), decode_ids(self.ids[self._retires])

        def commands_succeed():
            # As an operator would, who runs a command again when the broker was down.
            with suppress(ServerError):
                add_terms(*where, flat_tariff(NEW_PENCE), (FIRST_STEP + self._terms_row) * 300)
                retire(*where, meters, (FIRST_STEP + self._retirement_row) * 300)
                return True

        wait_for(commands_succeed)

    def _send_frames(self, producer, readings):
        for partition, frame in frames_of(readings, 300, self.deployment.partitions):
            producer.send(topics.READINGS, partition, frame.encode())

    def _send_passing(self, producer):
        values = (FIRST_STEP + self._passing_row, np.int32(PASSING_W), np.int32(1443))
        feeders = encode_ids(["load test"]).repeat(len(self._passing))
        columns = (np.full(len(self._passing), value) for value in values)
        self._send_frames(producer, Readings(self._passing, feeders, *columns))

    def _send_flood(self, producer):
        off_grid = {"meter": "skewed", "time": format_time(FIRST_STEP * 300 + 1)}
        record = json.dumps(off_grid | {"watts": 1, "noise_scale_w": 1443}).encode()
        for _ in range(count := 10 * len(self.ids)):
            producer.send(topics.READINGS_JSON, self._any_partition(), record)
        self.rejected.update(off_grid=count)

    def _send_bad(self, producer):
        producer.send(topics.READINGS, self._any_partition(), b"x" + self.random.bytes(100))
        producer.send(topics.READINGS_JSON, self._any_partition(), b'{"meter": ')
        ((partition, frame),) = frames_of(
            self._readings(np.array([0])), 300, self.deployment.partitions
        )
        absurd = Frame(300, FIRST_STEP, frame.roster, np.array([2**31 - 1], np.int32))
        producer.send(topics.READINGS, partition, absurd.encode())
        some = np.flatnonzero(self.present[0] & ~self._retires)[:5]
        for years in (-1, 60):
            self._send_frames(producer, self._readings(some, shift_steps=years * 365 * 288))
        self.rejected.update(bad_frame=1, bad_json=1, bad_watts=1, future=5, too_old=5)

    def _any_partition(self):
        return int(self.random.integers(self.deployment.partitions))

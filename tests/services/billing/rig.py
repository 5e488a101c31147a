"""Homes, real shards and bills, joined with no broker."""

import msgspec
import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.ids import encode_ids, hash_ids, partition_of
from hushmeter.privacy.mechanism import Mechanism, simulation_key
from hushmeter.privacy.settlement import SettlementSums
from hushmeter.units import parse_time_s
from hushmeter.wire.controls import Retire, encode_control
from hushmeter.wire.energy_page import EnergyPage
from hushmeter.wire.frames import Frame, Roster
from hushmeter.wire.messages import Rejection
from hushmeter.wire.settlement import decode_settlements
from services.billing.bills import compute_bills
from streams.shard.state import Shard

NOW_MS = parse_time_s("2030-01-01") * 1000


class Utility:
    """A deployment whose shards are restored from their snapshots whenever bills are read."""

    def __init__(self, interval_s=3600, partitions=1, **settings):
        self.deployment = Deployment(interval_s=interval_s, partitions=partitions, **settings)
        self.shards = [self._shard(partition, {}) for partition in range(partitions)]
        self.records = [[] for _ in self.shards]
        self.final_pages, self.rejections, self.clock_s = [], [], None

    def step(self, time):
        return parse_time_s(time, self.deployment.timezone) // self.deployment.interval_s

    def fold(self, partition, value):
        shard = self.shards[partition]
        self.records[partition].append(value)
        shard.fold(shard.offset, NOW_MS, value)
        outputs = shard.take_outputs()
        self.final_pages += outputs.final_pages
        self.rejections += [msgspec.json.decode(r, type=Rejection) for r in outputs.rejections]

    def report(self, meters, first_step, watts, present=None, scale_w=1, seed=None):
        """Send rows of readings, a day to a frame. They are exact unless there is a `seed`."""
        ids, interval_s = encode_ids(meters), self.deployment.interval_s
        watts = np.asarray(watts, np.int32)
        present = np.ones(watts.shape, bool) if present is None else present
        if seed is not None:
            times_s = (first_step + np.arange(len(watts))) * interval_s
            mechanism = Mechanism(simulation_key(seed), ids, scale_w, interval_s)
            watts = mechanism.privatise(times_s, watts)
        owners = partition_of(hash_ids(ids), len(self.shards))
        for partition in np.unique(owners).tolist():
            own = owners == partition
            feeders = encode_ids(["north"] * own.sum())
            roster = Roster.of(ids[own], feeders, np.full(own.sum(), scale_w, np.int32))
            for row in range(0, len(watts), 86_400 // interval_s):
                day = np.s_[row : row + 86_400 // interval_s, own]
                if len(positions := np.flatnonzero(present[day])):
                    sent = watts[day].ravel()[positions]
                    frame = Frame(interval_s, first_step + row, roster, sent, positions)
                    self.fold(partition, frame.encode())
        self.clock_s = max(self.clock_s or 0, (first_step + len(watts) - 1) * interval_s)

    def settle(self, meters, first_step, watts, present=None, scale_w=0, seed=0, tariff=None):
        """Send the settlements of homes that measured these rows and no others."""
        d = self.deployment
        sums = SettlementSums(encode_ids(meters), d.interval_s, d.timezone, d.billing_day, tariff)
        sums.add(first_step, watts, present)
        until_s = (first_step + len(watts)) * d.interval_s
        for settlements in sums.release(simulation_key(seed), scale_w, until_s, partial=True):
            for record in settlements.records(d.partitions):
                self.fold(*record)

    def take_json(self, messages):
        """Send one meter's JSON readings and settlements, as the gateway repacks them."""
        interval_s = self.deployment.interval_s
        for message in messages:
            if "sums" in message:
                (settlements,), _ = decode_settlements([msgspec.json.encode(message)], interval_s)
                self.fold(*next(settlements.records(len(self.shards))))
            else:
                step, scale_w = self.step(message["time"]), message["noise_scale_w"]
                self.report([message["meter"]], step, [[message["watts"]]], scale_w=scale_w)

    def add_terms(self, terms, partitions=None):
        for partition in partitions or range(len(self.shards)):
            self.fold(partition, encode_control(terms))

    def retire(self, meter, time, erase=False):
        partition = int(partition_of(hash_ids(encode_ids([meter])), len(self.shards))[0])
        time_s = self.step(time) * self.deployment.interval_s
        self.fold(partition, encode_control(Retire([meter], time_s, erase)))

    def pages(self):
        self.shards = [self._shard(shard.partition, shard.parts()) for shard in self.shards]
        pages = self.final_pages + [page for shard in self.shards for page in shard.pages()]
        return [EnergyPage.decode(page.encode()) for page in pages]

    def bills(self, **options):
        return list(compute_bills(self.pages(), self.deployment, self.clock_s, **options))

    def replayed(self):
        """Another utility that has folded the same records, with no restart."""
        other = Utility(**msgspec.structs.asdict(self.deployment))
        other.clock_s = self.clock_s
        for partition, values in enumerate(self.records):
            for value in values:
                other.fold(partition, value)
        return other

    def _shard(self, partition, parts):
        return Shard(self.deployment, "readings", partition, parts)


def names(count):
    return [f"m{number:05}" for number in range(count)]


def household_watts(steps, meters, seed=0, steps_a_day=24):
    """Skewed loads that differ between homes and peak in the evening."""
    rng = np.random.default_rng(seed)
    shape = 1 + 0.6 * np.sin(2 * np.pi * (np.arange(steps) / steps_a_day - 0.5))
    means = rng.lognormal(6, 0.5, meters)
    return (shape[:, None] * means * rng.gamma(1, size=(steps, meters))).astype(np.int32)


def column(bills, name):
    return np.array([float(getattr(bill, name)) for bill in bills])


def coverage(bills, true, low="cost_low", high="cost_high"):
    return np.mean((column(bills, low) <= true) & (true <= column(bills, high)))

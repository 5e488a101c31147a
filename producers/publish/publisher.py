"""Where a simulated or replayed fleet's true readings end: only noise and totals go on."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hushmeter.deployment import Deployment
from hushmeter.ids import Ids
from hushmeter.kafka import topics
from hushmeter.limits import MAX_SCALE_W, MIN_REFERENCE_METERS
from hushmeter.privacy.mechanism import Mechanism
from hushmeter.wire.settlement import Settlements
from producers.publish.framer import Noisy, Present
from producers.publish.producer import ConfirmingProducer
from producers.publish.settler import Settler
from producers.publish.sinks import Sink
from producers.publish.totals import FeederTotals
from producers.publish.transit import InTransit, LooseReadings
from producers.publish.true_bills import TrueBills
from producers.recording import Block
from producers.simulation.faults import PlacedFault
from producers.simulation.field import NEVER, FieldNetwork
from producers.simulation.rehearsal import Rehearsal

# A delayed feed is sent in stretches of event time this long, so that late readings are still late
# when a month is replayed in seconds.
_STRETCH_S = 1800
# In real time a step's readings go out in this many parts at most, over this share of the interval.
_SPREAD_PARTS = 240
_SPREAD_SHARE = 0.9
_SPREAD_TICK_S = 0.2


@dataclass(frozen=True)
class Homes:
    """A fleet's meters, with each one's feeder and noise scale, and the key of their noise."""

    meters: Ids
    feeders: Ids
    scale_w: NDArray[np.int32]
    key: bytes

    def __repr__(self) -> str:
        return f"Homes({len(self.meters)} meters)"


@dataclass(frozen=True)
class Scenario:
    """The conditions under which a fleet sends. The defaults are the paper's tidy feed."""

    network: FieldNetwork | None = None
    faults: Sequence[PlacedFault] = ()
    # The fewest homes whose true total may be published; None publishes no total.
    min_reference_meters: int | None = MIN_REFERENCE_METERS
    # References for earlier steps are left out, since they would replace another feed's.
    first_reference_step: int = 0


class Publisher:
    """The sending end of a fleet: true blocks in, in time order; references and noise out."""

    def __init__(
        self,
        homes: Homes,
        deployment: Deployment,
        producer: ConfirmingProducer,
        sink: Sink,
        scenario: Scenario,
        true_bills: TrueBills | None = None,
        settler: Settler | None = None,
    ) -> None:
        self._homes, self._interval_s = homes, deployment.interval_s
        self._producer, self._sink = producer, sink
        self._scenario, self._true_bills = scenario, true_bills
        self._mechanism = Mechanism(homes.key, homes.meters, homes.scale_w, deployment.interval_s)
        self._totals = FeederTotals(homes.meters, homes.feeders, deployment.interval_s)
        self._settler, self._partitions = settler, deployment.partitions
        self._rehearsal = Rehearsal(scenario.faults, deployment.interval_s)
        self._in_transit = InTransit()
        # Only the order of arrival comes from this, so it need not be secret.
        self._order = np.random.default_rng(0)
        # Distinct readings that have arrived or will, and the totals that were published.
        self.readings = self.references = self.settlements = 0

    def publish(self, block: Block, spread_from_s: float | None = None) -> tuple[Noisy, Present]:
        """Send one block. Returns its noisy readings, and which of them will arrive.

        With `spread_from_s`, a field feed spreads them over the interval from that wall time.
        """
        block = self._rehearsal.homes(block, has_head_ends=self._scenario.network is not None)
        if self._true_bills:
            self._true_bills.add(block)
        self._send_references(block)
        noisy = self._privatise(block)
        # So the monitor has a window's reference before the window, and no partition is more than
        # a block ahead of another, which could put the other's readings past the horizon.
        self._producer.confirm()

        prompt, arriving = self._hold_back(block, noisy)
        self.readings += noisy.size if arriving is None else int(np.count_nonzero(arriving))
        is_tidy = not (self._in_transit or self._scenario.network)
        stretch = len(noisy) if is_tidy else max(_STRETCH_S // self._interval_s, 1)
        for row in range(0, len(noisy), stretch):
            rows = slice(row, row + stretch)
            chosen = None if prompt is None else prompt[rows]
            self._deliver(block.first_step + row, noisy[rows], chosen, spread_from_s)
        if self._settler:
            self._send_settlements(self._settler.add(block))
        return noisy, arriving

    def finish(self) -> None:
        """Send what was held back, and return once Kafka has confirmed everything."""
        self._sink.send_loose(self._in_transit.release(1 << 33))
        if self._settler:
            self._send_settlements(self._settler.finish())
        self._sink.confirm()
        self._producer.confirm()

    def _hold_back(self, block: Block, noisy: Noisy) -> tuple[Present, Present]:
        """Queue the delayed readings and the repeats. Returns which go now, and which ever do."""
        network = self._scenario.network
        if not (network or self._rehearsal.touching(block, "late", "duplicates")):
            return block.present, block.present
        if network:
            delays, twice = network.fates(block.first_step, len(noisy))
        else:
            delays, twice = np.zeros(noisy.shape, np.int32), np.zeros(noisy.shape, bool)
        arriving = delays != NEVER
        self._rehearsal.links(block, delays, twice, arriving)
        if block.present is not None:
            arriving &= block.present
        for chosen, extra_steps in (arriving & (delays > 0), 0), (arriving & twice, 1):
            held = LooseReadings.of_grid(block.first_step, noisy, chosen)
            self._in_transit.hold(held, delays[chosen] + np.int32(extra_steps))
        return arriving & (delays == 0), arriving

    def _deliver(
        self, first_step: int, noisy: Noisy, prompt: Present, spread_from_s: float | None
    ) -> None:
        """Send the prompt readings of some steps, and the delayed ones that fall due in them."""
        due = self._in_transit.release(first_step + len(noisy))
        if not (self._scenario.network and (spread_from_s or self._sink.one_to_a_record)):
            self._sink.send(first_step, noisy, prompt)
            self._sink.send_loose(due)
            return
        loose = LooseReadings.joined([LooseReadings.of_grid(first_step, noisy, prompt), due])
        # Shuffled within each step of arrival, so that no meter runs steps ahead of the rest.
        order = np.argsort(np.maximum(loose.steps - first_step, 0) + self._order.random(len(loose)))
        over_s = _SPREAD_SHARE * self._interval_s if spread_from_s else 0
        parts = np.array_split(order, min(int(over_s / _SPREAD_TICK_S) + 1, _SPREAD_PARTS))
        for number, rows in enumerate(parts):
            if spread_from_s:
                time.sleep(max(spread_from_s + over_s * number / len(parts) - time.time(), 0))
            self._sink.send_loose(loose.take(rows))

    def _send_references(self, block: Block) -> None:
        scenario = self._scenario
        skipped = max(scenario.first_reference_step - block.first_step, 0)
        if scenario.min_reference_meters is None or skipped >= len(block.watts):
            return
        present = None if block.present is None else block.present[skipped:]
        block = Block(block.first_step + skipped, block.watts[skipped:], present)
        beyond = self._rehearsal.beyond_meters(block, len(self._totals.names))
        references = self._totals.references(
            block, *beyond, scenario.min_reference_meters, scenario.network
        )
        self.references += len(references)
        for record in self._rehearsal.head_ends(references):
            self._producer.send(topics.REFERENCE, 0, record)

    def _send_settlements(self, released: list[Settlements]) -> None:
        for settlements in released:
            self.settlements += len(settlements)
            for partition, record in settlements.records(self._partitions):
                self._producer.send(topics.READINGS, partition, record)

    def _privatise(self, block: Block) -> Noisy:
        homes, interval_s = self._homes, self._interval_s
        times_s = (block.first_step + np.arange(len(block.watts))) * interval_s
        noisy = self._mechanism.privatise(times_s, block.watts)
        for placed, rows in self._rehearsal.touching(block, "weak-noise", "noisy-meter"):
            columns, size = placed.columns, placed.fault.size
            scale_w = homes.scale_w[columns] * size / 100
            if placed.fault.kind == "noisy-meter":
                scale_w = np.array([1000 * size])
            scale_w = np.clip(scale_w, 1, MAX_SCALE_W).astype(int)
            other = Mechanism(homes.key, homes.meters[columns], scale_w, interval_s)
            noisy[rows, columns] = other.privatise(times_s[rows], block.watts[rows, columns])
        return noisy

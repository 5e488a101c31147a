"""The loop that takes a whole feed of true readings through a `Publisher`, at its pace."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hushmeter.deployment import Deployment
from hushmeter.errors import InputError
from hushmeter.ids import Ids
from hushmeter.limits import MIN_REFERENCE_METERS
from hushmeter.privacy.mechanism import Privacy
from hushmeter.privacy.settlement import Settle
from hushmeter.tariff.history import TariffHistory
from producers.publish.feed import Feed
from producers.publish.framer import Framer
from producers.publish.producer import ConfirmingProducer
from producers.publish.publisher import Homes, Publisher, Scenario
from producers.publish.settler import Settler
from producers.publish.sinks import DivertingSink, FrameSink, Sink
from producers.publish.true_bills import TrueBills
from producers.simulation.faults import KINDS, Fault, place_faults
from producers.simulation.field import FLAWLESS, FieldNetwork, FieldTraits


@dataclass(frozen=True)
class Sent:
    """The counts of what Kafka confirmed: distinct readings, feeder totals and settlements."""

    readings: int
    references: int
    settlements: int


@dataclass(kw_only=True)
class Sending:
    """A plan to send a feed: its noise, pace and faults, all checked before anything starts."""

    feed: Feed = field(repr=False)
    key: bytes = field(repr=False)
    privacy: Privacy = field(default_factory=Privacy)
    # A multiple of real time; None is flat out.
    speed: float | None = None
    faults: Sequence[Fault] = ()
    # None is the tidy feed.
    traits: FieldTraits | None = None
    seed: int | None = field(default=None, repr=False)
    min_reference_meters: int | None = MIN_REFERENCE_METERS
    first_reference_step: int = 0
    settle: Settle | None = None
    # Whether the period in which the feed ends is settled too. No later feed could add to it.
    settle_to_the_end: bool = False
    # The tariff by whose bands the homes settle, if it has grown since the deployment was made.
    tariffs: TariffHistory | None = None
    # The file reader's doubts about the feed's total, which the result repeats.
    input_warnings: Sequence[str] = ()

    def __post_init__(self) -> None:
        feed = self.feed
        feed.check_times(self.speed)
        self._placed = place_faults(self.faults, feed.feeders, feed.steps, feed.interval_s)
        if any(
            f.kind == "noisy-meter" and 1000 * f.size < self.privacy.scale_w for f in self.faults
        ):
            raise InputError("a noisy meter must have more noise than the others")
        scale_w = np.full(len(feed.meters), self.privacy.scale_w, np.int32)
        self._settlement_scale_w = self.settle.scale_w(self.privacy) if self.settle else 0
        self.homes = Homes(feed.meters, feed.feeders, scale_w, self.key)

    @property
    def noise_share(self) -> float:
        """The share of its declared noise that the least protected meter adds."""
        weak = [fault.size / 100 for fault in self.faults if fault.kind == "weak-noise"]
        return min([1, *weak])

    @property
    def epsilon(self) -> float:
        """The ε of the least protected meter's readings."""
        return self.privacy.epsilon / self.noise_share

    def describe_faults(self) -> list[str]:
        """Each fault in words, with the feeder that it is on."""
        return [placed.fault.describe() for placed in self._placed]

    def send(
        self,
        producer: ConfirmingProducer,
        deployment: Deployment,
        on_progress: Callable[[int, int], None] = lambda steps, readings: None,
        true_bills: TrueBills | None = None,
        sink: Sink | None = None,
    ) -> Sent:
        """Send it all, as frames unless a `sink` is given, and wait for Kafka to confirm it.

        `on_progress` gets the steps and readings sent so far.
        """
        feed, homes = self.feed, self.homes
        sink = sink or self._frame_sink(producer, deployment)
        network, traits = None, self.traits
        if not traits and any(KINDS[fault.kind].needs_head_end for fault in self.faults):
            traits = FLAWLESS
        if traits:
            network = FieldNetwork(traits, len(feed.meters), feed.steps, deployment, self.seed)
        scenario = Scenario(
            network, self._placed, self.min_reference_meters, self.first_reference_step
        )
        settler = self._settler(deployment, network) if self.settle else None
        publisher = Publisher(homes, deployment, producer, sink, scenario, true_bills, settler)
        # A live feed sends each reading once its interval has ended.
        start_s = float((feed.steps.start + 1) * feed.interval_s)
        if not (self.speed == 1 and abs(time.time() - start_s) < 2 * feed.interval_s):
            start_s = time.time()
        for block in feed.paced(deployment, self.speed, start_s):
            done = block.first_step + len(block.watts) - feed.steps.start
            due_s = start_s + (done - 1) * feed.interval_s
            publisher.publish(block, spread_from_s=due_s if self.speed == 1 else None)
            on_progress(done, publisher.readings)
        publisher.finish()
        return Sent(publisher.readings, publisher.references, publisher.settlements)

    def _frame_sink(self, producer: ConfirmingProducer, deployment: Deployment) -> Sink:
        homes = self.homes

        def sink_for(feeders: Ids, scale_w: NDArray[np.int32]) -> Sink:
            return FrameSink(producer, Framer(deployment, homes.meters, feeders, scale_w))

        sink = sink_for(homes.feeders, homes.scale_w)
        for placed in (one for one in self._placed if one.fault.kind in ("move", "noisy-meter")):
            feeders, scale_w = homes.feeders.copy(), homes.scale_w.copy()
            if placed.fault.to:
                feeders[placed.columns] = placed.fault.to.encode()
            else:
                scale_w[placed.columns] = 1000 * placed.fault.size
            sink = DivertingSink(sink, sink_for(feeders, scale_w), placed.columns, placed.steps)
        return sink

    def _settler(self, deployment: Deployment, network: FieldNetwork | None) -> Settler:
        return Settler(
            self.feed.meters,
            self.key,
            self._settlement_scale_w,
            (self.settle or Settle()).least(self.privacy, deployment.interval_s),
            deployment,
            self.tariffs or TariffHistory(deployment.tariff),
            network,
            self.settle_to_the_end,
        )

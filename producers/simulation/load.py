"""A synthetic load in stages, which remembers what it sent so that the results can be checked."""

import time
from dataclasses import replace

import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.kafka.connection import Connection
from hushmeter.privacy.mechanism import Privacy
from hushmeter.units import parse_time_s
from producers.publish.feed import Feed
from producers.publish.framer import Framer
from producers.publish.producer import ConfirmingProducer
from producers.publish.publisher import Homes, Publisher, Scenario
from producers.publish.sinks import FrameSink, JsonSink, Sink
from producers.simulation.field import FieldNetwork, FieldTraits
from producers.simulation.fleet import SyntheticFleet
from producers.simulation.link import Link

# Early, so that a fast load does not run into the present.
_START = "2001-01-01"


class Load:
    """One synthetic fleet's feed, sent in order, a stage at a time."""

    def __init__(
        self,
        connection: Connection,
        producer: ConfirmingProducer,
        deployment: Deployment,
        fleet: SyntheticFleet,
        privacy: Privacy,
        key: bytes,
        *,
        as_json: bool,
        traits: FieldTraits | None = None,
        seed: int | None = None,
    ) -> None:
        self._deployment, self.meters = deployment, fleet.meters
        self._feed = Feed.synthetic(fleet, parse_time_s(_START) // fleet.interval_s, 0)
        self.first_step = self._feed.steps.start
        columns = (
            fleet.meters,
            fleet.feeders,
            np.full(len(fleet.meters), privacy.scale_w, np.int32),
        )
        self.sink: Sink = (
            JsonSink(connection, fleet.interval_s, *columns)
            if as_json
            else FrameSink(producer, Framer(deployment, *columns))
        )
        self.is_field = traits is not None
        # A load has no set length, so the meters that die do so within one horizon.
        dying = range(self.first_step, self.first_step + deployment.horizon_steps)
        network = (
            FieldNetwork(traits, len(self.meters), dying, deployment, seed) if traits else None
        )
        homes, scenario = Homes(*columns, key), Scenario(network)
        self._link = Link(self.sink)
        self._publisher = Publisher(homes, deployment, producer, self._link, scenario)
        # The noisy readings sent, counted and summed for each meter and for each step.
        self.meter_readings, self.meter_watts = np.zeros((2, len(self.meters)), np.int64)
        self.step_meters: list[int] = []
        self.step_watts: list[int] = []

    @property
    def readings(self) -> int:
        """The distinct readings sent so far."""
        return self._publisher.readings

    def fall_silent(self, steps: int) -> None:
        """Let `steps` steps pass with no reading sent. The next stage uploads them."""
        self._link.is_down = True
        self.send(steps, None, pause=True)
        self._link.is_down = False

    def send(
        self, steps: int, readings_per_s: float | None, seconds: float = np.inf, pause: bool = False
    ) -> list[float]:
        """Send the next `steps` steps, and return the wall time at which each was due.

        At a set rate, times are due whether or not the pipeline keeps up. Flat out, a step is due
        when work on it starts, and the stage ends early after `seconds`. The readings still in
        transit are then sent too, unless this is only a `pause`. A backlog goes out between
        the steps, and the stage ends with it.
        """
        first = self.first_step + len(self.step_watts)
        feed = replace(self._feed, steps=range(first, first + steps))
        feed.check_times(None)
        step_s = readings_per_s and len(self.meters) / readings_per_s
        started_s = begun_s = time.time()
        due_s: list[float] = []
        for block in feed.paced(self._deployment, step_s and feed.interval_s / step_s, started_s):
            noisy, arriving = self._publisher.publish(block)
            if arriving is None:
                self.meter_readings += len(noisy)
                self.step_meters += [len(self.meters)] * len(noisy)
            else:
                noisy = noisy * arriving
                self.meter_readings += arriving.sum(axis=0)
                self.step_meters += np.count_nonzero(arriving, axis=1).tolist()
            self.meter_watts += noisy.sum(axis=0, dtype=np.int64)
            self.step_watts += noisy.sum(axis=1, dtype=np.int64).tolist()
            rows = range(len(due_s), len(due_s) + len(noisy))
            due_s += [started_s + row * step_s for row in rows] if step_s else [begun_s] * len(rows)
            begun_s = time.time()
            if self._link.backlog and step_s:
                self._link.upload(started_s + len(due_s) * step_s)
                if not self._link.backlog:
                    break
            if not step_s and begun_s - started_s > seconds:
                break
        if pause:
            self.sink.confirm()
        else:
            self._publisher.finish()
        return due_s

"""Readings that wait in Kafka for an engine, with the sums that it should arrive at."""

import secrets
from dataclasses import dataclass, replace

import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.ids import decode_ids
from hushmeter.kafka.connection import Connection
from hushmeter.kafka.topics import open_deployment
from hushmeter.privacy.mechanism import Privacy, simulation_key
from producers.publish.producer import ConfirmingProducer
from producers.simulation.fleet import SyntheticFleet
from producers.simulation.load import Load

PARTITIONS = 4


@dataclass
class Backlog:
    connection: Connection
    deployment: Deployment
    load: Load
    feeders: int

    @classmethod
    def fill(cls, servers, meters, feeders, steps, *, as_json=False, **settings):
        connection = replace(servers, namespace=f"bench-{secrets.token_hex(4)}")
        deployment = open_deployment(connection, {"partitions": PARTITIONS, **settings})
        fleet = SyntheticFleet(meters, feeders, deployment.interval_s, seed=1)
        with ConfirmingProducer(connection) as sender:
            key = simulation_key(1)
            load = Load(connection, sender, deployment, fleet, Privacy(), key, as_json=as_json)
            if steps:
                load.send(steps, None)
        return cls(connection, deployment, load, feeders)

    @property
    def readings(self):
        return len(self.load.meters) * len(self.load.step_watts)

    def check(self, meter_watts, window_watts):
        """Sums by meter id, and by (feeder, time in seconds), must be exactly what was sent."""
        expected = dict(
            zip(decode_ids(self.load.meters), self.load.meter_watts.tolist(), strict=True)
        )
        assert meter_watts == expected, "the engine's sums by meter are wrong"
        step_watts = np.zeros(len(self.load.step_watts), np.int64)
        for (_, time_s), watts in window_watts.items():
            step_watts[time_s // self.deployment.interval_s - self.load.first_step] += watts
        assert len(window_watts) == self.feeders * len(step_watts), "windows are missing"
        assert step_watts.tolist() == self.load.step_watts, "the engine's windows are wrong"

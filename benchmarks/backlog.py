"""Readings that wait in Kafka for an engine, with the sums that it should arrive at."""

import secrets
import time
from dataclasses import dataclass, replace

import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.ids import decode_ids
from hushmeter.kafka.clients import admin_client
from hushmeter.kafka.connection import Connection
from hushmeter.kafka.topics import READINGS_JSON, delete_deployment, open_deployment, topic_specs
from hushmeter.privacy.mechanism import Privacy, simulation_key
from producers.publish.producer import ConfirmingProducer
from producers.simulation.field import FieldTraits
from producers.simulation.fleet import SyntheticFleet
from producers.simulation.load import Load

PARTITIONS = 4


@dataclass
class Sums:
    """Watts summed for each meter and for each step."""

    by_meter: np.ndarray
    by_step: np.ndarray


@dataclass
class Backlog:
    """A feed in a namespace of its own, which is deleted at the end of a `with` block."""

    connection: Connection
    deployment: Deployment
    load: Load
    feeders: int
    # Of JSON records, with every repeat counted, as an engine that drops none will have them.
    with_repeats: Sums

    @classmethod
    def fill(cls, servers, meters, feeders, steps, *, as_json=False, field=False, **settings):
        connection = replace(servers, namespace=f"bench-{secrets.token_hex(4)}")
        deployment = open_deployment(connection, {"partitions": PARTITIONS, **settings})
        fleet = SyntheticFleet(meters, feeders, deployment.interval_s, seed=1, scattered=field)
        options = {"as_json": as_json, "traits": FieldTraits() if field else None, "seed": 1}
        sums = Sums(np.zeros(meters, np.int64), np.zeros(steps, np.int64))
        with ConfirmingProducer(connection) as producer:
            key = simulation_key(1)
            load = Load(connection, producer, deployment, fleet, Privacy(), key, **options)
            if as_json:
                _tally(load, sums)
            if steps:
                load.send(steps, None)
        return cls(connection, deployment, load, feeders, sums)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        delete_deployment(self.connection)

    def forget_results(self):
        """Delete all but the JSON, so that another worker can drain it from the start."""
        connection, deployment = self.connection, self.deployment
        names = set(topic_specs(deployment)) - {READINGS_JSON}
        with admin_client(connection) as admin:
            admin.delete_topics(list(map(connection.topic, names)))
            admin.delete_groups([connection.topic("workers"), connection.topic("gateways")])
        # Kafka finishes deleting after it has answered.
        time.sleep(2)
        open_deployment(connection, {"partitions": PARTITIONS, "interval_s": deployment.interval_s})

    @property
    def readings(self):
        """How many distinct readings it holds."""
        return self.load.readings

    def check(self, meter_watts, window_watts, *, repeats_count=False):
        """Sums by meter id, and by (feeder, time in seconds), must be exactly what was sent."""
        load = self.load
        due = self.with_repeats if repeats_count else Sums(load.meter_watts, load.step_watts)
        found = [meter_watts.get(meter, 0) for meter in decode_ids(load.meters)]
        assert np.array_equal(found, due.by_meter), "the engine's sums by meter are wrong"
        step_watts = np.zeros(len(due.by_step), np.int64)
        for (_, time_s), watts in window_watts.items():
            step_watts[time_s // self.deployment.interval_s - load.first_step] += watts
        assert len(window_watts) == self.feeders * len(step_watts), "windows are missing"
        assert np.array_equal(step_watts, due.by_step), "the engine's windows are wrong"


def _tally(load, sums):
    """Add to `sums` whatever passes through the load's JSON sink."""
    send = load.sink.send_loose

    def tally_and_send(loose):
        watts = loose.watts.astype(np.int64)
        np.add.at(sums.by_meter, loose.columns, watts)
        np.add.at(sums.by_step, loose.steps - load.first_step, watts)
        send(loose)

    load.sink.send_loose = tally_and_send

"""Sends the readings in an .npz file as release 1 does. Run it with release 1 on the path."""

import json
import sys

import numpy as np
from confluent_kafka import Producer
from hushmeter.frames import Readings
from hushmeter.framing import frames_of

from hushmeter.units import format_time

kafka, path, interval_s, partitions = sys.argv[1], sys.argv[2], *map(int, sys.argv[3:])
producer = Producer({"bootstrap.servers": kafka, "enable.idempotence": True})
feed = np.load(path)


def send_json(topic, key, step, **fields):
    value = json.dumps({"time": format_time(step * interval_s), **fields})
    producer.produce(f"hushmeter.{topic}", value, key)


for feeder, step, watts, meters in feed["references"].tolist():
    send_json("reference", feeder, step, feeder=feeder.decode(), watts=watts, meters=meters)

rows = feed["readings"]
for meter, feeder, step, watts, scale_w, _ in rows[rows["as_json"]].tolist():
    fields = {"meter": meter.decode(), "feeder": feeder.decode(), "noise_scale_w": scale_w}
    send_json("readings-json", meter, step, watts=watts, **fields)

for some in np.array_split(rows[~rows["as_json"]], 20):
    readings = Readings(*(some[name].copy() for name in rows.dtype.names[:5]))
    for partition, frame in frames_of(readings, interval_s, partitions):
        producer.produce("hushmeter.readings", frame.encode(), partition=partition)
assert producer.flush(60) == 0

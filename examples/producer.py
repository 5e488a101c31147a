"""Play the homes in readings.csv: add noise to each reading, send it, and settle the month.

python examples/producer.py DATA_DIR
"""

import csv
import json
import sys
from pathlib import Path

from kafka import KafkaProducer

from hushmeter import Meter, Privacy

data_dir = Path(sys.argv[1])
stack = json.loads((data_dir / "endpoints.json").read_text())
with Path(__file__).with_name("readings.csv").open() as file:
    header, *rows = csv.reader(file)

# Each real home would run just one of these, with a key that never leaves it.
meters = [
    Meter(
        column.removesuffix(" (W)"),
        key_file=data_dir / "homes.key",
        privacy=Privacy(epsilon=0.7, adjacency_kw=1),
        interval_s=1800,
        feeder="north",
        settle="exact",
    )
    for column in header[1:]
]
producer = KafkaProducer(bootstrap_servers=stack["kafka"], acks="all", linger_ms=50)


def send(message):
    # The key keeps each meter's messages in order.
    topic = f"{stack['namespace']}.readings-json"
    return producer.send(topic, json.dumps(message).encode(), message["meter"].encode())


readings = [
    send(meter.privatise(time, int(watts)))
    for time, *row in rows
    for meter, watts in zip(meters, row, strict=True)
]
settlements = [send(one) for meter in meters for one in meter.settlements("2026-03-01T00:00:00Z")]
for sent in readings + settlements:
    sent.get(timeout=120)
producer.close()
print(f"Sent {len(readings):,} noisy readings and {len(settlements)} settlements.")

"""Play the meter at the head of the feeder in readings.csv, which also measures a theft.

python examples/head_end.py DATA_DIR
"""

import csv
import json
import sys
from pathlib import Path

from kafka import KafkaProducer

LOSS_FACTOR = 0.04
THEFT_W, THEFT_FROM = 10_000, "2026-02-20"

stack = json.loads((Path(sys.argv[1]) / "endpoints.json").read_text())
with Path(__file__).with_name("readings.csv").open() as file:
    _, *rows = csv.reader(file)

producer = KafkaProducer(bootstrap_servers=stack["kafka"], acks="all", linger_ms=50)
references = []
for time, *homes_w in rows:
    drawn_w = sum(map(int, homes_w)) + (THEFT_W if time >= THEFT_FROM else 0)
    watts = drawn_w * (1 + LOSS_FACTOR)
    message = {"feeder": "north", "time": time, "watts": watts, "meters": len(homes_w)}
    topic = f"{stack['namespace']}.reference"
    references.append(producer.send(topic, json.dumps(message).encode()))
for sent in references:
    sent.get(timeout=120)
producer.close()
print(f"Sent {len(references):,} references. {THEFT_W // 1000} kW is stolen from {THEFT_FROM} on.")

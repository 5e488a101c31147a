"""The benchmark's job in plain Faust. Arguments: brokers, topic prefix, meters a feeder."""

import sys
import time

import faust

brokers, prefix, meters = sys.argv[1], sys.argv[2], int(sys.argv[3])


class Reading(faust.Record):
    meter: str
    feeder: str
    time: str
    watts: int
    noise_scale_w: int


app = faust.App(
    prefix,
    broker=f"kafka://{brokers}",
    topic_partitions=4,
    topic_replication_factor=1,
    producer_linger=0.02,
    producer_max_batch_size=256 << 10,
    web_enabled=False,
)
readings = app.topic(f"{prefix}.readings-json", key_type=str, value_type=Reading)
results = app.topic(f"{prefix}.windows", key_serializer="raw")
sums = app.Table("sums", default=int)
windows = app.Table("open-windows", default=lambda: (0, 0))


def window_of(reading):
    return f"{reading.feeder}|{reading.time}"


@app.agent(readings)
async def add_to_meters(stream):
    started = False
    async for reading in stream:
        if not started:
            started = True
            print("started", time.time_ns() // 1_000_000, file=sys.__stdout__, flush=True)
        sums[reading.meter] += reading.watts


@app.agent(readings)
async def add_to_windows(stream):
    async for reading in stream.group_by(window_of, name="window"):
        key = window_of(reading)
        count, watts = windows[key]
        windows[key] = count + 1, watts + reading.watts
        if count + 1 == meters:
            await results.send(key=key.encode(), value=watts + reading.watts)


sys.argv[1:] = ["worker", "--without-web"]
app.main()

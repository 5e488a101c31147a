"""The benchmark's job in Quix Streams. Arguments: brokers, topic prefix, meters a feeder."""

import sys
import time

from quixstreams import Application

brokers, prefix, meters = sys.argv[1], sys.argv[2], int(sys.argv[3])
started = False


def add_to_meter(reading, state):
    global started
    if not started:
        started = True
        print("started", time.time_ns() // 1_000_000, flush=True)
    state.set("watts", state.get("watts", 0) + reading["watts"])


def add_to_window(reading, state):
    count, watts = state.get("window", (0, 0))
    window = [count + 1, watts + reading["watts"]]
    state.set("window", window)
    return window


app = Application(brokers, consumer_group=prefix, auto_offset_reset="earliest", loglevel="WARNING")
readings = app.dataframe(app.topic(f"{prefix}.readings-json", key_deserializer="str"))
by_window = readings.update(add_to_meter, stateful=True).group_by(
    lambda reading: f"{reading['feeder']}|{reading['time']}",
    name="window",
    key_serializer="str",
    key_deserializer="str",
)
complete = by_window.apply(add_to_window, stateful=True).filter(lambda window: window[0] == meters)
complete.apply(lambda window: window[1]).to_topic(
    app.topic(f"{prefix}.windows", key_serializer="str")
)
app.run()

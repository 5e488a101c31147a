"""How far in time a deployment's readings have come, whether or not a worker has counted them."""

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from hushmeter.deployment import Deployment
from hushmeter.errors import DecodeError
from hushmeter.kafka import topics
from hushmeter.kafka.clients import read_topic, topic_offsets
from hushmeter.kafka.connection import Connection
from hushmeter.limits import MAX_LEAD_S
from hushmeter.wire.frames import Frame

# Of each partition. Controls and settlements lie between the frames, so a longer look may follow.
_LAST_RECORDS = (8, 512)
# A time counts as reached once one meter in so many has reported it, so that a few wrong clocks
# cannot hold up tomorrow's prices.
_ONE_METER_IN = 20


def first_unread_s(connection: Connection, deployment: Deployment) -> int:
    """The start of the first interval that the fleet has not reported; 0 if it has sent nothing."""
    status = topics.latest_status(connection)
    counted_s = status.clock_s + deployment.interval_s if status and status.clock_s else 0
    held = topic_offsets(connection, topics.READINGS)
    for count in _LAST_RECORDS:
        newest = {partition: offsets[-count:] for partition, offsets in held.items()}
        if len(steps := _newest_steps(connection, newest)):
            witnesses = min(max(len(steps) // _ONE_METER_IN, 2), len(steps))
            return max(counted_s, (int(np.sort(steps)[-witnesses]) + 1) * deployment.interval_s)
    return counted_s


def _newest_steps(connection: Connection, offsets: dict[int, range]) -> NDArray[np.int64]:
    """The newest step of each meter that has a reading at these offsets."""
    hashes, steps = [np.empty(0, np.uint64)], [np.empty(0, np.int64)]
    for record in read_topic(connection, topics.READINGS, offsets):
        with suppress(DecodeError):
            frame = Frame.decode(record.value)
            own, columns = frame.steps_and_columns()
            newest = np.zeros(len(frame.roster), np.int64)
            # The workers refuse a time that is further ahead.
            latest_step = (record.timestamp_ms // 1000 + MAX_LEAD_S) // frame.interval_s
            np.maximum.at(newest, columns, own * (own <= latest_step))
            hashes.append(frame.roster.hashes)
            steps.append(newest)
    meters, which = np.unique(np.concatenate(hashes), return_inverse=True)
    newest = np.zeros(len(meters), np.int64)
    np.maximum.at(newest, which, np.concatenate(steps))
    return newest[newest > 0]

"""Readings that a shard refuses from a frame, written out so that none is lost."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hushmeter.ids import decode_ids
from hushmeter.units import format_time
from hushmeter.wire.frames import Frame
from hushmeter.wire.messages import Reading, Rejection

# With the longest ids, each escaped in JSON, this many fit a record.
_READINGS_PER_REJECTION = 2000


class Refusal(NamedTuple):
    """The readings of one frame that are refused for one reason."""

    refused: NDArray[np.bool_]
    reason: str
    detail: str


def refused_readings(
    frame: Frame,
    refusals: Sequence[Refusal],
    topic: str,
    partition: int,
    offset: int,
    first_part: int = 0,
) -> Iterator[Rejection]:
    """The records of the `rejected` topic that hold the refused readings."""
    part = first_part
    for refused, reason, detail in refusals:
        found = frame.readings().take(refused)
        for start in range(0, len(found), _READINGS_PER_REJECTION):
            some = found.take(slice(start, start + _READINGS_PER_REJECTION))
            steps, which = np.unique(some.steps, return_inverse=True)
            times = np.array([format_time(step * frame.interval_s) for step in steps.tolist()])
            columns = (times[which].tolist(), some.watts.tolist(), some.scale_w.tolist())
            yield Rejection(
                version=1,
                reason=reason,
                detail=detail,
                topic=topic,
                partition=partition,
                offset=offset,
                part=part,
                readings=tuple(
                    map(Reading, decode_ids(some.meters), *columns, decode_ids(some.feeders))
                ),
            )
            part += 1

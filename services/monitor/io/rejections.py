"""The view's counts of rejections. A flood has as many records as the input, so they go in bulk."""

from collections import Counter
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

import msgspec

from hushmeter.errors import DecodeError
from services.monitor.io.redis_writer import RedisWriter


class Refused(NamedTuple):
    """Some input that was refused for one reason, and the source and detail of one of them."""

    reason: str
    times: int
    example: str


class RejectionHead(msgspec.Struct, gc=False):
    """As much of a `Rejection` as it takes to count it."""

    reason: str
    detail: str
    topic: str
    partition: int
    offset: int
    part: int
    readings: tuple[msgspec.Raw, ...] = ()


_decode_lines = msgspec.json.Decoder(RejectionHead).decode_lines
_source_and_reason = attrgetter("topic", "partition", "reason")


def decode_heads(lines: bytes) -> list[RejectionHead]:
    """The rejections in records of the `rejected` topic that are joined by line ends."""
    try:
        return _decode_lines(lines)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise DecodeError("bad_json", str(error)) from None


class RejectionCounts:
    """Rejections by reason, each counted once. `newest` is each source's latest (offset, part)."""

    def __init__(self, store: RedisWriter, newest: dict[str, tuple[int, int]]) -> None:
        self._store, self._newest = store, newest
        self._unsaved = Counter[str]()

    def has(self, topic: str, partition: int, offset: int) -> bool:
        """Whether the rejection of that whole record has been counted."""
        return (offset, 0) <= self._newest.get(f"{topic}:{partition}", (-1, -1))

    def add(self, rejections: list[RejectionHead]) -> dict[str, list[Refused]]:
        """Count those that are new, and return them by their source's topic."""
        counts = Counter[tuple[str, str]]()
        examples: dict[tuple[str, str], RejectionHead] = {}
        for (topic, partition, reason), run in groupby(rejections, _source_and_reason):
            newest, count = self._newest.get(f"{topic}:{partition}", (-1, -1)), 0
            for one in run:
                if (place := (one.offset, one.part)) > newest:
                    newest, count = place, count + (len(one.readings) or 1)
            if count:
                self._newest[f"{topic}:{partition}"], examples[topic, reason] = newest, one
                counts[topic, reason] += count
        news: dict[str, list[Refused]] = {}
        for (topic, reason), count in counts.items():
            self._unsaved[reason] += count
            one = examples[topic, reason]
            example = f"offset {one.offset} of {topic}[{one.partition}]: {one.detail}"
            news.setdefault(topic, []).append(Refused(reason, count, example))
        return news

    def save(self) -> None:
        """Write the new counts. `newest` must be in the same commit, or a restart counts twice."""
        for reason, count in self._unsaved.items():
            self._store.write("HINCRBY", self._store.keys.rejected, reason, str(count))
        self._unsaved.clear()

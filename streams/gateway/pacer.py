"""When to send what has been read, so that a trickle does not become a frame for each reading."""

from hushmeter.deployment import Deployment

# A frame and its Kafka record cost about 250 bytes before any reading. This many readings share it.
_READINGS_PER_FRAME = 16
# Small sends that may go at once after a busy spell, such as the tail of a burst.
_SPARE_SENDS = 16
_LONGEST_WAIT_S = 2.0


class Pacer:
    """A token bucket for sends.

    Each record read earns a token, and each send spends a frame's worth for every shard. With too
    few tokens, records wait, but never long.
    """

    def __init__(self, deployment: Deployment) -> None:
        self._cost = _READINGS_PER_FRAME * deployment.partitions
        self._tokens = self._most = _SPARE_SENDS * self._cost
        # A longer wait would look like silence, which closes windows.
        self._wait_s = min(_LONGEST_WAIT_S, 0.4 * deployment.quiet_s, deployment.interval_s / 20)

    def admits(self, records: int, waited_s: float) -> bool:
        """Whether to send `records` records now. If so, the send is paid for."""
        left = self._tokens + records - self._cost
        if left < 0 and waited_s < self._wait_s:
            return False
        self._tokens = min(max(left, 0), self._most)
        return True

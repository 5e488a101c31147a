"""When a worker publishes its customers' energy sums, and when it takes a checkpoint.

Both cost time and bytes in proportion to the meters, however few readings have come, so neither
can run every second on a live feed. A checkpoint publishes the sums too.
"""

from collections.abc import Collection
from enum import Enum

from streams.runtime.partition_task import PartitionTask

# Bills are current within a minute of a reading, and a few seconds after the last one.
_PUBLISH_AFTER_S = 50
_PUBLISH_IF_QUIET_S = 3
# A restore reads at most this much input again.
_CHECKPOINT_AFTER_S = 300
# On a fast feed, checkpoints are spaced to take about this share of the time.
_CHECKPOINT_SHARE = 0.02
_CHECKPOINT_GAP_S = (1.0, 30.0)


class Save(Enum):
    """The two kinds of save."""

    ENERGY = "energy"
    CHECKPOINT = "checkpoint"


class SaveSchedule:
    """The timetable of one worker's saves. It reads no clock but the times that it is given."""

    def __init__(self, now_s: float) -> None:
        self._checkpoint_s, self._gap_s = now_s, _CHECKPOINT_GAP_S[0]
        # The records that the energy topic does not show yet, and when the first and last came.
        self._unpublished = 0
        self._first_s = self._last_s = now_s

    def due(self, tasks: Collection[PartitionTask], now_s: float) -> Save | None:
        """What to save now, if anything. Call it several times a second."""
        unpublished = sum(task.unpublished_records for task in tasks)
        if unpublished != self._unpublished:
            self._first_s = self._first_s if self._unpublished else now_s
            self._unpublished, self._last_s = unpublished, now_s

        unsaved, waited_s = [task for task in tasks if task.unsaved], now_s - self._checkpoint_s
        if any(task.feed_has_ended for task in unsaved):
            return Save.CHECKPOINT
        is_paid_for = waited_s >= self._gap_s and any(task.has_a_step_unsaved for task in unsaved)
        if is_paid_for or (unsaved and waited_s >= _CHECKPOINT_AFTER_S):
            return Save.CHECKPOINT
        is_quiet = now_s - self._last_s >= _PUBLISH_IF_QUIET_S
        if unpublished and (is_quiet or now_s - self._first_s >= _PUBLISH_AFTER_S):
            return Save.ENERGY
        return None

    def done(self, save: Save, now_s: float, packing_s: float) -> None:
        """Note a save that has ended, and the CPU time that it took to pack."""
        self._unpublished = 0
        if save is Save.CHECKPOINT:
            low_s, high_s = _CHECKPOINT_GAP_S
            self._checkpoint_s = now_s
            self._gap_s = min(max(packing_s / _CHECKPOINT_SHARE, low_s), high_s)

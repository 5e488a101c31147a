"""What the faults of a simulation do: to the homes, to their links, and to the head ends."""

import json
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hushmeter.units import DAY_S, format_time
from hushmeter.wire.messages import Int64s
from hushmeter.wire.reference import References
from producers.recording import Block
from producers.simulation.faults import PlacedFault

_LATE_BY_STEPS = 12
_STAMP_LATE_S, _MINUTE_S = 3, 60


class Rehearsal:
    """The faults of one feed. Its methods take the feed's blocks in time order."""

    def __init__(self, faults: Sequence[PlacedFault], interval_s: int) -> None:
        self._faults, self._interval_s = faults, interval_s
        # By feeder, what a stuck head end reads.
        self._stuck_w: dict[str | None, int] = {}

    def touching(self, block: Block, *kinds: str) -> list[tuple[PlacedFault, slice]]:
        """The faults of these kinds that touch `block`, each with the rows that it touches."""
        found = []
        for placed in self._faults:
            start = max(placed.steps.start - block.first_step, 0)
            stop = min(placed.steps.stop - block.first_step, len(block.watts))
            if placed.fault.kind in kinds and start < stop:
                found.append((placed, slice(start, stop)))
        return found

    def homes(self, block: Block, has_head_ends: bool) -> Block:
        """The block as it is with the faults that change what homes draw."""
        if not self._faults:
            return block
        watts, present = block.watts.copy(), block.present
        for placed, rows in self.touching(block, "surge", "export", "silent-exporters"):
            each_w = np.full(len(placed.columns), placed.fault.size * 1000 / len(placed.columns))
            if placed.fault.kind == "export":
                hours = (
                    (block.first_step + np.arange(len(watts))[rows])
                    * self._interval_s
                    % DAY_S
                    / 3600
                )
                each_w = -each_w * np.maximum(np.sin((hours - 6) * np.pi / 12), 0)[:, None]
            elif placed.fault.kind == "silent-exporters":
                each_w[: len(each_w) // 2] *= -1
                each_w *= 2
            watts[rows, placed.columns] += np.rint(each_w).astype(watts.dtype)
        for placed, rows in self.touching(block, "blackout", "fuse"):
            watts[rows, placed.columns] = 0
        # A tidy feed's reference covers only the meters that report. A head-end meter goes on
        # measuring a silent home, so there an outage only loses readings.
        for placed, rows in [] if has_head_ends else self.touching(block, "outage"):
            present = np.ones(watts.shape, bool) if present is None else present.copy()
            present[rows, placed.columns] = False
        return replace(block, watts=watts if present is None else watts * present, present=present)

    def links(
        self,
        block: Block,
        delays: NDArray[np.int32],
        twice: NDArray[np.bool_],
        arriving: NDArray[np.bool_],
    ) -> None:
        """Change, in place, each reading's delay in steps and whether it comes twice, or at all."""
        for placed, rows in self.touching(block, "late", "backlog"):
            by_steps = -(-(placed.fault.delay_s or 0) // self._interval_s) or _LATE_BY_STEPS
            delays[rows, placed.columns] = by_steps
            if placed.fault.kind == "backlog":
                waits = placed.steps.stop - block.first_step - np.arange(rows.start, rows.stop)
                turns = np.linspace(0, by_steps, len(placed.columns), endpoint=False).astype(int)
                delays[rows, placed.columns] = waits[:, None] + turns
        for placed, rows in self.touching(block, "duplicates"):
            twice[rows, placed.columns] = True
        for placed, rows in self.touching(block, "outage", "blackout", "fuse"):
            arriving[rows, placed.columns] = False
        for placed, rows in self.touching(block, "silent-exporters"):
            arriving[rows, placed.columns[: len(placed.columns) // 2]] = False

    def beyond_meters(self, block: Block, feeders: int) -> tuple[Int64s, Int64s]:
        """What each head end carries and counts beyond its own homes, as [step, feeder]."""
        watts, meters = np.zeros((2, len(block.watts), feeders), np.int64)
        for placed, rows in self.touching(block, "theft"):
            watts[rows, placed.feeder] += round(placed.fault.size * 1000)
        for placed, rows in self.touching(block, "switch", "move"):
            moved_w = block.watts[rows, placed.columns].sum(axis=1, dtype=np.int64)
            for feeder, sign in (placed.feeder, -1), (placed.to_feeder, 1):
                watts[rows, feeder] += sign * moved_w
                meters[rows, feeder] += sign * len(placed.columns) * (placed.fault.kind == "move")
        return watts, meters

    def head_ends(self, references: References) -> list[bytes]:
        """The records that the head ends send for these readings, which it changes."""
        faults = [placed for placed in self._faults if placed.fault.kind.startswith("head-end")]
        if not faults:
            return references.encode()
        names, steps = np.array(references.feeder), references.time_s // self._interval_s
        watts, alone, records = references.watts, np.zeros(len(names), bool), []
        for placed in faults:
            fault, span = placed.fault, placed.steps
            rows = (names == fault.feeder) & (steps >= span.start) & (steps < span.stop)
            match fault.kind.removeprefix("head-end-"):
                case "zero":
                    watts[rows] = 0
                case "stuck" if rows.any():
                    watts[rows] = self._stuck_w.setdefault(fault.feeder, watts[rows][0])
                case "unit":
                    watts[rows] = np.rint(watts[rows] / 1000)
                case "reversed":
                    watts[rows] *= -1
                case "wrong":
                    watts[rows & (steps == span.start)] = fault.size * 1000
                    if (rows & (steps == span.stop - 1)).any():
                        records.append(_message(fault.feeder, span.start * self._interval_s, None))
                case "late" | "minute" as kind:
                    late_s, more = (_STAMP_LATE_S, {}) if kind == "late" else (0, self._too_short())
                    times_s, alone = references.time_s[rows] + late_s, alone | rows
                    pairs = zip(times_s.tolist(), watts[rows].tolist(), strict=True)
                    records += [_message(fault.feeder, *pair, **more) for pair in pairs]
        numbers = references.time_s, watts, references.meters, references.digest
        kept = References(names[~alone].tolist(), *(column[~alone] for column in numbers))
        return kept.encode() + records

    def _too_short(self) -> dict[str, int]:
        return {"interval_s": _MINUTE_S if self._interval_s > _MINUTE_S else 2 * _MINUTE_S}


def _message(feeder: str | None, time_s: int, watts: int | None, **more: int) -> bytes:
    return json.dumps(
        {"feeder": feeder, "time": format_time(time_s), "watts": watts} | more
    ).encode()

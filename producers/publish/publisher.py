"""Where a simulated or replayed fleet's true readings end: only noise and totals go on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hushmeter.deployment import Deployment
from hushmeter.errors import InputError
from hushmeter.ids import Ids
from hushmeter.kafka import topics
from hushmeter.limits import MAX_SCALE_W
from hushmeter.privacy.mechanism import Mechanism
from producers.publish.producer import ConfirmingProducer
from producers.publish.sinks import Noisy, Present, Sink
from producers.publish.totals import FeederTotals, TrueBills
from producers.recording import Block
from producers.simulation.faults import Fault

_LATE_BY_STEPS = 12


@dataclass(frozen=True)
class Homes:
    """A fleet's meters, with each one's feeder and noise scale, and the key of their noise."""

    meters: Ids
    feeders: Ids
    scale_w: NDArray[np.int32]
    key: bytes

    def __repr__(self) -> str:
        return f"Homes({len(self.meters)} meters)"


@dataclass(frozen=True)
class PlacedFault:
    """A fault, with the steps and meters that it touches."""

    fault: Fault
    steps: range
    feeder: int
    columns: NDArray[np.intp]


def place_faults(
    faults: Sequence[Fault], feeders: Ids, steps: range, interval_s: int
) -> list[PlacedFault]:
    """Find each fault's steps and meters, or refuse one that would touch nothing."""
    placed = []
    names = np.unique(feeders) if faults else feeders
    for fault in faults:
        name = names[0] if fault.feeder is None else fault.feeder.encode(errors="replace")
        if not len(columns := np.flatnonzero(feeders == name)):
            raise InputError(
                f"there is no feeder {fault.feeder!r}; the first is {names[0].decode()}"
            )
        if (touched := fault.steps(steps.start, interval_s)).start >= steps.stop:
            raise InputError(f"the fault {fault.kind} starts after the last reading")
        if fault.kind in ("outage", "late", "duplicates"):
            columns = columns[: max(round(len(columns) * fault.size / 100), 1)]
        placed.append(PlacedFault(fault, touched, int(np.searchsorted(names, name)), columns))
    return placed


class Publisher:
    """Takes blocks of true readings in time order, and sends references and noisy readings."""

    def __init__(
        self,
        homes: Homes,
        deployment: Deployment,
        sender: ConfirmingProducer,
        outlet: Sink,
        faults: Sequence[PlacedFault] = (),
        true_bills: TrueBills | None = None,
    ) -> None:
        self._homes, self._deployment = homes, deployment
        self._sender, self._outlet = sender, outlet
        self._faults, self._true_bills = faults, true_bills
        self._mechanism = Mechanism(homes.key, homes.meters, homes.scale_w, deployment.interval_s)
        self._totals = FeederTotals(homes.meters, homes.feeders, deployment.interval_s)
        # Late readings: the step at which they are due, and the arguments that send them.
        self._delayed: list[tuple[int, int, Noisy, Present]] = []
        # Distinct readings made so far.
        self.readings = 0

    def publish(self, block: Block) -> Noisy:
        """Send one block, and return its noisy readings."""
        block = self._disturb(block)
        if self._true_bills:
            self._true_bills.add(block)
        self.readings += block.watts.size if block.present is None else int(block.present.sum())
        for record in self._totals.references(block, self._unmetered_w(block)).encode():
            self._sender.send(topics.REFERENCE, 0, record)
        noisy = self._privatise(block)
        # So the monitor has a window's reference before the window, and no partition is more than
        # a block ahead of another, which could put the other's readings past the horizon.
        self._sender.confirm()

        prompt = block.present
        for placed, rows in self._touching(block, "late"):
            prompt = np.ones(noisy.shape, bool) if prompt is None else prompt.copy()
            delay_s = placed.fault.delay_s or _LATE_BY_STEPS * self._deployment.interval_s
            due = block.first_step + rows.stop + delay_s // self._deployment.interval_s
            self._delayed.append(
                (due, block.first_step, noisy, _only(prompt, rows, placed.columns))
            )
            prompt[rows, placed.columns] = False
        self._outlet.send(block.first_step, noisy, prompt)
        for placed, rows in self._touching(block, "duplicates"):
            sent = np.ones(noisy.shape, bool) if prompt is None else prompt
            self._outlet.send(block.first_step, noisy, _only(sent, rows, placed.columns))
        self._release(block.first_step + len(noisy))
        return noisy

    def finish(self) -> None:
        """Send what was held back, and return once Kafka has confirmed everything."""
        self._release(1 << 33)
        self._outlet.confirm()
        self._sender.confirm()

    def _release(self, step: int) -> None:
        for due, *readings in self._delayed:
            if due <= step:
                self._outlet.send(*readings)  # type: ignore[arg-type]
        self._delayed = [held for held in self._delayed if held[0] > step]

    def _touching(self, block: Block, kind: str) -> Iterator[tuple[PlacedFault, slice]]:
        """The faults of one kind that touch the block, with their rows."""
        for placed in self._faults:
            start = max(placed.steps.start - block.first_step, 0)
            stop = min(placed.steps.stop - block.first_step, len(block.watts))
            if placed.fault.kind == kind and start < stop:
                yield placed, slice(start, stop)

    def _disturb(self, block: Block) -> Block:
        """The block as it is with the faults that change what meters measure."""
        for placed, rows in self._touching(block, "surge"):
            block = replace(block, watts=block.watts.copy())
            extra_w = round(placed.fault.size * 1000 / len(placed.columns))
            block.watts[rows, placed.columns] += extra_w
        for placed, rows in self._touching(block, "outage"):
            whole = np.ones(block.watts.shape, bool)
            whole[rows, placed.columns] = False
            block = replace(
                block, present=whole if block.present is None else whole & block.present
            )
        if self._faults and block.present is not None:
            block = replace(block, watts=block.watts * block.present)
        return block

    def _unmetered_w(self, block: Block) -> NDArray[np.int64]:
        watts = np.zeros((len(block.watts), len(self._totals.names)), np.int64)
        for placed, rows in self._touching(block, "theft"):
            watts[rows, placed.feeder] += round(placed.fault.size * 1000)
        return watts

    def _privatise(self, block: Block) -> Noisy:
        homes, interval_s = self._homes, self._deployment.interval_s
        times_s = (block.first_step + np.arange(len(block.watts))) * interval_s
        noisy = self._mechanism.privatise(times_s, block.watts)
        for placed, rows in self._touching(block, "weak-noise"):
            columns = placed.columns
            scale_w = np.clip(homes.scale_w[columns] * placed.fault.size / 100, 1, MAX_SCALE_W)
            liar = Mechanism(homes.key, homes.meters[columns], scale_w.astype(int), interval_s)
            noisy[rows, columns] = liar.privatise(times_s[rows], block.watts[rows, columns])
        return noisy


def _only(present: NDArray[np.bool_], rows: slice, columns: NDArray[np.intp]) -> NDArray[np.bool_]:
    chosen = np.zeros_like(present)
    chosen[rows, columns] = present[rows, columns]
    return chosen

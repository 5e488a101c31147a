"""Every feeder's windows and references, and the results that follow from them.

Results are a function of the final windows and references, whatever order they came in. New
windows carry on from a feeder's state. Anything older rewinds it to the state kept before that
chunk, and judges again from there: at once if that is near, otherwise when `redo` asks.
"""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, field

import msgspec
import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.ids import FLEET
from hushmeter.wire.messages import Windows
from hushmeter.wire.reference import References
from services.monitor.analysis.evaluator import BITS, FACTS, Change, Evaluator, silence
from services.monitor.analysis.scans import Bools
from services.monitor.history.arrivals import Arrivals, reference_cells, window_cells
from services.monitor.history.chunks import Chunks, grown
from services.monitor.io.redis_writer import RedisWriter
from services.monitor.settings import MonitorSettings
from services.view.layout import CHUNK_STEPS, FEEDER, ROW, Rows, opaque
from services.view.results import Int64s

NEVER = np.iinfo(np.int64).max
_NEAR_CHUNKS = 2
# Windows judged in one block, which bounds memory, and in one `redo`, which bounds the pause.
_BLOCK_CELLS = 32_768
_REDO_CHUNKS = 512


@dataclass
class Outcome:
    """What one batch did. The arrays have a row for each feeder."""

    # The step from which the feeder was judged, or NEVER, and the alerts active before it.
    since: Int64s
    firing_before: Int64s
    changes: list[Change] = field(default_factory=list)
    # Windows that were new or revised.
    news: int = 0
    # Feeders whose oldest chunks were dropped, and the first step that is left.
    floors: dict[int, int] = field(default_factory=dict)


class FeederHistory:
    """Carries on from what `store` holds. Feeders are numbered in the order of `names`."""

    def __init__(
        self, store: RedisWriter, deployment: Deployment, settings: MonitorSettings
    ) -> None:
        self._store, self._settings, self._interval_s = store, settings, deployment.interval_s
        self._evaluator, self._chunks = Evaluator(deployment, settings), Chunks(store)
        self._kept_chunks = -(-settings.history_steps(self._interval_s) // CHUNK_STEPS) + 2
        self.names: list[str] = []
        self._numbers: dict[str, int] = {}
        self.feeders: Rows = np.zeros(0, FEEDER)
        self._states: Rows = np.zeros(0, self._evaluator.state)
        self._facts: Rows = np.zeros(0, FACTS)
        # The first step whose results wait for `redo`, or NEVER.
        self.stale: Int64s = np.zeros(0, np.int64)
        # Feeders whose state has not been worked out since this monitor started.
        self._cold: Bools = np.zeros(0, np.bool_)
        self._due: dict[int, list[tuple[Int64s, Int64s]]] = {}
        self._queue: list[int] = []

        names, rows = store.read("mget", store.keys.names, store.keys.feeders)
        self._add((names or b"").decode().split("\n")[:-1])
        self._saved: bytes = rows or b""
        self.feeders = np.frombuffer(self._saved, FEEDER).copy()
        self.stale = self.feeders["redo_step"].copy()
        self._states["step"][: len(self.names)] = self.feeders["step"]
        self._cold = self.feeders["step"] > 0

    @property
    def fleet_step(self) -> int:
        """The whole fleet's newest window, or 0."""
        return int(self.feeders["step"][self._numbers[FLEET]]) if FLEET in self._numbers else 0

    def some_to_redo(self, feeders: Int64s) -> Int64s:
        """As many of these stale feeders, from the first, as one batch should take."""
        chunks = (self.feeders["step"][feeders] - self.stale[feeders]) // CHUNK_STEPS + 2
        costs = np.cumsum(np.clip(chunks, 1, self._kept_chunks))
        return feeders[: max(1, np.searchsorted(costs, _REDO_CHUNKS))]

    def apply(
        self, windows: Sequence[Windows], references: Sequence[References], redo: Int64s
    ) -> Outcome:
        """Take in a batch, and bring the feeders in `redo` up to date. Commit before the next."""
        arrivals = [
            reference_cells(references, self._number, self._interval_s),
            window_cells(windows, self._number, self._interval_s),
        ]
        count = len(self.names)
        outcome = Outcome(np.full(count, NEVER), np.zeros(count, np.int64))
        forced = np.zeros(count, np.bool_)
        for cells in (cells for by_chunk in arrivals for cells in by_chunk.values()):
            forced[cells.feeder] = self._cold[cells.feeder]
        start = np.where(forced, self.feeders["step"], NEVER)
        start[redo], forced[redo] = np.minimum(self.stale[redo], self.feeders["step"][redo]), True
        self.stale[redo] = NEVER
        self._queue = sorted({chunk for by_chunk in arrivals for chunk in by_chunk})
        self._due = {chunk: [] for chunk in self._queue}
        self._schedule(np.flatnonzero(forced), start[forced])

        entered = np.zeros(count, np.bool_)
        while self._queue:
            chunk = heapq.heappop(self._queue)
            arrived = [by_chunk[chunk] for by_chunk in arrivals if chunk in by_chunk]
            entered[self._visit(chunk, arrived, redo, outcome)] = True
        self._find_silent(outcome)
        for feeder in np.flatnonzero(entered).tolist():
            until = int(min(self.feeders["step"][feeder], self.stale[feeder])) // CHUNK_STEPS
            if first := self._chunks.keep_only(feeder, self._kept_chunks, until):
                outcome.floors[feeder] = self.feeders["floor_step"][feeder] = first * CHUNK_STEPS
        return outcome

    def save(self, unsettled: dict[int, int]) -> None:
        """Write the feeders' rows. A restart judges each again from its `unsettled` step."""
        redo = self.feeders["redo_step"]
        redo[:] = self.stale
        redo[list(unsettled)] = np.minimum(redo[list(unsettled)], list(unsettled.values()))
        data = self.feeders.tobytes()
        differs = np.ones(len(data), np.bool_)
        old = np.frombuffer(self._saved, np.uint8)
        differs[: len(old)] = old != np.frombuffer(data, np.uint8, len(old))
        if differs.any():
            start, end = int(differs.argmax()), len(data) - int(differs[::-1].argmax())
            self._store.write("SETRANGE", self._store.keys.feeders, str(start), data[start:end])
        self._saved = data

    def _number(self, names: list[str]) -> Int64s:
        if new := sorted(set(names).difference(self._numbers)):
            self._store.write("APPEND", self._store.keys.names, "\n".join(new) + "\n")
            self._add(new)
        return np.fromiter(map(self._numbers.__getitem__, names), np.int64, len(names))

    def _add(self, names: list[str]) -> None:
        self._numbers |= {name: number for number, name in enumerate(names, len(self.names))}
        self.names += names
        self._chunks.add(names)
        known = map(self._settings.feeders.facts, names)
        facts = np.array([msgspec.structs.astuple(one) for one in known], FACTS)
        rows = np.zeros(len(names), FEEDER)
        rows["rating_w"], rows["first_step"] = 1000 * facts["rating_kw"], NEVER
        self.feeders = np.append(opaque(self.feeders), opaque(rows)).view(FEEDER)
        self._facts = np.append(self._facts, facts)
        self.stale = np.append(self.stale, np.full(len(names), NEVER))
        self._cold = np.append(self._cold, np.zeros(len(names), np.bool_))
        self._states = grown(self._states, len(self.names))

    def _schedule(self, feeders: Int64s, steps: Int64s) -> None:
        """Have each feeder judged from that step, or from the next chunk that it has."""
        wanted = zip(feeders.tolist(), (steps // CHUNK_STEPS).tolist(), strict=True)
        chunks = np.array([self._chunks.first_from(*pair) for pair in wanted], np.int64)
        for chunk in set(chunks.tolist()):
            if chunk not in self._due:
                heapq.heappush(self._queue, chunk)
            here = chunks == chunk
            due = feeders[here], np.maximum(steps[here], chunk * CHUNK_STEPS)
            self._due.setdefault(chunk, []).append(due)

    def _visit(self, chunk: int, arrived: list[Arrivals], redo: Int64s, outcome: Outcome) -> Int64s:
        """Merge, judge and save one chunk. Return the feeders that were judged from its start."""
        first, summary, due = chunk * CHUNK_STEPS, self.feeders, self._due.pop(chunk)
        arrived = [cells.take(summary["floor_step"][cells.feeder] <= first) for cells in arrived]
        feeders = np.unique(np.concatenate([c.feeder for c in arrived] + [f for f, _ in due]))
        rows = self._chunks.open(feeders, chunk)
        changed = np.zeros((len(feeders), CHUNK_STEPS), np.bool_)
        start = np.full(len(feeders), NEVER)
        for cells in arrived:
            if "revision" in cells.values:
                outcome.news += self._count(cells, rows, first)
            news = cells.put(rows)
            index = np.searchsorted(feeders, news.feeder)
            changed[index, news.position] = True
            has_window = rows["revision"][news.feeder, news.position] > 0
            np.minimum.at(start, index[has_window], first + news.position[has_window])

        # A feeder in `redo` is rewound however far back it has to go.
        behind = (start <= self._states["step"][feeders]) & ~np.isin(feeders, redo)
        for place in np.flatnonzero(behind).tolist():
            feeder = int(feeders[place])
            newest = int(self._states["step"][feeder]) // CHUNK_STEPS
            if self._chunks.count_between(feeder, chunk, newest) > _NEAR_CHUNKS:
                self.stale[feeder], start[place] = min(self.stale[feeder], start[place]), NEVER
        for some, steps in due:
            np.minimum.at(start, np.searchsorted(feeders, some), steps)
        if len(back := feeders[start <= self._states["step"][feeders]]):
            before = self._chunks.states_before(back, chunk, self._evaluator.state)
            opaque(self._states)[back], self._cold[back] = opaque(before), False

        active = np.flatnonzero(start != NEVER)
        moving = feeders[active]
        fresh = moving[outcome.since[moving] == NEVER]
        outcome.since[fresh] = self._states["step"][fresh] + 1
        outcome.firing_before[fresh] = self._states["firing"][fresh]
        entering = moving[self._states["step"][moving] < first]
        self._chunks.save_states(entering, chunk, opaque(self._states)[entering])
        if len(moving):
            self._judge_rows(chunk, rows, moving, changed, active, outcome)
        onward = moving[summary["last_step"][moving] >= first + CHUNK_STEPS]
        self._schedule(onward, np.full(len(onward), first + CHUNK_STEPS))
        self._chunks.save(
            feeders, chunk, changed, summary["step"][feeders] >= first + CHUNK_STEPS - 1
        )
        return entering

    def _count(self, cells: Arrivals, rows: Rows, first: int) -> int:
        """Count windows before they are merged, and return how many are new or revised."""
        held = rows["revision"][cells.feeder, cells.position]
        np.add.at(self.feeders["windows"], cells.feeder, held == 0)
        np.minimum.at(self.feeders["first_step"], cells.feeder, first + cells.position)
        np.maximum.at(self.feeders["last_step"], cells.feeder, first + cells.position)
        return int((cells.values["revision"] > held).sum())

    def _judge_rows(
        self,
        chunk: int,
        rows: Rows,
        feeders: Int64s,
        changed: Bools,
        places: Int64s,
        outcome: Outcome,
    ) -> None:
        first, summary = chunk * CHUNK_STEPS, self.feeders
        starts = np.clip(self._states["step"][feeders] + 1 - first, 0, CHUNK_STEPS - 1)
        ends = np.minimum(summary["last_step"][feeders] + 1 - first, CHUNK_STEPS)
        # Feeders that start together go together, so that one that rewinds does not slow the rest.
        order = np.argsort(starts, kind="stable")
        while len(order):
            low = int(starts[order[0]])
            size = _BLOCK_CELLS // max(1, int(ends[order].max()) - low)
            group, order = order[:size], order[size:]
            some = feeders[group]
            high = max(low + 1, int(ends[group].max()))
            old = np.ascontiguousarray(opaque(rows)[some, low:high].T)
            block, states = (
                old.copy().view(ROW),
                opaque(self._states)[some].view(self._evaluator.state),
            )
            steps = np.arange(first + low, first + high)
            found = self._evaluator.judge(states, self._facts[some], steps, block)
            outcome.changes += [c._replace(feeder=int(some[c.feeder])) for c in found]
            opaque(self._states)[some] = opaque(states)
            opaque(rows)[some, low:high] = opaque(block).T
            changed[places[group], low:high] |= (opaque(block) != old).T
            for name in ("step", "firing", "expected_meters", "drift_w"):
                summary[name][some] = states[name]
        here = feeders[summary["step"][feeders] >= first]
        opaque(summary["latest"])[here] = opaque(rows)[here, summary["step"][here] - first]

    def _find_silent(self, outcome: Outcome) -> None:
        """A silent feeder has no window to judge, so the fleet's clock has to notice it."""
        summary, bit = self.feeders, BITS["coverage_low"]
        silent = (summary["step"] > 0) & (summary["firing"] & bit == 0)
        silent &= summary["step"] < self.fleet_step - self._evaluator.silent_steps
        for feeder in np.flatnonzero(silent).tolist():
            step, expected = int(summary["step"][feeder]), summary["expected_meters"][feeder]
            outcome.changes.append(silence(feeder, step, float(expected)))
            if outcome.since[feeder] == NEVER:
                outcome.since[feeder] = step + 1
                outcome.firing_before[feeder] = summary["firing"][feeder]
            summary["firing"][feeder] |= bit

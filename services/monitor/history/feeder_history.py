"""Every feeder's windows and references, and the results that follow from them.

Results are a function of the windows and references, whatever order they came in. New windows carry
on from a feeder's state. Anything older means going back to the state kept before its chunk, and
evaluating again from there. That is done at once for a recent change that may raise an alert.
Otherwise the change is only stored, and the feeder is stale until it is handed in as `redo`.
"""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain

import msgspec
import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.ids import FLEET
from hushmeter.wire.messages import Windows
from hushmeter.wire.reference import References, Retirement
from services.monitor.analysis.coverage import note_revisions
from services.monitor.analysis.evaluator import BITS, FACTS, Change, Evaluator, silence
from services.monitor.analysis.overload import has_head_end
from services.monitor.analysis.scans import Bools
from services.monitor.history.arrivals import (
    Arrivals,
    reference_arrivals,
    retirement_arrivals,
    window_arrivals,
)
from services.monitor.history.chunks import Chunks, grown
from services.monitor.history.fleet_reference import FleetReference
from services.monitor.io.redis_writer import RedisWriter
from services.monitor.settings import MonitorSettings
from services.view.layout import CHUNK_STEPS, FEEDER, ROW, Rows, opaque
from services.view.results import Int64s

NEVER = np.iinfo(np.int64).max
_NEAR_CHUNKS = 2
# A recent revision that multiplies a window's meters by more than this is evaluated at once.
_URGENT_GROWTH = 1.25
# Windows evaluated in one block, which bounds memory, and in one `redo`, which bounds the pause.
_BLOCK_CELLS = 32_768
_REDO_CHUNKS = 512


@dataclass
class FeederRecords:
    """The decoded records of one batch that bear on feeders."""

    windows: list[Windows] = field(default_factory=list)
    references: list[References] = field(default_factory=list)
    retirements: list[Retirement] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.windows or self.references or self.retirements)


@dataclass
class Outcome:
    """What one batch did. The arrays have a row for each feeder."""

    # The step from which the feeder was evaluated, or NEVER, and the alerts active before it.
    since: Int64s
    firing_before: Int64s
    changes: list[Change] = field(default_factory=list)
    # Recent windows that were new or revised.
    news: int = 0
    # Feeders whose oldest chunks were dropped, and the first step that is left.
    floors: dict[int, int] = field(default_factory=dict)


class FeederHistory:
    """The feeders' rows and states, as `store` holds them, numbered in the order of `names`."""

    def __init__(
        self, store: RedisWriter, deployment: Deployment, settings: MonitorSettings
    ) -> None:
        self._store, self._settings, self._interval_s = store, settings, deployment.interval_s
        self._evaluator, self._chunks = Evaluator(deployment, settings), Chunks(store)
        self._fleet_reference = FleetReference(store)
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
        self._evaluated_step[: len(self.names)] = self.feeders["evaluated_step"]
        self._cold = self.feeders["step"] > 0

    @property
    def fleet_step(self) -> int:
        """The whole fleet's newest window, or 0."""
        return int(self.feeders["step"][self._numbers[FLEET]]) if FLEET in self._numbers else 0

    @property
    def _evaluated_step(self) -> Int64s:
        """The step that each feeder's state has reached."""
        steps: Int64s = self._states["step"]
        return steps

    def some_to_redo(self, feeders: Int64s) -> Int64s:
        """As many of these stale feeders, from the first, as one batch should take."""
        chunks = (self.feeders["step"][feeders] - self.stale[feeders]) // CHUNK_STEPS + 2
        costs = np.cumsum(np.clip(chunks, 1, self._kept_chunks))
        return feeders[: max(1, np.searchsorted(costs, _REDO_CHUNKS))]

    def apply(self, batch: FeederRecords, redo: Int64s) -> Outcome:
        """Take in a batch, and bring the feeders in `redo` up to date. Commit before the next."""
        *others, windows = self._arrivals(batch)
        np.minimum.at(self.feeders["first_step"], windows.feeder, windows.step)
        age = self.feeders["step"][windows.feeder] // CHUNK_STEPS - windows.step // CHUNK_STEPS
        is_old = (age >= _NEAR_CHUNKS) & (windows.values["revision"] > 1)
        arrivals = [cells.by_chunk() for cells in (*others, windows.take(~is_old))]
        count = len(self.names)
        outcome = Outcome(np.full(count, NEVER), np.zeros(count, np.int64))
        forced = np.zeros(count, np.bool_)
        for cells in (cells for by_chunk in arrivals for cells in by_chunk.values()):
            forced[cells.feeder] = True
        if FLEET in self._numbers:
            forced[self._numbers[FLEET]] = True
        # A feeder's state is not stored as it goes, so after a restart it is worked out again.
        forced &= self._cold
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
        old = windows.take(is_old)
        self._chunks.defer(old)
        np.minimum.at(self.stale, old.feeder, old.step)
        for feeder in np.flatnonzero(entered).tolist():
            until = int(min(self.feeders["step"][feeder], self.stale[feeder])) // CHUNK_STEPS
            if first := self._chunks.keep_only(feeder, self._kept_chunks, until):
                outcome.floors[feeder] = self.feeders["floor_step"][feeder] = first * CHUNK_STEPS
                if self.names[feeder] == FLEET:
                    self._fleet_reference.forget(first)
        return outcome

    def save(self, unsettled: dict[int, int]) -> None:
        """Write the feeders' rows. A restart evaluates each again from its `unsettled` step."""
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

    def _arrivals(self, batch: FeederRecords) -> list[Arrivals]:
        """The batch's references, retirements and windows, but for those before the history."""

        def numbers(records: Sequence[Windows | References]) -> Int64s:
            return self._number(list(chain.from_iterable(record.feeder for record in records)))

        # A meter that leaves a feeder leaves the fleet too.
        notices = batch.retirements + [
            Retirement(FLEET, n.time, n.retired) for n in batch.retirements if n.feeder != FLEET
        ]
        interval_s, referenced = self._interval_s, numbers(batch.references)
        arrivals = (
            reference_arrivals(batch.references, referenced, interval_s, self._facts),
            retirement_arrivals(notices, self._number([n.feeder for n in notices]), interval_s),
            window_arrivals(batch.windows, numbers(batch.windows), interval_s),
        )
        return [a.take(a.step >= self.feeders["floor_step"][a.feeder]) for a in arrivals]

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
        """Have each feeder evaluated from that step, or from the next chunk that it has."""
        wanted = zip(feeders.tolist(), (steps // CHUNK_STEPS).tolist(), strict=True)
        chunks = np.array([self._chunks.first_from(*pair) for pair in wanted], np.int64)
        for chunk in set(chunks.tolist()):
            if chunk not in self._due:
                heapq.heappush(self._queue, chunk)
            here = chunks == chunk
            due = feeders[here], np.maximum(steps[here], chunk * CHUNK_STEPS)
            self._due.setdefault(chunk, []).append(due)

    def _visit(self, chunk: int, arrived: list[Arrivals], redo: Int64s, outcome: Outcome) -> Int64s:
        """Merge, evaluate and save one chunk. Return the feeders evaluated from its start."""
        first, summary, due = chunk * CHUNK_STEPS, self.feeders, self._due.pop(chunk)
        involved = [cells.feeder for cells in arrived] + [feeders for feeders, _ in due]
        # Any feeder's reference may change the fleet's.
        fleet = self._numbers.get(FLEET, -1)
        if summing := bool(arrived) and fleet >= 0 and summary["floor_step"][fleet] <= first:
            involved.append(np.array([fleet]))
        feeders = np.unique(np.concatenate(involved))
        rows = self._chunks.open(feeders, chunk)
        merged = [self._merge(chunk, cells, rows) for cells in arrived]
        if arrived:
            self._fleet_reference.save(chunk)
        if summing:
            summed = self._fleet_reference.summed(chunk, fleet, rows[fleet])
            merged.append(self._merge(chunk, summed, rows))

        changed = np.zeros((len(feeders), CHUNK_STEPS), np.bool_)
        # For each feeder, the first step to evaluate now, and the first whose change can wait.
        start, later = np.full((2, len(feeders)), NEVER)
        for news, urgent in merged:
            index = np.searchsorted(feeders, news.feeder)
            changed[index, news.position] = True
            counts = rows["revision"][news.feeder, news.position] > 0
            if "sent_watts" in news.values:
                counts |= self._note_head_ends(news)
            waits = ~urgent & (news.step <= self._evaluated_step[news.feeder])
            np.minimum.at(start, index[counts & ~waits], news.step[counts & ~waits])
            np.minimum.at(later, index[waits], news.step[waits])
            if "revision" in news.values:
                outcome.news += len(index)
                meters = news.values["meters"][waits]
                note_revisions(self._states["coverage"], news.feeder[waits], meters)

        # Only a feeder in `redo` is rewound however far back it has to go.
        behind = (start <= self._evaluated_step[feeders]) & ~np.isin(feeders, redo)
        for place in np.flatnonzero(behind).tolist():
            feeder = int(feeders[place])
            newest = int(self._evaluated_step[feeder]) // CHUNK_STEPS
            if self._chunks.count_between(feeder, chunk, newest) > _NEAR_CHUNKS:
                later[place], start[place] = min(later[place], start[place]), NEVER
        for some, steps in due:
            np.minimum.at(start, np.searchsorted(feeders, some), steps)
        rewound = start <= self._evaluated_step[feeders]
        self.stale[feeders] = np.minimum(self.stale[feeders], np.where(rewound, NEVER, later))
        if len(back := feeders[rewound]):
            before = self._chunks.states_before(back, chunk, self._evaluator.state)
            opaque(self._states)[back], self._cold[back] = opaque(before), False

        active = np.flatnonzero(start != NEVER)
        moving = feeders[active]
        fresh = moving[outcome.since[moving] == NEVER]
        outcome.since[fresh] = self._evaluated_step[fresh] + 1
        outcome.firing_before[fresh] = self._states["firing"][fresh]
        entering = moving[self._evaluated_step[moving] < first]
        self._chunks.save_states(entering, chunk, opaque(self._states)[entering])
        if len(moving):
            self._evaluate_rows(chunk, rows, moving, changed, active, outcome)
        # This chunk now has a saved state, which any earlier change must come and replace.
        summary["last_step"][moving] = reach = np.maximum(summary["last_step"][moving], first)
        reach = np.maximum(reach, summary["head_end_step"][moving] * self._is_overloaded(moving))
        onward = moving[reach >= first + CHUNK_STEPS]
        self._schedule(onward, np.full(len(onward), first + CHUNK_STEPS))
        newest = feeders[summary["step"][feeders] // CHUNK_STEPS == chunk]
        opaque(summary["latest"])[newest] = opaque(rows)[newest, summary["step"][newest] - first]
        finished = (start != NEVER) & (summary["last_step"][feeders] >= first + CHUNK_STEPS - 1)
        self._chunks.save(feeders, chunk, changed, finished)
        return entering

    def _merge(self, chunk: int, cells: Arrivals, rows: Rows) -> tuple[Arrivals, Bools]:
        """Put arrivals into a chunk's rows. Return those that were news, and which are urgent."""
        meters = rows["meters"][cells.feeder, cells.position]
        # Revisions do not change the sum of the references.
        counts = cells.feeder != self._numbers.get(FLEET, -1)
        summed = cells.take(counts & (meters == 0) if "revision" in cells.values else counts)

        def add_to_fleet(sign: int) -> None:
            picked = opaque(rows)[summed.feeder, summed.position].view(ROW)
            facts = self._facts[summed.feeder]
            self._fleet_reference.add(chunk, summed.position, picked, facts, sign)

        add_to_fleet(-1)
        is_news = cells.put(rows)
        add_to_fleet(1)
        if "retired" in cells.values:
            self._note_retirements(cells)
        if "revision" not in cells.values:
            return cells.take(is_news), is_news[is_news]
        np.maximum.at(self.feeders["last_step"], cells.feeder, cells.step)
        return cells.take(is_news), (cells.values["meters"] > _URGENT_GROWTH * meters)[is_news]

    def _note_retirements(self, cells: Arrivals) -> None:
        steps, meters = self.feeders["retiring_step"], self.feeders["retiring_meters"]
        meters[cells.feeder[cells.step > steps[cells.feeder]]] = 0
        np.maximum.at(steps, cells.feeder, cells.step)
        last = cells.take(cells.step == steps[cells.feeder])
        meters[last.feeder] += last.values["retired"]

    def _note_head_ends(self, news: Arrivals) -> Bools:
        """Note new references. Return those that may start or end an overload with no window."""
        summary, feeder, step = self.feeders, news.feeder, news.step
        rating_w = summary["rating_w"][feeder]
        rated = has_head_end(news.values) & np.isfinite(rating_w)
        above = rated & (np.abs(news.values["sent_watts"]) > rating_w)
        np.maximum.at(summary["head_end_step"], feeder[rated], step[rated])
        np.maximum.at(summary["last_step"], feeder[above], step[above])
        may_end = self._is_overloaded(feeder) | (step <= self._evaluated_step[feeder])
        matters: Bools = above | (rated & may_end)
        return matters

    def _is_overloaded(self, feeders: Int64s) -> Bools:
        overloaded: Bools = self.feeders["firing"][feeders] & BITS["overload"] > 0
        return overloaded

    def _evaluate_rows(
        self,
        chunk: int,
        rows: Rows,
        feeders: Int64s,
        changed: Bools,
        places: Int64s,
        outcome: Outcome,
    ) -> None:
        first, summary = chunk * CHUNK_STEPS, self.feeders
        wanted = np.maximum(self._evaluated_step[feeders] + 1, summary["first_step"][feeders])
        starts = np.clip(wanted - first, 0, CHUNK_STEPS - 1)
        last = np.maximum(summary["last_step"][feeders], summary["head_end_step"][feeders])
        ends = np.minimum(last + 1 - first, CHUNK_STEPS)
        # Feeders that start together go together, so that one that rewinds does not slow the rest.
        order = np.argsort(starts, kind="stable")
        while len(order):
            low = int(starts[order[0]])
            span = max(1, int(ends[order].max()) - low)
            if (size := _BLOCK_CELLS // span) < len(order):
                # Another block is needed anyway, so those that start far later wait for it.
                size = min(size, int(np.count_nonzero(starts[order] <= low + span // 2)))
            group, order = order[:size], order[size:]
            some = feeders[group]
            high = max(low + 1, int(ends[group].max()))
            old = np.ascontiguousarray(opaque(rows)[some, low:high].T)
            block, states = (
                old.copy().view(ROW),
                opaque(self._states)[some].view(self._evaluator.state),
            )
            steps = np.arange(first + low, first + high)
            found = self._evaluator.evaluate(states, self._facts[some], steps, block)
            outcome.changes += [c._replace(feeder=int(some[c.feeder])) for c in found]
            opaque(self._states)[some] = opaque(states)
            opaque(rows)[some, low:high] = opaque(block).T
            changed[places[group], low:high] |= (opaque(block) != old).T
            summary["windows"][some] += (block["evaluated"] > old.view(ROW)["evaluated"]).sum(0)
            summary["firing"][some], summary["drift_w"][some] = states["firing"], states["drift_w"]
            summary["step"][some] = states["coverage"]["step"]
            summary["evaluated_step"][some] = states["step"]
            summary["expected_meters"][some] = states["coverage"]["expected"]

    def _find_silent(self, outcome: Outcome) -> None:
        """A silent feeder has no window to evaluate, so the fleet's clock has to notice it.

        One whose meters have all retired since its last window is not missed.
        """
        summary, bit = self.feeders, BITS["coverage_low"]
        steps, expected = summary["step"], summary["expected_meters"]
        silent = (steps > 0) & (steps < self.fleet_step - self._evaluator.silent_steps)
        emptied = summary["retiring_meters"] >= np.rint(expected)
        emptied &= (steps < summary["retiring_step"]) & (
            summary["retiring_step"] <= self.fleet_step
        )
        for feeder in np.flatnonzero(silent & (emptied == (summary["firing"] & bit > 0))).tolist():
            start = silence(feeder, int(steps[feeder]), float(expected[feeder]))
            outcome.changes.append(start._replace(active=not emptied[feeder]))
            if outcome.since[feeder] == NEVER:
                outcome.since[feeder] = summary["evaluated_step"][feeder] + 1
                outcome.firing_before[feeder] = summary["firing"][feeder]
            summary["firing"][feeder] ^= bit
